"""The formats and labels by which SAS, Stata and workbooks say what a stored number means."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import magistan

FAULTS = Path(__file__).parents[1] / "faults"
HOURS = np.array([0, 1.5, 25.5, 1430, 1450])  # the last two lie around Excel's false 29 February 1900
START = 23_000 * 86_400 + 30_600  # in seconds since 1960


@pytest.mark.parametrize(
    ("folder", "file"),
    [
        ("time-format-as-seconds", "data.xpt"),
        ("stata-labelled-outcome", "data.dta"),
        ("stata-repeated-labels", "data.dta"),
    ],
)
def test_a_file_gives_the_fit_of_its_csv(folder, file):
    model = magistan.Model.from_file(FAULTS / folder / "model.toml")
    fit, plain = model.fit(FAULTS / folder / file, engine="native"), model.fit(engine="native")
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-5)
    assert len(fit.warnings) == len(plain.warnings)
    if file == "data.xpt":
        assert fit.summary().estimate["cl"] == pytest.approx(3.206, abs=0.001)


def write(path, times, shown):
    library, frame = pytest.importorskip("pyreadstat"), pd.DataFrame({"ID": 1.0, "TIME": times, "DV": 1.0})
    if shown.startswith("%"):
        library.write_dta(frame, path, variable_format={"TIME": shown})
    else:
        library.write_xport(frame, path, file_format_version=5, variable_format={"TIME": shown})
    return path


@pytest.mark.parametrize(
    ("formats", "stored", "hours"),
    [
        ("HOUR4.1", 3600 * (HOURS + 1), HOURS + 1),
        ("MMSS8. HHMM5. E8601TZ14. B8601LZ14. NLTIME8. NLTIMAP10.", 3600 * (HOURS + 1), HOURS),
        (
            "NLDATM20. NLDATMAP32. E8601DZ25. B8601DN8. E8601LX25. DTDATE9. EURDFDT16. TOD8.",
            START + 3600 * HOURS,
            HOURS,
        ),
        ("NLDATE20. JULIAN7. MONYY7. YYMMDDN8. EURDFDE9. %td %-td %tdCCYY-NN-DD", [23_000.0, 23_002], [0, 48]),
        ("%tc %tC %-tc %-tC %tCHH:MM", 1000 * (START + 3600 * HOURS), HOURS),
        ("BEST12. F8.2 COMMA8. %9.0g %-9.2f %tg", HOURS, HOURS),
    ],
)
def test_a_time_is_read_by_its_format(tmp_path, study_of, formats, stored, hours):
    for shown in formats.split():
        study = study_of(write(tmp_path / "data", stored, shown))
        assert (study.records.time[1:].tolist(), study.warnings) == (list(hours), ()), shown


@pytest.mark.parametrize("shown", ["MYTIME8.", "%tbwork"])
def test_a_time_of_unknown_format_gets_a_warning(tmp_path, study_of, shown):
    assert "not a known format of times" in study_of(write(tmp_path / "data", HOURS, shown)).warnings[0]


@pytest.mark.parametrize(
    ("labels", "uses", "expected", "warned"),
    [
        ({1: "low", 2: "mid", 3: "high"}, "X", [1, 2, 3], False),
        ({1: "low", 2: "other", 3: "other"}, "X", [1, 2, 3], False),
        ({1: "low", 2: "other", 3: "other"}, "X == 'other'", [0, 1, 1], False),
        ({1: "100", 2: "250", 3: "500"}, "X", [100, 250, 500], False),
        ({1: "never", 2: "1", 3: "often"}, "X", [1, 2, 3], False),
        ({3: "not asked"}, "X", [1, 2, 3], True),
    ],
)
def test_stata_gives_the_codes_or_the_labels_that_the_model_reads(tmp_path, study_of, labels, uses, expected, warned):
    frame = pd.DataFrame({"ID": [1, 2, 3], "TIME": 1.0, "DV": 1.5, "X": [1, 2, 3]})
    frame.to_stata(tmp_path / "a.dta", value_labels={"X": labels, "ID": {1: "Lee", 2: "Lee", 3: "Kim"}})
    study = study_of(tmp_path / "a.dta", uses=uses)
    assert (study.records.covariates[0, ::2].tolist(), list(study.subjects)) == (expected, ["1", "2", "3"])
    assert any("has the label" in each for each in study.warnings) == warned


def test_a_label_may_mark_a_value_as_missing_or_censored(tmp_path, study_of):
    frame = pd.DataFrame({"ID": 1, "TIME": [1.0, 2, 3], "conc": [2.5, -9, -1]})
    frame.to_stata(tmp_path / "a.dta", value_labels={"conc": {-9: "NA", -1: "<0.5"}})
    observed = study_of(tmp_path / "a.dta").observations
    assert (observed.value.tolist(), observed.censored.tolist()) == ([2.5, 0.5], [False, True])


def workbook(path, days, shown, epoch=None, **columns):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.append(["ID", "TIME", "DV", *columns])
    for row, (time, *rest) in enumerate(zip(days, *columns.values(), strict=True), 2):
        book.active.append([1, time, 1, *rest])
        book.active.cell(row, 2).number_format = shown
    book.save(path)
    return path


@pytest.mark.parametrize("shown", ["h:mm", "hh:mm:ss;@", "[$-409]h:mm\\ AM/PM", "mm:ss", "[h]:mm", 'h" hrs today"'])
@pytest.mark.parametrize("first_day", [0, 1, 45_000])
@pytest.mark.parametrize("epoch", [None, openpyxl.utils.datetime.CALENDAR_MAC_1904])
def test_a_workbooks_time_may_pass_24_hours(tmp_path, study_of, shown, first_day, epoch):
    path = workbook(tmp_path / "a.xlsx", first_day + HOURS / 24, shown, epoch)
    assert study_of(path).records.time[1:].tolist() == HOURS.tolist()


def test_times_of_one_day_take_their_dates_from_another_column(tmp_path, study_of):
    path = workbook(tmp_path / "a.xlsx", [1.5, 1.25], "h:mm", DATE=["2024-03-15", "2024-03-16"])
    assert study_of(path).records.time[1:].tolist() == [0, 18]
