"""Fitting the discretisation to the curves: the order of moving events, the run-in to steady state, the grid."""

from dataclasses import dataclass, field, replace

import numpy as np

from magistan.arrays import Floats, Ints, offsets
from magistan.core.likelihood import Likelihood
from magistan.core.population import Population
from magistan.core.system import System
from magistan.core.timeline import study_timeline
from magistan.data.study import Study
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.curves import swept_curves
from magistan.magi.error_weights import effect, importance, with_noise
from magistan.magi.grid import TRAPEZOID_ROW, Grid, SubjectIndex, neighbours_of
from magistan.magi.modes import Modes, improve
from magistan.magi.observation_programs import observation_arrays, signal
from magistan.magi.problem import Problem
from magistan.magi.programs import importance_program, probe_program, sweep_programs
from magistan.tolerances import ROUGH_STEP_EFFECT

FIRST_STEPS = 24  # a first grid has about this many steps for each subject, or more
FIRST_CYCLES, MOST_CYCLES = 6, 1000  # doses before one at steady state
MOST_RETIMINGS = 8  # which lets a run-in grow to its limit
PARTS = 3  # into which a step is cut at once, if it may have leapt a pole or a pulse
RUN_IN_GROWTH = 4  # times its length at once, and the margin by which it then aims to meet its tolerance
LONGEST_STRIDE = 1.5  # step × pace, at either end of the step. No step then reaches a distant pulse
STRAYED = 1.0  # in `ParameterMap.sizes`; rows that were stable stay so at about that many e-folds of their rates


@dataclass(frozen=True)
class Accuracy:
    step: float  # the effect that one step's error may have on its subject's observations, in noise SDs
    most: float = 200  # times the first grid's nodes; the closing check reports any error that this leaves
    ramp_steps: int = 16  # between two points of the timeline, where the equations have a ramp


ROUGH = Accuracy(step=ROUGH_STEP_EFFECT, most=10, ramp_steps=3)


def first_grid(points: Grid, insert: int | None, accuracy: Accuracy = ROUGH) -> Grid:
    """A ramp may lie anywhere, so with one all steps are short, and it spans four of them."""
    if insert is not None:
        parts = np.full(points.size, insert + 1.0)
    else:
        length = np.abs(points.step * points.stretch)
        total = points.nodes.spread(points.nodes.total(length))
        least = accuracy.ramp_steps if points.system.ramps else 2
        parts = np.maximum(least, np.round(FIRST_STEPS * length / (total + 1e-300)))
    grid = points.subdivide(parts)
    if not points.system.ramps:
        return grid
    width = 2 * np.maximum.reduceat(np.abs(grid.step * grid.stretch), grid.jump_node)
    return replace(grid, timeline=replace(grid.timeline, width=width))


def point_grid(system: System, study: Study, order: Floats, cycles: Ints | int = FIRST_CYCLES) -> Grid:
    """The points of the timeline that φ = `order` (parameters, subjects) gives."""
    return Grid.of_points(study, study_timeline(system, study, order, cycles))


def coarse_grid(system: System, study: Study, order: Floats, cycles: Ints | int = FIRST_CYCLES) -> Grid:
    """The first grid on that timeline."""
    return paced(first_grid(point_grid(system, study, order, cycles), None), order, ROUGH)


def paced(grid: Grid, phi: Floats, accuracy: Accuracy) -> Grid:
    """The grid with no step that could pass over a brief input at φ (parameters, subjects): see `step_limits.py`."""
    system, most = grid.system, accuracy.most * grid.nodes.counts
    while system.grid_paces.outputs:
        paces = np.abs(system.grid_paces(np.zeros(len(system.states)), grid.theta(phi), grid.slope_inputs()))
        pace = np.where(np.isfinite(paces), paces, 0).max(axis=0)
        parts = np.clip(np.ceil(grid.step * np.maximum(pace, np.roll(pace, 1)) / LONGEST_STRIDE), 1, PARTS)
        parts[grid.nodes.spread(grid.nodes.total(parts) > most)] = 1
        if parts.max() == 1:
            break
        grid = grid.subdivide(parts)
    return grid


