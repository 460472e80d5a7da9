"""Random regimens against the sum of each dose's closed form, and NONMEM's own predictions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import magistan
from magistan.core.system import System
from magistan.core.timeline import study_timeline
from magistan.magi.curves import solved_readings, swept_readings
from magistan.magi.grid import Grid
from magistan.magi.refinement import point_grid
from magistan.ode.solve import predictions_at
from tests.ode.test_solver import prepare
from tests.support import SHARED, needs_shared

TIMES = np.arange(0, 50, 1.5)


def level(since, amount, length, k):
    """In one compartment, after a dose that takes `length` to come in."""
    running, late = np.clip(since, 0, length), np.exp(-k * np.maximum(since - length, 0))
    return (since >= 0) * amount * late * (-np.expm1(-k * running) / (k * length) if length else 1)


def superposed(doses, times, k, lag, share, duration, rate):
    """`doses` are rows in order of time, each before any sample at its time."""
    total = np.zeros(len(times))
    for dose in doses:
        time, amount, interval = dose["TIME"], share * dose["AMT"], dose["II"]
        if dose["SS"] == 1:
            total[times >= time] = 0
        flow = rate if dose["RATE"] == -1 else dose["RATE"]
        if not amount:
            total += level(times - time, flow / k, 0, k)
            continue
        length = duration if flow == -2 else amount / flow if flow else 0
        for count in range(-400 * bool(dose["SS"]), dose["ADDL"] + 1):
            since = times - time - count * interval
            # A dose from ADDL comes after a sample at its time, unless it is lagged.
            seen = (times >= time) & ((since > 0) | (count <= 0) | (lag > 0))
            total += seen * level(since - lag, amount, length, k)
    return total


def rows_of(doses, times):
    return sorted(
        [{"ID": 1} | row for row in [*doses, *({"TIME": time} for time in times)]], key=lambda row: row["TIME"]
    )


def dose_rows(steady):
    usual = {
        "AMT": st.sampled_from([20, 100]),
        "RATE": st.sampled_from([0, 0, 7, -1, -2]),
        "II": st.sampled_from([6, 12]),
    }
    constant = {"AMT": st.just(0), "RATE": st.sampled_from([3, -1]), "II": st.just(0), "SS": st.sampled_from([1, 2])}
    time = {"TIME": st.integers(0, 30).map(float), "ADDL": st.just(0)}
    return st.one_of(
        st.fixed_dictionaries(
            time | usual | {"ADDL": st.integers(0, 3), "SS": st.sampled_from([0, 1, 2][: 1 + 2 * steady])}
        ),
        *[st.fixed_dictionaries(time | constant)] * steady,
    )


def regimen(doses, times=TIMES):
    doses = sorted(doses, key=lambda dose: dose["TIME"])
    system, study = prepare(
        rows_of(doses, times), {"central": "-k * central"}, ["k", "lag", "f", "d", "r"],
        doses={"into": "central", "lag": "lag", "bioavailability": "f", "duration": "d", "rate": "r"},
    )  # fmt: skip
    return doses, system, study


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(dose_rows(steady=True), min_size=1, max_size=4), st.sampled_from([0.5, 3.25, 17.25]))
def test_any_regimen_is_the_sum_of_its_doses(doses, lag):
    doses, system, study = regimen(doses)
    theta = np.array([0.15, lag, 0.7, 8.1, 11.3])
    exact, phi = superposed(doses, TIMES, *theta), np.log(theta)[:, None]
    grid = point_grid(system, study, phi, 24)
    for found in (predictions_at(system, study, phi[:, None])[0], solved_readings(grid, phi).prediction):
        np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(dose_rows(steady=False), min_size=1, max_size=3), st.integers(0, 2**16))
def test_one_timeline_serves_every_draw_within_its_reach(doses, seed):
    doses, system, study = regimen(doses)
    system = System(system.spec, system.posterior, passing=True)
    phi = np.log([0.15, 2, 0.7, 4, 11])[:, None, None] + np.random.default_rng(seed).normal(0, 0.5, (5, 6, 1))
    points = Grid.of_points(study, study_timeline(system, study, phi[:, 0], 1, phi))
    exact = [superposed(doses, TIMES, *theta) for theta in np.exp(phi[..., 0]).T]
    found = swept_readings(points.subdivide(np.full(points.size, 60.0)), phi).prediction
    np.testing.assert_allclose(found, exact, rtol=2e-3, atol=2e-2)


@needs_shared
def test_nonmems_own_predictions():
    """Where a lag is longer than the interval, NONMEM runs the equations backwards from the first arrival."""
    data = pd.read_csv(SHARED / "data" / "nmtest.csv")
    ours = magistan.Model.from_file(SHARED / "models" / "nmtest.toml").simulate(seed=1)["cp"].to_numpy(float)
    for _, rows in data.assign(ours=ours).groupby("id"):
        doses, seen = rows[rows.evid > 0], rows[rows.evid == 0]
        backwards = doses[(doses.ss > 0) & (doses.lagt > doses.ii)]
        seen = seen[~(seen.time < (backwards.time + backwards.lagt - backwards.ii).max())]
        assert seen.ours.to_numpy() == pytest.approx(seen.cp.to_numpy(), abs=1e-3 * seen.cp.max())
        assert rows.ours.min() > -1e-3
