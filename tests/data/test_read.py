"""Files and DataFrames as people have them."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from magistan.data.build import build_study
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


NUMBERED = "ID,TIME,AMT,CMT,DV\n1,0,5,1,0\n1,1.5,0,2,3\n1,2,0,2,2\n10,0,5,2,0\n10,1,0,2,4\n10,2,0,2,1\n"
ROUTES = {"doses": {"into": {"1": "gut", "2": "central"}}}
NAMES, *RECORDS = (line.split(",") for line in NUMBERED.split())


@pytest.mark.parametrize("mark", ["C", "C1", "C outlier", "C 1"])
@pytest.mark.parametrize("own_column", [True, False])
@pytest.mark.parametrize("as_frame", [True, False])
def test_rows_commented_out_for_nonmem(mark, own_column, as_frame, study_of, arrays):
    rows = [["C", *NAMES], [mark, *RECORDS[1]], *([".", *row] for row in RECORDS)]
    if not own_column:
        rows = [NAMES, [mark, *RECORDS[1][1:]], *RECORDS]
    source = pd.DataFrame(rows[1:], columns=rows[0]) if as_frame else "\n".join(map(",".join, rows))
    study = study_of(source, **ROUTES)
    assert arrays(study) == arrays(study_of(NUMBERED, **ROUTES))
    assert study.account.left_out == {"a comment": (1 if as_frame else 2,)}
    assert ["starts with C among numbers" in each for each in study.warnings] == [True] * (not own_column)


def test_a_subject_whose_id_starts_with_c_is_not_lost(study_of):
    rows = " / {0},1,1 / {0},2,1"
    assert study_of("ID,TIME,DV" + "".join(map(rows.format, ["C1", "P1"]))).subjects == ("C1", "P1")
    assert study_of("C,TIME,DV" + rows.format("C1"), data={"subject": "C"}).subjects == ("C1",)
    text = "ID,TIME,DV" + "".join(map(rows.format, ["1", "2", "C3"]))
    with pytest.raises(InputError, match=r"rows 6, 7.*a comment for NONMEM or a subject.*ID == 'C3'"):
        study_of(text)
    assert study_of(text, data={"ignore": "ID == 'C3'"}).subjects == ("1", "2")


def test_a_nonmem_table(study_of, arrays):
    top = "TABLE NO.  1\n " + "          ".join(NAMES) + "\n"
    lines = ["".join(f"{float(cell):12.4E}" for cell in row) + "\n" for row in RECORDS]
    study = study_of("".join([top, *lines[:4], top, *lines[4:]]), **ROUTES)
    assert arrays(study) == arrays(study_of(NUMBERED, **ROUTES))
    assert (study.subjects, study.warnings) == (("1", "10"), ())


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
@pytest.mark.parametrize("top", ["", "# ID and TIME as usual\n", "Final data\n", "a,b,c,d,e\n", "ID,TIME,DOSE,CMT,Y\n"])
def test_columns_names_a_file_with_no_header(top, separator, study_of, arrays):
    text = (top + NUMBERED.split("\n", 1)[1]).replace(",", separator)
    study = study_of(text, data={"columns": NAMES}, **ROUTES)
    assert arrays(study) == arrays(study_of(NUMBERED, **ROUTES))
    assert (study.records.row[0], study.warnings) == (1 + bool(top), ())


def test_columns_names_other_sources_and_must_fit_them(tmp_path, study_of, arrays):
    for source in (pd.DataFrame(RECORDS), workbook(tmp_path / "a.xlsx", data=RECORDS), NUMBERED):
        assert arrays(study_of(source, data={"columns": NAMES}, **ROUTES)) == arrays(study_of(NUMBERED, **ROUTES))
    for names in (NAMES[1:], [*NAMES, "WT"]):
        for source in (pd.DataFrame(RECORDS), NUMBERED.split("\n", 1)[1]):
            with pytest.raises(InputError, match=rf"has 5 columns, but \[data\] columns gives {len(names)}"):
                study_of(source, data={"columns": names}, **ROUTES)
    with pytest.raises(InputError, match="column 1 is ID in the header, but DV"):
        study_of(NUMBERED, data={"columns": NAMES[::-1]}, **ROUTES)
    regimen = pd.DataFrame({"TIME": [0], "AMT": 1, "II": 2})
    assert read_table(regimen, DataOptions({}, names=("TIME", "AMT", "DV")), partial=True).names[2] == "II"


@pytest.mark.parametrize(("cell", "cause"), [("#REF!", "#REF!', a spreadsheet's error"), ("=A2", "without its result")])
@pytest.mark.parametrize("column", [0, 3])
def test_a_broken_formula_is_no_name(cell, cause, column, tmp_path, study_of):
    rows = [["ID", "TIME", "DV", "SEX"], [1, 1, 2, "F"], [1, 2, 2, "F"]]
    rows[2][column] = cell
    with pytest.raises(InputError, match=f"row 3.*{rows[0][column]} .*{cause}"):
        study_of(workbook(tmp_path / "a.xlsx", data=rows), uses="SEX == 'F'")


def test_na_as_a_category(study_of):
    text = "ID,TIME,DV,REGION / 1,1,1,EU / 1,2,{},EU / 2,1,1,NA / 2,2,1,NA"
    for gap in (".", "NA"):
        study = study_of(text.format(gap), uses="REGION == 'NA'")
        assert (study.records.covariates.tolist(), study.warnings) == ([[0, 0, 1, 1, 1]], ())
    study = study_of(text.format("."), uses="REGION == 'EU'")
    assert study.records.covariates.tolist() == [[1, 1, 0, 0, 0]]
    assert "rows 4, 5 (subject 2): REGION is NA among other words, which is taken as a category" in study.warnings[0]
    with pytest.raises(InputError, match=r"row 4.*NA counts as missing, so if it is a category"):
        study_of(text.format("NA"), uses="REGION == 'EU'")
    gaps = study_of("ID,TIME,DV,REGION / 1,1,1,EU / 1,2,1,NA / 1,3,NA,NA", uses="REGION == 'EU'")
    assert (gaps.records.covariates.tolist(), gaps.warnings) == ([[1, 1, 1]], ())


@pytest.mark.parametrize(
    ("encoding", "male", "female"),
    [
        ("big5", "男", "女"), ("big5", "男性", "女性"), ("gbk", "男", "女"), ("cp932", "男", "女"),
        ("cp932", "男性", "女性"),
        ("cp1251", "м", "ж"), ("cp1251", "мужской", "женский"), ("cp1255", "זכר", "נקבה"), ("cp874", "ชาย", "หญิง"),
    ],
)  # fmt: skip
def test_a_code_page_is_settled_by_the_models_words_or_is_said_to_be_a_guess(encoding, male, female, study_of):
    raw = f"ID,TIME,DV,SEX\n{male},1,1,{male}\n{female},1,2,{female}\n".encode(encoding)
    for model in ({"uses": f"SEX == '{female}'"}, {"data": {"encoding": encoding}}):
        study = study_of(raw, **model)
        assert (set(study.subjects), study.warnings) == ({male, female}, ())
    guessed = study_of(raw)
    assert len(guessed.subjects) == 2 and "a guess. Set [data] encoding" in guessed.warnings[0]
    with pytest.raises(InputError, match=r"\[data\] encoding"):
        study_of(raw, uses="体重")


TYPED = pd.DataFrame(
    {"ID": ["Zoé", "Zoé", "B", "B"], "TIME": [0, 1.1, 0, 2], "AMT": [5, 0, 5, 0], "DV": [None, 0.1, None, 3]}
).assign(NOTE=["a long note, and none below", "", "", ""])


def write_transport(frame, path, **options):
    pytest.importorskip("pyreadstat").write_xport(frame, path, **{"file_format_version": 5} | options)


@pytest.mark.parametrize(
    "write",
    [
        write_transport,
        lambda frame, path: frame.to_stata(path, version=114),
        lambda frame, path: frame.to_stata(path, version=118),
        lambda frame, path: frame.astype({"DV": "float32"}).set_index("ID").to_parquet(path),
    ],
    ids=["SAS transport", "old Stata", "Stata", "Parquet"],
)
def test_other_programs_files(write, tmp_path, study_of, arrays):
    write(TYPED, path := tmp_path / "study.dat")
    study = study_of(path, dosed=True)
    assert (arrays(study), study.warnings) == (arrays(study_of(TYPED, dosed=True)), ())
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=r"study\.dat cannot be read as a"):
        study_of(path, dosed=True)


def test_sas_times_are_told_by_their_formats(tmp_path, study_of):
    path, frame = (
        tmp_path / "a.xpt",
        pd.DataFrame({"ID": 1.0, "TIME": [30600.0, 0], "DATE": [23000.0, 23001], "DV": 1.0}),
    )
    write_transport(frame, path, variable_format={"TIME": "TIME8.", "DATE": "DATE9."})
    assert study_of(path).records.time.tolist() == [0, 0, 15.5]
    write_transport(frame.assign(TIME=[2e9, 2e9 + 5400]), path, variable_format={"TIME": "DATETIME20."})
    assert study_of(path, data={"drop": ["DATE"]}).records.time.tolist() == [0, 0, 1.5]
    write_transport(frame, path, file_format_version=8)
    with pytest.raises(InputError, match="version 8"):
        study_of(path)


def test_stata_shows_labels_except_for_codes(tmp_path, study_of):
    labels = {"EVID": {0: "sample", 1: "dose"}, "SEX": {1: "male", 2: "female"}}
    TYPED.assign(EVID=[1, 0, 1, 0], SEX=[2, 2, 1, 1]).to_stata(tmp_path / "a.dta", value_labels=labels)
    study = study_of(tmp_path / "a.dta", dosed=True, uses="SEX == 'female'")
    assert (study.records.covariates.tolist(), study.account.doses) == ([[0, 0, 0, 1, 1, 1]], 2)


def test_a_saved_table_of_edition_1_is_read_as_it_was_fitted(spec_of):
    spec = spec_of(uses="SEX == 'NA'")
    frame = pd.DataFrame({"ID": "#REF!", "TIME": [0.3, 0.1 + 0.2], "DV": 1, "SEX": ["F", "NA"]})
    saved = read_table(frame, spec.data).to_json()
    del saved["edition"]
    records = build_study(spec, Table.from_json(saved)).records
    assert (records.time.tolist(), records.covariates.any()) == ([0, 0.3, 0.1 + 0.2], False)


def test_json_and_subsets(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(SAME["decimal commas"].replace("B;", "# note\nB;"), encoding="utf-8")
    table = read_table(path, OPTIONS)
    assert Table.from_json(json.loads(json.dumps(table.to_json()))) == table
    subset = table.subset(np.array([True, False, False, True]))
    assert subset == table.subset([0, 3])
    assert (subset.rows, subset.cells[0], subset.skipped) == ((2, 6), ("Zoé", "B"), ())
    assert len(table.subset([])) == 0
