"""Exposure against the exact reference and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.core.system import System
from magistan.data.build import build_study
from magistan.data.read import read_table
from magistan.ode.solve import measures_at
from magistan.results.prediction.wide_tables import wide_json
from magistan.spec.load import build_spec
from tests.support import reference


def measures(rows, equations, of, theta, window, **sections):
    """(measures, draws) of one subject, for θ given by name."""
    spec = build_spec(
        {"equations": equations, "parameters": {name: {} for name in theta}}
        | {"observations": {"y": {"of": of}}, **sections}
    )
    study = build_study(spec, read_table(pd.DataFrame(rows).assign(ID=1), spec.data), design=True)
    phi = np.log(np.array(list(theta.values()), float)).reshape(len(theta), -1, 1)
    system, window = System(spec, "normalised"), np.array(window, float)[:, None]
    return measures_at(system, study.records, phi, spec.endpoints[0].of, window)[:5, :, 0]


def test_theophylline_agrees_with_the_reference(theophylline):
    found = wide_json(theophylline.exposure("conc", 0, 24))["subjects"]
    exact = reference("theophylline")["exposure_0_24"]
    assert found.keys() == exact.keys()
    for subject, expected in exact.items():
        for name in ("cmax", "cmin", "auc"):
            ours, theirs = found[subject][name], expected[name]
            width = theirs["upper"] - theirs["lower"]
            assert abs(ours["estimate"] - theirs["estimate"]) < width / 20
            assert ours["upper"] - ours["lower"] == pytest.approx(width, rel=0.08)


def test_a_peak_is_found_wherever_it_is():
    ka, ke, lag = np.geomspace(0.5, 5000, 40), np.full(40, 0.2), np.linspace(0.1, 3, 40)
    equations = {"gut": "-ka * gut", "x": "ka * gut - ke * x"}
    theta, doses = {"ka": ka, "ke": ke, "lag": lag}, {"into": "gut", "lag": "lag"}
    found = measures([{"TIME": 0, "AMT": 1}], equations, "x", theta, (0, 30), doses=doses)
    rise, left = np.log(ka / ke) / (ka - ke), 30 - lag
    last = ka / (ka - ke) * (np.exp(-ke * left) - np.exp(-ka * left))
    area = (1 - last - np.exp(-ka * left)) / ke
    np.testing.assert_allclose(found, [np.exp(-ke * rise), lag + rise, last, area, 0 * ka], rtol=1e-4)


@pytest.mark.parametrize(
    ("window", "expected"),
    [
        ((0, 10), (1, 0, np.exp(-1), 10 * (1 - np.exp(-1)), np.exp(-1))),  # the dose at the end does not count
        ((10, 20), (1 + np.exp(-1), 10, np.exp(-1) + np.exp(-2), 10 * (1 - np.exp(-2)), np.exp(-1) + np.exp(-2))),
        ((5, 30), (3, 20, 3 / np.e, 10 * (np.exp(-0.5) - np.exp(-2) + 4 - 4 / np.e), np.exp(-1))),  # across a reset
    ],
)
def test_windows_and_doses(window, expected):
    rows = [{"TIME": 0, "AMT": 1}, {"TIME": 10, "AMT": 1}, {"TIME": 20, "AMT": 3, "EVID": 4}]
    found = measures(rows, {"x": "-k * x"}, "x", {"k": 0.1}, window, doses={"into": "x"})
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-5)


def test_equal_peaks_at_steady_state_give_the_first_and_the_true_trough():
    rows = [{"TIME": 0, "AMT": 1, "SS": 1, "II": 12, "ADDL": 3}]
    k = np.linspace(0.02, 0.3, 30)
    peak, time, trough, *_ = measures(rows, {"x": "-k * x"}, "x", {"k": k}, (0, 37), doses={"into": "x"})
    np.testing.assert_allclose([peak, trough], [1 / -np.expm1(-12 * k), 1 / np.expm1(12 * k)], rtol=1e-4)
    assert (time == 0).all()


def test_an_output_that_moves_while_the_states_rest():
    found = measures([{"TIME": 0}], {"x": "0"}, "a * (2 + sin(t))", {"a": 1}, (0, 100))
    np.testing.assert_allclose(found[:, 0], [3, np.pi / 2, 1, 201 - np.cos(100), 1], rtol=1e-3)


def test_probabilities_agree_with_the_intervals(theophylline):
    one = theophylline.exposure("conc", 0, 30, subjects=3).iloc[0]
    again = theophylline.exposure("conc", 0, 30, one.cmax_upper, one.cmin_upper, subjects=[2, 3]).loc["3"]
    assert (again.p_above, again.p_below) == pytest.approx((0.025, 0.975), abs=1e-3)


@pytest.mark.parametrize("fault", ["did not converge", "could not determine ke"])
def test_a_doubtful_fit_gives_no_intervals(theophylline, fault):
    result = theophylline._result
    if "converge" in fault:
        result = replace(result, converged=False)
    else:
        result = replace(result, estimates=(result.estimates[0].without_interval(), *result.estimates[1:]))
    fit = magistan.Fit(result, theophylline._fitted.table, "laplace", 1, 0.0)
    with pytest.warns(magistan.FitWarning, match=fault):
        exposure, curves = fit.exposure("conc", 0, 24, above=8, draws=50), fit.predict(draws=50)
        subjects = fit.subjects()
    assert exposure[["cmax_lower", "auc_se", "p_above"]].isna().all(axis=None)
    assert curves.upper.isna().all() and subjects.ka_lower.isna().all()
    assert exposure.cmax.notna().all() and fault in curves.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("conk", 0, 24), "Did you mean 'conc'"),
        (("conc", 24, 0), "is empty"),
        (("conc", -1, 24), "before the initial values hold"),
        (("conc", 0, np.inf), "finite number"),
        (("conc", 0, 24, "8"), "above = '8'"),
    ],
)
def test_bad_questions(theophylline, arguments, message):
    with pytest.raises(magistan.InputError, match=message):
        theophylline.exposure(*arguments)
