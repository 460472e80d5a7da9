"""What a fit knows about the population parameters ω and each subject's φ: a Gaussian, or a sampler's draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from magistan.arrays import Floats, Ints


def matrix_root(covariance: Floats) -> Floats:
    """R with R Rᵀ = covariance, for matrices (..., n, n) that may be singular and in any units, or undefined."""
    if (undefined := ~np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)).any():
        return np.where(undefined, np.nan, matrix_root(np.where(undefined, 0.0, covariance)))
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)[..., None]
    values, vectors = np.linalg.eigh(covariance / scale / np.swapaxes(scale, -1, -2))
    return scale * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)


@dataclass(frozen=True)
class Gaussian:
    """The paper's appendix A.3: ω is normal, and given ω each φ is normal about a mean that is linear in it.

    With `scatter`, φ is not normal but drawn from that, about the same mean.
    """

    omega: Floats  # (ω,)
    covariance: Floats  # (ω, ω)
    phi: Floats  # (parameters, subjects)
    phi_covariance: Floats  # (parameters, parameters, subjects) given ω
    phi_slope: Floats  # (ω, parameters, subjects)
    scatter: Floats | None = None  # (parameters, draws, subjects) of φ less `phi`, given ω

    @property
    def is_normal(self) -> bool:
        return self.scatter is None

    def with_rows(self, before: Ints) -> "Gaussian":
        """Return it with further entries of φ, all zero, before these."""
        return replace(
            self,
            phi=np.insert(self.phi, before, 0.0, 0),
            phi_covariance=np.insert(np.insert(self.phi_covariance, before, 0.0, 0), before, 0.0, 1),
            phi_slope=np.insert(self.phi_slope, before, 0.0, 1),
            scatter=None if self.scatter is None else np.insert(self.scatter, before, 0.0, 0),
        )

    def draw(
        self, count: int, random: np.random.Generator, subjects: Ints, alike: bool = False
    ) -> tuple[Floats, Floats]:
        """Joint draws of ω (count, ω) and φ (parameters, count, subjects). Subjects drawn `alike` share deviates."""
        shift = random.standard_normal((count, len(self.omega))) @ matrix_root(self.covariance).T
        if self.scatter is None:
            roots = matrix_root(self.phi_covariance[..., subjects].transpose(2, 0, 1))
            own = (roots @ random.standard_normal((1 if alike else len(roots), len(self.phi), count))).transpose(
                1, 2, 0
            )
        else:
            own = self.scatter[..., subjects][:, np.resize(random.permutation(self.scatter.shape[1]), count)]
        shared = (self.phi_slope[..., subjects].T @ shift.T).transpose(1, 2, 0)
        return self.omega + shift, self.phi[:, None, subjects] + shared + own


@dataclass(frozen=True, kw_only=True)
class ByClass(Gaussian):
    """A mixture's. Its φ is that of each subject's most probable class, and its draws come from all the classes."""

    each: Gaussian  # of the first subject in each class, then of the second, and so on
    chances: Floats  # (classes, subjects)

    @classmethod
    def of(cls, each: Gaussian, chances: Floats) -> "ByClass":
        best = chances.argmax(axis=0) + len(chances) * np.arange(chances.shape[1])
        own = (None if part is None else part[..., best] for part in (each.phi_slope, each.scatter))
        phi = each.phi[:, best], each.phi_covariance[..., best]
        return cls(each.omega, each.covariance, *phi, *own, each=each, chances=chances)  # type: ignore[arg-type]

    def draw(
        self, count: int, random: np.random.Generator, subjects: Ints, alike: bool = False
    ) -> tuple[Floats, Floats]:
        """As `Gaussian.draw`. Each class has its share of the draws, to within one."""
        classes, lots = len(self.chances), np.tile((np.arange(count) + random.random()) / count, (len(subjects), 1))
        lots = lots[:, random.permutation(count)] if alike else random.permuted(lots, axis=1)
        number = (lots > np.cumsum(self.chances[:-1, subjects, None], axis=0)).sum(axis=0).T
        omega, phi = self.each.draw(count, random, (classes * subjects[:, None] + np.arange(classes)).ravel(), alike)
        return omega, np.take_along_axis(phi, (number + classes * np.arange(len(subjects)))[None], axis=2)


@dataclass(frozen=True)
class Samples:
    """A sampler's draws. The point estimates are medians."""

    omega_draws: Floats  # (chains, draws, ω) with every SD and noise term positive
    phi_draws: Floats  # (chains, draws, parameters, subjects)
    statistics: Mapping[str, Floats]  # the sampler's, each (chains, draws), under ArviZ's names
    chances: Floats | None = None  # (classes, subjects) of a mixture
    class_rows: Ints = field(default_factory=lambda: np.empty(0, int))  # the entries of φ that say which was drawn
    is_normal: ClassVar[bool] = False

    @cached_property
    def omega(self) -> Floats:
        return np.median(np.concatenate(self.omega_draws), axis=0)  # NumPy cannot take two axes of an empty ω

    @cached_property
    def phi(self) -> Floats:
        """Return each subject's medians, in a mixture among the draws of its most frequent class."""
        if not len(self.class_rows):
            return np.median(self.phi_draws, axis=(0, 1))
        best = self.class_rows[self.phi_draws[:, :, self.class_rows].sum(axis=(0, 1)).argmax(axis=0)]
        is_in = self.phi_draws[:, :, best, np.arange(len(best))] > 0
        return np.nanmedian(np.where(is_in[:, :, None], self.phi_draws, np.nan), axis=(0, 1))

    def draw(
        self, count: int, random: np.random.Generator, subjects: Ints, alike: bool = False
    ) -> tuple[Floats, Floats]:
        """As `Gaussian.draw`. No draw is used twice before each has been used once."""
        chains, draws = self.omega_draws.shape[:2]
        chain, draw = np.divmod(np.resize(random.permutation(chains * draws), count), draws)
        return self.omega_draws[chain, draw], self.phi_draws[..., subjects][chain, draw].transpose(1, 0, 2)


def resampled(weights: Floats, count: int) -> Ints:
    """At evenly spaced quantiles of weights that add up to 1, which adds less noise than independent choices."""
    return np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), len(weights) - 1)


Uncertainty = Gaussian | Samples
