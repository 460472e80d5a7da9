"""The search for starting values: fits of a few pooled subjects from many candidates at once."""

from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from magistan.arrays import Floats, Ints
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.magnitudes import draw_candidates, typical
from magistan.manifold.conditionals import multistep_weights, normalised_rows
from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Terms
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.manifold.system import System
from magistan.native.accuracy import level_slack, peaks
from magistan.native.integrate import predictions, rough_curves
from magistan.native.mesh import coarse_grid
from magistan.native.modes import Modes, improve
from magistan.spec.noise import NOISE_MODELS

POOLED_OBSERVATIONS, POOLED_SUBJECTS = 40, 4  # pool at least this many of each, where the study has them
CANDIDATES_EACH = 64  # drawn for each parameter
# The slack of the observed states in each round. Wide slack lets a curve follow the data while the parameters
# are still wrong, which leads out of the local optima of oscillating and unstable systems.
NARROW, WIDE = (0.02, 0.02), (3.0, 1.0, 0.3)
ROUGH_SD = 0.2  # of `RoughMisfit`'s residuals
PRIOR_WIDTH = 5.0  # holds a parameter that the pool cannot determine near its candidate value
SAME_OPTIMUM = 0.5  # in `sizes`
CONTENDING = 3.0  # how far a pooled log-likelihood may be behind the best
# A dose cannot pass an observation within one search, so an estimated lag gets a search from each of these.
LAGS = (0.3, 1.3, 2.5, 5.0)


@dataclass(frozen=True)
class RoughMisfit:
    """Least squares on asinh(value / knee), which no prediction can make undefined or overwhelming."""

    endpoint: Ints
    knee: Floats
    target: Floats

    @classmethod
    def of(cls, system: System, study: Study) -> "RoughMisfit":
        observed = study.observations
        knee = np.ones(len(observed.value))
        for index, endpoint in enumerate(system.spec.endpoints):
            own, model = observed.endpoint == index, NOISE_MODELS[endpoint.error]
            sizes = np.abs(observed.value[own & (observed.value != 0)])
            # Around a lag, small values say more about the lag than about anything else.
            if model.needs_signal and len(sizes) and not system.lag_parameters:
                knee[own] = np.quantile(sizes, 0.03)
            else:
                knee[own] = typical(sizes) / (1 if model.terms == ("additive",) else 4)
        below = observed.censored & (observed.value == observed.upper) & (observed.value > 0)
        return cls(observed.endpoint, knee, np.arcsinh(np.where(below, 0.5, 1.0) * observed.value / knee))

    def terms(self, prediction: Floats, noise: Floats) -> Terms:
        residual = (np.arcsinh(prediction / self.knee) - self.target) / ROUGH_SD
        pull = 1 / (ROUGH_SD * np.hypot(prediction, self.knee))
        return Terms(0.5 * residual * residual, residual * pull, pull * pull)

    def take(self, chosen: Ints) -> "RoughMisfit":
        return RoughMisfit(self.endpoint[chosen], self.knee[chosen], self.target[chosen])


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
    kept = np.isin(records.subject, subjects)
    return len(set(records.route[kept])) == len(set(records.route)) and len(
        set(observed.endpoint[kept[observed.record]])
    ) == len(set(observed.endpoint))


def loose_slack(grid: Grid, x: Floats, slack: float, copies: int = 1) -> Floats:
    """Row SDs for `copies` of the grid: `slack` for the observed states, and narrow for hidden ones and jumps."""
    counts = np.tile(grid.nodes.counts, copies)
    by_level = level_slack(x, counts)
    result = NARROW[-1] * by_level
    if slack > NARROW[-1]:
        observed = grid.system.observed_states
        # Until a curve has reached the data, its level at a node says little about the data's.
        even = np.repeat(peaks(np.abs(x), counts) / np.sqrt(counts), counts, axis=1)
        wide = slack * np.maximum(by_level, 0.2 * even)
        result[observed] = np.where(np.tile(grid.starts, copies), result, wide)[observed]
    return result


