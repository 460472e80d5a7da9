"""`previous()`, against columns that are shifted by hand and against the chains' known transition rates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import magistan
from magistan import InputError
from tests.support import distance, prepared

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
SIGNED = {"scale": "identity"}
TRUTH = {"fixed": {"base": -1.0, "memory": 1.8}, "random_sd": {"base": 1.0}}


def visits(subjects, count):
    return pd.DataFrame(
        {"ID": np.arange(subjects).repeat(count) + 1, "TIME": np.tile(np.arange(count) + 1.0, subjects)}
    )


def shifted(data, column="DV", first=0):
    return data.groupby("ID")[column].shift(fill_value=first)


def chain(last="previous(DV, 0)", random=True):
    return {
        "parameters": {"base": SIGNED | {"random": random}, "memory": SIGNED},
        "observations": {"DV": {"of": f"base + memory * {last}", "distribution": "bernoulli"}},
    }


def carried(expression, rows, **sections):
    """What an expression is on each observation's row."""
    observations = {"DV": {"of": "a + carried"}}
    definitions = {"carried": expression} | sections.pop("definitions", {})
    whole = {"parameters": {"a": {"value": 2}, "b": {}}, "definitions": definitions, "observations": observations}
    system, study = prepared(whole | sections, pd.DataFrame(rows))
    record = study.observations.record
    inputs = np.vstack([study.records.time[record], study.records.covariates[:, record]])
    function = system.compile([system.spec.definitions["carried"]], system.context)
    return system.stateless(function, np.zeros((1, len(record))), inputs)[0].tolist()


@pytest.fixture(scope="module")
def markov():
    data = magistan.Model(**chain(), values=TRUTH).simulate(visits(60, 12), seed=1)
    return data, magistan.Model(**chain()).fit(data)


def test_it_gives_the_fit_of_a_column_that_was_shifted_by_hand(markov):
    data, fit = markov
    by_hand = magistan.Model(**chain("LAST")).fit(data.assign(LAST=shifted(data)), engine="native")
    assert fit.log_likelihood == pytest.approx(by_hand.log_likelihood, abs=1e-4) and distance(fit, by_hand) < 0.01
    np.testing.assert_allclose(fit.residuals().ipred, by_hand.residuals().ipred, atol=1e-3)


def test_simulations_have_the_transition_rates():
    model = magistan.Model(**chain(random=False), values={"fixed": TRUTH["fixed"]})
    data = model.simulate(visits(1000, 30), seed=2, individual=True)
    last = shifted(data)
    np.testing.assert_allclose(data.DV.groupby(last).mean(), expit([-1, 0.8]), atol=0.012)
    np.testing.assert_allclose(data.ipred, -1 + 1.8 * last)


def test_a_curve_moves_on_just_after_each_observation_and_keeps_the_last(markov):
    data, fit = markov
    own = data[data.ID[data.DV.diff().abs().gt(0) & (data.TIME == 12)].iloc[0] == data.ID]
    curve = fit.predict(times=[12, 12.5, 40], subjects=own.ID.iloc[0], draws=40).estimate.to_numpy()
    step = np.diff(curve)
    assert step == pytest.approx([fit.summary().estimate["memory"] * own.DV.diff().iloc[-1], 0], abs=1e-6)


def test_the_predictive_check_draws_histories_of_its_own(markov):
    _, fit = markov
    # With the recorded history, the simulated shares would follow the chance ups and downs of the observed ones.
    base, memory, sd = fit.summary().estimate[["base", "memory", "sd(base)"]]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    share, expected = 0 * nodes, []
    for _ in range(12):
        share = share * expit(base + sd * nodes + memory) + (1 - share) * expit(base + sd * nodes)
        expected.append(share @ weights / weights.sum())
    np.testing.assert_allclose(fit.predictive_check().simulated, expected, atol=0.02)
    with pytest.raises(InputError, match="cannot correct"):
        fit.predictive_check(corrected=True)


