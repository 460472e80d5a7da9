"""Laplace's approximation at the modes, and its exact gradient by implicit differentiation.

The objective is Q + G, where G = ½ log det H less the value rows' log Jacobian and H is Gauss-Newton's matrix.
G's derivative needs only the entries of H⁻¹ inside the band. The modes move by Newton's matrix.
"""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats
from magistan.manifold.conditionals import HALF_LOG_TWO_PI
from magistan.manifold.likelihood import by_prediction
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.manifold.rows import F, X, windows
from magistan.native.banded import invert, times
from magistan.native.joint import Point, evaluate, evaluate_curves, value_row_jacobian
from magistan.native.modes import Solution
from magistan.native.quadratic import Quadratic, expand, sandwich

# G's change over the inner search's last step is taken as linear. On an unstable curve that can promise a gain of
# millions, so a gain over this many units of log-likelihood counts as a loss.
LARGEST_GAIN = 1.0


@dataclass(frozen=True)
class Laplace:
    """The negative log marginal likelihood of some subjects, and what its optimiser needs."""

    value: Floats  # (units,)
    by_mean: Floats  # (parameters,)
    by_factor: Floats  # (parameters, effects)
    by_noise: Floats  # (noise,)
    information: Floats  # (parameters, parameters, units) Gauss-Newton's, about each subject's φ
    covariance: Floats  # (effects, effects, units) of z given the data
    leverage: Floats  # (observations,) the variance of the fitted prediction over the noise's


def laplace(problem: Problem, population: Population, solution: Solution) -> Laplace:
    point, newton = solution.point, solution.quadratic
    nodes, sites, factor = problem.nodes, problem.observations, population.factor
    likelihood = problem.likelihood
    if point.curves.slope.second.shape[0] != len(problem.system.slope.function.second):
        curves = evaluate_curves(problem, point.curves.x, population.phi(point.z), order=2)
        point = evaluate(problem, population, curves, point.z, order=2)
    states = len(point.curves.x)
    gauss = expand(problem, population, point, np.zeros(problem.units, bool))
    value = point.cost + gauss.cholesky.half_log_determinants() + 0.5 * np.log(gauss.pivots).sum(axis=0)
    value += nodes.total(problem.rows.constant - states * HALF_LOG_TWO_PI)
    value[gauss.failed] = np.inf

    inverse = gauss.cholesky.inverse_band()
    phi_covariance = sandwich(factor, gauss.covariance)
    by_slope, by_jump = _through_rows(problem, point, gauss, inverse, phi_covariance)
    if problem.rows.normalised:
        diagonal_inverse, pivots = invert(value_row_jacobian(problem, point.curves.slope, width=1)[0])
        value -= nodes.total(np.log(np.abs(pivots)).sum(axis=0))
        by_slope[:, :states] -= problem.rows.weights[F, 0, :, 0][:, None] * diagonal_inverse.transpose(1, 0, 2)
    local = problem.system.slope.pull_back(point.curves.slope, by_slope)  # G's gradient in v at each node
    problem.jumps.add_to(local, problem.system.jump.pull_back(point.curves.jump, by_jump))

    direction = point.endpoints.jacobian.sum(axis=0)
    response = gauss.response[:-1][..., sites.node]
    by_phi = np.einsum("psn,sn->pn", response, direction[:states]) + direction[states:]
    with_phi = times(sites.spread(phi_covariance), by_phi)  # the covariance of φ with the prediction
    from_slack = times(inverse[0][..., sites.node], direction[:states])
    with_v = np.vstack([from_slack + np.einsum("psn,pn->sn", response, with_phi), with_phi])
    variance = (with_v * direction).sum(axis=0)
    weight = point.terms.weight
    by_endpoint = np.broadcast_to(weight * with_v, point.endpoints.jacobian.shape)
    weight_slope = by_prediction(likelihood, point.prediction, population.noise).weight
    sites.add_to(local, problem.system.prediction.pull_back(point.endpoints, by_endpoint))
    sites.add_to(local, 0.5 * weight_slope * variance * direction)

    # The adjoint is Newton's matrix solved for the gradient of Q + G in u. Q's part is what the inner solve left.
    reduced = nodes.total(np.einsum("psn,sn->pn", newton.response[:-1], local[:states]) + local[states:])
    z_adjoint = times(newton.covariance, factor.T @ reduced) - newton.z_step
    phi_adjoint = factor @ z_adjoint
    x_adjoint = newton.cholesky.solve(local[None, :states])[0] - newton.move(problem, -phi_adjoint)[0]
    last_step = nodes.total((local[:states] * newton.response[-1]).sum(axis=0))
    last_step += (reduced * (factor @ newton.z_step)).sum(axis=0)
    value += np.where(last_step < -LARGEST_GAIN, -last_step, last_step) - 0.5 * newton.decrement
    by_mean = newton.score + reduced - times(newton.information, phi_adjoint)
    by_factor = by_mean @ point.z.T - newton.score @ z_adjoint.T
    by_factor += np.einsum("pbn,ban->pa", factor.T @ gauss.information, gauss.covariance)
    moved = (direction * np.vstack([x_adjoint[:, sites.node], sites.spread(phi_adjoint)])).sum(axis=0)
    by_noise = np.zeros(len(population.noise))
    for index in range(len(by_noise)):
        change = likelihood.by_noise(point.prediction, population.noise, index)
        by_noise[index] = (change.cost + 0.5 * change.weight * variance - change.score * moved).sum()
    return Laplace(
        value, by_mean.sum(axis=1), by_factor, by_noise, gauss.information, gauss.covariance, weight * variance
    )


def _through_rows(
    problem: Problem, point: Point, gauss: Quadratic, inverse: Floats, phi_covariance: Floats
) -> tuple[Floats, Floats]:
    """The derivative of ½ log det H by each entry of the slope's Jacobian, and of the jump's."""
    rows, jumps = problem.rows, problem.jumps
    states = len(point.curves.x)
    jacobian = point.curves.slope.jacobian[:, :states]
    precision = rows.precision
    # From the matrix in x: node j meets the nodes after it, and then those before it.
    ahead = np.einsum("utln,ltsn->lusn", windows(jacobian, rows.width), inverse)
    by_state = (precision[X, F][:, :, None] * inverse + precision[F, F][:, :, None] * ahead).sum(axis=0)
    behind = precision[F, F][:, :, None] * np.einsum("utn,lstn->lusn", jacobian, inverse)
    behind += precision[F, X][:, :, None] * inverse.transpose(0, 2, 1, 3)
    for lag in range(1, rows.width):
        by_state[..., lag:] += behind[lag, ..., :-lag]
    # From the Schur complement in z.
    weighted = np.einsum("pqn,qrsn->prsn", problem.nodes.spread(phi_covariance), gauss.residuals[:-1])
    by_phi = rows.adjoint(weighted)[F]
    by_state += np.einsum("pun,psn->usn", by_phi, gauss.response[:-1])
    by_jump = np.zeros(point.curves.jump.jacobian.shape)
    by_jump[:, states:] = -(problem.jump_weights * weighted[:, 0][..., jumps.node]).transpose(1, 0, 2)
    return np.concatenate([by_state, by_phi.transpose(1, 0, 2)], axis=1), by_jump
