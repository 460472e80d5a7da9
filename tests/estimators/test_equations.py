"""Equations that are hard on a grid, fitted to exact values from SciPy. The fit must return the true parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import erf, expit, gammainc

import magistan
from tests.support import errors_from

TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 24])
ENGINES = pytest.mark.parametrize("engine", ["native", "stan"])


def assert_recovers(truth, times, values, given=(), engine="native", of="x", guess=False, **sections):
    """The noise is a hundredth of the peak. Predictions from the fit must follow the values too."""
    sd = np.abs(values).max() / 100
    data = pd.concat([pd.DataFrame(given), pd.DataFrame({"TIME": times, "DV": values})]).sort_values(
        "TIME", kind="stable"
    )
    parameters = {name: {"guess": 1.1 * value} if guess else {} for name, value in truth.items()}
    model = magistan.Model(parameters=parameters, observations={"DV": {"of": of, "sd": sd}}, **sections)
    fit = model.fit(data.assign(ID=1), engine=engine)
    assert fit.converged and not fit.warnings
    assert errors_from(fit, truth).abs().max(skipna=False) < 0.2
    assert np.abs(fit.residuals().ipred - values).max() < 0.1 * sd
    return fit


def solved(slope, initial, times=TIMES):
    return solve_ivp(
        lambda t, x: slope(t, *x), (0, times[-1]), initial, t_eval=times, rtol=1e-9, atol=1e-11, max_step=0.02
    ).y


PULSES = {
    "(tanh(20 * (t - 30)) - tanh(20 * (t - 31))) / 2": lambda t: (np.tanh(20 * (t - 30)) - np.tanh(20 * (t - 31))) / 2,
    "exp(-((t - 30.5) / 0.05)^2)": lambda t: np.exp(-(((t - 30.5) / 0.05) ** 2)),
    "1 / (1 + ((t - 30.5) / 0.05)^8)": lambda t: 1 / (1 + ((t - 30.5) / 0.05) ** 8),
    "1 / (1 + exp(40 * (30 - t))) - 1 / (1 + exp(40 * (31 - t)))": lambda t: (
        expit(40 * t - 1200) - expit(40 * t - 1240)
    ),
    "erf(9 * (t - 30)) - erf(9 * (t - 31))": lambda t: erf(9 * (t - 30)) - erf(9 * (t - 31)),
    "exp(-(300 * log(t / 30.5))^2)": lambda t: np.exp(-((300 * np.log(t / 30.5)) ** 2)),
    "max(0, 1 - 4 * abs(t - 30.5))": lambda t: max(0, 1 - 4 * abs(t - 30.5)),
    "abs(t - 30.5) < 0.25": lambda t: abs(t - 30.5) < 0.25,
    "max(t - 30, 0) * exp(-20 * max(t - 30, 0))": lambda t: max(t - 30, 0) * np.exp(-20 * max(t - 30, 0)),
}


@pytest.mark.parametrize("pulse", PULSES)
def test_a_brief_input_is_not_stepped_over(pulse):
    times, shape = np.array([34, 36, 40, 50, 60, 2000]), PULSES[pulse]
    corners = np.linspace(29, 33, 17)
    area, weighted = (
        quad(lambda t, k: shape(t) * np.exp(k * t), 28, 34, (k,), points=corners, limit=200)[0] for k in (0, 0.1)
    )
    equations = {"x": f"a * ({pulse}) - k * x"}
    fit = assert_recovers({"a": 100, "k": 0.1}, times, 100 * weighted * np.exp(-0.1 * times), equations=equations)
    exposure = fit.exposure("DV", start=0, end=20_000)
    assert exposure.auc.item() == pytest.approx(100 * area / 0.1, rel=3e-3)


def test_a_brief_input_at_an_estimated_time_is_followed():
    times = np.array([29, 30, 30.3, 30.6, 31, 34, 40, 500])
    values = 100 * np.exp(0.1 * (30.4 - times) + 0.0001) * (1 + erf((times - 30.4) / 0.2 - 0.01)) * 0.1 * np.sqrt(np.pi)
    equations = {"x": "a * exp(-((t - 30 - delay) / 0.2)^2) - k * x"}
    assert_recovers({"a": 100, "k": 0.1, "delay": 0.4}, times, values, equations=equations, guess=True)


# An effect that the drug c = 10 exp(-0.3 t) - 10 exp(-1.5 t) drives, from zero.
SINGULAR = {
    "c^p": lambda t, c, x: c**0.6,
    "1 / (1 + (2 / c)^p)": lambda t, c, x: c**0.6 / (c**0.6 + 2**0.6),
    "1 / (1 + (p / c)^6)": lambda t, c, x: c**6 / (c**6 + 0.6**6),
    "1 / (1 + c^-p)": lambda t, c, x: c**0.6 / (c**0.6 + 1),
    "exp(p * log(c))": lambda t, c, x: c**0.6,
    "c * log(p / c)": lambda t, c, x: c * np.log(0.6 / c) if c else 0,
    "c / (c + p * x)": lambda t, c, x: c / (c + 0.6 * x) if c else 1,
    "c - p * sqrt(x)": lambda t, c, x: c - 0.6 * np.sqrt(max(x, 0)),
    "t^p": lambda t, c, x: t**0.6,
    "sqrt(t) * log(p * t)": lambda t, c, x: np.sqrt(t) * np.log(0.6 * t) if t else 0,
    "(1 - exp(-p * t)) / t": lambda t, c, x: -np.expm1(-0.6 * t) / t if t else 0.6,
}


@pytest.mark.parametrize("drive", SINGULAR)
def test_a_power_or_logarithm_may_start_at_zero(drive):
    times = TIMES[:-3]
    (values,) = solved(
        lambda t, x: [SINGULAR[drive](t, 10 * (np.exp(-0.3 * t) - np.exp(-1.5 * t)), x) - 0.5 * x], [0], times
    )
    equations = {"gut": "-1.5 * gut", "c": "1.5 * gut - 0.3 * c", "x": f"{drive} - k * x"}
    assert_recovers({"p": 0.6, "k": 0.5}, times, values, equations=equations, initial={"gut": 8})


def test_a_slope_that_is_infinite_at_the_start_is_refused():
    model = magistan.Model(equations={"x": "k / x"}, parameters={"k": {}}, observations={"DV": "x"})
    with pytest.raises(magistan.InputError, match="division by zero"):
        model.fit(pd.DataFrame({"ID": 1, "TIME": TIMES, "DV": np.sqrt(TIMES)}))


# Each is x's equation, its slope at level = 3 and a = 0.9, and where it starts. The drug is as above.
SWITCHES = {
    "on another state": ("0.3 - a * (c > level)", lambda t, c, x: 0.3 - 0.9 * (c > 3), 5),
    "in a window": ("a * (c >= level and c < 5)", lambda t, c, x: 0.9 * (3 <= c < 5), 0),
    "on either of two": ("a * (c > level or t > 14)", lambda t, c, x: 0.9 * (c > 3 or t > 14), 0),
    "on its own state": ("-0.1 * x - a * (x > level)", lambda t, c, x: -0.1 * x - 0.9 * (x > 3), 10),
    "that holds its state": ("a * (x < level) - 0.1 * x", lambda t, c, x: min(0.9 - 0.1 * x, 500 * (3 - x)), 0),
    "on a rhythm": ("a * (5 * sin(t / 2) > level)", lambda t, c, x: 0.9 * (5 * np.sin(t / 2) > 3), 0),
}


@ENGINES
@pytest.mark.parametrize("kind", SWITCHES)
def test_a_switch_is_located(kind, engine):
    equation, slope, start = SWITCHES[kind]
    (values,) = solved(lambda t, x: [slope(t, 10 * (np.exp(-0.3 * t) - np.exp(-1.5 * t)), x)], [start])
    equations, initial = {"gut": "-1.5 * gut", "c": "1.5 * gut - 0.3 * c", "x": equation}, {"gut": 8, "x": start}
    assert_recovers({"a": 0.9, "level": 3}, TIMES, values, (), engine, equations=equations, initial=initial, guess=True)


def test_a_state_that_decays_never_crosses_zero():
    equations = {"c": "-2 * c", "x": "a * (c > 0) - k * x"}
    assert_recovers({"a": 2, "k": 0.2}, TIMES, -10 * np.expm1(-0.2 * TIMES), equations=equations, initial={"c": 1})


@ENGINES
def test_a_steady_state_reads_no_time_before_the_start(engine):
    def exposure(t):
        return 0.03 * (t + np.maximum(t, 0) + 100 * np.expm1(-np.maximum(t, 0) / 100))

    times, given = 168 + 4 * TIMES, 168 - 24 * np.arange(100)[:, None]
    values = 100 * np.exp(exposure(given) - exposure(times)).sum(axis=0)
    sections = {"equations": {"x": "-k * (2 - exp(-t / 100)) * x"}, "doses": {"into": "x"}}
    doses = [{"TIME": 168, "AMT": 100, "SS": 1, "II": 24}]
    assert_recovers({"k": 0.03, "v": 1}, times, values, doses, engine, "x / v", **sections)


def transit(since, n=3.5, ktr=2.0, k=0.2):
    """One compartment behind a chain of n + 1 steps, per unit of dose."""
    since = np.maximum(since, 0)
    return (ktr / (ktr - k)) ** (n + 1) * np.exp(-k * since) * gammainc(n + 1, (ktr - k) * since)


TRANSITS = (
    "last_dose() * ktr * (ktr * tad())^n * exp(-ktr * tad() - lgamma(n + 1))",
    "exp(log(last_dose()) + log(ktr) + n * log(ktr * tad()) - ktr * tad() - lgamma(n + 1))",
)


@ENGINES
@pytest.mark.parametrize("inflow", TRANSITS)
def test_transit_absorption_has_an_estimated_number_of_compartments(inflow, engine):
    times, doses = np.append(TIMES + 2, TIMES + 26.1), [{"TIME": 2, "AMT": 100}, {"TIME": 26.1, "AMT": 50}]
    values = 100 * transit(times - 2) + 50 * transit(times - 26.1)
    assert_recovers({"n": 3.5, "ktr": 2, "k": 0.2}, times, values, doses, engine, equations={"x": f"{inflow} - k * x"})


@ENGINES
def test_the_last_dose_arrives_after_its_lag_at_steady_state(engine):
    values, doses = (
        sum(100 * transit(TIMES - 0.7 + 24 * count) for count in range(9)),
        [{"TIME": 0, "AMT": 100, "SS": 1, "II": 24}],
    )
    sections = {"equations": {"x": f"{TRANSITS[0]} - k * x"}, "definitions": {"n": 3.5}}
    sections["doses"] = {"into": "x", "bioavailability": 0, "lag": "tlag"}
    assert_recovers({"ktr": 2, "k": 0.2, "tlag": 0.7}, TIMES, values, doses, engine, **sections)


@ENGINES
def test_an_input_may_end_at_a_time_after_each_dose(engine):
    def level(since, amount):
        return (
            100 * -np.expm1(-0.2 * np.clip(since, 0, amount / 20)) * np.exp(-0.2 * np.maximum(since - amount / 20, 0))
        )

    doses, equations = [{"TIME": 0, "AMT": 50}, {"TIME": 7, "AMT": 90}], {"x": "r * (tad() < last_dose() / r) - k * x"}
    assert_recovers(
        {"r": 20, "k": 0.2}, TIMES, level(TIMES, 50) + level(TIMES - 7, 90), doses, engine, equations=equations
    )


@ENGINES
def test_a_model_with_no_equations_may_read_a_lagged_dose(engine):
    since, amount = np.where(TIMES > 7.7, TIMES - 7.7, np.maximum(TIMES - 0.7, 0)), np.where(TIMES > 7.7, 90, 50)
    values, doses = amount * since * np.exp(-0.2 * since), [{"TIME": 0, "AMT": 50}, {"TIME": 7, "AMT": 90}]
    of = "last_dose() * tad() * exp(-k * tad())"
    fit = assert_recovers({"k": 0.2, "tlag": 0.7}, TIMES, values, doses, engine, of, doses={"lag": "tlag"})
    assert fit.exposure("DV", start=7.7, end=500).auc.item() == pytest.approx(90 / 0.2**2, rel=5e-3)
