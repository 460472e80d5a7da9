"""The inner problem: each unit's most probable curves and random effects at given population parameters."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.native.banded import solve_triangular
from magistan.native.joint import Curves, Point, evaluate, evaluate_curves, squares, value_row_jacobian
from magistan.native.parallel import each
from magistan.native.quadratic import Quadratic, expand

# Newton's steps replace Gauss-Newton's once a step promises less than this.
NEWTON_BELOW = 2.0
# A step that promises less than this is taken on trust: rounding would decide a comparison.
TRUSTED_BELOW = 1e-7
# A unit that no step improves counts as solved if a step promises less than this. It sits on a kink.
STALLED_BELOW = 1e-3
ROUGH_TOLERANCE = 0.03
MOST_RESTORING_STEPS = 6
MOST_SHORTENINGS = 6
# Stragglers are solved apart once the others hold this many nodes: fewer cost less than the copying.
WORTH_SEPARATING = 600


@dataclass(frozen=True)
class Modes:
    x: Floats  # (states, nodes)
    z: Floats  # (effects, units)
    residuals: Floats | None = None  # the rows that the step to here aimed at; None far from a mode

    def take(self, problem: Problem, units: Ints) -> "Modes":
        nodes = problem.nodes.of_units(units)
        residuals = None if self.residuals is None else self.residuals[..., nodes]
        return Modes(self.x[:, nodes], self.z[:, units], residuals)


@dataclass(frozen=True)
class Effort:
    """When to stop. The default leaves the marginal's gradient good to about five digits."""

    tolerance: float = 1e-9
    iterations: int = 80
    newton: bool = True


@dataclass(frozen=True)
class Solution:
    modes: Modes
    point: Point
    quadratic: Quadratic
    solved: Flags  # (units,)


def restore(problem: Problem, curves: Curves, phi: Floats, target: Floats, allowed: Floats) -> Curves:
    """Solve the value rows for x again, until their squared distance from `target` is `allowed` (units,).

    With narrow slack the good curves lie in a thin bent valley, which a straight step leaves at once.
    `curves` must hold first derivatives, and comes back itself if it is near enough.
    """
    nodes = problem.nodes
    active = np.ones(problem.units, bool)
    for _ in range(MOST_RESTORING_STEPS):
        miss = target[:1] - curves.residuals[:1]
        active &= (nodes.total(squares(miss)) > allowed) & ~curves.broken
        if not active.any():
            break
        blocks = value_row_jacobian(problem, curves.slope)
        x = curves.x + solve_triangular(blocks, miss[0] * nodes.spread(active), nodes.edges)
        curves = evaluate_curves(problem, x, phi, order=1)
    return curves


def best_of(
    problem: Problem, population: Population, plain: Modes, allowed: Floats, wanted: Flags
) -> tuple[Floats, Floats]:
    """For each `wanted` unit, the curves as they are or restored, whichever has the lower Q; and that Q."""
    assert plain.residuals is not None
    phi = population.phi(plain.z)
    curves = evaluate_curves(problem, plain.x, phi, order=1)
    cost = evaluate(problem, population, curves, plain.z).cost
    restored = restore(problem, curves, phi, plain.residuals, np.where(wanted, allowed, np.inf))
    if restored is curves:
        return curves.x, cost
    restored_cost = evaluate(problem, population, restored, plain.z).cost
    better = restored_cost < cost
    return np.where(problem.nodes.spread(better), restored.x, curves.x), np.minimum(restored_cost, cost)


def _line_search(problem: Problem, population: Population, here: Solution, reach: Floats) -> tuple[Modes, Floats]:
    """Each unsolved unit's next point, and the share of the full step that it took (0 if none helped)."""
    quadratic, point, nodes = here.quadratic, here.point, problem.nodes
    searching = ~here.solved & ~quadratic.failed
    z_step = np.where(searching, quadratic.z_step, 0.0)
    phi_step = population.factor @ z_step
    x_step, aim = quadratic.move(problem, phi_step)
    length = np.abs(phi_step / population.sizes[:, None]).max(axis=0, initial=1e-300)
    share = np.minimum(1.0, reach / length)
    decrement = quadratic.decrement
    now = point.curves.residuals
    x, z, residuals = point.curves.x, point.z, now if here.modes.residuals is None else here.modes.residuals
    taken = np.zeros(problem.units)
    for _ in range(MOST_SHORTENINGS):
        along = nodes.spread(np.where(searching, share, 0.0))
        target = np.where(along > 0, now + along * (aim - now), now)
        trial = Modes(np.where(along > 0, x + along * x_step, x), z + searching * share * z_step, target)
        promise = share * np.minimum(decrement, 1e3)
        allowed = 1e-11 + 0.02 * promise * np.minimum(promise, 1.0)
        trial_x, cost = best_of(problem, population, trial, allowed, searching)
        fall = point.cost - cost
        good = searching & ((fall > 0.05 * promise) | ((decrement < TRUSTED_BELOW) & (fall > -TRUSTED_BELOW)))
        accepted = nodes.spread(good)
        x, residuals = np.where(accepted, trial_x, x), np.where(accepted, target, residuals)
        z = np.where(good, trial.z, z)
        taken[good] = share[good]
        searching = searching & ~good
        if not searching.any():
            break
        share = share * 0.3
    return Modes(x, z, residuals), taken


