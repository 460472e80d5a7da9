"""Minimising the marginal objective, and its Hessian."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.population import Layout
from magistan.kernel.work import OutOfWork
from magistan.magi.marginal import Evaluation, Marginal
from magistan.tolerances import DIFFERENCE_STEP, GOOD_ENOUGH, MODE_TOLERANCE

# Added to the curvature, in units of `Layout.steps`, so that a direction the data ignore is left alone.
RIDGE = 1e-3
# Fisher scoring gives way to BFGS once a step is shorter than about two standard errors.
SCORING_ABOVE = 4.0
MOST_ITERATIONS = 150
MOST_SHORTENINGS = 8
MOST_JUMPS = 3
SMALLEST_JUMP, LARGEST_JUMP = 1e-3, 1.0  # in log-likelihood
MOST_CONFIRMATIONS = 3
# The curvature, in units of `Layout.steps`, of an entry that its bound holds: no spread to speak of, yet no rounding.
HELD = 1e8
LEAST_EIGENVALUE = 1e-14  # as a share of the largest, beside which a smaller one is lost and the matrix is singular


@dataclass(frozen=True)
class Optimum:
    at: Evaluation
    curvature: Floats  # positive definite, and near the Hessian
    converged: bool

    @property
    def errors(self) -> Floats:
        """Rough standard errors."""
        return np.sqrt(np.diag(np.linalg.inv(self.curvature)))


def definite(matrix: Floats, steps: Floats) -> Floats:
    """`matrix` with each eigenvalue replaced by its size, plus the ridge. One that is undefined stays so."""
    if not np.isfinite(matrix).all():
        return matrix
    scale = np.outer(steps, steps)
    values, vectors = np.linalg.eigh(matrix * scale)
    ridge = max(RIDGE, LEAST_EIGENVALUE * np.abs(values).max(initial=0))
    return (vectors * (np.abs(values) + ridge)) @ vectors.T / scale


def holding(curvature: Floats, held: Flags, steps: Floats) -> Floats:
    """`curvature` for a search in which these entries do not move."""
    return np.where(held[:, None] | held, np.diag(HELD / steps**2), curvature)


def _held(layout: Layout, at: Evaluation) -> Flags:
    """The entries that press against their bounds."""
    lowest, highest = layout.at_bounds(at.omega)
    return lowest & (at.gradient >= 0) | highest & (at.gradient <= 0)


def damped_step(layout: Layout, at: Evaluation, curvature: Floats, reach: float = np.inf) -> Floats:
    """Newton's step within the bounds, damped until no entry moves by more than `reach` of `Layout.steps`."""
    steps, damping = layout.steps, 0.0
    values, vectors = np.linalg.eigh(curvature * np.outer(steps, steps))
    along, (least, most) = vectors.T @ (at.gradient * steps), (layout.bounds - at.omega) / steps
    while True:
        step = -vectors @ (along / (np.abs(values) + damping))
        if ((step < least) | (step > most)).any():
            from scipy.optimize import lsq_linear  # slow to import

            root = np.sqrt(np.abs(values) + damping)
            step = lsq_linear((vectors * root).T, -along / root, (least, most), "bvls").x
        if not np.abs(step).max(initial=0) > reach:
            return step * steps
        damping = max(2 * damping, RIDGE)


def minimise(
    marginal: Marginal,
    at: Evaluation,
    tolerance: float,
    curvature: Floats | None = None,
    patience: int = MOST_ITERATIONS,
    hopeless: float = np.inf,
    failures: float = np.inf,
) -> Optimum:
    """Descend from `at` until Newton's step is under `tolerance` standard errors long.

    Give up if four times the fall that the step promises would still leave the value above `hopeless`, or once so many
    trials have `failures` of their inner problems. Those may only call for a new grid. An `allowance` that runs out
    ends the descent where it stands.
    """
    steps = marginal.layout.steps
    if not np.isfinite(at.value):
        return Optimum(at, np.diag(steps**-2.0), False)
    fresh = curvature is None
    if curvature is None:
        curvature = definite(marginal.fisher(at), steps)
    reach, stalls, jumps, failed_before = 1.0, 0, 0, marginal.failures
    surprises: list[tuple[Floats, Floats]] = []
    for _ in range(patience):
        if not np.isfinite(curvature).all():
            return Optimum(at, np.diag(steps**-2.0), False)
        step = damped_step(marginal.layout, at, curvature)
        decrement = -float(at.gradient @ step)
        if decrement < tolerance**2:
            return Optimum(_onto_bounds(marginal, at, step), curvature, True)
        if at.value - 2 * decrement > hopeless or marginal.failures - failed_before >= failures:
            break
        try:
            found = _search(marginal, at, curvature, reach, jumps < MOST_JUMPS)
        except OutOfWork:
            break
        if found is None:
            if fresh:
                break
            curvature, fresh, surprises = definite(marginal.fisher(at), steps), True, []
            continue
        new, reach = found
        jumps += new.value > at.value
        # Steps that promise much and gain next to nothing have met a kink.
        stalls = stalls + 1 if at.value - new.value < 0.01 * min(decrement, 0.01) else 0
        if stalls == 3:
            return Optimum(new, curvature, False)
        step, change = new.omega - at.omega, new.gradient - at.gradient
        if decrement > SCORING_ABOVE:
            # Fisher's matrix misses some curvature, and would overshoot along the same direction again and again.
            curvature = definite(marginal.fisher(new), steps)
            overshot = step @ change > 2 * step @ curvature @ step and step @ change > -0.7 * step @ at.gradient
            surprises = [*surprises[-2:], (step, change)] if overshot else surprises[1:]
            for surprise in surprises:
                curvature = bfgs(curvature, *surprise)
        else:
            curvature = bfgs(curvature, step, change)
        at, fresh = new, decrement > SCORING_ABOVE and not surprises
    return Optimum(at, curvature, False)


