"""Dosing records, and the order in which things happen."""

import pytest

from magistan.errors import InputError

TWO_ROUTES = {"into": {"1": "gut", "2": "central"}}


def doses(study):
    records = study.records
    return list(zip(records.time[records.route >= 0], records.amount[records.route >= 0], strict=True))


def test_records_of_a_small_study(study_of):
    study = study_of(
        "ID,TIME,AMT,RATE,EVID,MDV,DV / 1,0,100,50,1,1,0 / 1,1,0,0,0,0,3 / 1,2,.,.,2,1,. / 1,3,0,0,0,1,9", dosed=True
    )
    records = study.records
    assert records.time.tolist() == [0, 0, 1, 2]
    assert records.row.tolist() == [2, 2, 3, 4]
    assert records.reset.tolist() == [True, False, False, False]
    assert records.route.tolist() == [-1, 0, -1, -1]
    assert (records.amount.tolist(), records.rate.tolist()) == ([0, 100, 0, 0], [0, 50, 0, 0])
    assert study.observations.record.tolist() == [2]
    assert (study.account.other_events, study.account.left_out) == (1, {"MDV is 1": (5,)})


def test_a_subject_with_only_doses_is_mentioned_and_not_counted(study_of, arrays):
    text = "ID,TIME,AMT,DV,WT / 2,0,5,.,70 / 2,1,.,3,70"
    study = study_of(text + " / 1,0,5,.,.", dosed=True, uses="WT")
    assert arrays(study) == arrays(study_of(text, dosed=True, uses="WT"))
    assert study.account.left_out == {"the subject has no observations": (4,)}
    assert "subject 1 has no observations" in study.warnings[0]


@pytest.mark.parametrize(("rows", "record"), [("1,1,5,0 / 1,1,0,3", 2), ("1,1,0,3 / 1,1,5,0", 1)])
def test_file_order_decides_at_one_time(rows, record, study_of):
    assert study_of("ID,TIME,AMT,DV / " + rows, dosed=True).observations.record.tolist() == [record]


def test_time_starts_again_at_a_reset(study_of):
    study = study_of(
        "ID,TIME,AMT,EVID,DV / 1,0,5,1,. / 1,9,.,0,1 / 1,0,6,4,. / 1,2,.,0,2 / 1,1,.,3,. / 1,1,.,0,3", dosed=True
    )
    assert study.records.time.tolist() == [0, 0, 9, 0, 2, 1, 1]
    assert study.records.reset.nonzero()[0].tolist() == [0, 3, 5]
    assert (study.subjects, study.warnings) == (("1",), ())


def test_time_running_backwards_is_sorted_with_a_warning(study_of):
    study = study_of("ID,TIME,AMT,DV / A,12,5,. / A,0,6,. / A,1,.,3 / B,2,.,1 / B,1,.,1", dosed=True)
    assert doses(study) == [(0, 6), (12, 5)]
    backwards, undosed = study.warnings
    assert "row 3 (subject A): time runs backwards" in backwards and "(subject B)" in undosed


def test_addl_is_the_doses_written_out_and_a_sample_at_their_time_is_a_trough(study_of, arrays):
    header, model = "ID,TIME,AMT,II,ADDL,WT,DV / ", {"dosed": True, "uses": "WT"}
    short = study_of(header + "1,0,5,12,3,70,. / 1,5,.,.,.,71,. / 1,24,.,.,.,72,3", **model)
    rows = "1,0,5,,,70, / 1,5,,,,71, / 1,12,5,,,, / 1,24,,,,72,3 / 1,24,5,,,, / 1,36,5,,,,"
    assert arrays(short) == arrays(study_of(header + rows, **model))
    assert short.account.doses == 1


@pytest.mark.parametrize(("interval", "time"), [(0.1, 0.3), (0.3, 0.9), (0.7, 2.1)])
def test_added_doses_meet_records_despite_rounding(interval, time, study_of):
    study = study_of(f"ID,TIME,AMT,II,ADDL,DV / 1,0,5,{interval},3,. / 1,{time},.,.,.,3", dosed=True)
    assert study.records.time[-2:].tolist() == [time, time]
    assert study.records.route[-2:].tolist() == [-1, 0]


