"""The Hessian of the objective by the population parameters, and its verdict on an optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.population import ParameterMap
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import Optimum, Stop, damped_step, definite, jump, minimise
from magistan.tolerances import DIFFERENCE_STEP, GOOD_ENOUGH, MODE_TOLERANCE

# The curvature, in units of `ParameterMap.steps`, of an entry at its bound: no spread to speak of, yet no rounding.
HELD = 1e8
SMALLEST_JUMP = 1e-3  # in log-likelihood; a difference that meets a larger one is taken on the other side
MOST_CONFIRMATIONS = 3  # each of which follows a saddle, or a curvature that was far out


def holding(curvature: Floats, held: Flags, steps: Floats) -> Floats:
    """`curvature` for a search in which these entries do not move."""
    return np.where(held[:, None] | held, np.diag(HELD / steps**2), curvature)


def _held(layout: ParameterMap, at: Evaluation) -> Flags:
    """The entries that press against their bounds."""
    lowest, highest = layout.at_bounds(at.omega)
    return lowest & (at.gradient >= 0) | highest & (at.gradient <= 0)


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
    """Return the Hessian and the modes' derivatives, by differences of the exact gradient."""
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
            if abs(jump(at, near)) < SMALLEST_JUMP:
                break
        gradients[index] = (near.gradient - at.gradient) / step if np.isfinite(near.value) else np.nan
        for slope, new, old in zip((x, z, phi), _located(near), _located(at), strict=True):
            slope[index] = (new - old) / step
    whitened, back = gradients @ directions, np.linalg.inv(directions)
    return Sensitivity(
        holding(back.T @ (0.5 * (whitened + whitened.T)) @ back, held, steps), directions, x, z, phi, held
    )


def confirm(
    marginal: Marginal,
    optimum: Optimum,
    tolerance: float,
    differentiate: Callable[[Marginal, Evaluation, Floats], Sensitivity] = sensitivity,
) -> tuple[Optimum, Sensitivity]:
    """Judge an optimum by its true Hessian, and go on from a saddle or from a point short of the minimum."""
    for remaining in range(MOST_CONFIRMATIONS, -1, -1):
        at = optimum.at
        if at.tolerance > MODE_TOLERANCE and np.isfinite(at.value):
            at = marginal.move(at.omega, at)
        slopes, optimum = differentiate(marginal, at, optimum.curvature), replace(optimum, at=at)
        if not optimum.converged or not np.isfinite(slopes.hessian).all():
            break
        curvature = definite(slopes.hessian, marginal.layout.steps)
        lower = _off_saddle(marginal, at, slopes.hessian)
        short = np.sqrt(abs(at.gradient @ damped_step(marginal.layout, at, curvature)))
        if lower is None and short < max(2 * tolerance, GOOD_ENOUGH * (not remaining)):
            # One step with the true Hessian leaves next to nothing of the tolerance, and is too short to change it.
            last = marginal.move(at.omega + damped_step(marginal.layout, at, curvature, tolerance), at)
            return Optimum(last if last.value < at.value else at, curvature, Stop.CONVERGED), slopes
        if remaining:
            optimum = minimise(marginal, lower or at, tolerance, None if lower or slopes.held.any() else curvature)
    return replace(optimum, stop=Stop.STALLED if optimum.converged else optimum.stop), slopes


def _off_saddle(marginal: Marginal, at: Evaluation, hessian: Floats) -> Evaluation | None:
    """Return a clearly lower point along a direction of negative curvature, as where a variance should leave zero."""
    steps = marginal.layout.steps
    values, vectors = np.linalg.eigh(hessian * np.outer(steps, steps))
    if not len(values) or values[0] >= 0:
        return None
    direction = -np.copysign(max(-values[0], 1) ** -0.5, vectors[:, 0] @ (at.gradient * steps)) * vectors[:, 0] * steps
    for _ in range(MOST_CONFIRMATIONS):
        direction = direction / 2
        trial = marginal.move(marginal.layout.within(at.omega + direction), at)
        if trial.value < at.value - GOOD_ENOUGH**2:
            return trial
    return None
