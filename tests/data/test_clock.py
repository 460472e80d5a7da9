"""Clock times and dates, as hours since the subject's first record."""

from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

import magistan
from magistan.errors import InputError

HOURS = [0, 0.5, 4.25, 16, 360]
CLEAN = pd.DataFrame(
    {"ID": np.repeat([1, 2], 5), "TIME": HOURS * 2, "AMT": [5, 0, 0, 0, 0] * 2, "DV": [0, 4, 3, 2, 1] * 2}
)
MOMENTS = pd.Series(
    [
        start + timedelta(hours=hours)
        for start in (datetime(2024, 2, 28, 8), datetime(2023, 12, 31, 23, 45, 15))
        for hours in HOURS
    ]
)


@pytest.mark.parametrize(
    ("clock", "date"),
    [
        ("%Y-%m-%dT%H:%M:%S", None),
        ("%Y-%m-%d %H:%M:%S.%fZ", None),
        ("%d.%m.%Y %H:%M", None),
        ("%m/%d/%Y %I:%M:%S %p", None),
        ("%d%b%Y:%H:%M:%S", None),
        ("%H:%M", "%Y-%m-%d"),
        ("%H:%M:%S", "%d/%m/%Y"),
        ("%I:%M %p", "%m/%d/%y"),
        ("%H:%M", "%B %d, %Y"),
        ("%H:%M", "%d-%b-%y"),
        ("%H:%M", "%Y%m%d"),
        ("1899-12-30 %H:%M", "%Y-%m-%d 00:00:00"),
    ],
)
def test_written_forms(clock, date, study_of, arrays):
    data = CLEAN.assign(TIME=MOMENTS.dt.strftime(clock), **({"Date": MOMENTS.dt.strftime(date)} if date else {}))
    for table in (data, data[::-1]):
        assert arrays(study_of(table.to_csv(index=False), dosed=True)) == arrays(study_of(CLEAN, dosed=True))


def test_typed_forms(tmp_path, study_of, arrays):
    book = openpyxl.Workbook()
    book.active.append([*CLEAN, "DATE"])
    for (subject, _, *rest), moment in zip(CLEAN.values.tolist(), MOMENTS, strict=True):
        book.active.append([subject, moment.time(), *rest, moment.date()])
    book.save(tmp_path / "a.xlsx")
    zoned = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("+05:30")
    for source in (
        *(CLEAN.assign(TIME=each) for each in (MOMENTS, zoned, pd.to_timedelta(CLEAN.TIME, "h"))),
        tmp_path / "a.xlsx",
    ):
        assert arrays(study_of(source, dosed=True)) == arrays(study_of(CLEAN, dosed=True))
    mixed = pd.DataFrame({"TIME": [time(8, 30), timedelta(hours=25.5)], "DV": 1})
    assert study_of(mixed).records.time.tolist() == [0, 0, 17]


