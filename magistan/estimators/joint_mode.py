"""The search for the joint mode of the population parameters and the random effects, in Stan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from magistan.arrays import Floats
from magistan.estimators.restarts import centres, restart
from magistan.estimators.rivals import density
from magistan.estimators.stages import lift
from magistan.estimators.starts import TIE, Start
from magistan.native.course import Course, by_solver
from magistan.native.optimise import definite
from magistan.stan.anchor import Anchor
from magistan.stan.engines import Point, Program, StanFailure, StanFiles, load_program
from magistan.stan.priors import Priors
from magistan.stan.solver import Solver, solver_files

TRIES = 20  # as in the paper
# The paper's prior on Σ is inverse-Wishart with this times the identity. Here each entry is in its own units.
WISHART_SCALE = 0.01
# A start is given up if, after least squares, its log-likelihood trails the best by this much for each observation.
HOPELESS = 0.25
SAME_POINT = 0.05  # in `Layout.sizes`; starts that least squares brings this close share one climb
FINAL_PRECISION = 1000  # how much tighter the solver is for the best try, so that differences can be taken
SETTLED = 0.05  # standard errors, that Newton's step may be long at a mode
MIRROR = 0.25  # two modes have the same curves if their mean squared distance is under this, in noise SDs
MOST_RESTARTS, MOST_HALVINGS = 8, 6
MOST_ITERATIONS = 300  # of SciPy's L-BFGS
DIFFERENCE = 0.02  # in standard errors, for the Hessian


@dataclass(frozen=True)
class Joint:
    """The Stan program in coordinates about one point."""

    course: Course
    anchor: Anchor
    solver: Solver

    @classmethod
    def at_start(cls, start: Start) -> "Joint":
        layout, mesh = start.layout, start.mesh
        population = layout.population(start.omega)
        phi = population.phi(mesh.modes.z)
        course = Course.of(mesh, by_solver).settled(phi, population.noise)
        solver = Solver.for_curves(mesh.grid, course.likelihood, phi, population.noise)
        return cls(course, Anchor.at(course, layout, lift(layout, start.omega), phi), solver)

    def moved(self, omega: Floats, phi: Floats) -> "Joint":
        layout = self.anchor.layout
        course = self.course.settled(phi, layout.population(omega).noise)
        return Joint(course, Anchor.at(course, layout, omega, phi), self.solver)

    @property
    def files(self) -> StanFiles:
        layout = self.anchor.layout
        context = Priors(layout, ()).context | {"sampler": False}
        data = {"wishart_scale": WISHART_SCALE * np.square(layout.sizes)}
        return solver_files(self.course, self.anchor, self.solver, context, data)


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
        return -value, -np.nan_to_num(gradient)

    flat = np.concatenate(list(start.values()))
    found = minimize(cost, flat, jac=True, method="L-BFGS-B", options={"maxfun": MOST_ITERATIONS})
    return as_point(found.x), -float(found.fun)


def _climb_from(joint: Joint, engine: str) -> Peak | None:
    files = joint.files
    return _climb(load_program(engine, files), joint.anchor, files.start)


def tries(
    joint: Joint, engine: str, starts: list[Start], seed: int, report: Callable[[str], None]
) -> list[Peak | None]:
    """The mode that each start leads to, the automatic one first. None for a start that is given up."""
    restarts = []
    for number, centre in enumerate(centres(starts, TRIES - 1, seed), 2):
        report(f"start {number} of {TRIES}")
        restarts.append(restart(starts[0], centre))
    report("optimising in Stan")
    least = min((each.misfit for each in restarts if each), default=np.inf)
    sizes = joint.anchor.layout.sizes[:, None]
    peaks, climbed = [_climb_from(joint, engine)], list[tuple[Floats, Peak | None]]()
    for each in restarts:
        if each is None or each.misfit > least + HOPELESS:
            peaks.append(None)
            continue
        known = [peak for phi, peak in climbed if np.abs((each.phi - phi) / sizes).max() < SAME_POINT]
        peaks.append(known[0] if known else _climb_from(joint.moved(each.omega, each.phi), engine))
        climbed.append((each.phi, peaks[-1]))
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
    settled = decrement < SETTLED**2 and np.abs(others).max() < SETTLED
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
            still = share * np.abs(move).max(initial=0) < SETTLED
            if found[0].log_density > mode.log_density:
                mode, program, here = found
                break
            if still:
                break
        if still and joint.course.grid.system.has_moving_events:
            return replace(mode, converged=bool(np.isfinite(mode.hessian).all()))
    return mode


def best_mode(joint: Joint, engine: str, peaks: list[Peak | None]) -> JointMode:
    """The highest, but for a mirror image of the first.

    Mirror images have the same curves, so only the random effects' distribution favours one. The search for
    starting values has judged that by the marginal likelihood, which is more than a joint mode can do.
    """
    found = [peak for peak in peaks if peak]
    if not found:
        raise StanFailure(f"the density is undefined at all {len(peaks)} starts")
    first, highest = found[0], max(found, key=lambda peak: peak.log_density)
    mode = polish(joint, engine, first)
    if highest.log_density > first.log_density + TIE:
        other = polish(joint, engine, highest)
        if other.log_density > mode.log_density + TIE and not (mode.converged and _mirrors(mode, other)):
            return other
    return mode


def _mirrors(mode: JointMode, other: JointMode) -> bool:
    course, anchor = mode.joint.course, mode.joint.anchor
    prediction = course.predict(anchor.phi)
    gap = other.joint.course.predict(other.joint.anchor.phi) - prediction
    spread = course.likelihood.spread(prediction, anchor.layout.population(anchor.omega).noise)
    return bool(np.mean(np.square(gap / spread)) < MIRROR)