class _Lanes:
    """Copies of the pooled subjects, each with parameters of its own."""

    def __init__(self, grid: Grid, misfit: RoughMisfit, phi: Floats, x: Floats, sizes: Floats) -> None:
        self.grid, self.count = grid, phi.shape[1]
        self.multistep = multistep_weights(grid, np.ones(len(grid.step), int))
        rows = normalised_rows(self.multistep, np.ones((len(x), len(grid.step))))
        self.problem = Problem.on(grid, rows, misfit).pooled().take(np.zeros(self.count, int))
        held = [parameter.value is not None for parameter in grid.system.parameters]
        moving = ~np.array(held + [False] * len(grid.system.free_starts), bool)
        self.population = Population(phi, np.diag(PRIOR_WIDTH * sizes)[:, moving], np.empty(0), sizes)
        self.modes = Modes(x.reshape(len(x), -1), np.zeros((moving.sum(), self.count)))

    def improve(self, slack: float, iterations: int, frozen: bool = False) -> Floats:
        grid, x = self.grid, self.modes.x
        scale = loose_slack(grid, x, slack, self.count)
        resets = np.zeros(len(grid.step), bool)
        resets[grid.jumps.node[grid.timeline.reset]] = True
        counts = np.tile(grid.nodes.counts, self.count)
        peak = np.repeat(peaks(np.abs(x), counts), counts, axis=1)
        for start in grid.system.free_starts:  # pooled subjects share one value, loosely
            scale[start.state] = np.where(np.tile(resets, self.count), 0.3 * peak[start.state], scale[start.state])
        problem = replace(self.problem, rows=normalised_rows(np.tile(self.multistep, self.count), scale))
        population = replace(self.population, factor=0 * self.population.factor) if frozen else self.population
        self.modes, cost = improve(problem, population, self.modes, iterations)
        return cost - 0.5 * np.square(self.modes.z).sum(axis=0)


def _may_oscillate(grid: Grid, phi: Floats, x: Floats) -> bool:
    """False for a system that only relaxes: unforced, with no growth, and no feedback but a linear exchange."""
    system, states = grid.system, len(grid.system.states)
    function = system.equations.function
    theta = grid.nodes.spread(system.natural(np.repeat(phi[:, None], len(grid.nodes.counts), axis=1)))
    jacobian = system.equations(x, theta, grid.nodes.inputs, order=1).jacobian[:, :states]
    _, loop = connected_components((jacobian != 0).any(axis=2), connection="strong")
    feedback = (loop[:, None] == loop) & ~np.eye(states, dtype=bool)
    return bool(
        any(output.has(sympy.sin, sympy.cos) for output in function.outputs)
        or (np.einsum("ssn->sn", jacobian) > 0).any()
        or (jacobian[feedback] < 0).any()
        or any(row < states and feedback[output].any() for output, row, _ in function.second)
    )


def _optima(system: System, study: Study, pool: Study, lag: float) -> list[PooledFit]:
    """Where the best candidates lead, with narrow slack and, if it may help, with wide."""
    unknown = sum(parameter.guess is None and parameter.value is None for parameter in system.parameters)
    candidates = draw_candidates(system, study, CANDIDATES_EACH * max(unknown, 1), lag)
    phi = np.repeat(candidates.phi[..., None], len(pool.subjects), axis=2)
    grid, misfit = coarse_grid(system, pool, np.median(phi, axis=1)), RoughMisfit.of(system, pool)
    x = rough_curves(grid, phi)
    prediction = predictions(grid, phi, x)
    if lag == LAGS[0] and not prediction.any() and pool.observations.value.any():
        raise InputError(
            f"{system.spec.origin}: every prediction is zero, whatever the parameters, since nothing enters the "
            "states. Give [initial] values, or [doses] into and the column of amounts as [data] amount."
        )
    cost = misfit.terms(prediction, np.empty(0)).cost.sum(axis=1)
    cost[~np.isfinite(x).all(axis=(0, 2))] = np.inf
    # The two halves of the candidates are drawn differently, and each has its own lanes.
    halves = np.argsort(cost.reshape(2, -1))[:, : unknown + 2] + np.array([[0], [len(cost) // 2]])
    best = halves.T.ravel() if unknown else halves[0, :1]
    best = best[np.isfinite(cost[best])]
    if not len(best):
        return []
    fits = []
    identity = np.array(system.scales) == "identity"
    for schedule in [NARROW, WIDE] if _may_oscillate(grid, candidates.phi[:, best[0]], x[:, best[0]]) else [NARROW]:
        lanes = _Lanes(grid, misfit, candidates.phi[:, best], x[:, best], candidates.sizes)
        if schedule is WIDE:
            lanes.improve(10 * WIDE[0], 2, frozen=True)
        for slack in schedule:
            cost = lanes.improve(slack, 8)
        # The pooled log-likelihood with the noise at its best, less a constant.
        scores = np.nan_to_num(-0.5 * len(misfit.target) * np.log(np.maximum(cost, 1e-9)), nan=-1e300, neginf=-1e300)
        for found, score in zip(lanes.population.phi(lanes.modes.z).T, scores, strict=True):
            sizes = np.where(identity, _resize(found, candidates.sizes), 1.0)
            fits.append(PooledFit(found, sizes, schedule is WIDE, score))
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
