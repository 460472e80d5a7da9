"""The one optimiser of the population parameters: a trust-region method within bounds, which says why it stopped."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.kernel.work import OutOfWork
from magistan.magi.marginal import Evaluation, Marginal
from magistan.tolerances import FIRST_NOISE, GOOD_ENOUGH, MODE_TOLERANCE

# Added to the curvature, in units of `ParameterMap.steps`, so that a direction the data ignore is left alone.
RIDGE = 1e-3
LEAST_EIGENVALUE = 1e-14  # as a share of the largest, beside which a smaller one is lost and the matrix is singular
SCORING_ABOVE = 4.0  # Fisher's matrix gives way to BFGS once Newton's step is under two standard errors long
MOST_STEPS = 200  # which is several times what any descent needs, unless it crawls along a ridge
POOR = 0.25  # the share of its promised fall below which a step shrinks the region, to this share of its length
MOST_REFUSALS = 5  # steps in a row, by when the region has shrunk a thousandfold
LARGEST_JUMP = 1.0  # the rise in all that a descent may take for jumps of the objective
MODE_SHARE = 1e-3  # of the fall that a step promises, which the subjects' modes may get wrong
LIFTED = 0.02  # in `ParameterMap.steps`, an SD at which the gradient can move it again


class Stop(Enum):
    """Why a descent ended, in words that can follow "The fit did not converge:"."""

    CONVERGED = "it has converged"
    UNDEFINED = "the likelihood cannot be computed where the search began"
    BLOCKED = "the curves cannot be solved for at any step from here"
    STALLED = "no step improves the likelihood, though it is not flat here"
    OUT_OF_STEPS = "the likelihood was still rising after the most steps allowed"
    OUT_OF_WORK = "the likelihood was still rising after the most work allowed"


@dataclass(frozen=True)
class Optimum:
    at: Evaluation
    curvature: Floats  # positive definite, and near the Hessian
    stop: Stop
    unsolved: tuple[int, ...] = ()  # the subjects whose curves could not be solved for at some step that was tried

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED

    @property
    def errors(self) -> Floats:
        """Return rough standard errors."""
        return np.sqrt(np.diag(np.linalg.inv(self.curvature)))


def definite(matrix: Floats, steps: Floats) -> Floats:
    """Return `matrix` with each eigenvalue replaced by its size, plus the ridge, unless it is undefined."""
    if not np.isfinite(matrix).all():
        return matrix
    scale = np.outer(steps, steps)
    values, vectors = np.linalg.eigh(matrix * scale)
    ridge = max(RIDGE, LEAST_EIGENVALUE * np.abs(values).max(initial=0))
    return (vectors * (np.abs(values) + ridge)) @ vectors.T / scale


def damped_step(layout: ParameterMap, at: Evaluation, curvature: Floats, reach: float = np.inf) -> Floats:
    """Return Newton's step within the bounds, damped until no entry moves by over `reach` of `ParameterMap.steps`."""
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


