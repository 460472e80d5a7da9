"""The negative log joint density Q of curves and random effects, with the derivatives of its parts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from magistan.arrays import Flags, Floats
from magistan.manifold.compiled import Values
from magistan.manifold.likelihood import Terms
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.manifold.rows import F, X, windows


@dataclass(frozen=True)
class Curves:
    """The rows at x and φ. Where a unit is `broken` (not finite), its values have been set to zero."""

    x: Floats  # (states, nodes)
    theta: Floats  # (parameters, units)
    slope: Values
    jump: Values
    residuals: Floats  # (kinds, states, nodes)
    broken: Flags  # (units,)


@dataclass(frozen=True)
class Point:
    """Q at one value of u = (x, z). `cost` is infinite for a unit where anything is undefined."""

    curves: Curves
    z: Floats  # (effects, units)
    endpoints: Values  # zero but for each observation's own endpoint
    prediction: Floats  # (observations,)
    terms: Terms
    cost: Floats  # (units,)


def _scrub(arrays: tuple[Floats, ...], sites_broken: Flags) -> None:
    """Zero what is not finite, or so large that its square is not, and mark its sites."""
    for array in arrays:
        if not np.isfinite(np.vdot(array, array)):
            bad = ~(np.abs(array) < 1e100)
            sites_broken |= bad.reshape(-1, len(sites_broken)).any(axis=0)
            array[bad] = 0.0


def evaluate_curves(problem: Problem, x: Floats, phi: Floats, order: int = 0) -> Curves:
    system, nodes, jumps = problem.system, problem.nodes, problem.jumps
    theta = system.natural(phi)
    slope = system.slope(x, nodes.spread(theta), nodes.inputs, order)
    jump = system.jump(x, jumps.spread(theta), jumps.inputs, order)
    bad_nodes, bad_jumps = np.zeros(len(nodes.node), bool), np.zeros(len(jumps.node), bool)
    x = x.copy()
    _scrub((x, slope.value, slope.jacobian, slope.second), bad_nodes)
    _scrub((jump.value, jump.jacobian, jump.second), bad_jumps)
    residuals = problem.rows.apply(x, X) + problem.rows.apply(slope.value, F)
    residuals[0][:, jumps.node] -= problem.jump_weights * jump.value
    return Curves(x, theta, slope, jump, residuals, nodes.peak(bad_nodes) | jumps.peak(bad_jumps))


def evaluate(problem: Problem, population: Population, curves: Curves, z: Floats, order: int = 0) -> Point:
    sites, endpoint = problem.observations, problem.misfit.endpoint
    function = problem.system.prediction
    values = function(curves.x[:, sites.node], sites.spread(curves.theta), sites.inputs, order)
    if len(values.value) > 1:
        own = endpoint == np.arange(len(values.value))[:, None]
        outputs = [output for output, _, _ in function.function.second] if order > 1 else []
        values = Values(
            np.where(own, values.value, 0.0),
            np.where(own[:, None], values.jacobian, 0.0),
            np.where(own[outputs], values.second, 0.0),
        )
    prediction = values.value.sum(axis=0)
    terms = problem.misfit.terms(prediction, population.noise)
    bad = np.zeros(len(endpoint), bool)
    _scrub((*terms, values.jacobian, values.second), bad)
    cost = 0.5 * problem.nodes.total(squares(curves.residuals)) + sites.total(terms.cost)
    cost += effect_cost(population, z)
    cost[curves.broken | sites.peak(bad) | np.isnan(cost)] = np.inf
    return Point(curves, z, values, prediction, terms, cost)


def squares(residuals: Floats) -> Floats:
    """The sum of squares at each node."""
    return np.einsum("rsn,rsn->n", residuals, residuals)


def effect_cost(population: Population, z: Floats) -> Floats:
    """The negative log density of z, less the (2π)^(q/2) that Laplace's approximation cancels."""
    df, heavy = population.df, population.heavy
    cost = 0.5 * np.square(z[heavy:]).sum(axis=0)
    if heavy:
        cost += 0.5 * (df + heavy) * np.log1p(np.square(z[:heavy]).sum(axis=0) / df)
        cost += gammaln(df / 2) - gammaln((df + heavy) / 2) + 0.5 * heavy * np.log(df / 2)
    return cost


def effect_derivatives(population: Population, z: Floats, exact: Flags) -> tuple[Floats, Floats]:
    """The gradient of `effect_cost`, and its curvature: the true one in `exact` units, otherwise Fisher's."""
    df, heavy = population.df, population.heavy
    curvature = np.repeat(np.eye(len(z))[..., None], z.shape[1], axis=2)
    if not heavy:
        return z, curvature
    tail, gradient = z[:heavy], z.copy()
    spread = df + np.square(tail).sum(axis=0)
    gradient[:heavy] *= (df + heavy) / spread
    identity = np.eye(heavy)[..., None]
    true = (df + heavy) / spread * (identity - 2 * tail[:, None] * tail / spread)
    curvature[:heavy, :heavy] = np.where(exact, true, identity * (df + heavy) / (df + heavy + 2))
    return gradient, curvature


def value_row_jacobian(problem: Problem, slope: Values, width: int | None = None) -> Floats:
    """The value rows' derivative by x, as a block band; with `width` 1, its diagonal blocks alone."""
    weights = problem.rows.by_column[:, 0, :, :width].transpose(0, 2, 1, 3)
    states = np.arange(len(slope.value))
    blocks = weights[F][:, :, None] * slope.jacobian[:, : len(states)]
    blocks[:, states, states] += weights[X]
    return blocks


def curve_precision(problem: Problem, slope: Values) -> Floats:
    """The rows' Gauss-Newton matrix in x, as a block band."""
    precision = problem.rows.precision
    states = np.arange(len(slope.value))
    jacobian = slope.jacobian[:, : len(states)]
    through_slope = precision[F, F][:, :, None] * jacobian
    through_slope[:, states, states] += precision[F, X]
    blocks = np.einsum("usln,lutn->lstn", windows(jacobian, problem.rows.width), through_slope)
    blocks += precision[X, F][:, :, None] * jacobian
    blocks[:, states, states] += precision[X, X]
    return blocks
