"""The unconstrained coordinates in which samplers move through the population parameters.

They are in ω's order: the fixed effects as they are, the logarithm of each SD where ω has the factor's
diagonal, the inverse tanh of a partial correlation where it has another entry, and the logarithm of each noise term.
A fixed effect with a bound has the logarithm of its distance from it, or between two bounds the logit of its place.
An ordinal observation has its first cut, and the logarithm of each gap to the next.
"""

from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import COMPLEX_STEP, ParameterMap
from magistan.spec.noise import CUT

INSIDE = 0.01  # of `ParameterMap.steps`, or of the range if that is narrower


class Spread(NamedTuple):
    """One random effect's row of the Cholesky factor, as places in ω."""

    parameter: int
    before: list[int]  # the entries left of the diagonal
    diagonal: int | None  # None if the SD is held
    block_size: int


def spreads(layout: ParameterMap) -> list[Spread]:
    found = []
    for block in layout.blocks:
        for parameter in layout.random[block].tolist():
            before = (layout.slices[1].start + np.flatnonzero(layout.entries[0] == parameter)).tolist()
            diagonal = None if parameter in layout.held_sds else before.pop()
            found.append(Spread(parameter, before, diagonal, len(block)))
    return found


class Range(NamedTuple):
    """A bounded entry of ω is `end` + `width` × the exponential of its coordinate, or if `closed` its inverse logit."""

    place: int
    end: float
    width: float  # negative from an upper bound alone
    closed: bool

    def share(self, omega: Floats) -> Floats:
        return (omega[..., self.place] - self.end) / self.width

    def log_slope(self, omega: Floats) -> Floats:
        """Of the entry by its coordinate, up to a constant."""
        share = self.share(omega)
        return np.log(share * (1 - share * self.closed))


def ranges(layout: ParameterMap) -> list[Range]:
    found = []
    for place in np.flatnonzero(np.isfinite(layout.bounds).any(axis=0)).tolist():
        lower, upper = layout.bounds[:, place].tolist()
        if np.isfinite(upper - lower):
            found.append(Range(place, lower, upper - lower, True))
        else:
            found.append(Range(place, lower, 1.0, False) if np.isfinite(lower) else Range(place, upper, -1.0, False))
    return found


def later_cuts(layout: ParameterMap) -> list[int]:
    """The places in ω of the cuts that follow another."""
    return [
        at for at, term in enumerate(layout.noise, layout.slices[2].start) if term.is_cut and term.name != f"{CUT}1"
    ]


def off_bounds(layout: ParameterMap, omega: Floats) -> Floats:
    """ω a little inside its bounds, where it has coordinates."""
    lower, upper = layout.bounds
    margin = INSIDE * np.minimum(layout.steps, upper - lower)
    return np.clip(omega, lower + margin, upper - margin)


def to_free(layout: ParameterMap, omega: Floats) -> Floats:
    """The coordinates of ω (..., size), which may be complex. No SD or noise term may be zero, and no bound reached."""
    free = omega.copy()
    sizes = np.flatnonzero(layout.signed_noise)
    free[..., sizes] = 0.5 * np.log(np.square(layout.values(omega)[..., sizes]))
    for place in later_cuts(layout):
        free[..., place] = np.log(omega[..., place] - omega[..., place - 1])
    for each in ranges(layout):
        free[..., each.place] = np.log(each.share(omega) / (1 - each.share(omega) * each.closed))
    rows = spreads(layout)
    for index, (_, before, diagonal, _) in enumerate(rows):
        for back, place in enumerate(reversed(before), 1):
            above = rows[index - back].diagonal  # whose sign the column takes, unless its correlations are known
            if above is not None and rows[index - back].parameter not in layout.known_rows:
                free[..., place] *= np.where(omega[..., above].real < 0, -1, 1)
        if diagonal is not None:
            left = np.square(omega[..., diagonal])
            for place in reversed(before):
                free[..., place] = np.arcsinh(free[..., place] / np.sqrt(left))
                left = left + np.square(omega[..., place])
            free[..., diagonal] = 0.5 * np.log(left)
    return free


def to_omega(layout: ParameterMap, free: Floats) -> Floats:
    """The inverse of `to_free`, with every SD and noise term positive."""
    omega = free.copy()
    omega[..., layout.signed_noise] = np.exp(free[..., layout.signed_noise])
    for place in later_cuts(layout):
        omega[..., place] = omega[..., place - 1] + np.exp(free[..., place])
    for place, end, width, closed in ranges(layout):
        omega[..., place] = end + width / (np.exp(-free[..., place]) + closed)
    for _, before, diagonal, _ in spreads(layout):
        if diagonal is not None:
            left = np.exp(free[..., diagonal])
            for place in before:
                omega[..., place] = left * np.tanh(free[..., place])
                left = left / np.cosh(free[..., place])
            omega[..., diagonal] = left
    return omega


def free_slopes(layout: ParameterMap, omega: Floats) -> Floats:
    """The derivative (coordinates, ω) of `to_free`."""
    return to_free(layout, omega + COMPLEX_STEP * 1j * np.eye(layout.size)).imag.T / COMPLEX_STEP


def jacobian_powers(layout: ParameterMap) -> tuple[Floats, Floats]:
    """(a, b) such that Σ a × free - b × log cosh(free) is the log Jacobian, up to a constant.

    It leads to the quantities that the priors are densities of: variances and covariances under a user's
    prior, otherwise SDs and correlations. For one of the `ranges`, a multiplies ω itself, and its `log_slope` is added.
    """
    spec = layout.system.spec
    linear, bounded = layout.logarithmic * 1.0, np.zeros(layout.size)
    linear[layout.slices[2]] = [
        2
        if spec.endpoints[term.endpoint].prior and term.is_size
        else term.name != f"{CUT}1" and not term.is_correlation
        for term in layout.noise
    ]
    for row, before, diagonal, size in spreads(layout):
        if diagonal is not None:
            linear[diagonal] = size + 1 if spec.has_variance_prior(layout.system.parameters[row].name) else 1
        bounded[before] = size - np.arange(len(before))
    return linear, bounded
