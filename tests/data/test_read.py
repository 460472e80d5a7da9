"""Files and DataFrames as people have them."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from magistan.data.read import read_table
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.spec.model import DataOptions

CLEAN = "ID,TIME,DV\nZoé,0.5,1.25\nZoé,1,NA\nZoé,2,3\nB,1,0.125\n"
HEADER, BODY = CLEAN.split("\n", 1)
OPTIONS = DataOptions({})

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "aligned with tabs": CLEAN.replace("ID,", "ID,,").replace("B,", "B,,").replace(",", "\t"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": " id , Time , dv \n" + BODY.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()),
    "title": "Concentration against time, by subject\n\n" + CLEAN,
    "comments": f'# ID, TIME, DV as "usual\n{HEADER}\n# a 5" needle\n{BODY}# end\n',
    "commented header": "#" + CLEAN,
    "units row": f"{HEADER}\n,h,mg/L\n{BODY}",
    "dashes for units": f"{HEADER}\n-,-,-\n{BODY}",
    "units in names": "ID,Time (h),DV [mg/L]\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("B,", HEADER + "\nB,"),
    "total and note": CLEAN + "Total,4.5,4.375\nExported on Monday\n",
    "dot": CLEAN.replace("NA", "."),
    "blank": CLEAN.replace("NA", ""),
    "R row names": '"ID" "TIME" "DV"\n'
    + "".join(f'"{at}" {line.replace(",", " ")}\n' for at, line in enumerate(BODY.split(), 1)),
    "NONMEM comment column": f"C,{HEADER}\nC,B,9,9\n" + "".join(f".,{line}\n" for line in BODY.split()),
    "line break in a cell": f"{HEADER},NOTE\n" + BODY.replace("\n", ',"one\ntwo"\n'),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_gives_the_clean_result(name, study_of, arrays):
    study = study_of(SAME[name])
    assert arrays(study) == arrays(study_of(CLEAN))
    assert study.warnings == ()


def test_rows_are_the_lines_of_the_file(study_of):
    study = study_of("A title / # note / ID,TIME,DV / ,h,mg/L / 1,1,2 /  / 1,2,. / 1,3,4")
    assert study.records.row.tolist() == [5, 5, 8]
    assert study.account.left_out == {
        "above the header": (1,),
        "a comment": (2,),
        "units": (4,),
        "an empty row": (6,),
        "the value is missing": (7,),
    }


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("ID;TIME;DV / 1;0,5;1,234", None, [1.234]),
        ("ID;TIME;DV / 1;0.5;1.234", None, [1.234]),
        ("ID;TIME;DV / 1;1;1.234,5 / 1;2;1 234,5", None, [1234.5, 1234.5]),
        ('ID,TIME,DV / 1,1,"1,234.5" / 1,2,−2 / 1,3,1.5D+01', None, [1234.5, -2, 15]),
        ('ID,TIME,DV / 1,1,"1,234"', ".", [1234]),
        ('ID,TIME,DV / 1,1,"1,234"', ",", [1.234]),
        ("ID;TIME;DV / 1;1;1.234", ",", [1234]),
        ("ID;TIME;DV / 1;1;<0,1", None, [0.1]),
    ],
)
def test_numbers(text, decimal, values, study_of):
    assert study_of(text, data={"decimal": decimal} if decimal else {}).observations.value.tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('ID,TIME,DV / 1,0.5,"1,234"', r"row 2 \(subject 1\).*thousands.*decimal"),
        ("ID;TIME;DV / 1;1;1,234", "thousands"),
        ("ID;TIME;DV / 1;1;1.234", "thousands"),
        ("ID;TIME;DV / 1;0,5;1.234", "thousands"),
        ('ID,TIME,DV,SITES / 1,1,"1,234","1,2"', "thousands"),
        ("ID;TIME;DV / 1;1;1.5 / 1;2;2,5", "row 3.*one mark"),
        ("ID,TIME,DV / 1,1,1_0", "not a number"),
        ("ID,TIME,DV / 1,1,2,5", "row 2: there are 4 cells"),
        ("ID TIME DV / 1 1 2 / 1 2", "row 3: there are 2 cells"),
        ('ID,TIME,DV,NOTE / 1,1,2,"a / 1,2,3,b / 1,3,4,c"', "row 2: a quote"),
        ('ID,TIME,DV,NOTE / 1,1,2,"a', "row 2: a quote"),
        ("ID,TIME,DV / 1,1,2 / #N/A,2,3", "row 3: ID is missing"),
        ("ID,TIME,DV / A,predose,BLQ / A,1,2", "row 2.*predose"),
        ("", "is empty"),
        ("1,0,2 / 1,1,3", "no header"),
        ("ID,TIME,DV", "is empty"),
        (b"\xd0\xcf\x11\xe0 older", "xls workbook"),
        (b"PK\x03\x04 cut short", "cannot be read as an xlsx"),
    ],
)
def test_an_unclear_file_is_refused(text, message, study_of):
    with pytest.raises(InputError, match=f"^study.csv.*{message}"):
        study_of(text)


@pytest.mark.parametrize("row", ["1,2,3", "1,2,3,5,"])
def test_a_row_of_another_length_is_mentioned(row, study_of):
    (warning,) = study_of(f"ID,TIME,DV,NOTE / 1,1,2, / {row}").warnings
    assert "row 3: the number of cells" in warning


def test_a_source_that_is_no_table(tmp_path):
    (tmp_path / "study.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean study\.csv"):
        read_table(tmp_path / "stdy.csv", OPTIONS)
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path, OPTIONS)
    with pytest.raises(InputError, match="not dict"):
        read_table({}, OPTIONS)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path, study_of):
    rows = [["A title"], [], ["ID", "TIME", "DV"], [7, 0.5, 1.234], [7, 1, None], [7, 2, "<0,1"]]
    study = study_of(workbook(tmp_path / "a.xlsx", notes=[["Sampled in May"]], data=rows))
    assert study.observations.value.tolist() == [1.234, 0.1]
    assert study.records.row.tolist() == [4, 4, 6]

    path = workbook(tmp_path / "b.xlsx", first=rows, second=[rows[2], [1, 1, "=1+1"]])
    with pytest.raises(InputError, match=r"several sheets \(first, second\)"):
        study_of(path)
    assert study_of(path, data={"sheet": "first"}).subjects == ("7",)
    with pytest.raises(InputError, match="no sheet 'third'"):
        study_of(path, data={"sheet": "third"})
    with pytest.raises(InputError, match="formula without its result"):
        study_of(path, data={"sheet": "second"})


def test_a_dataframe_of_any_dtypes_is_read_and_left_alone(study_of):
    frame = pd.DataFrame(
        {
            "time": pd.array([1, 2, 3], dtype="Int64"),
            "conc": pd.array([0.1, None, 0.7], dtype="Float32"),
            "sex": pd.Categorical(["f", None, "m"]),
            "fed": pd.array([True, None, False], dtype="boolean"),
            "extra": [[1], [2], [3]],
        },
        index=pd.Index([1.0, 1.0, 2.0], name="Subject"),
    )
    before = frame.copy(deep=True)
    study = study_of(frame, uses="fed + (sex == 'm')", data={"decimal": ","})
    pd.testing.assert_frame_equal(frame, before)
    assert study.subjects == ("1", "2")
    assert study.observations.value.tolist() == [0.1, 0.7]
    assert sorted(study.records.covariates.tolist()) == [[0, 0, 1, 1], [1, 1, 0, 0]]
    assert study.account.left_out == {"the value is missing": (2,)}


@pytest.mark.parametrize("time", [pd.Timestamp("2024-01-02"), pd.Timedelta(hours=1), "08:30", "1/2/2024"])
def test_clock_times_and_dates_are_refused(time, study_of):
    with pytest.raises(InputError, match=r"the data, row 1 \(subject 1\).*clock time or a date.*elapsed"):
        study_of(pd.DataFrame({"ID": [1], "TIME": [time], "DV": [1]}))


def test_json_and_subsets(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(SAME["decimal commas"].replace("B;", "# note\nB;"), encoding="utf-8")
    table = read_table(path, OPTIONS)
    assert Table.from_json(json.loads(json.dumps(table.to_json()))) == table
    subset = table.subset(np.array([True, False, False, True]))
    assert subset == table.subset([0, 3])
    assert (subset.rows, subset.cells[0], subset.skipped) == ((2, 6), ("Zoé", "B"), ())
    assert len(table.subset([])) == 0
