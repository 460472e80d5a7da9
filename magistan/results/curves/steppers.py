"""One step of every lane, each with its own length: explicit, or Rosenbrock's for stiff equations."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from magistan.arrays import Floats
from magistan.manifold.compiled import Compiled
from magistan.native.banded import invert, times

# Stages stay this share of the step inside it, so that a switch at either end is seen from the step's own side.
INSIDE = 1e-9

# RODAS, of order 4 (Hairer and Wanner), in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_BY_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_ADVANCE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLE = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


class Step(NamedTuple):
    """Arrays are (..., states, lanes)."""

    end: Floats
    error: Floats
    powers: Floats  # (4, ...) x at a share s of the step is its start + Σ powers[k] s^(k + 1)
    probe: Floats  # (2, ...) a small change in x, and the change in step × slope that it makes


def _combine(weights: Floats | tuple, stages: Floats) -> Floats:
    weights = np.asarray(weights, float)
    count, shape = weights.shape[-1], stages.shape[1:]
    return (weights @ stages[:count].reshape(count, stages[0].size)).reshape(*weights.shape[:-1], *shape)


def _when(time: Floats, step: Floats, node: float) -> Floats:
    return (time + min(max(node, INSIDE), 1 - INSIDE) * step)[None]


def explicit(slope: Compiled, x: Floats, time: Floats, step: Floats, given: Floats) -> Step:
    """Dormand and Prince's pair of orders 5 and 4."""
    stages = np.empty((7, *x.shape))
    before = point = x
    for index, node in enumerate([*RK45.C, 1.0]):
        if index:
            before, point = point, x + _combine(RK45.A[index, :index] if index < 6 else RK45.B, stages)
        np.multiply(slope(point, _when(time, step, node), given).value, step, out=stages[index])
    probe = np.array([point - before, stages[6] - stages[5]])
    return Step(point, _combine(RK45.E, stages), _combine(RK45.P.T, stages), probe)


def implicit(slope: Compiled, x: Floats, time: Floats, step: Floats, given: Floats) -> Step:
    """Stable at any step."""
    first = slope(x, _when(time, step, 0.0), given, order=1)
    matrix = -_GAMMA * step * first.jacobian[:, :-1]
    matrix[np.diag_indices(len(x))] += 1.0
    inverse, drift = _GAMMA * invert(matrix)[0], step * step * first.jacobian[:, -1]
    stages = np.empty((6, *x.shape))
    point, value = x, first.value
    for index, node in enumerate(_NODES):
        if index:
            point = x + _combine(_ADVANCE[index], stages)
            value = slope(point, _when(time, step, node), given).value
        right = step * value + _combine(_COUPLE[index], stages) + _BY_TIME[index] * drift
        stages[index] = times(inverse, right)
    end = point + stages[5]
    bend, twist = _combine(_DENSE, stages)
    powers = np.array([end - x + bend, twist - bend, -twist, np.zeros_like(x)])
    return Step(end, stages[5], powers, np.zeros((2, *x.shape)))
