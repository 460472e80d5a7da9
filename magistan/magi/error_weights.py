"""How much an error in a curve matters, measured by its effect on the observations; and the slack that follows."""

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.kernel.library import Bundle
from magistan.magi.curves import places
from magistan.magi.grid import Grid, SubjectIndex
from magistan.magi.observation_programs import observation_arrays, signal
from magistan.magi.programs import importance_program

# A state's level is never under this share of its peak.
LEVEL_FLOOR = 0.01


def peaks(x: Floats, nodes: SubjectIndex) -> Floats:
    """The largest size of x (states, nodes) in each subject. A state that stays at zero borrows from the others."""
    peak = nodes.peak(np.where(np.isfinite(x), np.abs(x), 0.0))
    usual = np.array([np.median(row[row > 0]) if (row > 0).any() else 0.0 for row in peak])
    usual = np.where(usual > 0, usual, usual.max() or 1.0)[:, None]
    return np.where(peak > 1e-9 * usual, peak, 1e-3 * usual)


def level_slack(x: Floats, nodes: SubjectIndex) -> Floats:
    """Each row's SD at a slack of 1: the level of |x| around its node, over √nodes."""
    size = np.abs(x)
    level = size.copy()
    joined = np.ones(x.shape[1] - 1, bool)
    joined[nodes.edges[1:-1] - 1] = False
    np.maximum(level[:, 1:], size[:, :-1] * joined, out=level[:, 1:])
    np.maximum(level[:, :-1], size[:, 1:] * joined, out=level[:, :-1])
    return (level + LEVEL_FLOOR * nodes.spread(peaks(x, nodes))) / nodes.spread(np.sqrt(nodes.counts))


def with_noise(theta: Floats, likelihood: Likelihood, noise: Floats) -> Floats:
    """θ (parameters, subjects) and then the noise terms, as the observations' programs take them."""
    return np.vstack([theta, np.repeat(noise[: likelihood.noise_count, None], theta.shape[1], axis=1)])


def importance(
    grid: Grid, likelihood: Likelihood, phi: Floats, noise: Floats, x: Floats, nodes: Ints | None = None
) -> Floats:
    """W (states, states, nodes) along the curves x: an error e moves later predictions by √(eᵀWe) noise SDs in all."""
    system, (chosen, count, back) = grid.system, places(grid, nodes)
    found = np.empty((len(x), len(x), count))
    arguments = Bundle(
        grid=grid.arrays, observations=observation_arrays(signal, grid, likelihood), x=x, importance=found,
        program=importance_program(system), theta=with_noise(system.natural(phi), likelihood, noise),
    )  # fmt: skip
    grid.jobs.run("survey_importance", arguments, chosen)
    return found[..., back]


def effect(importance: Floats, error: Floats) -> Floats:
    """In noise SDs, of an error (states, nodes) in the curves."""
    return np.sqrt(np.abs(np.einsum("sn,stn,tn->n", error, importance, error)))


def harmless_slack(nodes: SubjectIndex, x: Floats, importance: Floats, widest: float, most_effect: float) -> Floats:
    """Each row's SD: `widest` by the state's level, or less, so that a state's slack adds up to `most_effect`."""
    by_level = level_slack(x, nodes)
    weight = np.abs(np.einsum("ssn->sn", importance)) * nodes.spread(nodes.counts)
    return np.clip(most_effect / np.sqrt(weight + 1e-300), 1e-40 * by_level, widest * by_level)
