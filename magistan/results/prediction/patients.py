"""Patients whom no fit has seen. One with samples is known by their posterior, and one without by the population."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import chdtri, ndtri

from magistan.arrays import Floats, Ints
from magistan.core.classes import class_rows
from magistan.core.dose_limits import check_dosing
from magistan.core.likelihood import has_no_density
from magistan.data.build import build_study
from magistan.data.columns.roles import Columns
from magistan.data.ignore import IGNORED
from magistan.data.study import Observations, Study
from magistan.data.table import Table
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.magi.lattice import uniform_points
from magistan.ode.solve import readings_at
from magistan.results.estimates.uncertainty import Samples, resampled
from magistan.results.prediction.covariate_ranges import unusual_covariates
from magistan.results.prediction.generate import phi_at
from magistan.results.prediction.levels import class_shares, put_in_classes
from magistan.results.prediction.partial_tables import has_column, read_partial, usual_column, with_column
from magistan.results.prediction.posterior import EFFECTIVE, POINTS, MixedPosterior, Posterior
from magistan.results.prediction.subjects import with_new_occasions
from magistan.results.prediction.values import PopulationValues
from magistan.results.result import Result
from magistan.spec.model import ModelSpec

KEPT = 4000  # draws of each of `Fit.new_subject`'s
TRIALS = 64  # draws from the population, at all of which a prediction must be zero for its sample to be left out


@dataclass(frozen=True)
class Patients:
    """It serves as a `Result`'s uncertainty, whose estimates are then the most probable parameters."""

    values: PopulationValues  # whose layout has as many occasions as any patient
    study: Study
    columns: Columns
    posteriors: Mapping[int, Posterior | MixedPosterior]  # of those with samples
    is_normal = True

    @classmethod
    def of(cls, values: PopulationValues, source: Any, seed: int, anyone: str = "1") -> "Patients":
        columns = _read(values.layout.system.spec, source, anyone)
        if values.check:
            values.check(columns)
        study = build_study(columns.spec, columns.table)
        values = replace(values, layout=values.layout.with_occasions(study.most_occasions))
        check_dosing(values.layout.system, study.records, study.subjects, study.origin)
        study = _without_zero_predictions(values, study, seed)
        sampled = np.unique(study.records.subject[study.observations.record]).tolist()
        kind = MixedPosterior if columns.spec.shares else Posterior
        if not (
            values.layout.system.varying or values.root.size or columns.spec.shares
        ):  # then samples can teach nothing
            sampled = []
        return cls(values, study, columns, {at: kind(values, study.select(np.array([at])), seed) for at in sampled})

    @cached_property
    def warnings(self) -> list[str]:
        unusual = [self.study.subjects[at] for at, each in self.posteriors.items() if each.is_unusual]
        far = (
            f"The samples of {named('subject', unusual)} are far outside the fitted population. Check the units of "
            "the doses, times and samples."
        )
        own = [*[far] * bool(unusual), *unusual_covariates(self.values, self.columns)]
        return [*self.study.warnings, *own, *self.values.warnings]

    @property
    def result(self) -> Result:
        known: Any = self
        blank = Result(self.study, self.values.layout, known, (), "native", True, np.nan, ())
        return replace(self.values.fit or blank, study=self.study, layout=self.values.layout, uncertainty=known)

    def with_occasions(self, count: int) -> "Patients":
        return replace(self, values=replace(self.values, layout=self.values.layout.with_occasions(count)))

    @property
    def omega(self) -> Floats:
        return self.values.omega

    @cached_property
    def phi(self) -> Floats:
        """Return the most probable parameters (parameters, subjects)."""
        layout = self.values.layout
        typical = phi_at(layout, self.omega[None], np.zeros((len(layout.effects), 1, 1))).ravel()
        phi = np.repeat(np.append(typical, self.values.starts[0])[:, None], len(self.study.subjects), axis=1)
        if layout.system.spec.shares:
            put_in_classes(phi[:, None], layout, self.chances[:, None], None)
        for at, each in self.posteriors.items():
            phi[:, at] = with_new_occasions(each.layout, self.omega, each.mode, layout.system.occasions, None)
        return phi

    @cached_property
    def chances(self) -> Floats:
        """Return the probabilities (classes, subjects) of a mixture's classes."""
        everyone = np.arange(len(self.study.subjects))
        chances = class_shares(self.values.layout, self.omega[None], self.study, everyone)[:, 0]
        for at, each in self.posteriors.items():
            chances[:, at] = cast("MixedPosterior", each).chances
        return chances

    def _from_population(
        self, count: int, random: np.random.Generator, subjects: Ints, alike: bool
    ) -> tuple[Floats, Floats]:
        """As `draw`, with no regard to samples."""
        layout = self.values.layout
        omega, phi, lots = population_draws(self.values, count * (1 if alike else len(subjects)), random)
        phi = np.broadcast_to(
            phi.reshape(len(phi), count, len(omega) // count), (len(phi), count, len(subjects))
        ).copy()
        if layout.system.spec.shares:
            each = np.broadcast_to(
                omega.reshape(count, len(omega) // count, layout.size), (count, len(subjects), layout.size)
            )
            shares = [class_shares(layout, each[:, at], self.study, subjects[[at]]) for at in range(len(subjects))]
            put_in_classes(phi, layout, np.concatenate(shares, axis=2), lots.reshape(count, -1))
        return omega, phi

    def weighted(self, subject: int, random: np.random.Generator, effective: int = EFFECTIVE) -> tuple[Floats, Floats]:
        """Return one patient's draws of φ (parameters, draws) and their weights."""
        if (own := self.posteriors.get(subject)) is None:
            return self._from_population(POINTS, random, np.array([subject]), True)[1][..., 0], np.full(
                POINTS, 1 / POINTS
            )
        phi, weights = own.weighted(effective)
        return with_new_occasions(
            own.layout, self.omega[None], phi, self.values.layout.system.occasions, random
        ), weights

    def draw(
        self, count: int, random: np.random.Generator, subjects: Ints, alike: bool = False
    ) -> tuple[Floats, Floats]:
        """As `Gaussian.draw`, but a patient's samples bear on the population's values for that patient alone."""
        omega, phi = self._from_population(count, random, subjects, alike)
        seed = int(random.integers(2**62))
        for place in np.flatnonzero(np.isin(subjects, list(self.posteriors))):
            own = np.random.default_rng([seed, 0 if alike else int(place)])
            draws, weights = self.weighted(subjects[place], own, count)
            chosen = resampled(weights, max(count, POINTS))
            phi[..., place] = draws[:, own.permutation(chosen)[:count]]
        return omega[:count], phi


def population_draws(values: PopulationValues, count: int, random: np.random.Generator) -> tuple[Floats, ...]:
    """Return ω (count, ω) and φ (parameters, count) of new people, evenly spread and in no order.

    The third result is uniform, and chooses the classes of a mixture.
    """
    layout, df = values.layout, values.layout.system.spec.random.df
    sizes = np.cumsum(
        [len(layout.effects), values.starts.shape[1], values.root.shape[1], bool(df), bool(layout.system.spec.shares)]
    )
    shares = np.hstack(list(uniform_points(random.random((-(-count // POINTS), sizes[-1])), POINTS)))
    z, starts, deviates, tails, lots = np.split(shares[:, random.permutation(shares.shape[1])[:count]], sizes[:-1])
    z, omega = ndtri(z), values.omega_at(ndtri(deviates))
    if df:
        z[: layout.between_subjects] /= np.sqrt(chdtri(df, tails) / df)
    mean, sd = values.starts[..., None]
    return omega, np.vstack([phi_at(layout, omega, z[..., None])[..., 0], mean + sd * ndtri(starts)]), lots


def with_population_held(values: PopulationValues, source: Any, seed: int) -> Result:
    """Return the result of `Fit.new_subject`, whose estimates are medians and take the population as known."""
    patients = Patients.of(replace(values, root=values.root[:, :0]), source, seed, "new")
    _, phi = patients.draw(KEPT, np.random.default_rng(seed), np.arange(len(patients.study.subjects)), alike=True)
    result, own = patients.result, patients.warnings[len(patients.study.warnings) :]
    samples = Samples(np.tile(values.omega, (1, KEPT, 1)), phi.swapaxes(0, 1)[None], {})
    if len(rows := class_rows(values.layout.system)):
        samples = replace(samples, chances=patients.chances, class_rows=rows)
    return replace(result, uncertainty=samples, warnings=(*own, *result.warnings))


def _read(spec: ModelSpec, source: Any, anyone: str) -> Columns:
    """Read a table that may have covariates alone. Each of its rows is then a patient, unless it has IDs."""
    if isinstance(source, Table):
        reader, table, identified = spec, source, True
    else:
        reader, table, identified = read_partial(spec, source, anyone)
    reader = replace(reader, data=replace(reader.data, of_patients=True))
    if ignored := [row for row, reason in table.skipped if reason == IGNORED]:
        warning = f"{table.origin}, {named('row', ignored)}: left out by [data] ignore, as in the fit."
        table = replace(table, warnings=(*table.warnings, warning))
    amount, time = (usual_column(reader, table, role) for role in ("amount", "time"))
    has_samples = any(has_column(table, name) for name in ("DV", *(each.column for each in spec.endpoints)))
    if not (has_samples or amount or time):
        table = with_column(table, "TIME", "0")
        if not identified:
            table = with_column(table, reader.data.columns["subject"], [str(at + 1) for at in range(len(table))])
    if not has_samples and spec.data.occasion and not amount and not has_column(table, spec.data.occasion):
        table = with_column(table, spec.data.occasion, "1")
    # Samples with no column of amounts are refused, as is a column of doses under another name.
    if spec.routes and not (amount or has_samples or any(has_column(table, each) for each in ("dose", "amount"))):
        table = with_column(table, "AMT", "0")
    columns = Columns(reader, table)
    if not has_samples and time and (gapped := [at for at in columns.spare if "" in columns.labels(at)]):
        raise columns.absent(
            f"there is no column of samples, and {listed(map(columns.name, gapped))} may be one",
            f"Call it {spec.endpoints[0].column}, or remove it if it holds no samples.",
        )
    return columns


def _without_zero_predictions(values: PopulationValues, study: Study, seed: int) -> Study:
    """Leave out the samples, such as one before any dose, whose prediction is zero whatever the parameters."""
    system, observed = values.layout.system, study.observations
    if not len(observed.record):
        return study
    phi = population_draws(values, TRIALS, np.random.default_rng(seed))[1][..., None].repeat(len(study.subjects), 2)
    if count := len(system.spec.shares):
        put_in_classes(phi, values.layout, np.full((count, 1, 1), 1 / count), np.linspace(0, 1, TRIALS)[:, None])
    zero = has_no_density(system.spec, study, readings_at(system, study, phi))
    if not zero.any():
        return study
    place = f"{study.origin}, {named('row', study.records.row[observed.record[zero]].tolist())}"
    if (observed.value[zero] > 0)[~observed.censored[zero]].all() and zero.all() and not observed.censored.any():
        raise InputError(f"{place}: the prediction is zero for every sample. Give the doses that came before them.")
    warning = f"{place}: left out, because the prediction is zero, where this noise model has no density."
    kept = Observations(**{name: each[~zero] for name, each in vars(observed).items()})
    return replace(study, observations=kept, warnings=(*study.warnings, warning))