def minimise(marginal: Marginal, at: Evaluation, tolerance: float, curvature: Floats | None = None) -> Optimum:
    """Descend from `at` until Newton's step is under `tolerance` standard errors long.

    The `curvature` to begin with is by default Fisher's. The region is a box, measured in `ParameterMap.steps`.
    """
    layout, steps = marginal.layout, marginal.layout.steps
    scoring = curvature is None  # a curvature that is given serves until a step falls short of its promise
    if np.isfinite(at.value) and scoring:
        curvature = definite(marginal.fisher(at), steps)
    radius, refusals, forgiven, unsolved = 1.0, 0, 0.0, tuple[int, ...]()
    for _ in range(MOST_STEPS):
        if curvature is None or not np.isfinite(at.value + curvature.sum()):
            return Optimum(at, np.diag(steps**-2.0), Stop.UNDEFINED, tuple(at.unsolved.tolist()))
        newton = damped_step(layout, at, curvature)
        decrement = -float(at.gradient @ newton)
        if decrement < (max(tolerance, GOOD_ENOUGH) if refusals == MOST_REFUSALS else tolerance) ** 2:
            return Optimum(_onto_bounds(marginal, at, newton), curvature, Stop.CONVERGED)
        step = newton if np.abs(newton / steps).max() <= radius else damped_step(layout, at, curvature, radius)
        promised = -float(step @ (at.gradient + curvature @ step / 2))
        try:
            new = marginal.move(at.omega + step, at, inner_tolerance(marginal, promised))
        except OutOfWork:
            return Optimum(at, curvature, Stop.OUT_OF_WORK)
        # The objective jumps where a subject changes its mode, and sampling blurs it. A short step that the
        # gradients vouch for is taken all the same.
        fall, unexplained = at.value - new.value, jump(at, new) if np.isfinite(new.value) else 0.0
        if fall < POOR * promised < fall + unexplained and max(promised, forgiven + unexplained) < LARGEST_JUMP:
            fall, forgiven = fall + unexplained, forgiven + unexplained
        length = float(np.abs(step / steps).max())
        radius = min(max(radius, 2 * length), 1.0) if fall > POOR * promised else POOR * length
        if np.isfinite(new.value):
            change = new.gradient - at.gradient
            scoring = (scoring or fall < POOR * promised) and decrement > SCORING_ABOVE
            if scoring and fall > 0:
                curvature = definite(marginal.fisher(new), steps)
            # Far from the optimum, a step is only trusted to show curvature that Fisher's matrix has missed.
            if not scoring or (fall < promised / 2 and step @ change > step @ curvature @ step):
                curvature = bfgs(curvature, step, change)
        at, refusals = (
            new if fall > 0 else at,
            0 if fall > max(POOR * promised, tolerance**2 / MOST_STEPS) else refusals + 1,
        )
        unsolved = tuple(new.unsolved.tolist()) or unsolved
        if refusals > MOST_REFUSALS:
            return Optimum(at, curvature, Stop.STALLED if np.isfinite(new.value) else Stop.BLOCKED, unsolved)
    assert curvature is not None
    return Optimum(at, curvature, Stop.OUT_OF_STEPS)


def _onto_bounds(marginal: Marginal, at: Evaluation, step: Floats) -> Evaluation:
    """Return `at`, moved onto any bound that this last short step would reach."""
    layout = marginal.layout
    reached = (layout.at_bounds(at.omega + step) & ~layout.at_bounds(at.omega)).any(axis=0)
    new = marginal.move(at.omega + reached * step, at) if reached.any() else at
    return new if new.value < at.value + GOOD_ENOUGH else at


def inner_tolerance(marginal: Marginal, fall: float) -> float:
    """Return the tolerance for the subjects' modes, where the objective is to be compared on the scale of `fall`."""
    return max(MODE_SHARE * min(fall / marginal.problem.subjects, 1), MODE_TOLERANCE)


def jump(at: Evaluation, new: Evaluation) -> float:
    """Return the rise in value that the gradients at the two points do not explain."""
    return float(new.value - at.value - (at.gradient + new.gradient) @ (new.omega - at.omega) / 2)


def bfgs(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Return the update with Powell's damping, which keeps it positive definite."""
    expected = curvature @ step
    promised, seen = step @ expected, step @ change
    if seen < POOR * promised:
        change = change + (1 - (1 - POOR) * promised / (promised - seen)) * (expected - change)
    new = curvature - np.outer(expected, expected) / promised + np.outer(change, change) / (step @ change)
    scaled = new / np.sqrt(np.abs(np.outer(new.diagonal(), new.diagonal())))
    # The subtraction may cancel every digit along the step, and leave a singular matrix.
    return new if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > LEAST_EIGENVALUE else curvature


def lift(layout: ParameterMap, omega: Floats) -> Floats:
    """Raise the variances that a rough fit may have pushed to zero, where the gradient could not move them."""
    (rows, columns), (_, entries, noise), floor = layout.entries, layout.slices, np.zeros(layout.size)
    floor[entries] = LIFTED * layout.steps[entries] * (rows == layout.random[columns])
    floor[noise] = LIFTED * FIRST_NOISE / 2 * layout.noise_sizes * layout.paired_noise[noise]
    floor = np.where(floor > np.abs(layout.values(omega)), floor, 0)
    return np.where(floor, np.where(layout.logarithmic, np.log(floor + (floor == 0)), np.copysign(floor, omega)), omega)