def refine(grid: Grid, likelihood: Likelihood, phi: Floats, noise: Floats, accuracy: Accuracy) -> Grid:
    """The grid with steps cut and rows chosen for the curves at φ (parameters, subjects).

    φ may have a first axis too, whose further entries are values at which the rows must also be stable.
    """
    system, settings, sets = grid.system, grid.system.spec.settings, phi if phi.ndim > 2 else phi[None]
    grid = paced(grid, sets[0], accuracy)
    counts, observation_node = np.empty_like(grid.nodes.counts), np.empty_like(grid.observation_node)
    neighbours = neighbours_of(system)
    arguments = Bundle(
        grid=grid.arrays, observations=observation_arrays(signal, grid, likelihood),
        programs=sweep_programs(system, 0), importance=importance_program(system), probe=probe_program(system),
        theta=np.array([with_noise(system.natural(each), likelihood, noise) for each in sets]), sets=len(sets),
        neighbours=neighbours, nu=settings.nu, tolerance=accuracy.step, most_growth=accuracy.most,
        counts=counts, observation_node=observation_node,
    )  # fmt: skip
    parts = Jobs(grid.nodes.counts, sort=False).run(
        "refine_grids", arguments, gives=("segment", "position", "row", "rows")
    )
    width, before = 1 + 2 * neighbours, 0
    for _, _, row, rows in parts:  # each batch has a table of its own
        row += before * (row > TRAPEZOID_ROW).astype(row.dtype)
        before += len(rows) // width
    segment, position, row, rows = map(np.concatenate, zip(*parts, strict=True))
    nodes = SubjectIndex(offsets(counts))
    observation_node += grid.observations.spread(nodes.edges[:-1])
    return replace(
        grid, nodes=nodes, observation_node=observation_node, segment=segment, position=position, row=row,
        rows=rows.reshape(-1, width),
    )  # fmt: skip


@dataclass(frozen=True)
class Mesh:
    """A grid with the subjects' modes on it, and what its timeline was built from."""

    first: Grid  # before any refinement
    grid: Grid
    modes: Modes
    order: Floats  # (parameters, subjects) the φ that ordered the moving events
    cycles: Ints  # (subjects,)
    insert: int | None = None  # a fixed number of nodes between points, in place of refinement
    # By subject and signature: the `Timeline.overshoot` with which the subject left that order, each time.
    visits: dict[tuple[int, float], list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System, study: Study, phi: Floats, z: Floats, cycles: Ints | int = FIRST_CYCLES) -> "Mesh":
        grid = coarse_grid(system, study, phi, cycles)
        return cls(grid, grid, Modes(z), phi, np.broadcast_to(cycles, len(study.subjects)))

    def retimed(self, order: Floats, cycles: Ints) -> "Mesh":
        """A first mesh on another timeline."""
        grid = first_grid(point_grid(self.grid.system, self.grid.study, order, cycles), self.insert)
        return replace(self, first=grid, grid=grid, modes=Modes(self.modes.z), order=order, cycles=cycles)

    def finer_for(self, subjects: Ints) -> "Mesh":
        """With shorter first steps for these subjects, since a long one can leap a pole of the equations unnoticed."""
        parts = np.ones(len(self.cycles))
        has_room = self.first.nodes.counts < Accuracy.most * self.first.nodes.total(1.0 * (self.first.step == 0))
        parts[subjects] = np.where(has_room[subjects], PARTS, 1) if self.insert is None else 1
        return replace(self, first=self.first.subdivide(self.first.nodes.spread(parts)))

    def with_insert(self, insert: int) -> "Mesh":
        """On the grid with `insert` nodes between the timeline's points, with any curves carried over."""
        old, x = self.grid, self.modes.x
        new = first_grid(Grid.of_points(old.study, old.timeline), insert)

        def along(grid: Grid) -> Floats:
            return 2 * grid.segment + grid.position / (grid.timeline.span[grid.segment] + 1e-300)

        x = None if x is None else np.array([np.interp(along(new), along(old), curve) for curve in x])
        return replace(self, first=new, grid=new, modes=Modes(self.modes.z, x), insert=insert)


def adapt(mesh: Mesh, population: Population, likelihood: Likelihood, accuracy: Accuracy) -> Mesh:
    """A mesh that meets `accuracy` for the curves that `population` gives. Nothing is kept of earlier refinements."""
    accuracy = accuracy if mesh.insert is None else replace(accuracy, most=1)

    def refined(mesh: Mesh) -> Mesh:
        first = mesh.first
        if first.system.ramps:
            first = first_grid(Grid.of_points(first.study, first.timeline), mesh.insert, accuracy)
        grid = refine(first, likelihood, population.phi(mesh.modes.z), population.noise, accuracy)
        return replace(mesh, grid=grid, modes=Modes(mesh.modes.z))

    mesh = refined(mesh)
    for _ in range(MOST_RETIMINGS):
        phi = population.phi(mesh.modes.z)
        cycles, order = (
            _needed_cycles(mesh.grid, mesh.cycles, likelihood, phi, population.noise, accuracy.step),
            mesh.order.copy(),
        )
        for subject, signature, overshoot in _new_orders(mesh, phi):
            mesh.visits.setdefault((subject, signature), []).append(overshoot)
            order[:, subject] = phi[:, subject]
        if (cycles == mesh.cycles).all() and np.array_equal(order, mesh.order, equal_nan=True):
            break
        mesh = refined(mesh.retimed(order, cycles))
        mesh = refined(replace(mesh, modes=improve(Problem(mesh.grid, likelihood), population, mesh.modes)[0]))
    return mesh


