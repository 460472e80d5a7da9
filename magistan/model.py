"""The public `Model`, which ties a specification, data and an estimator together."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

from magistan.core.dose_limits import check_dosing
from magistan.core.numerics import numerics
from magistan.core.occasions import with_occasions
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.schedule import with_layers
from magistan.core.system import System
from magistan.data.baseline_covariates import BaselineCovariate, declared_categories
from magistan.data.build import build_study
from magistan.data.columns.roles import Columns
from magistan.data.groups import split_table
from magistan.data.read import read_table
from magistan.data.records.outcomes import with_levels
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.estimators.scope import check_scope
from magistan.initial.zero_predictions import without_zero_predictions
from magistan.kernel.library import threads
from magistan.options import METHODS, WORKFLOWS, Options
from magistan.results.fit import Fit
from magistan.results.groups import Groups
from magistan.results.prediction.arms import with_every_subject
from magistan.results.prediction.covariate_ranges import baseline_covariates, study_ranges
from magistan.results.prediction.individuals import flagged
from magistan.results.prediction.simulation import Simulation, generating_system, simulate, simulated_table
from magistan.results.prediction.values import PopulationValues, stated_values
from magistan.results.source import Source
from magistan.spec.load import build_spec, load_spec
from magistan.spec.model import ModelSpec, is_users
from magistan.stan.engines import StanFiles, reporting

if TYPE_CHECKING:
    import pandas as pd

    from magistan.nonmem.records import Stream
    from magistan.nonmem.translate import Translation

STREAM_SUFFIXES = (".mod", ".ctl")
Data: TypeAlias = "pd.DataFrame | str | Path | None"
_system = lru_cache(PROGRAMS_KEPT)(System)  # so that another fit of the same model finds its programs written


@contextmanager
def working(options: Options) -> Iterator[None]:
    """The setting that an estimator runs in."""
    with numerics(), threads(options.jobs or 1), reporting(options.report):
        yield


def _report_group(report: Callable[[str], None], group: str, message: str) -> None:
    report(f"{group}: {message}")


def _with_fit_as_prior(spec: ModelSpec, folder: Path | None) -> ModelSpec:
    """Write out the figures that `[priors] fit` stands for, so that the model no longer needs that folder."""
    if {"fit", "parameters"}.isdisjoint(spec.sections.get("priors", {})):
        return spec
    from magistan.results.fit_priors import priors_from_fit
    from magistan.spec.writer import changed_text

    sections = {**spec.sections, "priors": priors_from_fit(spec, folder)}
    text = spec.text and changed_text(spec.text, spec.sections, sections)
    return replace(build_spec(sections, spec.origin, folder), text=text)


class Model(Source):
    """A model holds the sections of a model file, which are given as keyword arguments that are dictionaries.

    It never changes. Models with the same sections are equal, and one can be the key of a dictionary.

    >>> magistan.Model(equations={"x": "-k * x"}, parameters={"k": {}}, initial={"x": 1}, observations={"y": "x"})
    <Model with states x and parameters k>
    """

    _translation: "Translation | None" = None  # if it is a control stream's

    def __init__(self, *misplaced: object, **sections: Mapping[str, Any]) -> None:
        if misplaced:
            raise InputError(
                "Model takes its sections as keywords, as in Model(equations={...}). For a file, use "
                'Model.from_file("model.toml").'
            )
        self._spec = _with_fit_as_prior(build_spec(sections), None)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML model file, or a NONMEM control stream: a .mod or .ctl file.

        >>> magistan.Model.from_file("examples/theophylline.toml")
        <Model with states gut, plasma and parameters ke, ka, cl>
        """
        if Path(path).suffix.lower() in STREAM_SUFFIXES:
            return cls._translated(path, None)
        return cls._of(_with_fit_as_prior(load_spec(path), Path(path).absolute().parent))

    @classmethod
    def _of(cls, spec: ModelSpec, translation: "Translation | None" = None) -> "Model":
        model = cls.__new__(cls)
        model._spec, model._translation = spec, translation
        return model

    @classmethod
    def _translated(cls, stream: "Stream | str | os.PathLike[str]", data: Data) -> "Model":
        from magistan.nonmem.translate import translate

        translation = translate(stream, data)
        return cls._of(translation.spec, translation)

    def to_toml(self) -> str:
        """Return the text of the model's file.

        >>> model.to_toml().splitlines()[1:3]
        ['[equations]', 'gut = "-ka * gut"']
        """
        from magistan.spec.writer import model_text

        return self._spec.text or model_text(self._spec.sections)

    @overload
    def fit(self, data: Data = ..., method: str | None = ..., *, by: None = ..., **options: Any) -> Fit: ...

    @overload
    def fit(self, data: Data = ..., method: str | None = ..., *, by: str, **options: Any) -> Groups: ...

    def fit(  # type: ignore[misc]
        self,
        data: Data = None,
        method: str | None = None,
        *,
        by: str | None = None,
        engine: str = Options.engine,
        posterior: str | None = None,
        seed: int = Options.seed,
        jobs: int | None = None,
        chains: int = Options.chains,
        warmup: int = Options.warmup,
        draws: int = Options.draws,
        progress: Callable[[str], None] | None = None,
        se: str = Options.se,
    ) -> Fit | Groups:
        """Fit the model to a DataFrame, a file, or by default its `[data] file`.

        The `method` is by default the model's own, and otherwise laplace.
        `by` names a column, each of whose values gets a fit of its own. `chains`, `warmup` and `draws` are
        for samplers. `progress` is called with what the fit is doing. `se` is "hessian" or "sandwich".

        >>> model.fit(data, engine="native").converged
        True
        """
        report, method = progress or Options.report, self._spec.settings.method if method is None else method
        options = Options(method, engine, self._posterior(posterior), seed, jobs, chains, warmup, draws, report, se)
        model, table = self._with_data(data, also=[by] if isinstance(by, str) else [])
        return model._fit(table, options) if by is None else model._fit_groups(table, by, options)

    def covariates(
        self,
        data: Data = None,
        *,
        on: str | Iterable[str],
        columns: str | Iterable[str],
        forward: float = 0.01,
        backward: float = 0.001,
        method: str | None = None,
        seed: int = Options.seed,
        jobs: int | None = None,
        scheduler: str | None = None,
        out: str | os.PathLike[str] | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> Any:
        """Try each of these `columns` `on` each of these parameters, stepwise, at these p-values.

        The result has the tables `selected` and `steps`, and the final `model` and `fit`. Those are saved in the folder
        `out`, where a search that was killed resumes. `jobs` and `scheduler` are as for `magistan.replicate`.

        >>> model.covariates(on="ka", columns="Wt", forward=0.5, backward=0.5, jobs=1).selected.values.tolist()
        [['ka', 'Wt', 'power']]
        """
        method, report = self._spec.settings.method if method is None else method, progress or Options.report
        options = Options(method, posterior=self._posterior(None), seed=seed, jobs=jobs, report=report)
        levels = {"forward": forward, "backward": backward}
        search = import_module(WORKFLOWS["covariates"]).search
        return search(self, data, on, columns, levels, options, scheduler, out)

    def simulate(
        self, design: Data = None, *, seed: int = Options.seed, replicates: int | None = None, individual: bool = False
    ) -> "pd.DataFrame":
        """Simulate a data set from the model's `[values]`, or so many `replicates` of it, one under another.

        The design is a data set whose measurements may be missing: each row that is no event gets them. `individual`
        adds the columns pred and ipred, and each subject's parameters.

        >>> magistan.Model.from_file("examples/crossover.toml").simulate(seed=2).columns.tolist()
        ['ID', 'PERIOD', 'TABLET', 'TIME', 'AMT', 'DV', 'simulated']
        """
        with numerics():
            data, warnings = simulated_table(*self._design(design), seed, None, replicates, individual)
        return flagged(data, warnings)

    def _design(self, design: "Data | Table") -> tuple[PopulationValues, Table, Study]:
        """Return the values to simulate from, among which a guess counts, and the design as a table and a study."""
        values = self._values() if self._translation else stated_values(generating_system(self._spec))
        spec = values.layout.system.spec if self._translation else self._spec
        table = design if isinstance(design, Table) else self._read(design, partial=design is not None)
        if values.check:
            values.check(Columns(spec, table))
        table = with_every_subject(Columns(spec, table))
        return values, table, build_study(spec, table, design=True)

    def _simulate(self, design: Table, seed: int) -> Simulation:
        with numerics():
            return simulate(*self._design(design), seed)

    def _values(self) -> PopulationValues:
        return self._known_values

    @cached_property
    def _known_values(self) -> PopulationValues:
        if self._translation:
            from magistan.nonmem.values import stream_values

            values = stream_values(self._translation)
        else:
            values = stated_values(generating_system(self._spec), guesses=False)
        return replace(values, covariates={**study_ranges(self._study_covariates()), **values.covariates})

    def _own_table(self) -> Table:
        if self._spec.data.file is None:
            raise InputError(f"{self._spec.origin} names no data. Give a table of patients.")
        return self._read(None)

    def _study_covariates(self) -> dict[str, BaselineCovariate]:
        spec = replace(self._spec, data=replace(self._spec.data, of_patients=True))
        if not (spec.covariates and spec.data.file and os.path.isfile(spec.data.file)):
            return {}
        table = self._read(None)
        return baseline_covariates(Columns(spec, table), build_study(spec, table))

    def stan_code(self, data: Data = None, method: str = Options.method, *, posterior: str | None = None) -> str:
        """Return the Stan program that `method` runs on this model and data.

        >>> "transformed data {" in model.stan_code()
        True
        """
        return self._stan_files(data, method, posterior).code

    def _posterior(self, posterior: str | None) -> str:
        return "normalised" if posterior == "normalized" else posterior or self._spec.settings.posterior

    def _read(self, data: Data, partial: bool = False, also: Iterable[str] = ()) -> Table:
        source = self._spec.data.file if data is None else data
        if source is None:
            raise InputError(f"{self._spec.origin} names no data. Give a data file, or add [data] file.")
        return read_table(source, self._spec.data, partial, also)

    def _with_data(self, data: Data, partial: bool = False, also: Iterable[str] = ()) -> tuple["Model", Table]:
        """Read the data, and return the model for them too: they say which of a control stream's cases occur."""
        model = self._translated(self._translation.original, data) if self._translation and not partial else self
        return model, model._read(data, partial, also)

    def _prepare(self, table: Table, options: Options) -> tuple[System, Study]:
        check_scope(self._spec, options)
        study = build_study(self._spec, table)
        declared_categories(Columns(self._spec, table))  # refuses a name that is no column
        system = with_layers(_system(with_levels(self._spec, study), options.posterior), study.records)
        check_dosing(system, study.records, study.subjects, study.origin)
        study = without_zero_predictions(system, study)
        system = with_occasions(system, study.most_occasions)
        if system.spec.smooths:
            from magistan.estimators.smooths import with_fitted_smooths

            system = with_fitted_smooths(system, study, options.report)
        return system, study

    def _fit(self, table: Table, options: Options, notes: tuple[str, ...] = ()) -> Fit:
        estimator = import_module(METHODS[options.method])
        started = time.perf_counter()
        with working(options):
            result = estimator.estimate(*self._prepare(table, options), options)
            study, phi = result.study, result.uncertainty.phi[:, None]
            negative = check_dosing(result.layout.system, study.records, study.subjects, study.origin, phi)
        result = replace(result, warnings=(*result.warnings, *negative))
        if self._translation:
            from magistan.nonmem.results import with_nonmem

            result = with_nonmem(result, self._translation)
        result = replace(result, notes=(*result.notes, *notes))
        return Fit(result, table, options.method, options.seed, time.perf_counter() - started)

    def _fit_groups(self, table: Table, by: str, options: Options) -> Groups:
        if not all(term.basis for term in self._spec.smooths):
            raise InputError("Groups cannot each have a smooth(x) of their own. Fit each group's rows by themselves.")
        tables, fits = split_table(self._spec, table, by), {}
        try:
            for name in tables:  # bad input in the last group is refused before the first is fitted
                build_study(self._spec, tables[name])
            for name in tables:
                report = partial(_report_group, options.report, f"{by} = {name}")
                fits[name] = self._fit(tables[name], replace(options, report=report))
        except InputError as error:
            raise InputError(f"{by} = {name}: {error}") from None
        return Groups(by, fits)

    def _stan_files(self, data: Data, method: str, posterior: str | None) -> StanFiles:
        options = Options(method, posterior=self._posterior(posterior))
        estimator = import_module(METHODS[method])
        if not hasattr(estimator, "stan_program"):
            raise InputError(f"The method {method} runs no Stan program. Choose another, such as laplace.")
        model, table = self._with_data(data)
        with numerics():
            return estimator.stan_program(*model._prepare(table, options), options)

    @property
    def _sections(self) -> dict[str, Any]:
        return {name: entries for name, entries in self._spec.sections.items() if entries}

    def __eq__(self, other: object) -> bool:
        return self._sections == other._sections if isinstance(other, Model) else NotImplemented

    def __hash__(self) -> int:
        return hash(frozenset((name, key) for name, entries in self._sections.items() for key in entries))

    def __repr__(self) -> str:
        spec = self._spec
        parameters = ", ".join(parameter.name for parameter in spec.own_parameters)
        states = f"states {', '.join(filter(is_users, spec.states))} and " if spec.has_equations else ""
        return f"<Model with {states}parameters {parameters}>"
