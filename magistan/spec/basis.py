"""An unknown function as a weighted sum of cosines, whose weights' variances make it a Matérn process.

This is the low-rank process of Solin and Särkkä. `docs/background/method.md` has the mathematics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.spec.formula import Formula, apply, log
from magistan.spec.functions import clipped, symbol

SMOOTHNESS = 1.5  # Matérn's ν. A smoother process gives bands that are too narrow at a bend
MARGIN = 0.125  # of the range, at each end. The cosines level off there, and the function is constant beyond
SIZE, MOST_COSINES = 12, 40
# A median in the range's first third calls for a logarithmic axis, which puts it in the middle if it is not too low.
SKEWED_BELOW, LOWEST_MEDIAN = 1 / 3, 0.08


class cos(sympy.Function):
    """The cosine without SymPy's special cases, the search for which would take longer than a small fit."""

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return sympy.cos(value) if value.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return -sin(self.args[0])


class sin(sympy.Function):
    """The sine, likewise."""

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return sympy.sin(value) if value.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return cos(self.args[0])


@dataclass(frozen=True)
class Basis:
    """The cosines are even in x over the range, or with a `shift`, in log(x - low + shift)."""

    low: float
    high: float
    shift: float | None
    centre: tuple[float, ...]  # each cosine's mean over the data
    amplitude: float = 1.0  # the function's prior SD
    bandwidth: float = 1.0  # as a share of the range
    has_level: bool = False  # whether the first cosine is a constant, which frees the function's mean

    @classmethod
    def over(cls, low: float, high: float, observed: Floats, size: int, even: bool) -> "Basis":
        """Make one for this range, with mean zero over the `observed` values."""
        median = max((float(np.median(observed)) - low) / (high - low), LOWEST_MEDIAN)
        shift = None if even or median > SKEWED_BELOW else (high - low) * median**2 / (1 - 2 * median)
        return cls(low, high, shift, (0.0,) * size).centred(observed)

    def centred(self, observed: Floats) -> "Basis":
        return replace(self, centre=tuple((self.centre + self(observed).mean(axis=0)).tolist()))

    def with_level(self) -> "Basis":
        return replace(self, centre=(0.0, *self.centre), has_level=True)

    def without_level(self) -> "Basis":
        return replace(self, centre=self.centre[self.has_level :], has_level=False)

    def first(self, size: int) -> "Basis":
        return replace(self, centre=self.centre[:size])

    @property
    def size(self) -> int:
        return len(self.centre)

    def at(self, share: Floats | float) -> Floats:
        """Return x at these shares of the way through the range."""
        width, share = self.high - self.low, np.asarray(share)
        return self.low + (self.shift * np.expm1(share * np.log1p(width / self.shift)) if self.shift else share * width)

    def share(self, x: Floats) -> Floats:
        """Return the inverse of `at`, as far as the margins reach."""
        width, beyond = self.high - self.low, np.clip(x, self.at(-MARGIN), self.at(1 + MARGIN)) - self.low
        return np.log1p(beyond / self.shift) / np.log1p(width / self.shift) if self.shift else beyond / width

    @property
    def frequencies(self) -> Floats:
        return np.pi * (np.arange(self.size) + (not self.has_level)) / (1 + 2 * MARGIN)

    def __call__(self, x: Floats) -> Floats:
        """Return the centred cosines (..., size)."""
        return np.cos((self.share(x)[..., None] + MARGIN) * self.frequencies) - self.centre

    @property
    def spreads(self) -> Floats:
        """The prior SD of each cosine's coefficient, from the Matérn spectrum."""
        spectrum = (2 * SMOOTHNESS / self.bandwidth**2 + self.frequencies**2) ** -(SMOOTHNESS + 0.5)
        return self.amplitude * np.sqrt(2 * spectrum / spectrum.sum())

    def written(self, x: sympy.Expr, weights: Sequence[str]) -> sympy.Expr:
        """Return the function as an expression, for standard normal `weights`."""
        first, last = self.at(np.array([-MARGIN, 1 + MARGIN])).tolist()
        inside, origin = Formula(clipped(x, first, last)), self.low - (self.shift or 0)
        axis = log((inside - origin) * (1 / (first - origin))) if self.shift else inside - first
        length = np.log((last - origin) / (first - origin)) if self.shift else last - first
        numbers = np.array([self.spreads, self.frequencies * (1 + 2 * MARGIN) / length, self.centre]).T.tolist()
        terms = (
            (apply(cos, rate * axis) - centre if rate else Formula(1)) * (spread * Formula(symbol(weight)))
            for weight, (spread, rate, centre) in zip(weights, numbers, strict=True)
        )
        return apply(sympy.Add, *terms).expression


@dataclass(frozen=True)
class Smooth:
    """One `smooth(x)` of a model. It has no `basis` until a fit has seen the range of x."""

    name: str  # its key in `[smooth]`, after the entry that it stands in
    text: str  # of x
    argument: sympy.Expr
    basis: Basis | None = None

    @property
    def label(self) -> str:
        return f"smooth({self.text}) in {self.name}"

    @property
    def weights(self) -> list[str]:
        """The names of its parameters. Without a basis it has one, which is held at zero."""
        return weight_names(self.name, self.basis)


def weight_names(name: str, basis: Basis | None) -> list[str]:
    return [f"smooth_{name}_w{number + 1}" for number in range(basis.size if basis else 1)]
