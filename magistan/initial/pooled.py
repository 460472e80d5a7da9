"""Fits of a few pooled subjects, which share their parameters, from many candidates at once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.core.families import rough_family
from magistan.core.likelihood import Group, Likelihood, Readings
from magistan.core.outcomes import outcome_family
from magistan.core.population import Population
from magistan.core.system import System
from magistan.data.study import Study
from magistan.initial.dimensional_analysis import Draw, TrialValues, typical
from magistan.initial.equivalence import Typical
from magistan.magi.curves import swept_curves, swept_readings
from magistan.magi.error_weights import level_slack, peaks
from magistan.magi.grid import Grid
from magistan.magi.modes import Modes, improve
from magistan.magi.problem import Problem
from magistan.magi.refinement import FIRST_CYCLES, ROUGH, coarse_grid, fit_roughly, refine, steady_cycles
from magistan.magi.slack import normalised_rows
from magistan.ode.solve import predictions_at
from magistan.spec.noise import BERNOULLI, COUNTS, NOISE_MODELS, NORMAL
from magistan.tolerances import SAME_CURVES, SAME_OPTIMUM

# The slack of the observed states in each round, and of the others. Wide slack lets a curve follow the data while the
# parameters are still wrong, which leads out of the local optima of oscillating and unstable systems.
WIDE, NARROW = (3.0, 1.0, 0.3), 0.02
# In `ParameterMap.sizes`. A loose prior only holds a parameter that the pool cannot determine near its candidate value.
# A firm one also keeps a feature, such as a compartment, that the differences between subjects hide from the pool.
LOOSE, FIRM = 5.0, 0.3
GROWTH = 4  # of a sample from one round to the next, so that all rounds cost little more than the last
OBSERVATIONS_EACH = 10  # that a subject must have to count in full towards a sample
LONG_RUN_IN = 30  # doses. One that is longer is lengthened no further, and the full model judges that fit


def rough_likelihood(system: System, study: Study, muted: float = 0.03) -> Likelihood:
    """The observations under families that have no noise to estimate: `rough_family` for amounts and counts.

    Where the noise is relative, the smallest `muted` share of the values count for less.
    """
    observed, own = study.observations, Likelihood.of(system.spec, study)
    data, groups = own.data * np.array([[1], [1], [0], [0]]), []
    for index, endpoint in enumerate(system.spec.endpoints):
        members, model = observed.endpoint == index, NOISE_MODELS[endpoint.error]
        if endpoint.distribution not in (NORMAL, *COUNTS):
            if endpoint.levels:  # as the share of all values that lie below it
                counts = np.bincount(level := own.value[members].astype(int))
                data[0, members] = (np.cumsum(counts) - counts / 2)[level] / len(level)
            groups.append(Group(index, outcome_family(BERNOULLI if endpoint.levels else endpoint.distribution)))
            continue
        sizes = np.abs(observed.value[members & (observed.value != 0)])
        # Around a lag, small values say more about the lag than about anything else.
        if model.needs_signal and len(sizes) and not system.lag_parameters:
            knee = np.quantile(sizes, muted)
        else:
            knee = typical(sizes) / (1 if endpoint.error == "additive" and endpoint.companion is None else 4)
        data[:2, members] = np.arcsinh(observed.central[members] / knee), np.full(members.sum(), knee)
        groups.append(Group(index, rough_family()))
    return replace(own, groups=tuple(groups), group=observed.endpoint, data=data, noise_count=0, links=own.links[:0])


def is_least_squares(likelihood: Likelihood) -> bool:
    return all(group.family is rough_family() for group in likelihood.groups)


@dataclass(frozen=True)
class PooledFit:
    phi: Floats  # (parameters,)
    sizes: Floats  # (parameters,) as in `ParameterMap`
    wide: bool  # whether it was found with wide slack
    score: float  # a log-likelihood, comparable among those with the same slack

    def is_near(self, other: "PooledFit") -> bool:
        return bool((np.abs(other.phi - self.phi) < SAME_OPTIMUM * self.sizes).all())


def sample_of(study: Study, subjects: int) -> Study:
    """Return this many subjects, or more if they are sparse: half with most observations, and half spread evenly."""
    counts = np.bincount(study.records.subject[study.observations.record])
    richest = np.argsort(-counts, kind="stable")
    for wanted in range(subjects, len(counts)):
        spread = np.linspace(0, len(counts) - 1, wanted // 2 + 2)[1:-1].astype(int)
        others = richest[~np.isin(richest, spread)][: wanted - len(spread)]
        chosen = np.union1d(spread, others)
        if counts[chosen].sum() >= OBSERVATIONS_EACH * subjects and _covers(study, chosen):
            return study.select(chosen)
        if wanted > OBSERVATIONS_EACH * subjects:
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
) -> tuple[Modes, Floats, Readings]:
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
            wide = slack * np.maximum(by_level, FIRM * peak / nodes.spread(np.sqrt(nodes.counts)))
            scale[system.observed_states] = np.where(grid.starts, scale, wide)[system.observed_states]
        resets = grid.jump_node[grid.timeline.reset]
        for start in system.free_starts if pool > 1 else ():
            scale[start.state, resets] = FIRM * peak[start.state, resets]
        return Problem(pooled, likelihood, normalised_rows(grid, scale))

    modes = improve(problem(slacks[0] ** 2 if pool > 1 else slacks[0]), population, modes, 0)[0]
    for slack in slacks:
        modes, cost, readings = improve(problem(slack), population, modes)
    return modes, cost, readings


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


@dataclass(frozen=True)
class Pool:
    system: System
    study: Study
    width: float = LOOSE  # of the prior about each start
    holds_guesses: bool = False

    @cached_property
    def likelihood(self) -> Likelihood:
        return rough_likelihood(self.system, self.study)

    def _shared(self, phi: Floats) -> Floats:
        """(parameters, count) to (parameters, count, subjects)."""
        return np.repeat(phi[..., None], len(self.study.subjects), axis=2)

    def _copies(self, order: Floats, cycles: Ints | int = FIRST_CYCLES) -> Grid:
        """With a copy of the pool for each φ in `order` (parameters, count)."""
        size = len(self.study.subjects)
        copies = self.study.select(np.tile(np.arange(size), order.shape[1]))
        return coarse_grid(self.system, copies, np.repeat(order, size, axis=1), cycles)

    def _fits(self, population: Population, z: Floats, cost: Floats, wide: bool) -> list[PooledFit]:
        scores = population.cost(z) - cost
        if is_least_squares(self.likelihood):  # with the noise at its best, less a constant
            scores = -0.5 * len(self.likelihood.group) * np.log(np.maximum(-scores, 1e-9))
        identity = np.array(self.system.scales) == "identity"
        return [
            PooledFit(own, np.where(identity, _resize(own, population.sizes), 1.0), wide, score)
            for own, score in zip(population.phi(z).T, scores, strict=True)
            if np.isfinite(score)
        ]

    def _around(self, phi: Floats, sizes: Floats) -> tuple[Population, Floats]:
        """The prior about each φ (parameters, count), and z at its centre."""
        system, draw = self.system, Draw(guessed=self.holds_guesses)
        moving = [draw.given(parameter) is None for parameter in system.parameters] + [True] * len(system.free_starts)
        factor = np.diag(self.width * sizes)[:, np.array(moving, bool)]
        return Population(phi, factor, np.empty(0), sizes), np.zeros((factor.shape[1], phi.shape[1]))

    def predicting(self, phi: Floats) -> "Pool":
        """Return the pool with the curve of φ (parameters,) in place of its measurements."""
        observed, normal = self.study.observations, [each.distribution == NORMAL for each in self.system.spec.endpoints]
        curve = predictions_at(self.system, self.study, self._shared(phi[:, None]))[0]
        value = np.where(np.array(normal)[observed.endpoint] & np.isfinite(curve), curve, observed.value)
        exact = replace(observed, value=value, censored=np.zeros_like(observed.censored))
        return replace(self, study=replace(self.study, observations=exact))

    def is_close(self, fit: PooledFit) -> bool:
        """Return whether its curves go through the pool's values, as nearly as two curves can be told apart."""
        count = len(self.likelihood.group)
        return not is_least_squares(self.likelihood) or fit.score > -count / 2 * np.log(count / 2 * SAME_CURVES**2)

    def typical(self, fits: list[PooledFit]) -> list[Typical]:
        grid = self._copies(fits[0].phi[:, None])
        return [Typical(grid, each.phi) for each in fits]

    def screen(self, candidates: TrialValues, each: int) -> TrialValues | None:
        """The best `each` of either half, since those are drawn differently. None if all predict nothing but zero."""
        grid = self._copies(np.median(candidates.phi, axis=1, keepdims=True))
        readings = swept_readings(grid, self._shared(candidates.phi), rough=True)
        if not readings.prediction.any() and self.study.observations.value.any():
            return None
        cost = self.likelihood.cost(readings, np.empty(0)).sum(axis=1)
        best = (np.argsort(cost.reshape(2, -1))[:, :each] + np.array([[0], [len(cost) // 2]])).T.ravel()
        return replace(candidates, phi=candidates.phi[:, best[np.isfinite(cost[best])]])

    def fits(self, starts: TrialValues) -> list[PooledFit]:
        """Where the sweep leads from each start."""
        population, z = self._around(starts.phi, starts.sizes)
        grid, likelihood = self._copies(starts.phi).pooled(len(self.study.subjects)), self.likelihood.tiled(z.shape[1])
        return self._fits(population, *fit_roughly(grid, likelihood, population, z), False)

    def wide_fits(self, starts: TrialValues) -> list[PooledFit]:
        """Where wide slack leads from each start, unless it cannot help."""
        first = self._copies(starts.phi[:, :1]), self._shared(starts.phi)[:, 0]
        if not is_least_squares(self.likelihood) or not _may_oscillate(*first):
            return []
        population, z = self._around(starts.phi, starts.sizes)
        grid, likelihood = self._copies(starts.phi), self.likelihood.tiled(z.shape[1])
        modes, cost, _ = loosen(grid, likelihood, population, z, WIDE, len(self.study.subjects))
        return self._fits(population, modes.z, cost, True)

    def settled(self, fits: list[PooledFit]) -> list[PooledFit]:
        """The sweep's `fits`, each judged on its own grid, order of events and run-in to steady state.

        On those of its start, a fit can gain by the grid's error, or by a steady state that it has not reached.
        """
        size, steady, phi = len(self.study.subjects), self.study.records.steady.any(), np.array([f.phi for f in fits]).T
        grid, likelihood, noise = self._copies(phi), self.likelihood.tiled(len(fits)), np.empty(0)
        if steady:
            cycles, own = np.full(len(fits) * size, FIRST_CYCLES), np.repeat(phi, size, axis=1)
            grid = self._copies(phi, steady_cycles(grid, cycles, likelihood, own, noise, ROUGH.step, LONG_RUN_IN))
        grid, (population, z) = grid.pooled(size), self._around(phi, fits[0].sizes)
        if steady or self.system.has_moving_events:
            z = fit_roughly(grid, likelihood, population, z)[0]
        problem = Problem(refine(grid, likelihood, population.phi(z), noise, ROUGH), likelihood)
        found = self._fits(population, z, improve(problem, population, Modes(z), 0)[1], False)
        return [replace(each, sizes=np.maximum(each.sizes, population.sizes)) for each in found]


def _resize(phi: Floats, sizes: Floats) -> Floats:
    """Sizes once values are known. A size of exactly 1 marks a parameter that is itself a logarithm."""
    return np.where(sizes == 1, 1.0, np.maximum(np.abs(phi), FIRM * sizes))
