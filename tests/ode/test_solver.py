"""The solver against closed forms, SciPy, and the timeline that the fit uses."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmarks.trials import TYPICAL, oral_curve, steady_study
from magistan.core.system import System
from magistan.data.build import build_study
from magistan.data.read import read_table
from magistan.magi.curves import solved_readings
from magistan.magi.refinement import point_grid
from magistan.ode import solve
from magistan.ode.solve import predictions_at
from magistan.spec.load import build_spec
from tests.support import prepared

ORAL = {"gut": "-ka * gut", "central": "ka * gut - ke * central"}


def prepare(rows, equations, parameters, of="central", **sections):
    spec = build_spec(
        {"equations": equations, "parameters": {name: {} for name in parameters}}
        | {"observations": {"y": {"of": of}}, **sections}
    )
    table = read_table(pd.DataFrame(rows), spec.data)
    return System(spec, "normalised"), build_study(spec, table, design=True)


def samples(times, **columns):
    return [{"ID": 1, "TIME": time, **columns} for time in times]


def oral(time, ka, ke):
    time = np.maximum(time, 0)
    return 100 * ka / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))


def test_each_draw_has_its_own_lag_and_stiffness(monkeypatch):
    monkeypatch.setattr(solve, "MOST_RECORDS", 1000)
    times = np.array([0.25, 0.5, 1, 2, 6, 24, 48])
    rows = [*samples([0], AMT=100), *samples(times)]
    system, study = prepare(rows, ORAL, ["ka", "ke", "lag"], doses={"into": "gut", "lag": "lag"})
    random = np.random.default_rng(1)
    theta = np.exp(random.uniform(np.log([0.5, 0.01, 0.1]), np.log([1e5, 0.3, 3]), (300, 3))).T
    ka, ke, lag = theta[..., None]
    found = predictions_at(system, study, np.log(theta)[..., None])
    np.testing.assert_allclose(found, oral(times - lag, ka, ke), rtol=5e-5, atol=1e-9)


@pytest.mark.parametrize("ke", [1.0, 0.1, 0.0005])
@pytest.mark.parametrize("lag", [0.0, 2.0, 12.0, 30.0])
def test_steady_state_is_the_sum_of_all_earlier_doses(ke, lag):
    times = np.array([0, 1, 5, 12, 40])
    rows = [*samples([0], AMT=100, SS=1, II=12), *samples(times)]
    equations = ORAL | {"area": "central"}
    system, study = prepare(rows, equations, ["ka", "ke"], doses={"into": "gut", "lag": lag})
    exact = oral(times + 12 * np.arange(5000)[:, None] - lag, 1.5, ke).sum(axis=0)
    found = predictions_at(system, study, np.log([1.5, ke])[:, None, None])[0]
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-10)


def test_saturated_elimination_has_no_steady_state(monkeypatch):
    monkeypatch.setattr(solve, "MOST_REPEATS", 200)
    rows = [*samples([0], AMT=100, SS=1, II=12), *samples([6])]
    equations = {"central": "-top * central / (10 + central)"}
    system, study = prepare(rows, equations, ["top"], doses={"into": "central"})
    found = predictions_at(system, study, np.log([[[20.0], [5.0]]]))[:, 0]
    assert np.isfinite(found).tolist() == [True, False]


@pytest.mark.parametrize("rhythm", ["1", "(1 + 0.5 * sin(t / 4))"])
def test_it_reads_records_as_the_fit_does(rhythm):
    random = np.random.default_rng(2)
    rows = []
    for subject in range(12):
        time = 0.0
        for _ in range(14):
            time += random.choice([0, 0, 0.5, 2, 5])
            event = random.choice(
                [{}, {}, {}, {"AMT": 50, "CMT": 1}, {"AMT": 30, "CMT": 2}, {"AMT": 60, "CMT": 2, "RATE": 9},
                 {"AMT": 60, "CMT": 1, "RATE": 4, "SS": 1, "II": 8}, {"AMT": 20, "CMT": 1, "EVID": 4}]
            )  # fmt: skip
            rows.append({"ID": subject, "TIME": time, "WT": random.choice([1, 1, 1, 1.5]), **event})
    equations = ORAL | {"central": f"ka * gut - ke * WT * {rhythm} * (1 + (t > 7.25)) * central"}
    doses = {"into": {"1": "gut", "2": "central"}, "lag": "lag * (WT > 1)", "bioavailability": "f"}
    system, study = prepare(
        rows, equations, ["ka", "ke", "lag", "f"], "central / WT", doses=doses, initial={"central": "3 * WT"}
    )
    phi = np.log([[1.0], [0.2], [1.0], [0.8]]) + 0.3 * random.standard_normal((4, 12))
    expected = solved_readings(point_grid(system, study, phi, 20), phi).prediction
    np.testing.assert_allclose(predictions_at(system, study, phi[:, None])[0], expected, rtol=1e-4, atol=1e-6)


def test_a_stiff_nonlinear_model_agrees_with_radau():
    equations = {"a": "-k * a + 1e4 * b * c", "b": "k * a - 1e4 * b * c - 3e7 * b^2", "c": "3e7 * b^2"}
    times = np.geomspace(1e-3, 1e4, 12)
    system, study = prepare(samples(times), equations, ["k"], of="b", initial={"a": 1})

    def slope(_, x):
        made, used = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-made, made - used, used]

    exact = solve_ivp(slope, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-14).y[1]
    np.testing.assert_allclose(predictions_at(system, study, np.log([[[0.04]]]))[0], exact, rtol=1e-4)


def test_a_long_chain_that_starts_empty_in_any_units():
    equations = {"x0": "-k * x0"} | {f"x{i}": f"k * (x{i - 1} - x{i})" for i in range(1, 10)}
    equations |= {"cells": "0", "y_": "1e-12 * k * x9 - k * y_"}
    times = np.array([2.0, 5, 10, 30])
    system, study = prepare(samples(times), equations, ["k"], "y_", initial={"x0": 1, "cells": 1e9})
    exact = 1e-12 * times**10 * np.exp(-times) / 3628800
    np.testing.assert_allclose(predictions_at(system, study, np.zeros((1, 1, 1)))[0], exact, rtol=1e-4)


def test_a_draw_that_explodes_spoils_no_other():
    system, study = prepare(samples([0.25, 1]), {"central": "k * central^2"}, ["k"], initial={"central": 1})
    found = predictions_at(system, study, np.log([[[0.5], [2.0]]]))
    np.testing.assert_allclose(found, [[1 / 0.875, 2], [2, np.nan]], rtol=1e-5)


def test_a_pulse_is_not_stepped_over():
    system, study = prepare(samples([100]), {"central": "a * exp(-(t - 37)^2)"}, ["a"])
    assert predictions_at(system, study, np.zeros((1, 1, 1)))[0, 0] == pytest.approx(np.sqrt(np.pi), rel=1e-4)


def test_a_switch_that_depends_on_a_parameter_is_found():
    equations = {"central": "(t > on) - central"}
    system, study = prepare(samples([5]), equations, ["on"])
    on = np.linspace(0.3, 4, 20)
    found = predictions_at(system, study, np.log(on)[None, :, None])[:, 0]
    np.testing.assert_allclose(found, 1 - np.exp(on - 5), rtol=1e-4)


def test_every_draw_of_a_linear_model_reaches_its_steady_state():
    """The gut's trough is below the solver's accuracy, where its error can alternate for ever."""
    study = steady_study(0, 1)
    system, records = prepared(study.sections, study.data)
    draws = pd.DataFrame(np.random.default_rng(0).lognormal(np.log([2.5, 3, 30]), 0.3, (20_000, 3)), columns=TYPICAL)
    found = predictions_at(system, records, np.log(draws.to_numpy().T[..., None]))
    np.testing.assert_allclose(
        found, oral_curve(draws.to_records(), study.data.TIME.to_numpy()[1:, None], 12).T, rtol=1e-4
    )


@pytest.mark.parametrize("ka", [0.1 + 1e-4, 2.0, 1e4, 1e11])
def test_a_small_linear_model_is_solved_exactly_however_stiff(ka):
    times = np.array([0.5, 3, 11.5, 200])
    rows = [{"ID": 1, "TIME": 0, "AMT": 100, "SS": 1, "II": 12}, *samples(times)]
    system, study = prepare(rows, ORAL, ["ka", "ke"], doses={"into": "gut"})
    found = predictions_at(system, study, np.log([ka, 0.1])[:, None, None])[0]
    np.testing.assert_allclose(found, sum(oral(times + 12 * dose, ka, 0.1) for dose in range(100)), rtol=2e-5)
