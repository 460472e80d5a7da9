"""Laplace beside NUTS under the same priors, with a verdict."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from magistan.data.text.phrases import listed, named
from magistan.estimators.laplace.fit import conclude
from magistan.estimators.nuts.fit import Pilot, refit, sample
from magistan.model import Data, Model, working
from magistan.options import Options
from magistan.results.fit import Fit
from magistan.results.text import aligned, counted, number
from magistan.stan.engines import stan_engine
from magistan.workflows.validation.agreement import (
    LARGEST_DIFFERENCE,
    NARROWEST,
    band_table,
    curve_table,
    is_off,
    parameter_table,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In any large study a few subjects have skewed posteriors. They are named, and fail the fit past this share.
MOST_POOR_SUBJECTS = 0.1
LISTED_CURVES = 12  # the worst, in the text


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """`difference` is Laplace less NUTS in posterior SDs, and `width_ratio` Laplace's width over NUTS's."""

    laplace: Fit
    nuts: Fit
    parameters: pd.DataFrame
    curves: pd.DataFrame  # a row for each subject and observed quantity
    bands: pd.DataFrame  # the curves themselves

    @property
    def _poor_subjects(self) -> list[str]:
        return list(self.curves.index[~self.curves.agrees.astype(bool)].unique("subject"))

    @property
    def _curves_agree(self) -> bool:
        return len(self._poor_subjects) <= MOST_POOR_SUBJECTS * len(self.curves.index.unique("subject"))

    @property
    def passed(self) -> bool | None:
        """Say whether Laplace agrees with NUTS, or return None when that cannot be told."""
        if not self.nuts.converged:
            return None
        return bool(self.laplace.converged and self.parameters.agrees.all() and self._curves_agree)

    @property
    def verdict(self) -> str:
        if self.passed is None:
            return "Cannot tell whether Laplace is adequate: the NUTS fit has not converged (see its warnings)."
        if not self.laplace.converged:
            return "Laplace is not adequate here: it did not converge and NUTS did, so use the method nuts."
        poor = self._poor_subjects
        if self.passed:
            exception = f", but for the curves of {named('subject', poor)}" if poor else ""
            return f"Laplace is adequate here: its estimates, intervals and curves agree with NUTS{exception}."
        table = self.parameters[~self.parameters.agrees]
        faults = {
            "its estimates are off for {}": is_off(table.difference.to_numpy(), table.expected.to_numpy()),
            "it gives no interval for {}": table.width_ratio.isna(),
            "its intervals are too narrow for {}": table.width_ratio < NARROWEST,
            "its intervals are too wide for {}": table.width_ratio > 1 / NARROWEST,
        }
        reasons = [words.format(listed(table.index[found])) for words, found in faults.items() if found.any()]
        reasons += [] if self._curves_agree else [f"its curves differ for {named('subject', poor)}"]
        return f"Laplace is not adequate here, so use the method nuts: {'; '.join(reasons)}."

    @property
    def warnings(self) -> list[str]:
        shared = [warning for warning in self.nuts.warnings if warning in self.laplace.warnings]
        return shared + [
            f"{method}: {warning}"
            for method, fit in (("Laplace", self.laplace), ("NUTS", self.nuts))
            for warning in fit.warnings
            if warning not in shared
        ]

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw both answers for each parameter and for the curves that differ most, and save to any `path`."""
        from magistan.results.report.figure_files import save
        from magistan.workflows.validation.plot import draw

        figure = draw(self.laplace._result, self.nuts._result, self.parameters, self.curves, self.bands, self.verdict)
        if path is not None:
            save(figure, path)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan validate --json` prints."""

        def plain(table: pd.DataFrame) -> pd.DataFrame:
            return table.astype(object).where(table.notna() & ~table.isin([np.inf, -np.inf]), None)

        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "converged": self.laplace.converged and self.nuts.converged,
            "parameters": plain(self.parameters).to_dict("index"),
            "curves": plain(self.curves.reset_index()).to_dict("records"),
            "laplace": self.laplace.to_dict(),
            "nuts": self.nuts.to_dict(),
            "warnings": self.warnings,
        }

    def __str__(self) -> str:
        def interval(row: pd.Series, method: str) -> list[str]:
            lower, upper = row[f"{method}_lower"], row[f"{method}_upper"]
            return [number(row[method]), f"{number(lower)} to {number(upper)}" if np.isfinite(lower) else "none"]

        def judged(row: pd.Series, sign: str) -> list[str]:
            cells = [
                f"{value:{form}.2f}" if np.isfinite(value) else "-"
                for value, form in ((row.difference, sign), (row.width_ratio, ""))
            ]
            return [*cells, "" if row.agrees or self.passed is None else "<- differs"]

        measures = ["difference", "width ratio", ""]
        parameters = [
            [str(label), *interval(row, "laplace"), *interval(row, "nuts"), *judged(row, "+")]
            for label, row in self.parameters.iterrows()
        ]
        worst = self.curves.sort_values(["agrees", "difference"], ascending=[True, False]).head(LISTED_CURVES)
        curves = [[*key, *judged(row, "")] for key, row in worst.iterrows()]
        lines = aligned([["", "Laplace", "95% interval", "NUTS", "95% interval", *measures], *parameters])
        if self.passed is not None:
            shown = f"the {len(worst)} worst of " * (len(worst) < len(self.curves))
            lines += ["", f"Subjects' curves ({shown}{counted(len(self.curves), 'curve')})"]
            lines += aligned([["subject", "curve", *measures], *curves], left=2)
        result = self.nuts._result
        return "\n".join(
            [
                *lines,
                "",
                f"A difference is in posterior SDs and should be within {LARGEST_DIFFERENCE}, or more for "
                f"an SD, whose mode lies under its median. A width ratio should be from {NARROWEST} to "
                f"{1 / NARROWEST:.2f}.",
                *result.notes,
                ", ".join(f"{key} {value:.4g}" for key, value in (result.diagnostics or {}).items()),
                "",
                self.verdict,
            ]
        )

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])


def validate(
    model: Model,
    data: Data = None,
    *,
    engine: str = Options.engine,
    posterior: str | None = None,
    seed: int = Options.seed,
    jobs: int | None = None,
    chains: int = Options.chains,
    warmup: int = Options.warmup,
    draws: int = Options.draws,
    progress: Callable[[str], None] | None = None,
) -> Validation:
    """Check the Laplace fit against NUTS, with the options of `Model.fit`. `engine` is the sampler's.

    Both have the same grid and the same priors: the model's own, and weak ones where it has none.

    >>> print(magistan.validate(model, data[data.Subject <= 4], chains=1, warmup=5, draws=10).passed)  # too few to tell
    None
    """
    report = progress or Options.report
    options = Options("nuts", engine, model._posterior(posterior), seed, jobs, chains, warmup, draws, report)
    engine, (model, table), started = stan_engine(options), model._with_data(data), time.perf_counter()
    with working(options):
        pilot = Pilot.of(*model._prepare(table, options), options)
        mode = refit(pilot.mode, pilot.priors.as_layout(jacobian=False))
        # The marginal program lacks the default priors, so it is not this fit's.
        laplace = replace(conclude(mode, "native", pilot.priors.notes), layout=pilot.priors.layout, stan_code=None)
        laplace = pilot.of_subjects(laplace, mode.stage.optimum.at.chances, seed)
        between = time.perf_counter()
        nuts = sample(pilot, engine, options)
        fits = (
            Fit(laplace, table, "laplace", seed, between - started),
            Fit(nuts, table, "nuts", seed, time.perf_counter() - between),
        )
        report("comparing the curves")
        bands = band_table(laplace, nuts, seed)
        parameters = parameter_table(laplace, nuts, pilot.mode.stage.omega)
        return Validation(*fits, parameters, curve_table(bands), bands)
