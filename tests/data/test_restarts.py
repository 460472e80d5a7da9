"""Time that starts again, and records that follow the rules to an effect that is seldom meant."""

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.errors import InputError
from tests.support import EXAMPLES, SHARED, needs_shared

DOSED = {"dosed": True}


def period(subject, times=(1, 2, 4, 8), amount=5, **columns):
    rows = {"ID": subject, "TIME": [0, *times], "AMT": [amount] + [0] * len(times), "EVID": [1] + [0] * len(times)}
    return pd.DataFrame(rows | {"DV": [np.nan, *(subject + 1 / time for time in times)]} | columns)


def stacked(*periods):
    return pd.concat(periods, ignore_index=True)


CROSSOVER = stacked(period(1), period(1, (1.1, 3, 9), 7), period(2), period(3), period(3, amount=9))


@pytest.mark.parametrize(
    ("data", "row"),
    [
        (CROSSOVER, 6),
        (stacked(period(1), period(2), period(1, (1.5, 2.5))), 11),
        (stacked(period(1), period(1).iloc[1:]), 6),
        (stacked(period(1), period(1, (1.1, 3, 9))).sort_values("EVID", ascending=False, kind="stable"), 7),
        (stacked(period(1, MDV=0), period(1, MDV=1)), 6),
    ],
    ids=["crossover", "reused ID", "placebo period", "doses first", "unmeasured period"],
)
def test_time_that_starts_again_is_refused(data, row, study_of):
    with pytest.raises(InputError, match=rf"row {row} \(subject 1\): time starts again.*\[data\] restart"):
        study_of(data, **DOSED)


def test_a_reused_id_is_refused_in_a_model_without_doses(study_of):
    with pytest.raises(InputError, match=r"row 6 \(subject 1\).*restart"):
        study_of("ID,TIME,DV / 1,1,1 / 1,2,1 / 2,1,1 / 2,2,1 / 1,1,2 / 1,2,2")


def test_an_occasion_is_as_behind_a_reset(study_of):
    reset = study_of(CROSSOVER.assign(EVID=4 * CROSSOVER.EVID), **DOSED).records
    study = study_of(CROSSOVER, data={"restart": "occasion"}, **DOSED)
    assert (study.subjects, study.warnings) == (("1", "2", "3"), ())
    assert study.records.row[study.records.reset].tolist() == [1, 6, 10, 15, 20]
    assert study.records.row[~study.records.reset].tolist() == list(range(1, 25))
    assert study.records.amount.sum() == reset.amount.sum()


@pytest.mark.parametrize("evid", [1, 4])
def test_a_reused_id_can_be_another_subject(evid, study_of, arrays):
    data = stacked(period(1), period(2), period(3))
    data["EVID"] *= evid
    reused = data.replace({"ID": {3: 1}})
    study = study_of(reused, data={"restart": "subject"}, **DOSED)
    assert (study.subjects, study.warnings) == (("1", "1 (2)", "2"), ())
    assert arrays(study)[0] == arrays(study_of(data.replace({"ID": {3: 1.5}}), **DOSED))[0]
    if evid == 4:
        (warning,) = study_of(reused, **DOSED).warnings
        assert "row 11 (subject 1): the ID comes back" in warning


def test_periods_that_sorting_has_mixed_are_mentioned(study_of):
    data = stacked(period(1, OCC=1), period(1, (1.1, 3, 9), OCC=2))
    assert study_of(data, data={"restart": "occasion"}, **DOSED).warnings == ()
    for table, keys in ((data.sort_values("TIME", kind="stable"), {}), (data, {"restart": "never"})):
        (warning,) = study_of(table, data=keys, **DOSED).warnings
        assert "OCC goes back to an earlier value" in warning


@pytest.mark.parametrize("name", ["rich", "sparse"])
def test_rows_that_are_merely_out_of_order_are_sorted(name, study_of, arrays):
    data = stacked(*map(period, range(1, 9)))
    if name == "sparse":
        data = pd.read_csv(EXAMPLES / "data" / "Phenobarb.csv").rename(columns={"dose": "AMT"})
        data = data.assign(EVID=data.AMT.notna().astype(int)).rename(columns={"time": "TIME"})
    orders = [data.sort_values(key, ascending=up, kind="stable") for key in ("EVID", "TIME") for up in (True, False)]
    orders += [data.sample(frac=1, random_state=seed) for seed in range(20)]
    expected = arrays(study_of(data, **DOSED))
    for each in orders:
        assert arrays(study_of(each, **DOSED)) == expected


