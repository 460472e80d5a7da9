"""The search for starting values: fits of a few pooled subjects from many candidates at once."""

from dataclasses import dataclass, replace

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.core.families import rough_family
from magistan.core.likelihood import Group, Likelihood
from magistan.core.population import Population
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.candidates import draw_candidates, typical
from magistan.magi.curves import swept_curves, swept_predictions
from magistan.magi.grid import Grid
from magistan.magi.importance import level_slack, peaks
from magistan.magi.modes import Modes, improve
from magistan.magi.problem import Problem
from magistan.magi.refinement import coarse_grid, fit_roughly
from magistan.magi.slack import normalised_rows
from magistan.spec.noise import NOISE_MODELS
from magistan.tolerances import CONTENDING, SAME_OPTIMUM

POOLED_OBSERVATIONS, POOLED_SUBJECTS = 40, 4  # pool at least this many of each, where the study has them
CANDIDATES_EACH = 64  # drawn for each parameter
# The slack of the observed states in each round, and of the others. Wide slack lets a curve follow the data while the
# parameters are still wrong, which leads out of the local optima of oscillating and unstable systems.
WIDE, NARROW = (3.0, 1.0, 0.3), 0.02
PRIOR_WIDTH = 5.0  # holds a parameter that the pool cannot determine near its candidate value
# A dose cannot pass an observation within one search, so an estimated lag gets a search from each of these.
LAGS = (0.3, 1.3, 2.5, 5.0)


def rough_likelihood(system: System, study: Study) -> Likelihood:
    """The observations under `rough_family`, which has no noise to estimate."""
    observed, own = study.observations, Likelihood.of(system.spec, study)
    knee = np.ones(len(observed.value))
    for index, endpoint in enumerate(system.spec.endpoints):
        members, model = observed.endpoint == index, NOISE_MODELS[endpoint.error]
        sizes = np.abs(observed.value[members & (observed.value != 0)])
        # Around a lag, small values say more about the lag than about anything else.
        if model.needs_signal and len(sizes) and not system.lag_parameters:
            knee[members] = np.quantile(sizes, 0.03)
        else:
            knee[members] = typical(sizes) / (1 if model.terms == ("additive",) else 4)
    data = np.array([np.arcsinh(observed.central / knee), knee, 0 * knee, 0 * knee])
    groups = tuple(Group(index, rough_family()) for index in range(len(system.spec.endpoints)))
    return replace(own, groups=groups, group=observed.endpoint, data=data, noise_count=0)


@dataclass(frozen=True)
class PooledFit:
    phi: Floats  # (parameters,)
    sizes: Floats  # (parameters,) as in `Layout`
    wide: bool  # whether it was found with wide slack
    score: float  # a log-likelihood, comparable among those with the same slack