@pytest.mark.parametrize("times", [(0.1 + 0.2, 0.3), (0.3, 0.1 + 0.2), (0.1 + 0.2 - 0.3, 0.0)])
def test_written_times_that_differ_by_rounding_are_one(times, study_of):
    study = study_of("ID,TIME,AMT,DV / 1,{!r},5,. / 1,{!r},.,3 / 1,9,.,1".format(*times), dosed=True)
    assert study.records.time[1:3].tolist() == [round(times[0], 1)] * 2
    assert (study.records.route.tolist(), study.warnings) == ([-1, 0, -1, -1], ())


def test_an_added_dose_sees_its_own_records_dosing_columns(study_of):
    text = "ID,TIME,AMT,II,ADDL,WT,DV / 1,0,5,12,1,70,. / 1,6,0,0,0,80,3 / 1,20,0,0,0,80,3"
    records = study_of(text, doses={"into": "gut", "bioavailability": "k / (k + AMT)"}, uses="WT").records
    assert records.covariates[:, records.route >= 0].T.tolist() == [[70, 5], [80, 5]]


def test_addl_with_a_lag_gives_each_dose_once(study_of):
    study = study_of("ID,TIME,AMT,II,ADDL,DV / 1,0,5,12,2,. / 1,30,.,.,.,3", doses={"into": "gut", "lag": "k"})
    assert doses(study) == [(0, 5), (12, 5), (24, 5)]


@pytest.mark.parametrize(
    ("row", "times"),
    [
        ("1,0.9,.,3,.,.,.,.", [0, 0.3, 0.6]),
        ("1,0.9,7,1,12,0,1,.", [0, 0.3, 0.6, 0.9]),
        ("1,0,7,4,.,.,.,.", [0, 0.3, 0]),
    ],
)
def test_added_doses_stop_at_a_reset_or_a_steady_state(row, times, study_of):
    text = f"ID,TIME,AMT,EVID,II,ADDL,SS,DV / 1,0,5,1,0.3,9,0,. / 1,0.5,.,0,.,.,.,3 / {row}"
    assert [time for time, _ in doses(study_of(text, dosed=True))] == times


def test_only_the_first_of_repeated_doses_resets_or_is_at_steady_state(study_of):
    text = "ID,TIME,AMT,EVID,II,ADDL,SS,DV / 1,0,5,{},12,1,1,. / 1,20,.,0,.,.,.,3"
    for evid in (1, 4):
        records = study_of(text.format(evid), dosed=True).records
        assert records.steady.tolist() == [0, 12, 0, 0]
        assert records.reset.tolist() == [True, evid == 4, False, False]


@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,AMT,CMT,DV / 1,0,5,2.0,. / 1,1,5,1,. / 1,2,.,7,3",
        "ID,TIME,AMT,EVID,DV / 1,0,5,201,. / 1,1,5,101,. / 1,2,.,0,3",
    ],
)
def test_compartments(text, study_of):
    assert study_of(text, doses=TWO_ROUTES).records.route.tolist() == [-1, 1, 0, -1]
    with pytest.raises(InputError, match=r"row 3.*several compartments.*into = "):
        study_of(text, dosed=True)
    with pytest.raises(InputError, match=r"row 2.*CMT 2, but \[doses\] into lists 1"):
        study_of(text, doses={"into": {"1": "gut"}})


