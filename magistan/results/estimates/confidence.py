"""From a Hessian to intervals, and to plain words about the estimates that deserve none."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.text.phrases import listed
from magistan.magi.hessian import holding
from magistan.results.estimates.quantities import Estimate, Quantity, wald_estimates, working_errors
from magistan.results.estimates.ridges import Objective, Ridge, describe_ridge
from magistan.spec.residual_links import CORRELATION, CORRELATION_TIME
from magistan.tolerances import FLAT_BELOW, WIDEST_ERROR, WIDEST_IDENTITY_ERROR

# A parameter takes part in a flat direction if at least this share of its length is the parameter's.
SHARE = 0.1
# Σ is singular if an eigenvalue of its correlation matrix is under this.
SINGULAR_BELOW = 1e-3


@dataclass(frozen=True)
class Confidence:
    covariance: Floats  # of ω, with flat directions held to a width that curves can be drawn from
    estimates: tuple[Estimate, ...]
    warnings: tuple[str, ...]


def _inverse(matrix: Floats, steps: Floats) -> tuple[Floats, Flags]:
    """The inverse of a curvature, and the entries that take part in its flat directions."""
    scale = np.outer(steps, steps)
    if not np.isfinite(matrix).all():  # nothing is known, so every direction is flat
        return np.diag(np.square(WIDEST_ERROR * steps)), np.ones(len(steps), bool)
    values, vectors = np.linalg.eigh(matrix * scale)
    flat = values < FLAT_BELOW
    inverse = (vectors / np.where(flat, WIDEST_ERROR**-2, values)) @ vectors.T * scale
    return inverse, np.linalg.norm(vectors[:, flat], axis=1) > SHARE


def assess(
    layout: ParameterMap,
    omega: Floats,
    hessian: Floats,
    converged: bool,
    fisher: Floats | None = None,
    widening: Floats | float = 1.0,
    objective: Objective | None = None,
    scores: Floats | None = None,
) -> Confidence:
    """`fisher`, if given, is exactly singular along a ridge, where a Hessian by differences is only nearly so.

    With the subjects' `scores` (ω, subjects), the standard errors are the sandwich's.
    """
    fixed, entries, noise = layout.slices
    lowest, highest = layout.at_bounds(omega)
    bounded = lowest | highest
    covariance, flat = _inverse(hessian, layout.steps)
    if fisher is not None:
        fisher = holding(fisher, bounded, layout.steps)
        flat[fixed] |= _inverse(fisher[fixed, fixed], layout.steps[fixed])[1]
    estimates = wald_estimates(layout, omega, covariance, widening)
    if not converged:
        return Confidence(covariance, tuple(each.without_interval() for each in estimates), ())
    errors = working_errors(layout, omega, covariance)
    identity = np.array([each.quantity.scale == "identity" for each in estimates], bool)
    doubtful = ~(errors < np.where(identity, WIDEST_IDENTITY_ERROR * layout.steps, WIDEST_ERROR))
    doubtful[fixed] |= flat[fixed] | bounded[fixed]
    doubtful[noise] |= flat[noise]
    spreads, varying = entries.start + np.arange(len(layout.spreads)), layout.random[layout.spreads]
    doubtful[spreads] |= np.isin(varying, layout.entries[0][flat[entries]]) & (errors[spreads] > 0.5)
    # A spread is at zero, rather than unknown, if the data rule out a large one.
    sizes = np.ones(layout.size)
    sizes[spreads], sizes[noise] = layout.sizes[varying], layout.noise_sizes
    small = np.array([each.se for each in estimates]) < 0.5 * sizes
    small[fixed] = False
    vanished = layout.vanished(omega)[noise]
    small[noise] &= vanished | layout.paired_noise[noise]
    doubtful[noise] |= vanished
    curvature = hessian if fisher is None else fisher
    alone = np.diag(curvature) * layout.steps**2 < FLAT_BELOW
    names: dict[str, list[str]] = {cause: [] for cause in _WARNINGS}
    on_ridge = []
    for index in np.flatnonzero(doubtful):
        quantity = estimates[index].quantity
        cause = "bound" if bounded[index] else _cause(layout.system, quantity, small[index], alone[index])
        if cause == "bound" and not replace(layout, limits=None).at_bounds(omega)[:, index].any():
            cause = "sample"
        bound = f"{quantity.name} ({'lower' if lowest[index] else 'upper'} = {estimates[index].estimate:.6g})"
        names[cause].append(bound if cause == "bound" else quantity.name if cause in _AT_ZERO else quantity.label)
        on_ridge += [index] * (cause == "ridge" and quantity.kind == "fixed")
    ridge = describe_ridge(layout, omega, curvature, np.array(on_ridge), objective) if on_ridge else Ridge([], [])
    known = f"They determine only {listed(ridge.known)}. " * bool(ridge.known)
    held = " and ".join(ridge.held) or "a parameter"
    warnings = [
        _WARNINGS[cause].format(listed(found), known=known, held=held) for cause, found in names.items() if found
    ]
    if not names["correlation"] and not names["no variance"]:
        warnings += _singular_blocks(layout, omega)
    if scores is not None:
        moves = covariance @ (scores - scores.mean(axis=1, keepdims=True))
        covariance = moves @ moves.T * moves.shape[1] / (moves.shape[1] - 1)
        estimates = wald_estimates(layout, omega, covariance, widening)
    estimates = tuple(each.without_interval() if bad else each for each, bad in zip(estimates, doubtful, strict=True))
    return Confidence(covariance, estimates, tuple(warnings))


def _cause(system: System, quantity: Quantity, small: bool, alone: bool) -> str:
    """`small` if the data rule out a large value, and `alone` if it changes nothing even by itself."""
    if quantity.kind == "random_correlation":
        return "correlation"
    if quantity.kind == CORRELATION or quantity.term == CORRELATION_TIME:
        return "links"
    if quantity.kind == "noise":
        return "no noise" if small else "ridge"
    if quantity.name in system.unused_parameters:
        return "unused"
    if quantity.kind == "occasion_sd":
        return "alike occasions" if small else "occasions"
    if quantity.kind == "cluster_sd":
        return "alike clusters" if small else "clusters"
    if quantity.kind == "random_sd":
        return "no variance" if small else "spread"
    return "edge" if alone and quantity.scale != "identity" else "ridge"


_AT_ZERO = ("no variance", "alike occasions", "alike clusters")
_WARNINGS = {
    "bound": "The estimate is at its bound for {}, so it has no interval, and the other intervals take it as known. "
    "The data favour a value beyond it. Widen the bound, or hold the parameter with value.",
    "sample": "The data place {} only between two samples, and the estimate is at one end of that gap, so it has no "
    "interval. The other intervals take it as known, and may be too narrow. Hold it with value, or give it a prior.",
    "unused": "The data cannot determine {}, which the model never uses, so no interval is given. "
    "Use the parameter or remove it.",
    "ridge": "The data cannot determine {}: very different values fit about as well, so no interval is given. "
    "{known}Hold {held} with value or a prior, or simplify the model.",
    "edge": "The data cannot determine {}: the fit is best towards an end of its range, such as zero or infinity, "
    'so no interval is given. If it may be negative, give it scale = "identity"; otherwise hold it with value, '
    "or simplify the model.",
    "spread": "The data cannot determine {}: very different values fit about as well, so no interval is given. "
    "Remove random = true, or give [random] a prior.",
    "no variance": "The variance between subjects is at or near zero for {}, so no interval is given for the SD. "
    "The data show no such variation: consider removing random = true.",
    "occasions": "The data cannot determine {}: very different values fit about as well, so no interval is given. "
    "It needs subjects with observations on several occasions: check [data] occasion, or remove occasion = true.",
    "alike occasions": "The variance between occasions is at or near zero for {}, so no interval is given for the SD. "
    "The data show no such variation: consider removing occasion = true.",
    "clusters": "The data cannot determine {}: very different values fit about as well, so no interval is given. "
    "It needs several clusters that each have several subjects: check [data] cluster, or remove cluster = true.",
    "alike clusters": "The variance between clusters is at or near zero for {}, so no interval is given for the SD. "
    "The data show no such variation: consider removing cluster = true.",
    "no noise": "The noise term {} is at or near zero, so no interval is given for it. If there is another term, "
    "remove this one; otherwise the model fits the data exactly, so give the noise as sd.",
    "links": "The data cannot determine {}, so no interval is given. They show no such correlation between residuals, "
    "or cannot tell it from a random effect: consider removing serial or correlated.",
    "correlation": "The data cannot determine {}, so no interval is given: the random effects' covariance is "
    "singular or nearly so, with a correlation at ±1 or a variance at zero. Consider fewer correlated effects.",
}


def _singular_blocks(layout: ParameterMap, omega: Floats) -> list[str]:
    """Three or more effects can be tied together without any two being perfectly correlated."""
    factor = layout.random_factor(omega)
    unit = factor / (np.linalg.norm(factor, axis=1, keepdims=True) + 1e-300)
    return [
        f"The covariance of the random effects on {listed(names)} is singular: one is a combination of the others. "
        "The intervals of their correlations are too narrow. Consider fewer correlated effects."
        for block, names in zip(layout.blocks, layout.system.spec.random.blocks, strict=True)
        if np.linalg.eigvalsh(unit[block] @ unit[block].T)[0] < SINGULAR_BELOW
    ]
