"""Priors: reading them, and the log densities of the scalar ones."""

import math
import re
from collections.abc import Callable, Collection

import numpy as np

from magistan.arrays import Floats
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import Prior

# In Stan's order. Every argument but a location is positive.
ARGUMENTS = {
    "normal": ("location", "scale"),
    "student_t": ("df", "location", "scale"),
    "cauchy": ("location", "scale"),
    "inverse_gamma": ("shape", "scale"),
    "inverse_wishart": ("df", "scale"),
}
PARAMETER_FAMILIES = ("normal", "student_t", "cauchy")
INITIAL_FAMILIES = ("normal",)
NOISE_FAMILIES = ("inverse_gamma",)
RANDOM_FAMILIES = ("inverse_wishart",)

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)


def read_prior(entry: Entry, families: Collection[str]) -> Prior | None:
    """Return the prior in `entry`, which must be one of `families`."""
    wanted = " or ".join(map(_signature, families))
    text = entry.text(wanted)
    if text is None:
        return None
    call = _CALL.fullmatch(text)
    if call is None:
        raise entry.expected(wanted)
    family = call[1]
    if family not in families:
        raise entry.error(f"'{shorten(family)}' is not a prior for this. {suggest(family, families)}")
    try:
        arguments = tuple(float(part.replace("−", "-")) for part in call[2].split(","))
    except ValueError:
        arguments = ()
    if len(arguments) != len(ARGUMENTS[family]) or not all(map(math.isfinite, arguments)):
        raise entry.expected(f"{_signature(family)}, with a finite number for each argument")
    for name, argument in zip(ARGUMENTS[family], arguments, strict=True):
        if name != "location" and argument <= 0:
            raise entry.expected(f"{_signature(family)} with a {name} above 0")
    return Prior(family, arguments)


def _signature(family: str) -> str:
    return f"{family}({', '.join(ARGUMENTS[family])})"


def log_density(prior: Prior, value: Floats) -> Floats:
    """Return the log density of a scalar prior, with all its constants.

    It is analytic in `value`: at x + ih for a tiny h, the imaginary part is h times the derivative at x.
    """
    return _LOG_DENSITIES[prior.family](value, *prior.arguments)


def _normal(value: Floats, location: float, scale: float) -> Floats:
    score = (value - location) / scale
    return -score * score / 2 - math.log(scale) - math.log(2 * math.pi) / 2


def _student_t(value: Floats, df: float, location: float, scale: float) -> Floats:
    score = (value - location) / scale
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2 - math.log(scale)
    return constant - (df + 1) / 2 * np.log(1 + score * score / df)


def _cauchy(value: Floats, location: float, scale: float) -> Floats:
    return _student_t(value, 1.0, location, scale)


def _inverse_gamma(value: Floats, shape: float, scale: float) -> Floats:
    inside = np.real(value) > 0
    value = np.where(inside, value, 1.0)
    density = shape * math.log(scale) - math.lgamma(shape) - (shape + 1) * np.log(value) - scale / value
    return np.where(inside, density, -np.inf)[()]


_LOG_DENSITIES: dict[str, Callable[..., Floats]] = {
    "normal": _normal,
    "student_t": _student_t,
    "cauchy": _cauchy,
    "inverse_gamma": _inverse_gamma,
}