@pytest.mark.parametrize("name", ["DUR", "tinf"])
def test_a_duration_gives_the_rate(name, study_of):
    text = f"ID,TIME,AMT,{name},DV / 1,0,5,2,. / 1,1,.,.,3"
    assert study_of(text, dosed=True).records.rate.tolist() == [0, 2.5, 0]
    with pytest.raises(InputError, match="bioavailability"):
        study_of(text, doses={"into": "gut", "bioavailability": "k"})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"RATE": -1}, "RATE = -1"),
        ({"RATE": -2}, "RATE = -2"),
        ({"RATE": -3}, "RATE is negative"),
        ({"RATE": 1, "DUR": 1}, "is not the amount"),
        ({"SS": 3, "II": 12}, "SS = 3"),
        ({"SS": 1}, "SS = 1 needs the dosing interval"),
        ({"SS": 1, "AMT": 0, "EVID": 1}, "RATE alone for a constant infusion"),
        ({"ADDL": 2}, "ADDL needs the dosing interval"),
        ({"RATE": 1, "EVID": 1, "AMT": 0}, "RATE but no amount"),
        ({"ADDL": 1.5, "II": 1}, "ADDL = 1.5"),
        ({"ADDL": 10**9, "II": 1}, "ADDL = 1000000000 is past the limit"),
        ({"ADDL": 2, "II": 1e308}, "II is too"),
        ({"EVID": 10101}, "EVID = 10101"),
        ({"EVID": 5}, "EVID = 5"),
        ({"EVID": 0}, "says that the row is no dose"),
        ({"EVID": 201, "CMT": 1}, "compartment 2, but CMT is 1"),
        ({"EVID": 1, "AMT": "."}, "AMT is missing"),
        ({"AMT": -5}, "AMT is negative"),
        ({"AMT": "inf"}, "infinite"),
        ({"CMT": -1}, "negative CMT"),
        ({"MDV": 100}, "MDV = 100"),
        ({"Infusion_Rate": 2}, "Rename it to RATE"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(cells, message, study_of):
    cells = {"AMT": 5} | cells
    text = f"ID,TIME,DV,{','.join(cells)} / P7,0,.,{','.join(map(str, cells.values()))} / P7,1,3"
    with pytest.raises(InputError, match=rf"^study.csv, row 2 \(subject P7\): .*{message}"):
        study_of(text + "," * len(cells), dosed=True)


@pytest.mark.parametrize(
    ("text", "dosed", "message"),
    [
        ("ID,TIME,AMT,DV / 1,0,5,. / 1,1,.,3", False, r"no \[doses\]. Add"),
        ("ID,TIME,AMT,DV / 1,1,0,3", True, "no row is a dose"),
        ("ID,TIME,Dose,DV / 1,1,5,3", True, 'amount = "Dose"'),
        ("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,5,3", True, "every measurement is on a row"),
        ("ID,TIME,EVID,DV / 1,5,3,. / 1,1,0,3", False, "row 3.*follows a reset"),
        ("ID,TIME,AMT,ADM,DV / 1,0,5,1,. / 1,1,5,2,. / 1,2,.,.,3", True, 'cmt = "ADM"'),
        ("ID,DATE,TIME,DV / 1,5/1,8,1 / 1,5/1,20,1 / 1,5/2,9,1", False, "row 4.*new DATE"),
        ("ID,TIME,AMT,II,ADDL,DV" + " / 1,0,5,1,99999,." * 30 + " / 1,1,,,,3", True, "row 22.*2,000,000"),
    ],
)
def test_doses_that_do_not_fit_the_model(text, dosed, message, study_of):
    with pytest.raises(InputError, match=message):
        study_of(text, dosed=dosed)


def test_an_amount_that_the_model_reads_is_no_dose(study_of):
    model = {"initial": {"gut": "AMT"}}
    every_row = study_of("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,5,3", **model)
    assert (every_row.observations.value.tolist(), every_row.warnings) == ([0, 3], ())
    first_row = study_of("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,.,3", **model)
    assert (first_row.observations.value.tolist(), first_row.warnings) == ([3], ())
    assert "row 3" in study_of("ID,TIME,AMT,DV / 1,0,0,0 / 1,0,5,. / 1,1,0,3", **model).warnings[0]


def test_a_value_on_a_dose_row(study_of):
    study = study_of("ID,TIME,AMT,DV / 1,0,5,0 / 1,12,5,2 / 1,13,.,3", dosed=True)
    assert study.records.route.tolist() == [-1, 0, -1, 0, -1]
    assert study.observations.record.tolist() == [2, 4]
    assert "just before the dose" in study.warnings[0]
    study = study_of("ID,TIME,AMT,EVID,DV / 1,12,5,1,2 / 1,13,.,0,3", dosed=True)
    assert study.observations.value.tolist() == [3]
    assert "row 2 (subject 1): DV has a value" in study.warnings[0]


def test_a_placebo_is_an_event_without_a_dose(study_of):
    study = study_of("ID,TIME,AMT,EVID,DV / 1,0,0,1,0 / 1,1,0,0,3", dosed=True)
    assert (doses(study), study.account.other_events) == ([], 1)


def test_when_the_initial_values_hold(study_of):
    text = "ID,TIME,DV / 1,-2,1 / 2,-9,. / 2,3,1"
    assert study_of(text).records.time.tolist() == [-2, -2, 0, 3]
    assert study_of(text + " / 3,4,1", data={"start": "first"}).records.time.tolist() == [-2, -2, -9, 3, 4, 4]
    assert study_of(text, data={"start": -5}).records.time.tolist() == [-5, -2, -5, 3]
    with pytest.raises(InputError, match=r"row 2 \(subject 1\).*before \[data\] start"):
        study_of(text, data={"start": 0})
