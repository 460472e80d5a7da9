"""The search for the joint mode of the population parameters and the random effects, in Stan."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from magistan.arrays import Floats
from magistan.core.likelihood import Readings
from magistan.estimators.comparators.solved_model import SolvedModel, by_solver
from magistan.estimators.comparators.solver_program import Solver, solver_files
from magistan.initial.equivalence import have_same_curves
from magistan.initial.pooled import PooledFit
from magistan.initial.settle import settle
from magistan.initial.starts import Start, individual_start
from magistan.magi.optimise import definite, lift
from magistan.magi.refinement import ROUGH
from magistan.options import Report
from magistan.stan.anchor import Anchor
from magistan.stan.engines import Point, Program, StanFailure, StanFiles, density, load_program
from magistan.stan.priors import Priors
from magistan.tolerances import DECISIVE, GOOD_ENOUGH, START_TOLERANCE, TIE

TRIES = 20  # as in the paper
# The paper's prior on Σ is inverse-Wishart with this times the identity. Here each entry is in its own units.
WISHART_SCALE = 0.01
SCATTER = 0.5  # the SD of a random start's fixed effects about the automatic ones, in `ParameterMap.steps`
SAME_POINT = 0.05  # in `ParameterMap.sizes`; starts that their rough fits bring this close share one climb
FINAL_PRECISION = 1000  # how much tighter the solver is for the best try, so that differences can be taken
MOST_RESTARTS, MOST_HALVINGS = 8, 6
MOST_ITERATIONS = 300  # of SciPy's L-BFGS
DIFFERENCE = 0.02  # in standard errors, for the Hessian


@dataclass(frozen=True)
class Joint:
    """The Stan program in coordinates about one point."""

    model: SolvedModel
    anchor: Anchor
    solver: Solver

    @classmethod
    def at_start(cls, start: Start) -> "Joint":
        layout, mesh = start.layout, start.mesh
        population = layout.population(start.omega)
        phi = population.phi(mesh.modes.z)
        model = SolvedModel.of(mesh, by_solver).settled(phi, population.noise)
        solver = Solver.for_curves(mesh.grid, model.likelihood, phi, population.noise)
        return cls(model, model.anchor(layout, lift(layout, start.omega), phi), solver)

    def moved(self, omega: Floats, phi: Floats) -> "Joint":
        layout = self.anchor.layout
        model = self.model.settled(phi, layout.population(omega).noise)
        return Joint(model, model.anchor(layout, omega, phi), self.solver)

    @property
    def files(self) -> StanFiles:
        layout = self.anchor.layout
        context = Priors(layout, ()).context | {"sampler": False}
        data = {"wishart_scale": WISHART_SCALE * np.square(layout.sizes)}
        return solver_files(self.model, self.anchor, self.solver, context, data)


@dataclass(frozen=True)
class Peak:
    """Where one climb ended."""

    omega: Floats
    phi: Floats
    log_density: float


@dataclass(frozen=True)
class JointMode:
    joint: Joint  # anchored at the mode
    log_density: float
    hessian: Floats  # (ω, ω) by the anchor's `move`, with the random effects following
    converged: bool


def _climb(program: Program, anchor: Anchor, start: Point) -> Peak | None:
    """None if the density is undefined at `start`."""
    try:
        point, log_density = program.optimise(start)
    except StanFailure:
        point, log_density = _climb_in_scipy(program, start)
    if not np.isfinite(log_density):
        return None
    omega = anchor.omega_at(point["move"])
    return Peak(omega, anchor.phi_at(omega, point["scatter"]), log_density)


def _climb_in_scipy(program: Program, start: Point) -> tuple[Point, float]:
    """On Stan's density. The embedded Stan gives up its point when a line search fails, even at the mode."""

    def as_point(flat: Floats) -> Point:
        return dict(zip(start, np.split(flat, [len(start["move"])]), strict=True))

    def cost(flat: Floats) -> tuple[float, Floats]:
        value, gradient = density(program, as_point(flat))
        return -value, -gradient if np.isfinite(value) else np.zeros(len(flat))

    flat = np.concatenate(list(start.values()))
    found = minimize(cost, flat, jac=True, method="L-BFGS-B", options={"maxfun": MOST_ITERATIONS})
    return as_point(found.x), -float(found.fun)


def _climb_from(joint: Joint, engine: str) -> Peak | None:
    files = joint.files
    return _climb(load_program(engine, files), joint.anchor, files.start)


def _centres(starts: list[Start], seed: int) -> list[Floats]:
    """Fixed effects for the further tries: the other optima that the search found, and then random ones."""
    layout, random = starts[0].layout, np.random.default_rng(seed)
    fixed = layout.slices[0]
    found = [start.omega[fixed] for start in starts[1:TRIES]]
    scattered = random.normal(starts[0].omega[fixed], SCATTER * layout.steps[fixed], (TRIES - 1, len(layout.fixed)))
    return [*found, *scattered][: TRIES - 1]


def _roughly_fitted(start: Start) -> Start:
    stage = settle(start, ROUGH, START_TOLERANCE)
    return Start(start.layout, stage.omega, stage.mesh, -stage.optimum.at.value)


