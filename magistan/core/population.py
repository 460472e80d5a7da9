"""The population parameters ω: their layout in one vector, what they mean, and their prior."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, multigammaln

from magistan.arrays import Flags, Floats, Ints
from magistan.core.clusters import cluster_rows
from magistan.core.likelihood import NoiseTerm, noise_terms
from magistan.core.occasions import in_phi, in_z, occasion_rows, replaced, with_occasions
from magistan.core.system import System, to_estimation
from magistan.spec.model import JointPrior
from magistan.spec.priors import log_density

# A flat prior on a free initial value is a normal this many times wider than the state, less its constant.
FLAT_WIDTH = 1e3
FINEST_NOISE = 1e-4  # as a share of the observations
AT_BOUND = 1e-9  # in `ParameterMap.steps`
COMPLEX_STEP = 1e-100  # an imaginary step this small gives a derivative to machine precision


@dataclass(frozen=True)
class Population:
    """A subject has φ = mean + factor @ z. The first `heavy` entries of z are jointly Student-t, the rest normal."""

    mean: Floats  # (parameters, 1), or (parameters, subjects)
    factor: Floats  # (parameters, effects)
    noise: Floats
    sizes: Floats  # (parameters,) a large step in each entry of φ
    df: float = np.inf
    heavy: int = 0
    shared: tuple[int, ...] = ()  # the entries of z that are the same for all of a cluster's subjects
    known: Floats | None = None  # (shared, subjects) their values, once `given` has moved them from z to the mean

    def given(self, shared: Floats) -> "Population":
        """Return the population of subjects whose clusters have these standardised effects (shared, subjects)."""
        mean, factor = self.mean + self.factor[:, self.shared] @ shared, np.delete(self.factor, self.shared, axis=1)
        return replace(self, mean=mean, factor=factor, shared=(), known=shared)

    def of(self, subjects: Ints) -> "Population":
        return self if self.known is None else replace(self, mean=self.mean[:, subjects], known=self.known[:, subjects])

    def phi(self, z: Floats) -> Floats:
        return self.mean + self.factor @ z

    def effects_near(self, phi: Floats) -> Floats:
        """Return the z that comes nearest to φ (parameters, subjects)."""
        sizes = self.sizes[:, None]
        return np.linalg.pinv(self.factor / sizes) @ np.nan_to_num((phi - self.mean) / sizes)

    def cost(self, z: Floats) -> Floats:
        """The negative log density of z (effects, ...), less `constant`."""
        cost = 0.5 * np.square(z[self.heavy :]).sum(axis=0)
        if self.heavy:
            cost += 0.5 * (self.df + self.heavy) * np.log1p(np.square(z[: self.heavy]).sum(axis=0) / self.df)
        return cost

    def pull(self, z: Floats) -> Floats:
        """The gradient of `cost`."""
        pull, heavy = z.copy(), z[: self.heavy]
        if self.heavy:
            pull[: self.heavy] *= (self.df + self.heavy) / (self.df + np.square(heavy).sum(axis=0))
        return pull

    @property
    def constant(self) -> float:
        """The rest of that, but for the (2π)^(effects / 2) that Laplace's approximation cancels."""
        df, heavy = self.df, self.heavy
        return gammaln(df / 2) - gammaln((df + heavy) / 2) + 0.5 * heavy * np.log(df / 2) if heavy else 0.0