def test_a_scores_residuals_are_independent_of_its_history(markov):
    data, fit = markov
    npde = fit.residuals().npde
    assert npde.std() == pytest.approx(1, abs=0.08) and npde.groupby(shifted(data)).mean().abs().max() < 0.15


def test_residuals_of_an_autoregression_are_standard_normal_and_independent(tmp_path):
    sections = {
        "parameters": {"level": {"random": True}, "pull": SIGNED},
        "definitions": {"miss": "DV - level * exp(-0.1 * t)"},
        "observations": {"DV": "level * exp(-0.1 * t) + pull * previous(miss, 0)"},
    }
    truth = {"fixed": {"level": 10, "pull": 0.7}, "random_sd": {"level": 0.2}, "noise": {"DV": {"additive": 1}}}
    data = magistan.Model(**sections, values=truth).simulate(visits(80, 10), seed=3)
    fit = magistan.Model(**sections).fit(data, engine="native")
    assert fit.summary().estimate["pull"] == pytest.approx(0.7, abs=0.08)
    fit.save(tmp_path / "fit")
    for name in ("npde", "cwres"):
        values = magistan.load(tmp_path / "fit").residuals()[name]
        assert values.std() == pytest.approx(1, abs=0.08) and abs(values.autocorr()) < 0.1


def test_an_observation_steers_the_equations_from_its_own_time_on():
    sections = {
        "equations": {"x": "rate * (1 + previous(DV, 0))"},
        "parameters": {"rate": {}},
        "observations": {"DV": "x"},
        "values": {"fixed": {"rate": 1}, "noise": {"DV": {"additive": 1e-9}}},
    }
    data = magistan.Model(**sections).simulate(visits(2, 4), seed=1)
    np.testing.assert_allclose(data.DV, [1, 3, 7, 15] * 2, rtol=1e-6)
    fit = magistan.Model(**sections).fit(data.assign(DV=data.DV.add([0, 0, 0, 0.1, 0, 0, 0, -0.1])), engine="native")
    assert fit.summary().estimate["rate"] == pytest.approx(1, abs=1e-4)


ROWS = {
    "ID": [1, 1, 1, 1, 1, 2, 2],
    "TIME": [0, 1, 1, 3, 4, 2, 5],
    "DV": [None, 9, 7, None, 5, 3, 1],
    "X": [10, 20, 30, 40, 50, 60, 70],
}


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("previous(DV, -1)", [-1, 9, 7, -1, 3]),
        ("previous(X, X)", [20, 20, 30, 60, 60]),
        ("t - previous(t, 0)", [1, 0, 3, 2, 3]),
        ("previous(X, 0, 1)", [10, 20, 40, 0, 60]),
        ("previous(X, 0, X < 25)", [10, 20, 20, 0, 0]),
        ("previous(previous(DV, 0), 0)", [0, 0, 9, 0, 0]),
        ("DV + previous(carried, 0)", [9, 16, 21, 3, 4]),
        ("previous(log(a * X) + t, a)", [2, np.log(40) + 1, np.log(60) + 1, 2, np.log(120) + 2]),
    ],
)
def test_what_each_row_finds(expression, expected):
    assert carried(expression, ROWS) == pytest.approx(expected)


def test_an_added_dose_is_no_row():
    data = {"ID": 1, "TIME": [0, 5, 30], "AMT": [4, 0, 0], "II": [6, 0, 0], "ADDL": [3, 0, 0], "DV": [None, 1, 2]}
    dosed = {"equations": {"x": "-b * x"}, "doses": {"into": "x"}}
    assert carried("1 + previous(carried, 0, 1)", data, **dosed) == [2, 3]