def _onto_bounds(marginal: Marginal, at: Evaluation, step: Floats) -> Evaluation:
    """`at`, on any bound that this last short step would reach."""
    layout = marginal.layout
    reached = (layout.at_bounds(at.omega + step) & ~layout.at_bounds(at.omega)).any(axis=0)
    new = marginal.move(at.omega + reached * step, at) if reached.any() else at
    return new if new.value < at.value + GOOD_ENOUGH else at


def inner_tolerance(marginal: Marginal, fall: float) -> float:
    """For the modes, where the objective is to be compared on the scale of `fall`."""
    tolerance = min(1e-3 * fall / marginal.problem.subjects, 1e-3)
    # One more Newton step here saves `confirm` a whole evaluation.
    return tolerance if tolerance > 100 * MODE_TOLERANCE else MODE_TOLERANCE


def _jump(at: Evaluation, new: Evaluation) -> float:
    """The change in value that the gradients do not explain. The objective jumps where a subject changes its mode."""
    return float(new.value - at.value - 0.5 * (at.gradient + new.gradient) @ (new.omega - at.omega))


def _jumped_downhill(at: Evaluation, new: Evaluation, slope: float) -> bool:
    """Whether a short step is a good one but for a small jump, behind which the descent can go on."""
    rise = new.value - at.value
    return -slope < 1 and rise < LARGEST_JUMP and rise - _jump(at, new) < 0.1 * slope


def _search(
    marginal: Marginal, at: Evaluation, curvature: Floats, reach: float, may_jump: bool
) -> tuple[Evaluation, float] | None:
    """A better point and the next step's reach, or None."""
    steps = marginal.layout.steps
    step = damped_step(marginal.layout, at, curvature, reach)
    for attempt in range(MOST_SHORTENINGS):
        slope = float(at.gradient @ step)
        new = marginal.move(at.omega + step, at, inner_tolerance(marginal, -slope))
        if new.value <= at.value + 1e-3 * slope or (may_jump and _jumped_downhill(at, new, slope)):
            shortened = 2 * float(np.abs(step / steps).max()) + 0.02
            return new, min(1.0, shortened if attempt else 2 * reach)
        best = -slope / (2 * (new.value - at.value - slope))  # of the parabola through both points
        step = step * np.clip(best, 0.2, 0.5)
    return None