@dataclass(frozen=True)
class ParameterMap:
    """ω holds the fixed effects, then the Cholesky factor of Σ, then the noise.

    The factor's entries are not transformed and may take either sign, so a variance of zero and a singular Σ are
    ordinary points. So are the two terms of combined noise. Other noise, and `positive` effects, are logarithms,
    but an ordinal observation's cuts stand as they are.

    The row of an effect whose SD is held has that length, and so has no diagonal in ω. Its other entries there are
    the inverse tanh of partial correlations. A row whose correlations are known has only its length in ω.
    """

    system: System
    sizes: Floats  # (parameters,) 1 on log and logit scales, otherwise the value's rough magnitude
    levels: Floats  # (endpoints,) the rough magnitude of the observations
    # (2, size) in place of the user's `bounds`, where samples confine a lag further
    limits: Floats | None = field(default=None, kw_only=True)

    @cached_property
    def fixed(self) -> Ints:
        """The parameters whose fixed effect is estimated."""
        return np.flatnonzero([parameter.value is None for parameter in self.system.parameters])

    @cached_property
    def random(self) -> Ints:
        """The parameters with a random effect, in the order of z."""
        names = [parameter.name for parameter in self.system.parameters]
        return np.array([names.index(name) for block in self.system.spec.random.blocks for name in block], int)

    @cached_property
    def effects(self) -> Ints:
        """The entry of φ behind each entry of z, up to the free initial values.

        `random` ends in the first occasion's effects. Those of later occasions follow it, and have the same SDs.
        """
        return np.append(self.random, occasion_rows(self.system)[1:])

    @cached_property
    def between_subjects(self) -> int:
        """How many entries of z, from the first, are the random effects of the subject and then of its cluster."""
        return in_z(self.system).start

    @cached_property
    def shared(self) -> tuple[int, ...]:
        """The entries of z that are the cluster's."""
        return tuple(np.flatnonzero(np.isin(self.random, cluster_rows(self.system))).tolist())

    @property
    def of_subject(self) -> Ints:
        """The parameters with a random effect of the subject's own."""
        return self.random[: self.between_subjects - len(self.shared)]

    @cached_property
    def by_occasion(self) -> tuple[Ints, Ints]:
        """The row and the column (occasions, parameters that vary by occasion) of their SDs in the factor."""
        rows = occasion_rows(self.system)
        return rows, self.between_subjects + np.arange(rows.size).reshape(rows.shape)

    def with_occasions(self, count: int) -> "ParameterMap":
        """The same ω, for subjects with this many occasions."""
        sizes = replaced(self.sizes, in_phi(self.system), np.tile(self.sizes[self.by_occasion[0][0]], count))
        return replace(self, system=with_occasions(self.system, count), sizes=sizes)

    @cached_property
    def blocks(self) -> list[Ints]:
        """The entries of z in each block of correlated effects."""
        lengths = [len(block) for block in self.system.spec.random.blocks]
        return np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1]) if lengths else []

    @cached_property
    def held_sds(self) -> dict[int, float]:
        """By their places in φ."""
        return {row: sd for row in self.random.tolist() if (sd := self.system.parameters[row].sd) is not None}

    @cached_property
    def known_rows(self) -> dict[int, tuple[float, ...]]:
        """The factor's rows at a length of 1, where their correlations are known, by their places in φ."""
        known, parameters = self.system.spec.random.known, self.system.parameters
        return {row: known[parameters[row].name] for row in self.random.tolist() if parameters[row].name in known}

    @cached_property
    def spreads(self) -> Ints:
        """The entries of z whose SD is estimated."""
        return np.flatnonzero([row not in self.held_sds for row in self.random])

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """The row (in φ) and the column (in z) of each entry of the factor of Σ that need not be zero."""
        pairs = [
            (self.random[row], column) for block in self.blocks for row in block for column in block if column <= row
        ]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return rows, columns

    @cached_property
    def _estimated(self) -> Flags:
        """The `cells` that have an entry in ω."""
        rows, columns = self.cells
        return np.where(
            rows == self.random[columns], np.isin(columns, self.spreads), ~np.isin(rows, [*self.known_rows])
        )

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The row and the column of those."""
        return self.cells[0][self._estimated], self.cells[1][self._estimated]

    def cell_values(self, omega: Floats) -> Floats:
        """The `cells` (..., cells) at ω (..., size), which may be complex."""
        values = np.zeros((*omega.shape[:-1], len(self._estimated)), omega.dtype)
        values[..., self._estimated] = omega[..., self.slices[1]]
        for row, sd in self.held_sds.items():
            *before, diagonal = np.flatnonzero(self.cells[0] == row)
            values[..., diagonal] = sd
            for cell in before:
                partial, left = values[..., cell].copy(), values[..., diagonal].copy()
                values[..., cell], values[..., diagonal] = left * np.tanh(partial), left / np.cosh(partial)
        for row, unit in self.known_rows.items():
            length = values[..., (cells := np.flatnonzero(self.cells[0] == row))[-1:]]
            values[..., cells] = np.where(length.real < 0, -length, length) * unit
        return values

    def cell_slopes(self, omega: Floats) -> Floats:
        """The derivative (entries, cells) of `cell_values`."""
        if not (self.held_sds or self.known_rows):
            return np.eye(len(self._estimated))
        return self.cell_values(omega + COMPLEX_STEP * 1j * np.eye(self.size)[self.slices[1]]).imag / COMPLEX_STEP

    @cached_property
    def bounds(self) -> Floats:
        """The least and the greatest (2, size) that each entry of ω may be."""
        if self.limits is not None:
            return self.limits
        bounds = np.tile([[-np.inf], [np.inf]], self.size)
        for place, index in enumerate(self.fixed):
            own = self.system.parameters[index]
            for side, bound in enumerate((own.lower, own.upper)):
                if bound is not None:
                    bounds[side, place] = to_estimation("log" if own.positive else own.scale, bound)
        return bounds

    def within(self, omega: Floats) -> Floats:
        """The nearest ω (..., size) inside the bounds."""
        return np.clip(omega, *self.bounds)

    def at_bounds(self, omega: Floats) -> Flags:
        """Whether each entry is at its lower and at its upper bound (2, size), but for rounding."""
        return np.abs(omega - self.bounds) < AT_BOUND * self.steps

    @cached_property
    def noise(self) -> tuple[NoiseTerm, ...]:
        return noise_terms(self.system.spec)

    @cached_property
    def slices(self) -> tuple[slice, slice, slice]:
        first, second = len(self.fixed), len(self.fixed) + len(self.entries[0])
        return slice(0, first), slice(first, second), slice(second, second + len(self.noise))

    @property
    def size(self) -> int:
        return self.slices[2].stop

    @cached_property
    def logarithmic(self) -> Flags:
        """The entries of ω that are the logarithm of their value."""
        parameters = [self.system.parameters[index] for index in self.fixed]
        paired = self.paired_noise[self.slices[2]]
        return np.array(
            [parameter.positive and parameter.scale == "identity" for parameter in parameters]
            + [False] * len(self.entries[0])
            + [
                term.is_summed or not (term.is_cut or term.is_correlation or pair)
                for term, pair in zip(self.noise, paired, strict=True)
            ],
            bool,
        )

    @cached_property
    def noise_sizes(self) -> Floats:
        """The value of each noise term that would be as large as the observations."""
        absolute = [term.name == "additive" for term in self.noise]
        return np.where(absolute, self.levels[[term.endpoint for term in self.noise]], 1.0)

    @cached_property
    def cuts(self) -> Flags:
        """The entries of ω that are an ordinal observation's cuts."""
        return np.array([False] * self.slices[2].start + [term.is_cut for term in self.noise], bool)

    @cached_property
    def sized(self) -> Flags:
        """The entries of ω that are sizes of noise, and neither cuts nor terms that link residuals."""
        return np.array([False] * self.slices[2].start + [term.is_size for term in self.noise], bool)

    @cached_property
    def paired_noise(self) -> Flags:
        """The entries of ω that are one of an observation's two noise terms, either of which may vanish."""
        endpoints = [term.endpoint for term in self.noise if term.is_size]
        paired = [endpoints.count(term.endpoint) > 1 and term.is_size for term in self.noise]
        return np.array([False] * self.slices[2].start + paired, bool)

    @cached_property
    def signed_noise(self) -> Flags:
        """The entries of ω that are noise terms whose sign means nothing."""
        return self.paired_noise & ~self.logarithmic

    @cached_property
    def steps(self) -> Floats:
        """A large step in each entry of ω, which makes tolerances independent of the user's units."""
        rows = self.entries[0]
        entries = np.where([row in self.held_sds for row in rows], 1.0, self.sizes[rows])
        sizes = np.concatenate([self.sizes[self.fixed], entries, self.noise_sizes])
        return np.where(self.logarithmic, 1.0, sizes)

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """What each entry of ω and of φ is. Saved fits hold these, so that no other order of them can be misread."""
        system, names = self.system, [parameter.name for parameter in self.system.parameters]
        phi = [f"{each.scale}({each.name})" for each in system.parameters]
        phi += [f"initial({system.spec.states[start.state]})" for start in system.free_starts]
        omega = [
            *(phi[index] for index in self.fixed),
            *(f"factor({names[row]},{names[self.random[column]]})" for row, column in zip(*self.entries, strict=True)),
            *(f"{term.name}({system.spec.endpoints[term.endpoint].name})" for term in self.noise),
        ]
        logged = [f"log({name})" if log else name for name, log in zip(omega, self.logarithmic, strict=True)]
        return {"omega": logged, "phi": phi}

    @cached_property
    def template(self) -> tuple[Floats, Floats, float]:
        """The mean and factor without their estimated entries, and each subject's constant for flat priors."""
        system = self.system
        held = [0.0 if each.value is None else to_estimation(each.scale, each.value) for each in system.parameters]
        mean = np.concatenate([held, np.zeros(len(system.free_starts))])
        factor = np.zeros((len(mean), len(self.effects) + len(system.free_starts)))
        constant = 0.0
        for index, start in enumerate(system.free_starts):
            row, column = len(held) + index, len(self.effects) + index
            if start.free.prior:
                mean[row], factor[row, column] = start.free.prior.arguments
            else:
                factor[row, column] = FLAT_WIDTH * self.sizes[row]
                constant -= np.log(np.sqrt(2 * np.pi) * factor[row, column])
        return mean, factor, constant

    def values(self, omega: Floats) -> Floats:
        """ω (..., size) with its logarithms undone."""
        return np.where(self.logarithmic, np.exp(np.where(self.logarithmic, omega, 0)), omega)

    def slopes(self, omega: Floats) -> Floats:
        """The derivative of `values`."""
        return np.where(self.logarithmic, self.values(omega), 1.0)

    def population(self, omega: Floats) -> Population:
        fixed, _, noise = (self.values(omega)[part] for part in self.slices)
        mean, factor = self.template[0].copy(), self.template[1].copy()
        mean[self.fixed], factor[self.cells] = fixed, self.cell_values(omega)
        if self.system.occasions > 1:
            factor[self.by_occasion] = factor[self.by_occasion][0]
        df = self.system.spec.random.df
        return Population(
            mean[:, None], factor, noise, self.sizes, df or np.inf, self.between_subjects if df else 0, self.shared
        )

    def resolvable(self, omega: Floats) -> Population:
        """The population with no noise under `FINEST_NOISE`, since no grid can serve data that have none."""
        population = self.population(omega)
        floor = FINEST_NOISE * self.noise_sizes
        sizes = np.maximum(np.abs(population.noise), floor)
        return replace(population, noise=np.where(self.sized[self.slices[2]], sizes, population.noise))

    def vanished(self, omega: Floats) -> Flags:
        """The entries of ω that are noise terms under that floor, where they measure only the grid's own error."""
        flags, noise = np.zeros(self.size, bool), self.slices[2]
        flags[noise] = np.abs(self.values(omega)[noise]) < FINEST_NOISE * self.noise_sizes
        return flags & self.sized

    def gradient(self, omega: Floats, by_mean: Floats, by_factor: Floats) -> Floats:
        """By ω (size, ...), from derivatives by a `Population`'s mean and factor, which may have fewer occasions.

        The noise terms are further rows of both.
        """
        by_cells, noise = by_factor[self.cells], len(by_mean) - len(self.noise)
        if each := self.by_occasion[0].shape[1]:  # all occasions have the first one's SDs
            occasions = self.system.occasions - (len(self.sizes) - noise) // each
            by_cells[-each:] = by_factor[self.by_occasion[0][:occasions], self.by_occasion[1][:occasions]].sum(axis=0)
        parts = [by_mean[self.fixed], self.cell_slopes(omega) @ by_cells, by_mean[noise:]]
        return (np.concatenate(parts).T * self.slopes(omega)).T

    def omega(self, mean: Floats, factor: Floats, noise: Floats) -> Floats:
        """From a `Population`'s arrays. A row whose SD is held gives only its correlations."""
        entries = factor[self.entries]
        for place, (row, column) in enumerate(zip(*self.entries, strict=True)):
            if row in self.held_sds:
                rest = np.linalg.norm(factor[row, column + 1 :])
                entries[place] = np.arcsinh(entries[place] / (rest + 1e-9 * self.held_sds[row]))
            elif row in self.known_rows:
                entries[place] = np.linalg.norm(factor[row])
        values = np.concatenate([mean[self.fixed], entries, noise])
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, np.abs(values), 1)), values)

    def random_factor(self, omega: Floats) -> Floats:
        """The Cholesky factor (..., effects, effects) of Σ, for ω (..., size)."""
        rows, columns = self.cells
        place = np.zeros(len(self.sizes), int)
        place[self.random] = np.arange(len(self.random))
        factor = np.zeros((*omega.shape[:-1], len(self.random), len(self.random)), omega.dtype)
        factor[..., place[rows], columns] = self.cell_values(omega)
        return factor

    def occasion_sds(self, omega: Floats) -> Floats:
        """(parameters that vary by occasion, ...) for ω (..., size)."""
        return np.moveaxis(np.abs(self.random_factor(omega).sum(axis=-1)[..., self.between_subjects :]), -1, 0)

    @cached_property
    def has_prior(self) -> bool:
        spec = self.system.spec
        return bool(spec.priors) or any(part.prior for part in (*spec.parameters, *spec.endpoints, spec.random))  # type: ignore[attr-defined]

    def log_prior(self, omega: Floats) -> Floats:
        """The user's densities as written, with no Jacobian, at ω (..., size), which may be complex."""
        spec, values = self.system.spec, self.values(omega)
        total = np.zeros(omega.shape[:-1], omega.dtype)
        for place, index in enumerate(self.fixed):
            if prior := self.system.parameters[index].prior:
                total = total + log_density(prior, values[..., place])
        for place, term in enumerate(self.noise, self.slices[2].start):
            if term.is_size and (prior := spec.endpoints[term.endpoint].prior):
                total = total + log_density(prior, values[..., place] ** 2)
        if spec.random.prior:
            factor, (df, scale) = self.random_factor(omega), spec.random.prior.arguments
            for block in self.blocks:
                total = total + _inverse_wishart(factor[..., block[:, None], block], df, scale)
        for joint in spec.priors:
            rows, precision = self.rows_of(joint), np.linalg.inv(joint.matrix)
            if joint.df is None:
                shift = values[..., np.searchsorted(self.fixed, rows)] - self.prior_mean(joint)
                total = total - 0.5 * ((shift @ precision) * shift).sum(axis=-1)
            else:  # in the form whose mode is the matrix itself
                block = np.flatnonzero(np.isin(self.random, rows))
                whitened = np.linalg.solve(
                    np.linalg.cholesky(joint.matrix), self.random_factor(omega)[..., block[:, None], block]
                )
                total = total + _inverse_wishart(whitened, joint.df - len(rows) - 1, joint.df, normalised=False)
        return total

    def rows_of(self, prior: JointPrior) -> list[int]:
        """Return the entries of φ that a joint prior is about."""
        return list(map([each.name for each in self.system.parameters].index, prior.names))

    def prior_mean(self, prior: JointPrior) -> list[float]:
        return [
            to_estimation(self.system.scales[row], x) for row, x in zip(self.rows_of(prior), prior.mean, strict=True)
        ]

    def prior_gradient(self, omega: Floats) -> Floats:
        """The gradient of `log_prior`, shaped as ω (..., size)."""
        return self.log_prior(omega[..., None, :] + COMPLEX_STEP * 1j * np.eye(self.size)).imag / COMPLEX_STEP


def _inverse_wishart(factor: Floats, df: float, scale: float, normalised: bool = True) -> Floats:
    size = factor.shape[-1]
    diagonal = np.diagonal(factor, axis1=-2, axis2=-1)
    if not diagonal.all():
        return np.full(factor.shape[:-2], -np.inf)
    constant = 0.5 * df * size * np.log(scale / 2) - multigammaln(df / 2, size) if normalised else 0.5 * scale * size
    trace = np.square(np.linalg.inv(factor)).sum(axis=(-2, -1))
    return constant - 0.5 * (df + size + 1) * np.log(diagonal**2).sum(axis=-1) - 0.5 * scale * trace
