"""The `Fit` that every method returns."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.core.numerics import numerics
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.build import build_study
from magistan.data.columns.roles import Columns
from magistan.data.read import read_table
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.options import WORKFLOWS, Options, check_choice, check_whole
from magistan.results.diagnostics.effects import effect_table
from magistan.results.diagnostics.precision import correlation_table, estimate_table, precision_table
from magistan.results.diagnostics.residuals import shrinkage
from magistan.results.estimates.quantities import estimates_json
from magistan.results.fitted import Fitted
from magistan.results.prediction.arms import with_every_subject
from magistan.results.prediction.covariate_ranges import baseline_covariates, study_ranges
from magistan.results.prediction.individuals import Individuals, flagged
from magistan.results.prediction.patients import with_population_held
from magistan.results.prediction.simulation import simulated_table
from magistan.results.prediction.values import PopulationValues, fitted_values
from magistan.results.predictive_check import Check, predictive_check
from magistan.results.result import Result
from magistan.results.saving.folder import as_folder, check_target
from magistan.results.saving.tables import csv_files
from magistan.results.smooths import smooth_table
from magistan.results.source import Source
from magistan.results.text import describe

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PLOTS = ("subjects", "goodness", "predictive_check", "effects", "covariates", "smooth")


def _with_nulls(figures: Mapping[str, float]) -> dict[str, float | None]:
    """JSON has no NaN or infinity."""
    return {name: value if np.isfinite(value) else None for name, value in figures.items()}


class Fit(Source, Individuals):
    """A fit is a model with its estimates from a table of subjects. Check `converged` and `warnings` first.

    >>> fit.converged, fit.warnings, round(fit.log_likelihood)
    (True, [], -177)
    """

    def __init__(self, result: Result, table: Table, method: str, seed: int, seconds: float) -> None:
        super().__init__(result, seed)
        self._fitted = Fitted(result, table, method, seed, seconds)
        self.method, self.seconds = method, seconds
        self.engine, self.posterior = result.engine, result.layout.system.posterior
        self.converged, self.log_likelihood = result.converged, result.log_likelihood
        self.laplace_error = result.laplace_error
        self.aic, self.bic = self._fitted.criteria
        self.bic_mixed = self._fitted.mixed_bic

    def _adopt(self, fitted: Fitted) -> None:
        """The same fit, with what has been saved or added since."""
        self._fitted, result = fitted, fitted.result
        self.warnings = [
            *result.study.warnings,
            *result.warnings,
            *(fitted.bootstrap.warnings if fitted.bootstrap else ()),
        ]

    def _values(self) -> PopulationValues:
        return self._fitted_values

    @cached_property
    def _fitted_values(self) -> PopulationValues:
        return fitted_values(self._result, study_ranges(self._study_covariates()))

    def _own_table(self) -> Table:
        return self._fitted.table

    def _study_covariates(self) -> dict[str, BaselineCovariate]:
        return baseline_covariates(self._fitted.columns, self._result.study)

    def _about(self, patients: Any) -> tuple[Result, list[str]]:
        return (self._result, []) if patients is None else super()._about(patients)

    def summary(self) -> "pd.DataFrame":
        """Return the population estimates, with standard errors and 95% intervals on their natural scales.

        A random-effect SD is on its parameter's estimation scale. An interval that cannot be trusted is NaN, and so
        is that of a fixed SD. After a `bootstrap`, its figures follow.

        >>> fit.summary().loc["ka", ["estimate", "lower", "upper"]].tolist()
        [1.6..., 1.0..., 2.5...]
        """
        table, found = estimate_table(self._result.shown), self._fitted.bootstrap
        resampled = estimate_table(found.estimates(self._result))[["se", "lower", "upper"]] if found else None
        return table if resampled is None else table.join(resampled.add_prefix("bootstrap_"))

    def precision(self) -> "pd.DataFrame":
        """Return each estimate with its relative standard error, its variability as a CV and its shrinkage, in %.

        >>> round(fit.precision().rse["ka"])
        20
        """
        return precision_table(self._result, self._fitted.diagnostics)

    def correlation(self) -> "pd.DataFrame":
        """Return the correlations of the estimates that have an SE. `attrs` has their "condition_number".

        >>> print(fit.correlation().loc["ke", "cl"])
        0.5...
        """
        return correlation_table(self._result)

    def effects(self) -> "pd.DataFrame":
        """Return each subject's random effects, and its first value of each covariate in the data.

        >>> fit.effects().columns.tolist()
        ['eta(ka)', 'eta(cl)', 'Wt', 'Dose']
        """
        return flagged(effect_table(self._result, self._fitted.traits), self._unconverged)

    def smooths(self) -> "pd.DataFrame":
        """Return the curve of each `smooth(x)` in the model, with its 95% band.

        >>> fit.smooths().columns.tolist()
        ['term', 'against', 'x', 'estimate', 'lower', 'upper']
        """
        return flagged(smooth_table(self._result.smooths), self._unconverged)

    def attention(self) -> "pd.DataFrame":
        """List what needs attention, as the report does, with the `plot` that shows each item if there is one.

        >>> fit.attention().columns.tolist()
        ['item', 'plot']
        """
        import pandas as pd

        from magistan.results.report.attention import attention

        return pd.DataFrame(
            [(each.text, each.part if each.part in PLOTS else None) for each in attention(self._fitted)],
            columns=["item", "plot"],
        )

    def misfit(
        self, *, plot: str | os.PathLike[str] | None = None, progress: Callable[[str], None] | None = None
    ) -> "pd.DataFrame":
        """Say where the equations are wrong: which parameter or equation needs a term, and what that varies with.

        The first row is the best explanation, and the data cannot tell any others from it. There is no row if nothing
        is significant. `attrs["tried"]` has every term's test, and `plot` is a file to draw the curves in.

        >>> fit.misfit().columns.tolist()
        ['parameter', 'scale', 'against', 'p', 'rise', 'text', 'form', 'lines', 'curve']
        """
        from magistan.results.report import figure_files

        if plot is not None:
            figure_files.check_destination(plot)
        run = import_module(WORKFLOWS["misfit"]).misfit
        findings = run(self._result, progress or Options.report, self._fitted.traits)
        if plot is not None:
            from magistan.results.report.smooth_plots import draw_findings

            figure_files.save(draw_findings(findings), plot)
        return flagged(findings, findings.attrs["warnings"])

    def bootstrap(
        self,
        samples: int = 200,
        stratify: str | None = None,
        *,
        seed: int = Options.seed,
        jobs: int | None = None,
        scheduler: str | None = None,
        folder: str | os.PathLike[str] | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> "pd.DataFrame":
        """Fit resamples of the subjects, and return their SDs and percentiles as `summary` would. The fit keeps them.

        With a `folder`, a run that was killed resumes, and the fit is saved there at the end. `jobs` and `scheduler`
        are as for `magistan.replicate`. `attrs["replicates"]` has each replicate's estimates, or None if it failed.

        >>> model.fit(engine="native").bootstrap(40, jobs=1).columns.tolist()
        ['kind', 'estimate', 'se', 'lower', 'upper']
        """
        if path := None if folder is None else as_folder(folder):
            check_target(path)
        run = import_module(WORKFLOWS["bootstrap"]).bootstrap
        found, ledger = run(self._fitted, samples, stratify, seed, jobs, scheduler, path, progress or Options.report)
        self._adopt(replace(self._fitted, bootstrap=found))
        unsaved = self.save(path) if path else []
        ledger.discard()
        table = estimate_table(found.estimates(self._result))
        table.attrs["replicates"] = found.values
        return flagged(table, [*found.warnings, *unsaved])

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan fit --json` prints.

        >>> fit.to_dict()["observations"]
        132
        """
        result, account, found = self._result, self._result.study.account, self._fitted.bootstrap
        further = {
            "diagnostics": _with_nulls(result.diagnostics or {}),
            "nonmem": result.nonmem,
            "smooth": {each.name: each.to_json() for each in result.smooths},
            "bootstrap": found and found.to_dict(result),
        }
        criteria = {"log_likelihood": self.log_likelihood, "aic": self.aic, "bic": self.bic}
        criteria["bic_mixed"] = self.bic_mixed
        return {
            "converged": self.converged,
            "method": self.method,
            "engine": self.engine,
            "posterior": self.posterior,
            "seconds": self.seconds,
            "subjects": len(result.study.subjects),
            "observations": len(result.study.observations.value),
            **_with_nulls(criteria),
            **estimates_json(result.shown),
            "laplace_error": self.laplace_error,
            "outliers": [each._asdict() for each in result.outliers],
            "warnings": list(self.warnings),
            "notes": list(result.notes),
            "rows": asdict(account) | {"left_out": {why: list(rows) for why, rows in account.left_out.items()}},
        } | {key: dict(value) for key, value in further.items() if value}

    def new_subject(self, data: Any) -> Individuals:
        """Estimate subjects that the fit has not seen from their doses and samples, with the population held fixed.

        The result has `subjects`, `predict` and `exposure`. For one subject the ID column may be left out.

        >>> print(fit.new_subject(pd.DataFrame({"Dose": 4, "Time": [1, 12], "conc": [6, 3]})).subjects().cl.item())
        0.04...
        """
        with numerics():
            return Individuals(with_population_held(self._values(), data, self.seed), self.seed)

    def simulate(
        self, design: Any = None, *, seed: int | None = None, replicates: int | None = None, individual: bool = False
    ) -> "pd.DataFrame":
        """Simulate a data set of new subjects from the estimates, on a design or by default on the fit's own.

        `replicates` and `individual` are those of `Model.simulate`.

        >>> len(fit.simulate(data[data.Subject <= 2], seed=2))
        22
        """
        spec, table, fitted = self._result.layout.system.spec, self._fitted.table, self._result.study
        study = replace(fitted, warnings=())
        if design is not None:
            table = with_every_subject(Columns(spec, read_table(design, spec.data, partial=True)))
            study = build_study(spec, table, design=True)
        with numerics():
            seed = self.seed if seed is None else seed
            data, warnings = simulated_table(self._values(), table, study, seed, fitted, replicates, individual)
        return flagged(data, [*self._unconverged, *warnings])

    def residuals(self) -> "pd.DataFrame":
        """Return a row for each observation, with pred, ipred, iwres, cwres, npde and the time after dose, tad.

        >>> round(float(fit.residuals().cwres.std()), 1)
        1.0
        """
        return flagged(self._fitted.residuals.copy(), self._unconverged)

    def shrinkage(self) -> "pd.Series":
        """Return the shrinkage of each random effect and residual error: 0 with rich data, and 1 at worst.

        >>> fit.shrinkage().to_dict()
        {'sd(ka)': 0.0..., 'sd(cl)': 0.0..., 'noise(conc)': 0.0...}
        """
        return shrinkage(self._result, self._fitted.diagnostics)

    def predictive_check(
        self, bins: int | None = None, corrected: bool | None = None, *, against: str = "time", by: str | None = None,
        censored: bool = False,
    ) -> "pd.DataFrame":  # fmt: skip
        """Set the data's percentiles in bins of time beside those of simulated studies, with their 95% bands.

        By default it is prediction-corrected if subjects differ in their doses or covariates. It may be `against` the
        time after "dose", stratified `by` a column, and with the fraction that is `censored`. Categories give
        proportions, and events a Kaplan-Meier curve.

        >>> fit.predictive_check(bins=4).columns.tolist()
        ['name', 'time', ..., 'percentile', 'observed', 'simulated', 'lower', 'upper', ...]
        """
        if bins is not None:
            check_whole("bins", bins, 1)
        check, _ = predictive_check(self._fitted, Check(against, by, bins, corrected, censored))
        return flagged(check, [*self._unconverged, *self._fitted.limits[1]])

    def plot(
        self,
        kind: str = "subjects",
        *,
        names: Any = None,
        subjects: Any = None,
        until: float | None = None,
        log: bool = False,
        against: str = "time",
        by: str | None = None,
    ) -> "Figure":
        """Draw a Matplotlib figure of "subjects", "goodness", "predictive_check", "effects", "covariates" or "smooth".

        `names` are observations, and for "subjects" also states or definitions. Of a large study it draws the
        subjects that fit worst and a spread of the others, unless `subjects` lists some. `against` and `by` are those
        of `predictive_check`.

        >>> fit.plot(subjects=[1], until=36).savefig("subject.png")
        """
        from magistan.results.report.figures import plot

        check_choice("kind", kind, PLOTS)
        if kind != "subjects" and (subjects is not None or until is not None):
            raise InputError('subjects and until apply to the plot "subjects" only. Leave them out.')
        return plot(self._fitted, kind, names, subjects, until, log, Check(against, by, censored=True))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file.

        >>> fit.report("report.html")
        """
        from magistan.results.report.page import write_report

        write_report({"": self._fitted}, path)

    def save(self, folder: str | os.PathLike[str], tables: bool = False) -> list[str]:
        """Save the fit for `magistan.load`, in a folder that is new, is empty, or holds an earlier fit.

        With `tables`, it gets estimates.csv, records.csv and subjects.csv too. The result is a list of warnings, for
        anything that was not written, or was removed.

        >>> fit.save("run1", tables=True)
        []
        """
        from magistan.results.saving.storage import save

        return save({None: self._fitted}, None, folder, csv_files({None: self._fitted}) if tables else {})

    def to_arviz(self) -> Any:
        """Return draws, predictions and pointwise log-likelihoods in ArviZ's container.

        >>> print(fit.to_arviz().posterior["ka"].median().item())
        1.6...
        """
        from magistan.results.diagnostics.inference_data import to_arviz

        return to_arviz(self._result, self.seed)

    @property
    def _unconverged(self) -> list[str]:
        return [] if self.converged else ["The fit did not converge, so this rests on the values where it stopped."]

    def _repr_html_(self) -> str:
        from magistan.results.report.html import summary_html

        return summary_html(self._result, self.method, self.seconds)

    def __str__(self) -> str:
        text, found = describe(self._result, self.method, self.seconds), self._fitted.bootstrap
        return f"{text}\n\n{found.text(self._result)}" if found else text

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])