def reordered(mesh: Mesh, phi: Floats) -> Ints:
    """The subjects whose events φ puts in another order."""
    grid = mesh.grid
    if not grid.system.has_moving_events:
        return np.empty(0, int)
    return np.flatnonzero(
        study_timeline(grid.system, grid.study, phi, mesh.cycles).signatures != grid.timeline.signatures
    )


def _new_orders(mesh: Mesh, phi: Floats) -> list[tuple[int, float, float]]:
    """The subjects that are to take φ's order, each with the signature of its present one and its overshoot there."""
    if not (changed := reordered(mesh, phi).tolist()):
        return []
    # With one dose of run-in, so that an order is known again after the run-in has grown.
    old, new = (study_timeline(mesh.grid.system, mesh.grid.study, each, 1).signatures for each in (mesh.order, phi))
    overshoot = mesh.grid.timeline.overshoot(phi)

    def moves_on(subject: int) -> bool:
        """A mode where two events meet would swap them for ever. It keeps the order that holds it nearer."""
        earlier = mesh.visits.get((subject, new[subject]), [])
        return len(earlier) < 2 or (len(earlier) < MOST_RETIMINGS and 2 * earlier[-1] < overshoot[subject])

    return [(subject, old[subject], overshoot[subject]) for subject in changed if moves_on(subject)]


def is_in_order(mesh: Mesh, phi: Floats) -> bool:
    return not _new_orders(mesh, phi)


def _needed_cycles(
    grid: Grid, cycles: Ints, likelihood: Likelihood, phi: Floats, noise: Floats, tolerance: float
) -> Ints:
    """Each subject's run-in, lengthened until the doses before it would add under `tolerance` noise SDs.

    They would add about what the run-in has built up, carried from its first dose to the observations.
    """
    timeline = grid.timeline
    doses = np.flatnonzero(timeline.start.cycle > 0)
    if not len(doses):
        return cycles
    _, begin, counts = np.unique(np.cumsum(timeline.reset)[doses], return_index=True, return_counts=True)
    first, second, last = (doses[place] for place in (begin, begin + np.minimum(counts - 1, 1), begin + counts - 1))
    x = swept_curves(grid, phi)
    built = x[:, grid.jump_node[last]] - x[:, grid.jump_node[first]]
    weights = np.split(
        importance(grid, likelihood, phi, noise, x, grid.jump_node[np.append(first, second)]), 2, axis=-1
    )
    missing, later = (effect(weight, built) for weight in weights)
    ratio = np.clip(missing / (later + 1e-300), 1 / MOST_CYCLES, 1 - 1 / MOST_CYCLES)
    excess = missing / (1 - ratio**counts) / tolerance
    subject = timeline.subject[last]
    extra = np.where(excess > 1, np.ceil(np.log(RUN_IN_GROWTH * excess + 1e-300) / -np.log(ratio)), 0)
    needed = cycles.copy()
    np.maximum.at(needed, subject, cycles[subject] + np.minimum(extra, RUN_IN_GROWTH * cycles[subject]).astype(int))
    return np.minimum(needed, MOST_CYCLES)


def steady_cycles(
    grid: Grid, cycles: Ints, likelihood: Likelihood, phi: Floats, noise: Floats, tolerance: float, most: float = np.inf
) -> Ints:
    """Run-ins for the grid's study at φ, lengthened from `cycles` until they serve or some pass `most`."""
    while True:
        rough = refine(coarse_grid(grid.system, grid.study, phi, cycles), likelihood, phi, noise, ROUGH)
        cycles, before = _needed_cycles(rough, cycles, likelihood, phi, noise, tolerance), cycles
        if (cycles == before).all() or cycles.max() > most:
            return cycles


def has_strayed(population: Population, z: Floats, before: Floats) -> bool:
    """Whether some φ has moved so far that a grid for the old one may not serve."""
    return not (np.abs(population.factor @ (z - before)) < STRAYED * population.sizes[:, None]).all()


def fit_roughly(grid: Grid, likelihood: Likelihood, population: Population, z: Floats) -> tuple[Floats, Floats]:
    """Rough modes from z, and Q there, on a grid that is refined again if they move far."""
    for _ in range(2):
        refined = refine(grid, likelihood, population.phi(z), population.noise, ROUGH)
        modes, cost, _ = improve(Problem(refined, likelihood), population, Modes(z))
        z, before = modes.z, z
        if not has_strayed(population, z, before):
            break
    return z, cost