@needs_shared
def test_mavoglurant():
    data = pd.read_csv(SHARED / "data" / "mavoglurant.csv")
    sections = {
        "equations": {"central": "-cl * central / v - flow", "peripheral": "flow"},
        "definitions": {"flow": "q * (central / v - peripheral / v2)"},
        "parameters": {name: {"random": True} for name in ("cl", "v", "q", "v2")},
        "doses": {"into": "central"},
        "observations": {"DV": {"of": "1000 * central / v", "error": "lognormal"}},
    }
    with pytest.raises(InputError, match=r"row 587 \(subject 829\).*restart"):
        magistan.Model(**sections).fit(data)
    fit = magistan.Model(**sections, data={"restart": "occasion"}).fit(data, engine="native")
    assert fit.summary().estimate["cl"] == pytest.approx(28.6, abs=0.1)


@pytest.mark.parametrize("evid", [1, 4])
def test_restarted_occasions_are_fitted_and_predicted_apart(evid, tmp_path):
    """Simulated, with k = 0.3. With EVID = 4 the key changes nothing."""
    data = CROSSOVER.assign(EVID=evid * CROSSOVER.EVID)
    noise = np.exp(0.001 * np.random.default_rng(0).standard_normal(len(data)))
    data["DV"] = (data.AMT.replace(0, np.nan).ffill() * np.exp(-0.3 * data.TIME) * noise).where(data.EVID == 0)
    magistan.Model(
        equations={"x": "-k * x"}, parameters={"k": {}}, doses={"into": "x"}, observations={"DV": "x"},
        data={"restart": "occasion"},
    ).fit(data, engine="native").save(tmp_path)  # fmt: skip
    curves = magistan.load(tmp_path).predict(times=2, names="DV", draws=40)
    np.testing.assert_allclose(curves.estimate, np.array([5, 7, 5, 5, 9]) * np.exp(-0.6), rtol=0.002)


STEADY = "ID,TIME,AMT,SS,II,DV / "
IN_INITIAL = {"initial": {"gut": 100}}


@pytest.mark.parametrize(
    ("text", "model", "warning"),
    [
        (STEADY + "1,0,.,.,.,2 / 1,0,5,1,12,. / 1,1,.,.,.,3", DOSED, "row 2 (subject 1): the sample comes just before"),
        (STEADY + "1,0,5,1,12,2 / 1,1,.,.,.,3", DOSED, "row 2 (subject 1): the sample comes just before"),
        (STEADY + "1,0,5,.,.,. / 1,167.9,.,.,.,2 / 1,168,5,1,12,.", DOSED, "row 3 (subject 1): the sample comes"),
        (STEADY + "1,0,5,1,12,. / 1,12,.,.,.,2 / 1,12,5,1,12,. / 1,13,.,.,.,3", DOSED, None),
        (STEADY + "1,0,5,1,12,. / 1,0,7,1,12,. / 1,1,.,.,.,3", DOSED, "row 2 (subject 1): the dose is never given"),
        (STEADY + "1,0,5,1,12,. / 1,0,7,.,.,. / 1,1,.,.,.,3", DOSED, None),
        ("ID,TIME,DV / 1,-0.5,0 / 1,1,3", IN_INITIAL, "row 2 (subject 1): the time is before 0"),
        ("ID,TIME,DV,MDV / 1,-0.5,0,1 / 1,1,3,0", IN_INITIAL, None),
        ("ID,TIME,AMT,DV / 1,-0.5,.,0 / 1,0,5,. / 1,1,.,3", DOSED, None),
        ("ID,TIME,AMT,DV / 1,0,5,. / 1,1,.,3 / 2,1,.,3 / 2,2,.,3", DOSED, "row 4 (subject 2): there are observations"),
        ("ID,TIME,AMT,EVID,DV / 1,0,5,1,. / 1,1,.,0,3 / 2,0,0,1,. / 2,2,.,0,3", DOSED, None),
    ],
)
def test_what_is_seldom_meant_is_mentioned(text, model, warning, study_of):
    warnings = study_of(text, **model).warnings
    assert warning in warnings[-1] if warning else warnings == ()