def _rough_start(first: Start, centre: Floats) -> Start | None:
    """A rough fit of every subject from these fixed effects. None if it falls far behind `first`."""
    layout, omega, grid = first.layout, first.omega.copy(), first.mesh.grid
    omega[layout.slices[0]] = centre
    phi = np.median(first.phi, axis=1)
    phi[layout.fixed] = layout.population(omega).mean[layout.fixed, 0]
    start = individual_start(grid.system, grid.study, PooledFit(phi, layout.sizes, False, -np.inf))
    start = _roughly_fitted(start)
    return start if start.log_likelihood > first.log_likelihood - 2 * DECISIVE else None


def tries(joint: Joint, engine: str, starts: list[Start], seed: int, report: Report) -> list[Peak | None]:
    """The mode that each start leads to, the automatic one first. None for a start that is given up."""
    first = _roughly_fitted(starts[0])
    sizes, peaks = first.layout.sizes[:, None], [_climb_from(joint, engine)]
    climbed = [(first.phi, peaks[0])]
    for number, centre in enumerate(_centres(starts, seed), 2):
        report(f"start {number} of {TRIES}")
        start = _rough_start(first, centre)
        if start is None:
            peaks.append(None)
            continue
        known = [peak for phi, peak in climbed if np.abs((start.phi - phi) / sizes).max() < SAME_POINT]
        peaks.append(
            known[0] if known else _climb_from(joint.moved(lift(first.layout, start.omega), start.phi), engine)
        )
        climbed.append((start.phi, peaks[-1]))
    return peaks


def _examine(joint: Joint, program: Program, here: Point) -> JointMode:
    """At the anchor, where `scatter` has unit curvature and none that is shared with `move`."""
    size = joint.anchor.layout.size
    value, gradient = density(program, here)
    hessian = np.zeros((size, size))
    for index, step in enumerate(DIFFERENCE * np.eye(size)):
        behind, ahead = (density(program, {**here, "move": here["move"] + way * step})[1] for way in (-1, 1))
        hessian[index] = (behind - ahead)[:size] / (2 * DIFFERENCE)
    hessian = 0.5 * (hessian + hessian.T)
    own, others = gradient[:size], gradient[size:]
    decrement = own @ np.linalg.solve(definite(hessian, np.ones(size)), own)
    # The subjects' steps do not add up in any one estimate.
    settled = decrement < GOOD_ENOUGH**2 and np.abs(others).max() < GOOD_ENOUGH
    return JointMode(joint, value, hessian, bool(settled and np.isfinite(hessian).all()))


def polish(joint: Joint, engine: str, peak: Peak) -> JointMode:
    """Climb again in coordinates about `peak`, with a precise solver and the events in their order there.

    A subject whose lag meets a sampling time sits on a kink, where no gradient vanishes and each order of the
    two events sends it to the other. So a climb that ends lower once the events are in order is halved.
    """
    joint = replace(joint, solver=joint.solver.tighter(FINAL_PRECISION))

    def examined(omega: Floats, phi: Floats) -> tuple[JointMode, Program, Point]:
        moved = joint.moved(omega, phi)
        files = moved.files
        program = load_program(engine, files)
        return _examine(moved, program, files.start), program, files.start

    mode, program, here = examined(peak.omega, peak.phi)
    for _ in range(MOST_RESTARTS):
        anchor = mode.joint.anchor
        if mode.converged or (aim := _climb(program, anchor, here)) is None:
            break
        move = anchor.point(aim.omega, anchor.effects(aim.omega, aim.phi))["move"]
        for share in 0.5 ** np.arange(MOST_HALVINGS):
            found = examined(anchor.omega_at(share * move), anchor.phi + share * (aim.phi - anchor.phi))
            still = share * np.abs(move).max(initial=0) < GOOD_ENOUGH
            if found[0].log_density > mode.log_density:
                mode, program, here = found
                break
            if still:
                break
        if still and joint.model.grid.system.has_moving_events:
            return replace(mode, converged=bool(np.isfinite(mode.hessian).all()))
    return mode


def best_mode(joint: Joint, engine: str, peaks: list[Peak | None]) -> JointMode:
    """The highest, but for a flip-flop of the first.

    Its two sides have the same curves, so only the random effects' distribution favours one. The search for
    starting values has judged that by the marginal likelihood, which is more than a joint mode can do.
    """
    found = [peak for peak in peaks if peak]
    if not found:
        raise StanFailure(f"the density is undefined at all {len(peaks)} starts")
    first, highest = found[0], max(found, key=lambda peak: peak.log_density)
    mode = polish(joint, engine, first)
    if highest.log_density > first.log_density + TIE:
        other = polish(joint, engine, highest)
        if other.log_density > mode.log_density + TIE and not (mode.converged and _is_flip_flop(mode, other)):
            return other
    return mode


def _is_flip_flop(mode: JointMode, other: JointMode) -> bool:
    model, anchor = mode.joint.model, mode.joint.anchor
    prediction = model.predict(anchor.phi)
    theirs, noise = other.joint.model.predict(other.joint.anchor.phi), anchor.layout.population(anchor.omega).noise
    return have_same_curves(model.likelihood, noise, Readings(prediction, prediction), Readings(theirs, theirs))
