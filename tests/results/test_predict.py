"""Subjects' parameters and curves, regimens, the population, and new subjects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import magistan
from magistan.results.prediction import subjects


def bolus_curve(fit, subject, doses, times):
    own = fit.subjects(draws=40).loc[subject]
    return sum(amount / own.v * np.exp(-own.k * (times - time)) * (times >= time) for time, amount in doses)


def test_curves_are_the_closed_form_at_each_subjects_parameters(theophylline):
    own = theophylline.subjects().loc["4"]
    curves = theophylline.predict(until=36, subjects=4).set_index(["name", "time"])
    time = curves.loc["conc"].index.to_numpy()
    shape = np.exp(-own.ke * time) - np.exp(-own.ka * time)
    exact = 4.4 * own.ka * own.ke / own.cl / (own.ka - own.ke) * shape
    np.testing.assert_allclose(curves.loc["conc"].estimate, exact, rtol=1e-5)
    np.testing.assert_allclose(curves.loc["gut"].estimate, 4.4 * np.exp(-own.ka * time), atol=1e-5)
    assert time[-1] == 36 and {18, 24.65} < set(time) and curves.lower.min() == 0
    # A shared parameter's uncertainty is the population's.
    shared = theophylline.summary().loc["ke"]
    assert (own.ke_lower, own.ke_upper) == pytest.approx((shared.lower, shared.upper), rel=0.01)


def test_answers_depend_neither_on_memory_nor_on_who_else_is_asked(bolus, monkeypatch):
    whole = bolus.predict(draws=60)
    monkeypatch.setattr(subjects, "MOST_VALUES", 50_000)
    pd.testing.assert_frame_equal(bolus.predict(draws=60), whole, rtol=1e-5)
    alone = bolus.predict(subjects="S3", draws=60)
    pd.testing.assert_frame_equal(alone, whole[whole.subject == "S3"].reset_index(drop=True), rtol=1e-5)


def test_a_trough_is_shown_just_before_a_dose(bolus):
    curve = bolus.predict(subjects="S1", names="conc", draws=40)
    exact = bolus_curve(bolus, "S1", [(0, 100), (12, 100)], curve.time)
    np.testing.assert_allclose(curve.estimate, exact, rtol=1e-5)
    assert curve.time.is_unique and 12 - curve.time[curve.time < 12].max() < 1e-4


@pytest.mark.parametrize(
    ("regimen", "doses"),
    [
        ({"TIME": [24], "AMT": 50, "II": 6, "ADDL": 1}, [(0, 100), (12, 100), (24, 50), (30, 50)]),
        ({"time": [12], "amt": 30}, [(0, 100), (12, 30)]),
        ({"TIME": [0], "AMT": 300}, [(0, 300)]),
        ({"ID": "S1", "TIME": [6, 20], "AMT": [0, 10]}, [(0, 100), (20, 10)]),
        ({"TIME": [24], "AMT": 50, "II": 48, "SS": 1, "EVID": 1}, None),
    ],
)
def test_a_regimen_replaces_the_doses_from_its_first_time(bolus, regimen, doses):
    curve = bolus.predict(40, pd.DataFrame(regimen), subjects="S1", names="conc", draws=40)
    if doses is None:
        curve, doses = curve[curve.time >= 24], [(24 - 48 * back, 50) for back in range(20)]
    np.testing.assert_allclose(curve.estimate, bolus_curve(bolus, "S1", doses, curve.time), rtol=1e-4)


def test_a_regimen_can_change_covariates(bolus, theophylline):
    heavier = pd.DataFrame({"TIME": [24], "AMT": 1, "WT": 140})
    clearance = bolus.predict(None, heavier, times=[23, 25], subjects="S1", names="cl", draws=40).estimate
    assert clearance[1] / clearance[0] == pytest.approx(140 / 70)
    usual = theophylline.exposure("conc", 0, 24, subjects=1, draws=40)
    doubled = pd.DataFrame({"Time": [0], "Dose": 8.04})
    assert theophylline.exposure("conc", 0, 24, doses=doubled, subjects=1, draws=40).auc.iloc[0] == (
        pytest.approx(2 * usual.auc.iloc[0])
    )


def test_a_regimens_covariate_holds_only_from_its_row_on(bolus):
    regimen = pd.DataFrame({"TIME": [0, 24], "AMT": 100, "WT": [None, 140]})
    clearance = bolus.predict(None, regimen, times=[5, 23, 25], subjects="S1", names="cl", draws=40).estimate
    np.testing.assert_allclose(clearance / bolus.subjects(draws=40).cl_kg["S1"], [70, 70, 140])


@pytest.mark.parametrize("first", [1.12, 1.13])
def test_times_that_differ_by_rounding_are_one(bolus, first):
    """1.12 + 8 is rounded up, and 1.13 + 8 down."""
    second = round(first + 8, 2)
    assert second != first + 8
    rows = {"TIME": [first, 3], "AMT": [100, 0], "II": [8, 0], "ADDL": [1, 0], "conc": [None, 8], "WT": 70}
    added = bolus.new_subject(pd.DataFrame(rows))
    written = pd.DataFrame({"TIME": [first, second], "AMT": 100})
    for doses in (None, written[1:]):
        for question in (
            lambda doses: added.exposure("conc", first, second, doses=doses, draws=40),
            lambda doses: added.exposure("conc", second, 12, doses=doses, draws=40),
            lambda doses: added.predict(None, doses, times=second, draws=40),
        ):
            pd.testing.assert_frame_equal(question(doses), question(written), rtol=1e-5)
    assert np.diff(added.predict(names="conc", draws=40).time).min() > 1e-9


@pytest.mark.parametrize(
    ("regimen", "message"),
    [
        ({"Time": [0, 12], "Dose": 4.02}, r"row 2 \(subject 1\): only \[initial\] reads Dose"),
        ({"Time": [12], "AMT": 4}, r"has no \[doses\]"),
        ({"Subject": [99], "Time": 0, "Dose": 4}, "has no subject 99"),
        ({"Time": [-1], "Dose": 4}, "before the subject's initial values"),
        ({"Time": ["noon"], "Dose": 4}, "not a number"),
    ],
)
def test_a_regimen_that_would_not_do_what_it_says_is_refused(theophylline, regimen, message):
    with pytest.raises(magistan.InputError, match=message):
        theophylline.predict(doses=pd.DataFrame(regimen))


def test_a_gap_in_a_regimen_is_not_passed_over(bolus):
    with pytest.raises(magistan.InputError, match=r"row 2 .*the amount is missing"):
        bolus.predict(doses=pd.DataFrame({"TIME": [24, 36], "AMT": [1, None]}))
    with pytest.warns(magistan.FitWarning, match="ADDL is missing"):
        bolus.predict(doses=pd.DataFrame({"TIME": [24], "AMT": 1, "II": 12, "ADDL": None}), draws=40)


def test_a_regimen_names_what_it_leaves_alone(bolus):
    regimen = pd.DataFrame({"ID": ["S1"], "TIME": 24, "AMT": 1, "WEIGHT": 80})
    with pytest.warns(magistan.FitWarning) as caught:
        bolus.predict(doses=regimen, subjects=["S1", "S2"], draws=40)
    assert "column WEIGHT" in str(caught[0].message) and "subject S2" in str(caught[1].message)


def test_the_population_and_the_typical_subject(bolus):
    table = bolus.summary()
    everyone = bolus.predict(times=0, names="conc", who="population", draws=20_000).iloc[0]
    typical = bolus.predict(times=0, names="conc", who="typical", subjects="S1").iloc[0]
    assert list(typical[["estimate", "lower", "upper"]]) == pytest.approx(
        list(100 / table.loc["v", ["estimate", "upper", "lower"]]), rel=0.01
    )
    spread = np.linalg.norm([table.estimate["sd(v)"], table.se["sd(v)"], table.se["v"] / table.estimate["v"]])
    assert everyone.subject == "population"
    assert np.log(everyone.upper / everyone.lower) == pytest.approx(2 * 1.96 * spread, rel=0.05)
    share = bolus.exposure("conc", 0, 6, above=everyone.estimate, who="population").p_above["population"]
    assert share == pytest.approx(0.5, abs=0.04)


def test_each_occasion_whose_clock_restarts_has_its_own_curve(bolus):
    rows = {"TIME": [0, 2, 8, 0, 2], "AMT": [100, 0, 0, 300, 0], "EVID": [1, 0, 0, 4, 0]}
    patient = bolus.new_subject(pd.DataFrame(rows | {"conc": [None, 8, 4, None, 24], "WT": 70}))
    area = patient.exposure("conc", 0, 24, draws=40).auc
    assert area["new (occasion 2)"] == pytest.approx(3 * area["new (occasion 1)"], rel=1e-5)


@pytest.mark.parametrize("samples", [{12: 1.0}, {0.5: 12.0, 6: 5.0, 24: 0.4}])
def test_a_new_subject_has_the_exact_posterior(bolus, samples):
    rows = [{"TIME": 0, "conc": 0.02}, {"TIME": 0, "AMT": 100}]
    rows += [{"TIME": time, "conc": value} for time, value in samples.items()]
    patient = bolus.new_subject(pd.DataFrame(rows).assign(WT=70))
    assert "left out" in patient.warnings[0]
    found, fitted = patient.subjects(draws=4000).loc["new"], bolus.summary().estimate
    z = np.meshgrid(*[np.linspace(-6, 6, 700)] * 2)
    cl, v = (fitted[name] * np.exp(fitted[f"sd({name})"] * z[at]) for at, name in enumerate(["cl_kg", "v"]))
    density = stats.norm.pdf(z).prod(axis=0)
    for time, value in samples.items():
        density *= stats.norm.pdf(np.log(value), np.log(100 / v) - 70 * cl / v * time, fitted.iloc[-1])
    for name, values, weights in (("cl_kg", cl[0], density.sum(0)), ("v", v[:, 0], density.sum(1))):
        exact = np.interp([0.025, 0.5, 0.975], (np.cumsum(weights) - weights / 2) / weights.sum(), values)
        ours = found[[f"{name}_lower", name, f"{name}_upper"]].to_numpy()
        assert np.abs(ours - exact).max() < 0.05 * (exact[2] - exact[0])


def test_a_new_subject_in_other_units_is_flagged(bolus):
    rows = pd.DataFrame({"TIME": [0, 1, 6], "AMT": [100, 0, 0], "conc": [None, 9000, 4000], "WT": 70})
    assert "far outside the fitted population" in bolus.new_subject(rows).warnings[0]


def test_first_mistakes_get_the_remedy(bolus, tmp_path):
    with pytest.raises(magistan.InputError, match="doses must be a pandas DataFrame"):
        bolus.predict(doses={"TIME": [0], "AMT": [100]})
    with pytest.raises(magistan.InputError, match="from_file"):
        magistan.Model("model.toml")
    (tmp_path / "file").touch()
    with pytest.raises(magistan.InputError, match=r"is not a folder.*Choose another name\.$"):
        bolus.save(tmp_path / "file")