def _examine(problem: Problem, population: Population, modes: Modes, exact: Flags) -> tuple[Point, Quadratic]:
    order = 2 if exact.any() else 1
    curves = evaluate_curves(problem, modes.x, population.phi(modes.z), order)
    point = evaluate(problem, population, curves, modes.z, order)
    quadratic = expand(problem, population, point, exact, modes.residuals)
    if (quadratic.failed & exact).any():
        quadratic = expand(problem, population, point, exact & ~quadratic.failed, modes.residuals)
    return point, quadratic


def find_modes(problem: Problem, population: Population, modes: Modes, effort: Effort) -> Solution:
    """Minimise Q over each unit's x and z, from `modes`. Each unit has its own step and its own guard."""
    exact = np.full(problem.units, effort.newton and modes.residuals is not None)
    stalled, set_aside = np.zeros(problem.units, bool), np.zeros(problem.units, bool)
    reach = np.ones(problem.units)
    for remaining in range(effort.iterations, -1, -1):
        point, quadratic = _examine(problem, population, modes, exact)
        limit = np.where(stalled | set_aside, max(STALLED_BELOW, effort.tolerance), effort.tolerance)
        solved = ~quadratic.failed & (quadratic.decrement < limit) & (exact | (not effort.newton))
        active = ~solved & ~quadratic.failed & ~stalled & ~set_aside
        if not remaining or not active.any():
            break
        idle, busy = problem.nodes.counts[~active].sum(), problem.nodes.counts[active].sum()
        if idle > max(WORTH_SEPARATING, 2 * busy):
            modes = _solve_apart(problem, population, modes, replace(effort, iterations=remaining), active)
            set_aside |= active
            exact = exact | (active & effort.newton)
            continue
        modes, taken = _line_search(problem, population, Solution(modes, point, quadratic, ~active), reach)
        stuck = active & (taken == 0)
        close = quadratic.decrement < STALLED_BELOW
        stalled |= stuck & (~exact | close)
        near = (quadratic.decrement < NEWTON_BELOW) & (~stuck | close)
        exact = np.where(active, near & effort.newton, exact)
        # A unit whose step had to be shortened starts its next search from about that length.
        length = np.abs(population.factor @ quadratic.z_step / population.sizes[:, None]).max(axis=0, initial=0)
        shortened = active & ~stuck & (taken < np.minimum(1.0, reach / (length + 1e-300)))
        reach = np.where(shortened, np.maximum(1.5 * taken * length, 1e-3), np.minimum(2 * reach, 1.0))
    return Solution(modes, point, quadratic, solved)


def _solve_apart(problem: Problem, population: Population, modes: Modes, effort: Effort, active: Flags) -> Modes:
    units = np.flatnonzero(active)
    found = find_modes(problem.take(units), population.take(units), modes.take(problem, units), effort)
    nodes = problem.nodes.of_units(units)
    x, z = modes.x.copy(), modes.z.copy()
    residuals = np.zeros((*problem.rows.weights.shape[1:3], x.shape[1]))
    if modes.residuals is not None:
        residuals[:] = modes.residuals
    x[:, nodes], z[:, units] = found.modes.x, found.modes.z
    if found.modes.residuals is not None:
        residuals[..., nodes] = found.modes.residuals
    return Modes(x, z, residuals)


def improve(problem: Problem, population: Population, modes: Modes, iterations: int) -> tuple[Modes, Floats]:
    """Rough modes, good enough to judge a grid or a starting value by, and Q (units,) there."""
    effort = Effort(ROUGH_TOLERANCE, iterations, newton=False)

    def solve(units: Ints) -> tuple[Floats, Floats, Floats]:
        point = find_modes(problem.take(units), population.take(units), modes.take(problem, units), effort).point
        return point.curves.x, point.z, point.cost

    found = each(solve, problem.batches())
    x, z, cost = (np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True))
    return Modes(x, z), cost