@pytest.mark.parametrize(
    ("text", "data", "hours"),
    [
        ("TIME,DV / 08:30,1 / 8:30:18,1 / 25:30,1", {}, [0, 0.005, 17]),
        ("TIME,DV / 9:00,1 / 8:00,2", {"restart": "never"}, [0, 1]),
        ("TIME,DV / 2024-03-31T01:00+01:00,1 / 2024-03-31T04:00+02:00,1", {}, [0, 2]),
        ("TIME,DV / 2024-01-31,1 / 2024-02-02,1", {}, [0, 48]),
        ("TIME,DAY,DV / 8:00,1,1 / 9:00,3,1", {}, [0, 49]),
        ("TIME,DATE,DV / 8:00,01/02/2024,1 / 9:00,01/02/2024,1", {}, [0, 1]),
        ("TIME,DATE,DV / 8:00,01/02/2024,1 / 9:00,02/02/2024,1", {"date_order": "dmy"}, [0, 25]),
        ("TIME,DATE,DV / 8:00,01/02/2024,1 / 9:00,02/02/2024,1", {"date_order": "mdy"}, [0, 745]),
        ("TIME,DAT1,DV / 8:00,01/02/24,1 / 9:00,02/02/24,1", {}, [0, 25]),
        ("TIME,DATE,DV / 8:00,5/31,1 / 24:00,6/1,1", {}, [0, 40]),
        ("TIME,visit,DV / 8.5,2024-01-01,1 / 8,2024-01-02,1", {"date": "visit"}, [0, 23.5]),
        ("TIME,DATE,DV / 1,2024-01-01,1 / 30,2024-01-02,1", {}, [1, 30]),
        ("TIME,DV / 8:00,1 / 10:00,1 / 9:00,1 / 9:30,1", {"restart": "occasion"}, [0, 2, 0, 0.5]),
        ("TIME,EVID,DV / 8:00,0,1 / 10:00,0,1 / 7:00,3,. / 9:30,0,1", {}, [0, 2, 2.5]),
    ],
)
def test_hours(text, data, hours, study_of):
    study = study_of(text, data=data)
    assert study.records.time[study.observations.record].tolist() == hours


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TIME,DATE,DV / 8:00,01/02/2024,1 / 9:00,02/02/2024,1", "row 3.*DATE is '02/02/2024'.*ambiguous.*date_order"),
        ("TIME,DV / 01/02/2024 8:00,1 / 02/02/2024 8:00,1", "row 3.*ambiguous.*date_order"),
        ("TIME,DAT1,DV / 8:00,28/2,1 / 9:00,1/3,1", "row 3.*ambiguous: the year"),
        ("TIME,DATE,DV / 8:00,12/31,1 / 9:00,1/1,1", "ambiguous: the year"),
        ("TIME,DV / 20:00,1 / 08:00,2", "row 3.*the clock goes back.*DATE"),
        ("TIME,DATE,DV / 8:00,13/02/2024,1 / 9:00,14/02/2024,1 / 9:00,02/15/2024,1", "row 4.*no day in the order"),
        ("TIME,DATE,DV / 8:00,2024-01-02,1 / 9:00,13/02/2024,1", "row 3.*another form"),
        ("TIME,DATE,DV / 8:00,2024-01-02,1 / 9:00,.,1", "row 3.*no date"),
        ("TIME,DATE,DV / 0:00,2024-01-02,1 / 30:00,2024-01-03,1", "row 3.*no time of day.*drop"),
        ("TIME,DV / 2024-01-02T08:00,1 / 2024-01-03,1", "row 3.*lacks a time of day"),
        ("TIME,DV / 2024-01-02T08:00Z,1 / 2024-01-03T08:00,1", "row 3.*lacks a time zone"),
        ("TIME,DV / 8:00,1 / 8:30,1 / 9,1", "row 4.*no clock time"),
        ("TIME,DV / 8:00,1 / 8:30,1 / 8:75,1", "row 4.*no clock time"),
        ("TIME,DV / 1,1 / 2,1 / 8:30,1", "row 4.*one form"),
        ("TIME,SAMPLED,DV / 8:00,2024-01-02,1 / 9:00,2024-01-03,1", 'row 3.*date = "SAMPLED"'),
        ("TIME,Study day,DV / 8:00,1,1 / 9:00,2,1", 'row 3.*date = "Study day"'),
    ],
)
def test_what_is_unclear_is_refused(text, message, study_of):
    with pytest.raises(InputError, match=message):
        study_of(text)


def test_a_fit_on_dates_is_saved_simulated_and_asked_about_in_hours(tmp_path):
    model = magistan.Model(
        equations={"x": "-k * x"}, parameters={"k": {}}, doses={"into": "x"}, observations={"DV": "x"}
    )
    data = CLEAN.assign(TIME=MOMENTS)
    model.fit(data, engine="native").save(tmp_path)
    fit, clean = magistan.load(tmp_path), model.fit(CLEAN, engine="native")
    pd.testing.assert_frame_equal(fit.predict(draws=40), clean.predict(draws=40))
    again, expected = (model.fit(each.simulate(), engine="native").summary() for each in (fit, clean))
    pd.testing.assert_frame_equal(again, expected)
    with pytest.raises(InputError, match="a regimen cannot have clock times"):
        fit.predict(doses=pd.DataFrame({"TIME": ["08:00"], "AMT": 5}))
