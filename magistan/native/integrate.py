"""Marching along a grid, all subjects in step: roughly for starting values, or precisely to check a fit."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid
from magistan.native.banded import invert, times

RELATIVE_TOLERANCE = 1e-7
# The absolute tolerance, as a share of each state's rough size.
ABSOLUTE_TOLERANCE = 1e-11

Stepper = Callable[[Floats, Floats, Ints], Floats]


def march(grid: Grid, phi: Floats, advance: Stepper) -> Floats:
    """x (states, ..., nodes) for φ (parameters, ..., subjects). `advance(x, θ, nodes)` takes steps that end there."""
    system, nodes, jumps = grid.system, grid.nodes, grid.jumps
    theta = system.natural(phi)
    x = np.zeros((len(system.states), *phi.shape[1:-1], len(nodes.node)))
    x[..., jumps.node] = system.jump(x, jumps.spread(theta), jumps.inputs).value
    carries = np.ones(len(nodes.node), bool)
    carries[jumps.node[grid.timeline.reset]] = False
    for index in range(1, nodes.counts.max()):
        subjects = np.flatnonzero(nodes.counts > index)
        node = nodes.edges[subjects] + index
        starts = grid.starts[node]
        if starts.any():
            joined = node[starts & carries[node]]
            x[..., joined] += x[..., joined - 1]
            node, subjects = node[~starts], subjects[~starts]
        if len(node):
            x[..., node] = advance(x[..., node - 1], theta[..., subjects], node)
    return x


def rough_curves(grid: Grid, phi: Floats) -> Floats:
    """By the linearly implicit midpoint rule, which is stable at any step. One lane's overflow spoils no other."""
    system = grid.system
    middle = grid.slope_inputs(grid.segment, grid.position - grid.step / 2)
    states = np.arange(len(system.states))

    def advance(x: Floats, theta: Floats, node: Ints) -> Floats:
        slope = system.slope(x, theta, middle[:, node], order=1)
        matrix = -0.5 * grid.step[node] * slope.jacobian[:, : len(states)]
        matrix[states, states] += 1.0
        return x + grid.step[node] * times(invert(matrix)[0], slope.value)

    return march(grid, phi, advance)


def solve_curves(grid: Grid, phi: Floats, sizes: Floats) -> Floats:
    """By LSODA, stiff or not, for φ (parameters, subjects) and states of rough `sizes`. NaN where it fails."""
    system = grid.system
    states = len(system.states)
    before = grid.slope_inputs(grid.segment, grid.position - grid.step)
    travel = grid.nodes.inputs[0] - before[0]

    def advance(x: Floats, theta: Floats, node: Ints) -> Floats:
        inputs, step = before[:, node], grid.step[node]
        origin, distance = inputs[0].copy(), travel[node]

        def slope(flat: Floats, along: float) -> Floats:
            inputs[0] = origin + along * distance
            return (step * system.slope(flat.reshape(-1, states).T, theta, inputs).value).T.ravel()

        if np.isfinite(x).all():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ODEintWarning)
                path, report = odeint(
                    slope, x.T.ravel(), [0.0, 1.0], ml=states - 1, mu=states - 1, tcrit=[1.0], mxstep=20_000,
                    rtol=RELATIVE_TOLERANCE, atol=np.tile(ABSOLUTE_TOLERANCE * sizes, len(node)), full_output=True,
                )  # fmt: skip
            if report["message"] == "Integration successful." and np.isfinite(path).all():
                return path[-1].reshape(-1, states).T
        if len(node) == 1 or not np.isfinite(x).all(axis=0).any():
            return np.full_like(x, np.nan)
        halves = np.array_split(np.arange(len(node)), 2)
        return np.hstack([advance(x[:, half], theta[:, half], node[half]) for half in halves])

    return march(grid, phi, advance)


def predictions(grid: Grid, phi: Floats, x: Floats) -> Floats:
    """Each observation's prediction (..., observations) from curves x (states, ..., nodes)."""
    system, sites = grid.system, grid.observations
    every = system.prediction(x[..., sites.node], sites.spread(system.natural(phi)), sites.inputs).value
    endpoint = grid.study.observations.endpoint
    return np.moveaxis(every, 0, -1)[..., np.arange(len(endpoint)), endpoint]
