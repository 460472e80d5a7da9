"""The Matérn kernel, and the joint covariance of a process and its derivative."""

import numpy as np
from scipy.special import gamma, kv

from magistan.arrays import Floats


def _bessel_terms(distance: Floats, nu: float, count: int) -> list[Floats]:
    """z^order K_order(z) at z = √(2ν) distance, with the kernel's constant, for `count` orders from ν down."""
    scaled, inverse = np.unique(np.sqrt(2 * nu) * distance, return_inverse=True)
    safe, terms = np.where(scaled > 1e-30, scaled, 1.0), []
    for order in nu - np.arange(count):
        term = np.where(scaled > 1e-30, safe**order * kv(order, safe), 2 ** (order - 1) * gamma(order))
        terms.append((2 ** (1 - nu) / gamma(nu) * term)[inverse].reshape(distance.shape))
    return terms


def matern(lag: Floats, nu: float) -> Floats:
    """The correlation at `lag` bandwidths."""
    return _bessel_terms(np.abs(lag), nu, 1)[0]


def joint_covariance(times: Floats, nu: float) -> Floats:
    """The covariance (..., 2n, 2n) of x'₀, x₀, x'₁, x₁, … at `times` (..., n), in bandwidths, at variance 1."""
    points = times.shape[-1]
    lag = times[..., :, None] - times[..., None, :]
    correlation, once, twice = _bessel_terms(np.abs(lag), nu, 3)
    once = 2 * nu * once
    covariance = np.empty((*times.shape[:-1], 2 * points, 2 * points))
    covariance[..., 1::2, 1::2] = correlation
    covariance[..., 0::2, 1::2] = -lag * once
    covariance[..., 1::2, 0::2] = lag * once
    covariance[..., 0::2, 0::2] = once - (2 * nu * lag) ** 2 * twice
    return covariance
