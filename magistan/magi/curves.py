"""Curves on a grid at given parameters: the sweep's, and the solver's to check them by."""

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Readings
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.grid import Grid
from magistan.magi.programs import sweep_programs
from magistan.ode.solve import curves_along
from magistan.tolerances import SOLVER_TOLERANCE


def places(grid: Grid, nodes: Ints | None) -> tuple[Bundle, int, Ints | slice]:
    """The kernel's arguments that choose these nodes or all, how many it then gives, and which of those each is."""
    if nodes is None:
        return Bundle(place=np.arange(grid.size), chosen=grid.size), grid.size, slice(None)
    place, distinct = np.full(grid.size, -1), np.unique(nodes)
    place[distinct] = np.arange(len(distinct))
    return Bundle(place=place, chosen=len(distinct)), len(distinct), place[nodes]


def swept_curves(
    grid: Grid, phi: Floats, nodes: Ints | None = None, rough: bool = False, states: list[int] | None = None
) -> Floats:
    """x (states, ..., nodes) at φ (parameters, ..., subjects). It is NaN from a node on whose row has no solution.

    `rough` curves take one Newton step at each node, which serves on any grid. Without `states`, all are returned.
    """
    system, draws = grid.system, int(np.prod(phi.shape[1:-1]))
    chosen, count, back = places(grid, nodes)
    wanted = np.arange(len(system.states)) if states is None else np.array(states, int)
    x = np.empty((len(wanted), *phi.shape[1:-1], count))
    programs, theta = sweep_programs(system, 0), system.natural(phi)
    arguments = Bundle(grid=grid.arrays, programs=programs, theta=theta, draws=draws, rough=rough, wanted=wanted, x=x)
    (grid.jobs if draws == 1 else Jobs(np.repeat(grid.nodes.counts, draws))).run("sweep_curves", arguments, chosen)
    return x[..., back]


def swept_readings(grid: Grid, phi: Floats, rough: bool = False) -> Readings:
    """Each observation's (..., observations), as `swept_curves` has the curves."""
    observed = grid.system.observed_states
    x = np.zeros((len(grid.system.states), *phi.shape[1:-1], len(grid.observation_node)))
    x[observed] = swept_curves(grid, phi, grid.observation_node, rough, observed)
    return grid.readings(phi, x)


def solved_curves(grid: Grid, phi: Floats, nodes: Ints | None = None, tolerance: float = SOLVER_TOLERANCE) -> Floats:
    """As `swept_curves`, but from the adaptive solver. The events keep the grid's order."""
    chosen, draws = slice(None) if nodes is None else nodes, int(np.prod(phi.shape[1:-1]))
    each = phi.reshape(len(phi), draws, phi.shape[-1])
    x = curves_along(grid.timeline, each, grid.segment[chosen], grid.position[chosen], tolerance)
    return x.swapaxes(1, 2).reshape(len(x), *phi.shape[1:-1], x.shape[1])


def solved_readings(grid: Grid, phi: Floats, tolerance: float = SOLVER_TOLERANCE) -> Readings:
    """Each observation's (..., observations), as `solved_curves` has the curves."""
    return grid.readings(phi, solved_curves(grid, phi, grid.observation_node, tolerance))
