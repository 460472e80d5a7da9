"""Fitting the discretisation to the curves: the order of moving events, the run-in to steady state, the grid."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.study import Study
from magistan.manifold.conditionals import normalised_rows
from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Misfit
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.manifold.system import System
from magistan.manifold.timeline import Timeline, build_timeline
from magistan.native.accuracy import Survey, peaks
from magistan.native.integrate import rough_curves, solve_curves
from magistan.native.modes import Modes, improve

FIRST_STEPS = 24  # a first grid has about this many steps for each subject, or more
FIRST_CYCLES, MOST_CYCLES = 6, 1000  # doses before one at steady state
MOST_PARTS = 4  # that one round cuts a step into; an error estimate that asks for more is not to be trusted
MOST_ROUNDS = 8
WILD = 300.0  # times the error allowed: more than one round can mend


@dataclass(frozen=True)
class Accuracy:
    """`slack` and `step` bound the effect on a subject's observations, in noise SDs, of the slack and of one step."""

    widest: float  # the slack as a share of the state's level: c
    slack: float
    step: float
    most: int = 400  # nodes for each point of the timeline; the closing check reports any error that this leaves

    def tighter(self) -> "Accuracy":
        return Accuracy(self.widest / 2, self.slack / 2, self.step / 4, self.most)


@dataclass(frozen=True)
class Mesh:
    """A grid with curves on it, and what its timeline was built from."""

    grid: Grid
    modes: Modes
    order: Floats  # (parameters, subjects) the φ that ordered the moving events
    cycles: Ints  # (subjects,)
    insert: int | None = None  # a fixed number of nodes between points, in place of refinement
    visits: Counter = field(default_factory=Counter)  # how often each subject has been given each order

    @classmethod
    def first(cls, system: System, study: Study, phi: Floats, z: Floats) -> "Mesh":
        cycles = np.full(len(study.subjects), FIRST_CYCLES)
        grid = coarse_grid(system, study, phi, cycles)
        return cls(grid, Modes(np.nan_to_num(rough_curves(grid, phi)), z), phi, cycles)

    def retimed(self, phi: Floats, order: Floats, cycles: Ints) -> "Mesh":
        """A coarse mesh on another timeline, with the curves at φ."""
        grid = coarse_grid(self.grid.system, self.grid.study, order, cycles, self.insert)
        modes = Modes(np.nan_to_num(rough_curves(grid, phi)), self.modes.z)
        return replace(self, grid=grid, modes=modes, order=order, cycles=cycles)

    def with_insert(self, insert: int) -> "Mesh":
        """The same curves on the grid with `insert` nodes between the timeline's points."""
        old = self.grid
        new = first_grid(Grid.of_points(old.system, old.study, old.timeline), insert)

        def along(grid: Grid) -> Floats:
            return 2 * grid.segment + grid.position / grid.timeline.span[grid.segment]

        x = np.array([np.interp(along(new), along(old), curve) for curve in self.modes.x])
        return replace(self, grid=new, modes=Modes(x, self.modes.z), insert=insert)


def first_grid(points: Grid, insert: int | None) -> Grid:
    if insert is not None:
        return points.subdivide(np.full(len(points.step), insert + 1.0))[0]
    length = np.abs(points.step * points.stretch)
    total = np.bincount(points.subject, length)[points.subject]
    return points.subdivide(np.maximum(2, np.round(FIRST_STEPS * length / (total + 1e-300))))[0]


def coarse_grid(
    system: System, study: Study, order: Floats, cycles: Ints | int = FIRST_CYCLES, insert: int | None = None
) -> Grid:
    """The first grid on the timeline that φ = `order` (parameters, subjects) gives."""
    timeline = build_timeline(system, study, order, np.broadcast_to(cycles, len(study.subjects)))
    return first_grid(Grid.of_points(system, study, timeline), insert)


def _problem(survey: Survey, accuracy: Accuracy) -> Problem:
    rows = normalised_rows(survey.multistep, survey.slack(accuracy.widest, accuracy.slack))
    return Problem.on(survey.grid, rows, survey.misfit)


def _tamed(survey: Survey, excess: Floats, tolerance: float) -> Survey:
    """With a solver's curves for the subjects whose own are wilder.

    On long steps nonlinear rows have spurious solutions. They survive refinement, which would go on without end.
    """
    nodes, worst = survey.grid.nodes, survey.grid.nodes.peak(excess)
    sizes = np.median(peaks(np.abs(survey.x), nodes.counts), axis=1)
    solved = solve_curves(survey.grid, survey.phi, sizes)
    tamer = nodes.peak(replace(survey, x=solved).excess(tolerance)) < np.where(worst < WILD, 0, worst / 2)
    tamer &= np.isfinite(nodes.total(solved.sum(axis=0)))
    return replace(survey, x=np.where(nodes.spread(tamer), solved, survey.x))


