"""The unconstrained coordinates in which samplers move through the population parameters.

They are in ω's order: the fixed effects as they are, the logarithm of each SD where ω has the factor's
diagonal, the inverse tanh of a partial correlation where it has another entry, and the logarithm of each noise term.
"""

from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import COMPLEX_STEP, Layout


class Spread(NamedTuple):
    """One random effect's row of the Cholesky factor, as places in ω."""

    parameter: int
    before: list[int]  # the entries left of the diagonal
    diagonal: int
    block_size: int


def spreads(layout: Layout) -> list[Spread]:
    found = []
    for block in layout.blocks:
        for parameter in layout.random[block].tolist():
            *before, diagonal = (layout.slices[1].start + np.flatnonzero(layout.entries[0] == parameter)).tolist()
            found.append(Spread(parameter, before, diagonal, len(block)))
    return found


def to_free(layout: Layout, omega: Floats) -> Floats:
    """The coordinates of ω (..., size), which may be complex. No SD or noise term may be zero."""
    free, noise = omega.copy(), layout.slices[2]
    free[..., noise] = 0.5 * np.log(np.square(layout.values(omega)[..., noise]))
    rows = spreads(layout)
    for index, (_, before, diagonal, _) in enumerate(rows):
        left = np.square(omega[..., diagonal])
        for back, place in enumerate(reversed(before), 1):
            sign = np.where(omega[..., rows[index - back].diagonal].real < 0, -1, 1)  # of that column
            free[..., place] = np.arcsinh(sign * omega[..., place] / np.sqrt(left))
            left = left + np.square(omega[..., place])
        free[..., diagonal] = 0.5 * np.log(left)
    return free


def to_omega(layout: Layout, free: Floats) -> Floats:
    """The inverse of `to_free`, with every SD and noise term positive."""
    omega, noise = free.copy(), layout.slices[2]
    omega[..., noise] = np.where(layout.logarithmic[noise], free[..., noise], np.exp(free[..., noise]))
    for _, before, diagonal, _ in spreads(layout):
        left = np.exp(free[..., diagonal])
        for place in before:
            omega[..., place] = left * np.tanh(free[..., place])
            left = left / np.cosh(free[..., place])
        omega[..., diagonal] = left
    return omega


def free_slopes(layout: Layout, omega: Floats) -> Floats:
    """The derivative (coordinates, ω) of `to_free`."""
    return to_free(layout, omega + COMPLEX_STEP * 1j * np.eye(layout.size)).imag.T / COMPLEX_STEP


def jacobian_powers(layout: Layout) -> tuple[Floats, Floats]:
    """(a, b) such that Σ a × free - b × log cosh(free) is the log Jacobian, up to a constant.

    It leads to the quantities that the priors are densities of: variances and covariances under a user's
    prior, otherwise SDs and correlations.
    """
    spec = layout.system.spec
    linear, bounded = layout.logarithmic * 1.0, np.zeros(layout.size)
    linear[layout.slices[2]] = [2 if spec.endpoints[term.endpoint].prior else 1 for term in layout.noise]
    for _, before, diagonal, size in spreads(layout):
        linear[diagonal] = size + 1 if spec.random.prior else 1
        bounded[before] = size - np.arange(len(before))
    return linear, bounded
