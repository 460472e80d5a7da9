"""Q's quadratic model at a point, with the curves eliminated by one banded Cholesky factorisation."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.manifold.likelihood import by_prediction
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.manifold.rows import F, X
from magistan.native.banded import Cholesky, invert, times
from magistan.native.joint import Point, curve_precision, effect_derivatives


@dataclass(frozen=True)
class Quadratic:
    """Arrays with *columns* have one for each entry of φ, and a last one for the step at fixed φ."""

    cholesky: Cholesky  # of the matrix in x
    response: Floats  # (columns, states, nodes) how the best x moves
    residuals: Floats  # (columns, kinds, states, nodes) how the rows move; the last column is their new value
    information: Floats  # (parameters, parameters, units) the curvature in φ, with x at its best
    score: Floats  # (parameters, units) the gradient in φ, with x at its best
    covariance: Floats  # (effects, effects, units) the inverse of the curvature in z
    pivots: Floats  # (effects, units) of the curvature in z
    z_step: Floats  # (effects, units)
    decrement: Floats  # (units,) twice the fall in Q that the full step promises
    failed: Flags  # (units,) where the model is not convex, or not finite

    def move(self, problem: Problem, phi_step: Floats) -> tuple[Floats, Floats]:
        """The change in x, and the new rows, that go with a change in φ."""
        step = problem.nodes.spread(np.vstack([phi_step, np.ones(problem.units)]))
        return np.einsum("csn,cn->sn", self.response, step), np.einsum("crsn,cn->rsn", self.residuals, step)


def _local_terms(
    problem: Problem, population: Population, point: Point, exact: Flags, multipliers: Floats | None
) -> tuple[Floats, Floats]:
    """Gradient (v, nodes) and curvature (v, v, nodes) in v = (x, φ) of all but the linearised rows."""
    system, sites, terms = problem.system, problem.observations, point.terms
    direction = point.endpoints.jacobian.sum(axis=0)
    gradient = np.zeros((len(direction), len(problem.nodes.node)))
    curvature = np.zeros((len(direction), *gradient.shape))
    sites.add_to(gradient, terms.score * direction)
    if multipliers is None or not exact.any():
        sites.add_to(curvature, terms.weight * direction[:, None] * direction)
        return gradient, curvature
    chosen = sites.spread(exact)
    true_weight = by_prediction(problem.misfit, point.prediction, population.noise).score
    observed = np.where(chosen, true_weight, terms.weight) * direction[:, None] * direction
    score = np.broadcast_to(chosen * terms.score, point.endpoints.value.shape)
    system.prediction.add_curvature(point.endpoints, score, observed)
    sites.add_to(curvature, observed)
    multipliers = multipliers * problem.nodes.spread(exact)
    system.slope.add_curvature(point.curves.slope, problem.rows.adjoint(multipliers)[F], curvature)
    if len(point.curves.jump.second):
        at_jumps = np.zeros((*curvature.shape[:2], len(problem.jumps.node)))
        pull = -problem.jump_weights * multipliers[0][:, problem.jumps.node]
        system.jump.add_curvature(point.curves.jump, pull, at_jumps)
        problem.jumps.add_to(curvature, at_jumps)
    return gradient, curvature


def expand(
    problem: Problem, population: Population, point: Point, exact: Flags, multipliers: Floats | None = None
) -> Quadratic:
    """Gauss-Newton's model, or Newton's in the units that are `exact`.

    Newton's weighs the rows' second derivatives by `multipliers`, the rows that the last step aimed at. Those
    are far steadier than the current rows when the slack is narrow.
    """
    rows, nodes, curves = problem.rows, problem.nodes, point.curves
    states = len(curves.x)
    by_state = curves.slope.jacobian[:, :states]
    gradient, curvature = _local_terms(problem, population, point, exact, multipliers)

    residuals = np.empty((len(gradient) - states + 1, *curves.residuals.shape))
    residuals[:-1] = rows.apply(curves.slope.jacobian[:, states:].transpose(1, 0, 2), F)
    by_jump = problem.jump_weights * curves.jump.jacobian[:, states:].transpose(1, 0, 2)
    residuals[:-1, 0][..., problem.jumps.node] -= by_jump
    residuals[-1] = curves.residuals
    # Column c of `direct` is what column c adds to the gradient in v before x responds.
    direct = np.concatenate([curvature[states:], gradient[None]])
    pulled = rows.adjoint(residuals)
    right = pulled[X] + np.einsum("usn,cun->csn", by_state, pulled[F]) + direct[:, :states]

    blocks = curve_precision(problem, curves.slope)
    blocks[0] += curvature[:states, :states]
    cholesky = Cholesky.of(blocks, nodes.edges)
    response = -cholesky.solve(right)

    # The Schur complement as a sum of squares, which keeps its digits however narrow the slack.
    residuals += rows.apply(response, X) + rows.apply(np.einsum("stn,ctn->csn", by_state, response), F)
    local = direct + np.einsum("vsn,csn->cvn", curvature[:, :states], response)
    flat = residuals.reshape(len(residuals), -1, residuals.shape[-1])
    products = np.einsum("ckn,dkn->cdn", flat[:-1], flat)
    products += np.einsum("csn,dsn->cdn", response[:-1], local[:, :states])
    products += local[:, states:].transpose(1, 0, 2)
    totals = nodes.total(products)
    information, score = totals[:, :-1], totals[:, -1]

    factor = population.factor
    z_gradient, z_curvature = effect_derivatives(population, point.z, exact)
    z_gradient = z_gradient + factor.T @ score
    covariance, pivots = invert(z_curvature + sandwich(factor.T, information))
    z_step = -times(covariance, z_gradient)
    decrement = -nodes.total((right[-1] * response[-1]).sum(axis=0)) - (z_gradient * z_step).sum(axis=0)
    failed = cholesky.failed | ~(pivots > 0).all(axis=0) | ~np.isfinite(decrement + point.cost)
    return Quadratic(cholesky, response, residuals, information, score, covariance, pivots, z_step, decrement, failed)


def sandwich(outer: Floats, matrices: Floats) -> Floats:
    """outer @ matrix @ outerᵀ for each of the matrices (size, size, units)."""
    return np.einsum("ap,pbn->abn", outer, outer @ matrices)
