"""The exact solution of equations linear in the states, with coefficients constant between events."""

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.magi.grid import RESET_ROW, Grid
from magistan.spec.functions import CLOCKS, Step

# Taylor's series to this order is exact to rounding for a matrix whose norm is under 2 ** -HALVINGS_PAST_ONE.
ORDER, HALVINGS_PAST_ONE = 8, 4
MOST_HALVINGS = 80  # past this the norm has overflowed in all but name


def nonlinear_states(system: System) -> list[str]:
    """The states whose equations are not linear in the states."""
    every = range(len(system.states))
    return [name for row, name in enumerate(system.spec.states) if not system.is_linear_in(every, [row])]


def _flips_at_a_known_time(system: System, step: sympy.Expr) -> bool:
    """The timeline starts a segment there."""
    if system.is_estimated(step) or step.has_free(*system.states):
        return False
    return not step.has_free(*CLOCKS) or not system.ramps


def obstacle(system: System) -> str | None:
    """Why no closed form can be derived, or None if one can."""

    if nonlinear := nonlinear_states(system):
        return f"the equation of {nonlinear[0]} is not linear in the states"
    for name, equation in zip(system.spec.states, system.spec.equations, strict=True):
        switches = {step: sympy.Dummy() for step in equation.atoms(Step) if _flips_at_a_known_time(system, step)}
        if equation.xreplace(switches).has_free(*CLOCKS):
            return f"the equation of {name} depends on t"
    return None


def exponential_less_one(matrices: Floats) -> Floats:
    """exp(A) - I for matrices (..., n, n), by scaling and squaring.

    SciPy's `expm` loops over matrices in Python. Leaving I out keeps slow rates exact beside very fast ones.
    """
    norms = np.abs(matrices).sum(axis=-1).max(axis=-1)
    halvings = np.clip(np.frexp(norms)[1] + HALVINGS_PAST_ONE, 0, MOST_HALVINGS)
    small = np.ldexp(matrices, -halvings[..., None, None])
    total = small / ORDER
    for term in range(ORDER - 1, 0, -1):
        total = (small + small @ total) / term
    for done in range(halvings.max(initial=0)):
        total = np.where((halvings > done)[..., None, None], 2 * total + total @ total, total)
    return total


def linear_curves(grid: Grid, phi: Floats) -> Floats:
    """x (states, ..., nodes) for φ (parameters, ..., subjects), where dx/dt = A x + b in each step."""
    system, states = grid.system, len(grid.system.states)
    theta, middle, zero = grid.theta(phi), grid.slope_inputs(back=0.5), np.zeros(states)
    # b rides along as the coefficient of one more state that stays at 1.
    generator = np.zeros((states + 1, states + 1, *theta.shape[1:]))
    generator[:states, :states], generator[:states, states] = (
        system.slope.jacobian(zero, theta, middle)[:, :states],
        system.slope(zero, theta, middle),
    )
    change = exponential_less_one(np.ascontiguousarray(np.moveaxis(generator * grid.step, (0, 1), (-2, -1))))
    change = np.moveaxis(change, (-2, -1), (0, 1))[:states]
    x = np.zeros((states, *theta.shape[1:]))
    x[..., grid.jump_node] = system.jump(zero, theta[..., grid.jump_node], grid.timeline.jump_inputs)
    for index in range(1, grid.nodes.counts.max()):
        node = grid.nodes.edges[:-1][grid.nodes.counts > index] + index
        node = node[grid.row[node] != RESET_ROW]
        step, before = change[..., node], x[..., node - 1]
        x[..., node] += before + (step[:, :states] * before).sum(axis=1) + step[:, states]
    return x


def by_exponential(grid: Grid, phi: Floats) -> Floats:
    """A `Predictor`."""
    return grid.readings(phi, linear_curves(grid, phi)[..., grid.observation_node]).prediction