@pytest.mark.parametrize(
    ("expression", "sections", "message"),
    [
        ("previous(DV)", {}, "wrong number of arguments"),
        ("previous(DV, 0, X > b)", {}, "only by columns and time"),
        ("b * previous(carried, 0)", {}, "can read its own previous"),
        ("previous(Z, 0)", {}, "'Z'.* is neither"),
        ("previous(1 / (X - 20), 0)", {}, "row 3.*cannot be computed"),
        ("previous(DV, 0)", {"observations": {"DV": {"of": "carried", "lower_limit": 2}}}, "may be censored"),
        ("0", {"observations": {"DV": {"of": "b", "where": "previous(X, 0) > 1"}}}, "cannot choose rows"),
        (
            "previous(b * X, 0)",
            {"parameters": {"a": {}, "b": {"occasion": True}}, "data": {"occasion": "X"}},
            "varies between occasions",
        ),
    ],
)
def test_what_cannot_work_is_refused(expression, sections, message):
    with pytest.raises(InputError, match=message):
        carried(expression, ROWS, **sections)


def test_a_dose_follows_the_patients_last_score_and_no_carried_dose():
    def model(factor):
        return magistan.Model(
            equations={"x": f"-k * {factor} * x"},
            parameters={"k": {"value": 0.1}},
            doses={"into": "x"},
            observations={"score": {"of": "1 + x", "distribution": "poisson"}},
        )

    patient = pd.DataFrame({"ID": 1, "TIME": [0, 1, 2], "AMT": [1, 0, 0], "score": [None, 1, 3]})
    asked = {"target": "auc(x) == 100", "intervals": [12], "steady": True}
    assert model("(1 + previous(score, 0))").dose(patient, **asked).amount.item() == pytest.approx(40, rel=1e-4)
    with pytest.raises(InputError, match="cannot follow a new regimen"):
        model("previous(AMT, 1, AMT > 0)").dose(patient, **asked)
    with pytest.raises(InputError, match="cannot follow a new regimen"):
        model("previous(AMT, 1, AMT > 0)").predict(patients=patient, doses=pd.DataFrame({"TIME": [3], "AMT": [5]}))


def decay(of, **sections):
    """A dosed state, whose closed form is `(10 * exp(-k * t))`."""
    parameters = {"k": {"random": True}, "share": {}}
    own = {"equations": {"x": "-k * x"}, "doses": {"into": "x"}, "parameters": parameters, "observations": {"DV": of}}
    return own | sections


@pytest.fixture(scope="module")
def decaying():
    design = visits(20, 7).assign(TIME=lambda rows: (rows.TIME - 1) ** 1.5, AMT=lambda rows: 10 * (rows.TIME == 0))
    truth = {"fixed": {"k": 0.3, "share": 0.5}, "random_sd": {"k": 0.3}, "noise": {"DV": {"additive": 0.05}}}
    return magistan.Model(**decay("x + share * previous(x, 0)"), values=truth).simulate(design, seed=1)


@pytest.mark.parametrize("now", ["x", "0"])
def test_a_states_earlier_value_is_that_of_its_closed_form(decaying, now):
    data = decaying if now == "x" else decaying.assign(DV=shifted(decaying).fillna(0).where(decaying.AMT == 0))
    fit = magistan.Model(**decay(f"{now} + share * previous(x, 0)")).fit(data)
    closed = decay(f"{now} + share * previous(10 * exp(-k * t), 0)".replace("x +", "10 * exp(-k * t) +"))
    exact = magistan.Model(**closed | {"equations": {}, "doses": {}}).fit(data[data.AMT == 0], engine="native")
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05) and distance(fit, exact) < 0.03
    np.testing.assert_allclose(fit.residuals().ipred, exact.residuals().ipred, atol=2e-3)


def test_a_state_is_carried_neither_past_a_reset_nor_by_a_comparator(decaying):
    model = magistan.Model(**decay("x + share * previous(x, 0)"))
    with pytest.raises(InputError, match=r"row 5.*past a reset"):
        model.fit(decaying.assign(EVID=np.where(decaying.index == 3, 3, decaying.AMT / 10)))
    with pytest.raises(InputError, match=r"cannot fit previous\(\) of a state"):
        model.fit(decaying, method="nlme")