def refine(mesh: Mesh, population: Population, misfit: Misfit, accuracy: Accuracy) -> tuple[Mesh, Survey]:
    """Cut the steps whose error is too large, solving for the curves again while that changes much."""
    settled = mesh.insert is not None
    for _ in range(MOST_ROUNDS):
        grid, z = mesh.grid, mesh.modes.z
        survey = Survey(grid, mesh.modes.x, population.phi(z), misfit, population.noise)
        if settled:
            break
        excess = survey.excess(accuracy.step)
        if excess.max() > WILD and not grid.system.is_linear:
            survey = _tamed(survey, excess, accuracy.step)
            mesh, excess = replace(mesh, modes=Modes(survey.x, z)), survey.excess(accuracy.step)
        parts = np.clip(np.ceil(excess ** (1 / 3.5)), 1, MOST_PARTS)
        points = np.bincount(grid.timeline.subject[grid.timeline.point_segment])
        parts[grid.nodes.spread(grid.nodes.counts > accuracy.most * points)] = 1
        if parts.max() == 1:
            break
        finer, node, along = grid.subdivide(parts)
        modes = Modes(grid.interpolate(survey.x, np.nan_to_num(survey.slope), node, along), z)
        settled = parts.max() < MOST_PARTS
        if not settled:
            rough = Survey(finer, modes.x, survey.phi, misfit, population.noise)
            modes, _ = improve(_problem(rough, accuracy), population, modes, iterations=4)
        mesh = replace(mesh, grid=finer, modes=modes)
    else:
        survey = Survey(mesh.grid, mesh.modes.x, population.phi(mesh.modes.z), misfit, population.noise)
    return mesh, survey


def adapt(mesh: Mesh, population: Population, misfit: Misfit, accuracy: Accuracy) -> tuple[Mesh, Problem]:
    """A mesh that meets `accuracy` for the curves that `population` gives, and the posterior on it."""
    mesh, survey = refine(mesh, population, misfit, accuracy)
    for _ in range(MOST_ROUNDS):
        retimed = _retime(mesh, survey, accuracy)
        if retimed is None:
            break
        mesh, survey = refine(retimed, population, misfit, accuracy)
        modes, _ = improve(_problem(survey, accuracy), population, mesh.modes, iterations=10)
        mesh, survey = refine(replace(mesh, modes=modes), population, misfit, accuracy)
    return mesh, _problem(survey, accuracy)


def _retime(mesh: Mesh, survey: Survey, accuracy: Accuracy) -> Mesh | None:
    """A mesh on a new timeline, if an event has passed another or a run-in is too short."""
    cycles, order = needed_cycles(survey, mesh.cycles, accuracy.step), mesh.order.copy()
    for subject, signature in _new_orders(mesh, survey.phi):
        mesh.visits[subject, signature] += 1
        order[:, subject] = survey.phi[:, subject]
    if (cycles == mesh.cycles).all() and (order == mesh.order).all():
        return None
    return mesh.retimed(survey.phi, order, cycles)


def _new_orders(mesh: Mesh, phi: Floats) -> list[tuple[int, int]]:
    """The subjects whose events φ puts in another order, each with that order's signature."""
    system, study = mesh.grid.system, mesh.grid.study
    if not system.has_moving_events:
        return []
    orders = zip(*map(_signatures, (mesh.grid.timeline, build_timeline(system, study, phi, mesh.cycles))), strict=True)
    # A mode that sits where two events meet would swap them for ever. Either order serves it.
    return [(subject, new) for subject, (old, new) in enumerate(orders) if old != new and mesh.visits[subject, new] < 2]


def is_in_order(mesh: Mesh, phi: Floats) -> bool:
    return not _new_orders(mesh, phi)


def _signatures(timeline: Timeline) -> list[int]:
    """A number for each subject that changes with the order of its events."""
    edges = np.flatnonzero(np.diff(timeline.subject)) + 1
    return [hash(clocks.tobytes()) for clocks in np.split(timeline.end[:, 1:], edges)]


def needed_cycles(survey: Survey, cycles: Ints, tolerance: float) -> Ints:
    """Each subject's run-in, lengthened until the doses before it would add under `tolerance` noise SDs.

    They would add about what the run-in has built up, carried from its first dose to the observations.
    """
    grid, timeline = survey.grid, survey.grid.timeline
    doses = np.flatnonzero(timeline.cycle > 0)
    _, begin, counts = np.unique(np.cumsum(timeline.reset)[doses], return_index=True, return_counts=True)
    places = (begin, begin + np.minimum(counts - 1, 1), begin + counts - 1)
    first, second, last = (grid.jumps.node[doses[place]] for place in places)
    built = survey.x[:, last] - survey.x[:, first]
    missing = survey.effect(built, first)
    ratio = np.clip(missing / (survey.effect(built, second) + 1e-300), 1e-3, 0.999)
    excess = missing / (1 - ratio**counts) / tolerance
    subject = grid.subject[last]
    extra = np.where(excess > 1, np.ceil(np.log(4 * excess + 1e-300) / -np.log(ratio)), 0)
    needed = cycles.copy()
    np.maximum.at(needed, subject, cycles[subject] + np.minimum(extra, 4 * cycles[subject]).astype(int))
    return np.minimum(needed, MOST_CYCLES)
