"""`[data] covariates`, against the closed form of one compartment whose clearance follows a column."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import magistan
from magistan.errors import InputError
from tests.support import errors_from

RULES = ["previous", "next", "linear"]
KNOTS = {-6: 40.0, 2: 60.0, 5: 60.0, 13: 120.0, 20: 90.0}
SAMPLES = [1, 2, 7, 12, 13, 18, 22]


def model(rule, noise=1e-9, **sections):
    return magistan.Model(
        **{
            "equations": {"x": "-k * WT / 70 * x"},
            "parameters": {"k": {}, "v": {}},
            "definitions": {"weight": "WT"},
            "doses": {"into": "x"},
            "observations": {"DV": {"of": "x / (v * WT)", "error": "lognormal"}},
            "simulation": {"fixed": {"k": 0.1, "v": 0.5}, "noise": {"DV": {"lognormal": noise}}},
            "data": {"covariates": rule},
        }
        | sections
    )


def design(**dose):
    """The weights at -6, 5 and 20 are on rows with no sample."""
    rows = [{"TIME": 0, "AMT": 100, "EVID": 1} | dose]
    rows += [{"TIME": time, "EVID": 0, "WT": KNOTS.get(time)} for time in SAMPLES]
    rows += [{"TIME": time, "EVID": 0, "MDV": 1, "WT": KNOTS[time]} for time in KNOTS if time not in SAMPLES]
    return pd.DataFrame(rows).sort_values("TIME").assign(ID=1, MDV=lambda table: table.MDV.fillna(0))


def weight(rule, time, knots=KNOTS):
    times, values = np.array(list(knots.items())).T
    if rule == "linear":
        return np.interp(time, times, values)
    return values[min(np.searchsorted(times, time, "right") - (rule == "previous"), len(times) - 1)]


def exact(rule, times, doses, k=0.1, v=0.5, knots=KNOTS):
    def amount(time):
        rate = lambda at: k * weight(rule, at, knots) / 70  # noqa: E731
        return sum(size * np.exp(-quad(rate, at, time, points=list(knots))[0]) for at, size in doses if at <= time)

    return np.array([amount(time) / v / weight(rule.replace("next", "previous"), time, knots) for time in times])


def steady(rule, time, k=0.1, knots=KNOTS):
    """The one dose that leaves as much as 100 every 8 does, at the weight of that time."""
    return time, 100 / (1 - np.exp(-8 * k * weight(rule.replace("next", "previous"), time, knots) / 70))


def measured(rule, doses, **dose):
    data = design(**dose)
    data.loc[data.EVID + data.MDV == 0, "DV"] = exact(rule, SAMPLES, doses) * np.exp(1e-3 * (-1) ** np.arange(7))
    return data


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("dosing", ["single", "added", "steady", "lagged"])
@pytest.mark.parametrize("engine", ["native", "stan"])
def test_a_fit_gives_back_the_truth(rule, dosing, engine):
    dose, doses, sections = {
        "single": ({}, [(0, 100)], {}),
        "added": ({"II": 8, "ADDL": 2}, [(0, 100), (8, 100), (16, 100)], {}),
        "steady": ({"II": 8, "ADDL": 1, "SS": 1}, [steady(rule, 0), (8, 100)], {}),
        "lagged": ({}, [(0.5, 100)], {"doses": {"into": "x", "lag": "v"}}),
    }[dosing]
    fit = model({"wt": rule}, **sections).fit(measured(rule, doses, **dose), engine=engine)
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(fit.summary().estimate, [0.1, 0.5, 1e-3], rtol=0.003, atol=1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_simulation(rule):
    data = design(II=8, ADDL=2).replace({"TIME": {-6: 0}}).sort_values("TIME", kind="stable")
    made, knots = model(rule).simulate(data).query("EVID == 0 and TIME > 0"), {max(at, 0): KNOTS[at] for at in KNOTS}
    np.testing.assert_allclose(made.DV, exact(rule, made.TIME, [(0, 100), (8, 100), (16, 100)], knots=knots), rtol=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_predictions_and_regimens_of_a_saved_fit(rule, tmp_path):
    model(rule).fit(measured(rule, [(0, 100)]), engine="native").save(tmp_path)
    fit, times = magistan.load(tmp_path), [4.5, 9, 13, 19, 30]
    k, v = fit.summary().estimate[["k", "v"]]

    def check(regimen, doses, knots=KNOTS):
        curve = fit.predict(None, regimen and pd.DataFrame(regimen), times=times, names="DV", draws=40).estimate
        np.testing.assert_allclose(curve, exact(rule, times, doses, k, v, knots), rtol=1e-4)

    check(None, [(0, 100)])
    check({"TIME": [3, 10], "AMT": 50}, [(0, 100), (3, 50), (10, 50)])
    check({"TIME": [1.5], "AMT": 100, "SS": 1, "II": 8}, [steady(rule, 1.5, k)])
    check({"TIME": [0, 10], "AMT": 50, "WT": [70, 30]}, [(0, 50), (10, 50)], {0: 70, 10: 30})
    check({"TIME": [0, 20, 26], "AMT": [50, 0, 0], "WT": [None, 90, 30]}, [(0, 50)], KNOTS | {26: 30})
    area = quad(lambda time: exact(rule, [time], [(0, 100)], k, v)[0], 3, 15, points=[5, 13])[0]
    assert fit.exposure("DV", 3, 15, draws=40).auc.iloc[0] == pytest.approx(area, rel=1e-4)
    assert fit.predict(times=9, names="weight", draws=40).estimate[0] == (90 if rule == "linear" else 60)


@pytest.mark.parametrize("rule", ["next", "linear"])
def test_no_value_is_taken_from_beyond_a_reset_or_from_another_subject(rule):
    one = pd.DataFrame({"ID": 1, "TIME": [0, 4], "AMT": [100, 0], "EVID": [4, 0], "WT": [70, None]})
    data = pd.concat([one, one.assign(TIME=[9, 13], WT=[35, None]), one.assign(ID=2, WT=[140, None])])
    weights = np.array([70, 35, 140])
    np.testing.assert_allclose(
        model(rule).simulate(data).DV.dropna(), 200 / weights * np.exp(-0.4 * weights / 70), 1e-5
    )


@pytest.mark.parametrize(("rule", "method"), [("next", "laplace"), ("linear", "laplace"), ("linear", "nuts")])
def test_a_population_gives_back_its_truth(rule, method):
    random = np.random.default_rng(0)
    data = pd.concat([design().query("TIME >= 0").assign(ID=subject) for subject in range(8)])
    data["WT"] *= random.uniform(0.7, 1.3, len(data))
    truth = {"fixed": {"k": 0.1, "v": 0.5}, "random_sd": {"k": 0.3}, "noise": {"DV": {"lognormal": 0.05}}}
    both = model(rule, parameters={"k": {"random": True}, "v": {}}, simulation=truth)
    fit = both.fit(both.simulate(data), method, chains=2, warmup=150, draws=150)
    assert errors_from(fit, truth["fixed"] | {"sd(k)": 0.3}).abs().max() < 3


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("locf", "unknown value 'locf'.*previous, next, linear"),
        ({"WGT": "next"}, "covariates.WGT: the model reads no such column. Did you mean 'WT'"),
        ({"SEX": "linear"}, "compared with text"),
    ],
)
def test_mistakes_are_named(rule, message):
    with pytest.raises(InputError, match=message):
        model(rule, equations={"x": "-k * WT * (1 + (SEX == 'F')) * x"})