def sample_of(study: Study, subjects: int, observations: int) -> Study:
    """At least this many of each: the subjects with most observations, and as many spread over the study."""
    counts = np.bincount(study.records.subject[study.observations.record])
    richest = np.argsort(-counts, kind="stable")
    for wanted in range(subjects, len(counts)):
        spread = np.linspace(0, len(counts) - 1, wanted // 2 + 2)[1:-1].astype(int)
        others = richest[~np.isin(richest, spread)][: wanted - len(spread)]
        chosen = np.union1d(spread, others)
        if counts[chosen].sum() >= observations and _covers(study, chosen):
            return study.select(chosen)
        if wanted > 20 * subjects:
            return study.select(chosen)
    return study


def _covers(study: Study, subjects: Ints) -> bool:
    """Whether these subjects have every endpoint and route that the study has."""
    records, observed = study.records, study.observations
    kept = (np.bincount(subjects, minlength=len(study.subjects)) > 0)[records.subject]
    return all(
        np.count_nonzero(np.bincount(kinds[own])) == np.count_nonzero(np.bincount(kinds))
        for kinds, own in ((records.route + 1, kept), (observed.endpoint, kept[observed.record]))
    )


def loosen(
    grid: Grid, likelihood: Likelihood, population: Population, z: Floats, slacks: tuple[float, ...], pool: int = 1
) -> tuple[Modes, Floats, Floats]:
    """`improve` with each of `slacks` in turn, from curves that are first drawn to the data with φ held.

    Every `pool` subjects share their φ. They share a free initial value loosely.
    """
    system, nodes, pooled = grid.system, grid.nodes, grid.pooled(pool)
    x = swept_curves(pooled, population.phi(z), rough=True)
    modes = Modes(z, np.where(np.isfinite(x), x, 0.0))

    def problem(slack: float) -> Problem:
        assert modes.x is not None
        by_level, peak = level_slack(modes.x, nodes), nodes.spread(peaks(modes.x, nodes))
        scale = NARROW * by_level
        if slack > NARROW:
            # Until a curve has reached the data, its level at a node says little about the data's.
            wide = slack * np.maximum(by_level, 0.2 * peak / nodes.spread(np.sqrt(nodes.counts)))
            scale[system.observed_states] = np.where(grid.starts, scale, wide)[system.observed_states]
        resets = grid.jump_node[grid.timeline.reset]
        for start in system.free_starts if pool > 1 else ():
            scale[start.state, resets] = 0.3 * peak[start.state, resets]
        return Problem(pooled, likelihood, normalised_rows(grid, scale))

    modes = improve(problem(10 * slacks[0] if pool > 1 else slacks[0]), population, modes, 0)[0]
    for slack in slacks:
        modes, cost, prediction = improve(problem(slack), population, modes, 10)
    return modes, cost, prediction


def _may_oscillate(grid: Grid, phi: Floats) -> bool:
    """False for a system that only relaxes: unforced, with no growth, and no negative feedback."""
    system, states = grid.system, len(grid.system.states)
    if any(output.has(sympy.sin, sympy.cos) for output in system.equations.outputs):
        return True
    feedback = np.zeros((states, states), bool)
    for block in system.blocks:
        feedback[np.ix_(block, block)] = ~np.eye(len(block), dtype=bool)
    x = swept_curves(grid, phi, rough=True)
    # The states' sizes tell more than a rough curve's swings below zero.
    x = np.where(grid.nodes.spread(grid.nodes.total(x)) > 0, np.abs(x), x)
    jacobian = system.slope.jacobian(x, grid.theta(phi), grid.slope_inputs())[:, :states] * np.sign(grid.stretch)
    return bool((np.einsum("ssn->sn", jacobian) > 0).any() or (jacobian[feedback] < 0).any())


def _optima(system: System, study: Study, pool: Study, lag: float) -> list[PooledFit]:
    """Where the best candidates lead, with the sweep and, if it may help, with wide slack."""
    unknown = sum(parameter.guess is None and parameter.value is None for parameter in system.parameters)
    candidates, size = draw_candidates(system, study, CANDIDATES_EACH * max(unknown, 1), lag), len(pool.subjects)
    phi = np.repeat(candidates.phi[..., None], size, axis=2)
    order = np.median(phi, axis=1) if system.has_moving_events else phi[:, 0]
    grid, likelihood = coarse_grid(system, pool, order), rough_likelihood(system, pool)
    prediction = swept_predictions(grid, phi, rough=True)
    if lag == LAGS[0] and not prediction.any() and pool.observations.value.any():
        raise InputError(
            f"{system.spec.origin}: every prediction is zero, whatever the parameters, since nothing enters the "
            "states. Give [initial] values, or [doses] into and the column of amounts as [data] amount."
        )
    cost = likelihood.cost(prediction, np.empty(0)).sum(axis=1)
    # The two halves of the candidates are drawn differently, and each has its own share of the searches.
    halves = np.argsort(cost.reshape(2, -1))[:, : unknown + 2] + np.array([[0], [len(cost) // 2]])
    best = halves.T.ravel() if unknown else halves[0, :1]
    best = best[np.isfinite(cost[best])]
    if not len(best):
        return []

    copies = pool.select(np.tile(np.arange(size), len(best)))
    grids, likelihoods = coarse_grid(system, copies, np.tile(order, len(best))), likelihood.tiled(len(best))
    moving = [parameter.value is None for parameter in system.parameters] + [True] * len(system.free_starts)
    factor = np.diag(PRIOR_WIDTH * candidates.sizes)[:, np.array(moving, bool)]
    population = Population(candidates.phi[:, best], factor, np.empty(0), candidates.sizes)
    start = np.zeros((factor.shape[1], len(best)))
    found = {False: fit_roughly(grids.pooled(size), likelihoods, population, start)}
    if _may_oscillate(grid, phi[:, best[0]]):
        modes, cost, _ = loosen(grids, likelihoods, population, start, WIDE, size)
        found[True] = modes.z, cost
    fits, identity = [], np.array(system.scales) == "identity"
    for wide, (z, cost) in found.items():
        # The pooled log-likelihood with the noise at its best, less a constant.
        scores = -0.5 * len(likelihood.group) * np.log(np.maximum(cost - population.cost(z), 1e-9))
        for own, score in zip(population.phi(z).T, scores, strict=True):
            if np.isfinite(score):
                fits.append(PooledFit(own, np.where(identity, _resize(own, candidates.sizes), 1.0), wide, score))
    return fits


def search(system: System, study: Study) -> list[PooledFit]:
    """The distinct pooled optima that are worth a mixed-effects fit, likeliest first."""
    pool = sample_of(study, POOLED_SUBJECTS, POOLED_OBSERVATIONS)
    found = [fit for lag in (LAGS if system.lag_parameters else LAGS[:1]) for fit in _optima(system, study, pool, lag)]
    if not found:
        raise InputError(
            f"{system.spec.origin}: the equations give no finite prediction at any starting value. Look for a "
            "division by zero or the logarithm of zero, perhaps of a state that starts at its default of 0 or of "
            "a column, and correct [initial] or give the parameters a guess."
        )
    families = sorted({fit.wide for fit in found})
    fits: list[PooledFit] = []
    for wide in families:
        family = sorted((fit for fit in found if fit.wide == wide), key=lambda fit: -fit.score)
        room = 2 if len(families) > 1 else 3
        for fit in family:
            if fit.score < family[0].score - CONTENDING:
                break
            same = [
                index for index, other in enumerate(fits) if (abs(other.phi - fit.phi) < SAME_OPTIMUM * fit.sizes).all()
            ]
            if not same and room:
                fits, room = [*fits, fit], room - 1
            elif same and wide and not fits[same[0]].wide:
                fits[same[0]] = fit
    return fits


def _resize(phi: Floats, sizes: Floats) -> Floats:
    """Sizes once values are known. A size of exactly 1 marks a parameter that is itself a logarithm."""
    return np.where(sizes == 1, 1.0, np.maximum(np.abs(phi), 0.3 * sizes))
