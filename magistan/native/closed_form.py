"""The exact solution of equations linear in the states, with coefficients constant between events."""

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid
from magistan.manifold.system import System
from magistan.native.integrate import march, predictions
from magistan.spec.functions import TIME, Step

# Taylor's series to this order is exact to rounding for a matrix whose norm is under 2 ** -HALVINGS_PAST_ONE.
ORDER, HALVINGS_PAST_ONE = 8, 4
MOST_HALVINGS = 80  # past this the norm has overflowed in all but name


def nonlinear_states(system: System) -> list[str]:
    """The states whose equations are not linear in the states."""
    function, states = system.equations.function, system.states
    found = []
    for row, (name, equation) in enumerate(zip(system.spec.states, function.outputs, strict=True)):
        coefficients = [function.first.get((row, column), sympy.S.Zero) for column in range(len(states))]
        if any(part.has_free(*states) for part in (*coefficients, *equation.atoms(Step))):
            found.append(name)
    return found


def obstacle(system: System) -> str | None:
    """Why no closed form can be derived, or None if one can."""

    def is_switch(part: sympy.Expr) -> bool:
        """A comparison that flips at a known time, where the timeline starts a segment."""
        if not isinstance(part, Step) or system.is_estimated(part) or part.has_free(*system.states):
            return False
        return not part.args[0].atoms(Step) and not part.args[0].diff(TIME).has_free(TIME)

    if nonlinear := nonlinear_states(system):
        return f"the equation of {nonlinear[0]} is not linear in the states"
    for name, equation in zip(system.spec.states, system.equations.function.outputs, strict=True):
        switches = {step: sympy.Dummy() for step in equation.atoms(Step) if is_switch(step)}
        if equation.xreplace(switches).has_free(TIME):
            return f"the equation of {name} depends on t"
    return None


def exponential_less_one(matrices: Floats) -> Floats:
    """exp(A) - I for matrices (..., n, n), by scaling and squaring.

    SciPy's `expm` loops over matrices in Python. Leaving I out keeps slow rates exact beside very fast ones.
    """
    norms = np.nan_to_num(np.abs(matrices).sum(axis=-1).max(axis=-1))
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
    theta = grid.nodes.spread(system.natural(phi))
    middle = grid.slope_inputs(grid.segment, grid.position - grid.step / 2)
    slope = system.slope(np.zeros((states, *theta.shape[1:])), theta, middle, order=1)
    # b rides along as the coefficient of one more state that stays at 1.
    generator = np.zeros((states + 1, states + 1, *theta.shape[1:]))
    generator[:states, :states], generator[:states, states] = slope.jacobian[:, :states], slope.value
    change = exponential_less_one(np.ascontiguousarray(np.moveaxis(generator * grid.step, (0, 1), (-2, -1))))
    change = np.moveaxis(change, (-2, -1), (0, 1))[:states]

    def advance(x: Floats, _: Floats, node: Ints) -> Floats:
        step = change[..., node]
        return x + (step[:, :states] * x).sum(axis=1) + step[:, states]

    return march(grid, phi, advance)


def by_exponential(grid: Grid, phi: Floats) -> Floats:
    """A `Predictor`."""
    return predictions(grid, phi, linear_curves(grid, phi))