def bfgs(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The update with Powell's damping, which keeps it positive definite. One that rounding spoils is not made."""
    expected = curvature @ step
    promised, seen = step @ expected, step @ change
    if seen < 0.2 * promised:
        change = change + (1 - 0.8 * promised / (promised - seen)) * (expected - change)
    new = curvature - np.outer(expected, expected) / promised + np.outer(change, change) / (step @ change)
    scaled = new / np.sqrt(np.abs(np.outer(new.diagonal(), new.diagonal())))
    # The subtraction may cancel every digit along the step, and leave a singular matrix.
    return new if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > LEAST_EIGENVALUE else curvature


def whitening(curvature: Floats, steps: Floats) -> Floats:
    """Columns that are each about one standard error long, and no longer than one of `steps`."""
    values, vectors = np.linalg.eigh(curvature * np.outer(steps, steps))
    return steps[:, None] * vectors / np.sqrt(np.maximum(values, 1.0))


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives by ω, with the modes solved again. The modes' are by `directions`' coordinates."""

    hessian: Floats  # NaN if a difference could not be taken
    directions: Floats  # (ω, ω) from `whitening`
    x: Floats  # (ω, states, nodes), or (ω, 0) for curves with no slack
    z: Floats  # (ω, effects, subjects)
    phi: Floats  # (ω, parameters, subjects)
    held: Flags  # (ω,) by their bounds; the Hessian is `holding` them

    @property
    def moves(self) -> Floats:
        """`directions`, along which the held entries stay exactly where they are."""
        return self.directions * ~self.held[:, None]


def _located(at: Evaluation) -> tuple[Floats, Floats, Floats]:
    return np.empty(0) if at.modes.x is None else at.modes.x, at.modes.z, at.phi


def sensitivity(marginal: Marginal, at: Evaluation, curvature: Floats) -> Sensitivity:
    """By differences of the exact gradient."""
    steps, held = marginal.layout.steps, _held(marginal.layout, at)
    directions = whitening(holding(curvature, held, steps), steps)
    size = len(directions)
    gradients = np.empty((size, size))
    x, z, phi = (np.empty((size, *array.shape)) for array in _located(at))
    for index, direction in enumerate(directions.T):
        for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP):
            near = (
                marginal.move(at.omega + step * direction, at, DIFFERENCE_STEP**2 / 10) if np.isfinite(at.value) else at
            )
            if abs(_jump(at, near)) < SMALLEST_JUMP:
                break
        gradients[index] = (near.gradient - at.gradient) / step if np.isfinite(near.value) else np.nan
        for slope, new, old in zip((x, z, phi), _located(near), _located(at), strict=True):
            slope[index] = (new - old) / step
    whitened, back = gradients @ directions, np.linalg.inv(directions)
    return Sensitivity(
        holding(back.T @ (0.5 * (whitened + whitened.T)) @ back, held, steps), directions, x, z, phi, held
    )


def confirm(marginal: Marginal, optimum: Optimum, tolerance: float) -> tuple[Optimum, Sensitivity]:
    """Judge an optimum by its true Hessian, and go on from a saddle or from a point short of the minimum."""
    steps = marginal.layout.steps
    for remaining in range(MOST_CONFIRMATIONS, -1, -1):
        at = optimum.at
        if at.tolerance > MODE_TOLERANCE and np.isfinite(at.value):
            at = marginal.move(at.omega, at)
        slopes = sensitivity(marginal, at, optimum.curvature)
        if not optimum.converged or not np.isfinite(slopes.hessian).all():
            break
        curvature = definite(slopes.hessian, steps)
        lower = off_saddle(marginal, at, slopes.hessian)
        short = np.sqrt(abs(at.gradient @ damped_step(marginal.layout, at, curvature)))
        if lower is None and short < (2 * tolerance if remaining else GOOD_ENOUGH):
            # One step with the true Hessian leaves next to nothing of the tolerance, and is too short to change it.
            last = marginal.move(at.omega + damped_step(marginal.layout, at, curvature, tolerance), at)
            return Optimum(last if last.value < at.value else at, curvature, True), slopes
        if remaining:
            optimum = minimise(marginal, lower or at, tolerance, None if lower or slopes.held.any() else curvature)
    return Optimum(at, optimum.curvature, False), slopes


def off_saddle(marginal: Marginal, at: Evaluation, hessian: Floats) -> Evaluation | None:
    """A clearly lower point along a direction of negative curvature, such as a variance that should leave zero."""
    steps = marginal.layout.steps
    values, vectors = np.linalg.eigh(hessian * np.outer(steps, steps))
    if not len(values) or values[0] >= 0:
        return None
    direction = -np.copysign(min(0.5, (-values[0]) ** -0.5), vectors[:, 0] @ (at.gradient * steps)) * vectors[:, 0]
    for share in (1.0, 0.3, 0.1):
        trial = marginal.move(marginal.layout.within(at.omega + share * direction * steps), at)
        if trial.value < at.value - GOOD_ENOUGH**2:
            return trial
    return None


def lift(layout: Layout, omega: Floats) -> Floats:
    """Raise variances that a rough fit may have pushed to zero, where the gradient could not move them."""
    omega = omega.copy()
    rows, columns = layout.entries
    diagonal = layout.slices[1].start + np.flatnonzero(rows == layout.random[columns])
    signed = np.flatnonzero(layout.signed_noise)
    for entries, floor in ((diagonal, 0.02), (signed, 0.002)):
        omega[entries] = np.copysign(np.maximum(np.abs(omega[entries]), floor * layout.steps[entries]), omega[entries])
    return omega
