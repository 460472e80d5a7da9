"""The rows, node by node in plain NumPy, to set the kernel and Stan against."""

import numpy as np

from magistan.magi.rows import F, X, windows


def slopes(grid, x, phi):
    return grid.system.slope(x, grid.theta(phi), grid.slope_inputs())


def jumps(grid, phi):
    """What doses and initial values add (states, nodes)."""
    added = np.zeros((len(grid.system.states), grid.size))
    at = grid.jump_node
    added[:, at] = grid.system.jump(added[:, at], grid.theta(phi)[:, at], grid.timeline.jump_inputs)
    return added


def row_values(rows, x, f, added):
    """The standardised rows (kinds, states, nodes)."""
    values = sum((rows.weights[on] * windows(each, rows.width, back=True)).sum(axis=2) for on, each in ((X, x), (F, f)))
    values[0] -= rows.weights[X, 0, :, 0] * added
    return values


def solved_rows(grid, phi, residual):
    """The curves whose value rows come to `residual` (states, nodes), by Newton's method at one node after another."""
    function, theta, inputs, weights = grid.system.slope, grid.theta(phi), grid.slope_inputs(), grid.multistep
    pushed, (states, width) = residual + jumps(grid, phi), (len(residual), weights.shape[1])
    x, f = np.zeros((2, states, width + grid.size))
    for step in range(grid.nodes.counts.max()):
        node = (grid.nodes.edges[:-1] + step)[step < grid.nodes.counts]
        past, h = width + node - np.arange(1, width)[:, None], -weights[F, 0, node]
        known = pushed[:, node] - (weights[X][1:, node] * x[:, past] + weights[F][1:, node] * f[:, past]).sum(axis=1)
        here, rest = x[:, past[0]], (theta[:, node], inputs[:, node])
        for _ in range(8):
            matrix = np.eye(states) - (h * function.jacobian(here, *rest)[:, :states]).transpose(2, 0, 1)
            here = here + np.linalg.solve(matrix, (known + h * function(here, *rest) - here).T[..., None])[..., 0].T
        x[:, width + node], f[:, width + node] = here, function(here, *rest)
    return x[:, width:]
