"""The sweep and the solver on random models, against SciPy and against the rows in plain NumPy."""

import numpy as np
import pytest

from magistan.kernel import library
from magistan.magi.curves import solved_readings, swept_curves, swept_readings
from magistan.ode.solve import predictions_at
from tests.kernel.random_models import random_case
from tests.plain import solved_rows


@pytest.mark.parametrize(("seed", "neighbours"), [(seed, 2 + seed % 4) for seed in range(40)])
def test_the_sweep_approaches_scipys_solution(seed, neighbours):
    case = random_case(seed, neighbours=neighbours)
    np.testing.assert_allclose(swept_readings(case.grid(1e-2), case.phi).prediction, case.exact, rtol=2e-2)
    np.testing.assert_allclose(swept_readings(case.grid(1e-6), case.phi).prediction, case.exact, rtol=5e-5)


@pytest.mark.parametrize("seed", range(40))
def test_the_solver_agrees_with_scipy(seed):
    case = random_case(seed)
    np.testing.assert_allclose(solved_readings(case.grid(1), case.phi).prediction, case.exact, rtol=1e-5)
    np.testing.assert_allclose(predictions_at(case.system, case.study, case.phi[:, None])[0], case.exact, rtol=1e-5)


@pytest.mark.parametrize("seed", range(15))
def test_the_sweep_solves_the_value_rows(seed):
    case = random_case(seed)
    grid = case.grid(1e-3)
    x = swept_curves(grid, case.phi)
    np.testing.assert_allclose(x, solved_rows(grid, case.phi, 0 * x), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", [swept_readings, solved_readings])
def test_a_lane_that_fails_spoils_no_other(seed, method):
    case = random_case(seed, subjects=11)
    grid, phi = case.grid(1e-3), case.phi.copy()
    phi[:, 3] = np.nan
    found, spoilt = method(grid, phi).prediction, grid.observations.subject == 3
    assert np.isnan(found[spoilt]).all()
    np.testing.assert_allclose(found[~spoilt], method(grid, case.phi).prediction[~spoilt], rtol=1e-9)


def test_batches_and_threads_give_the_same_curves(monkeypatch):
    case = random_case(5, subjects=30)
    whole = swept_readings(case.grid(1e-3), case.phi).prediction
    monkeypatch.setattr(library, "CALL_SIZE", 1)
    with library.threads(3):
        grid = case.grid(1e-3)
        assert len(grid.jobs.batches) == 4
        np.testing.assert_allclose(swept_readings(grid, case.phi).prediction, whole, rtol=1e-9)
