"""Why the curves are given slack at the start of a search."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.simulated import PAPER_DESIGNS, records, solve
from magistan.core.population import Population
from magistan.initial.pooled import NARROW, WIDE, loosen, rough_likelihood
from magistan.magi.refinement import coarse_grid, fit_roughly
from tests.support import prepared

TRUTH = np.array([0.2, 0.2, 3.0])


@pytest.mark.parametrize("start", [(1.0, 1.0, 1.0), (2.0, 0.1, 8.0), (0.05, 2.0, 0.5)])
def test_slack_rescues_an_oscillator_from_a_start_where_the_sweep_fails(start):
    times, random = np.linspace(0, 40, 161), np.random.default_rng(0)
    curves = solve(lambda x, t: PAPER_DESIGNS["fitzhugh_nagumo"].slope(x, t, *TRUTH), [-1, 1], times)
    system, study = prepared(
        {
            "equations": {"v": "c * (v - v^3 / 3 + r)", "r": "-(v - a + b * r) / c"},
            "parameters": {name: {} for name in "abc"},
            "initial": {"v": -1, "r": 1},
            "observations": {"V": {"of": "v"}, "R": {"of": "r"}},
        },
        pd.DataFrame(records(1, times, dict(zip("VR", random.normal(curves, 0.05).T, strict=True)))),
    )
    population, z = Population(np.log(start)[:, None], 5 * np.eye(3), np.empty(0), np.ones(3)), np.zeros((3, 1))
    grid, likelihood = coarse_grid(system, study, population.mean), rough_likelihood(system, study)

    def swept_from(z):
        for _ in range(10):
            z, cost = fit_roughly(grid, likelihood, population, z)
        return np.exp(population.phi(z))[:, 0], cost[0]

    _, alone = swept_from(z)
    found, rescued = swept_from(loosen(grid, likelihood, population, z, (*WIDE, 0.1, NARROW))[0].z)
    np.testing.assert_allclose(found, TRUTH, rtol=0.1)
    assert alone > 20 * rescued
