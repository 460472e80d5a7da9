"""Several estimators on one model and one data set, side by side."""

import os
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.numerics import numerics
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.model import Data, Model
from magistan.ode.solve import predictions_at
from magistan.options import METHODS, Options, check_choice
from magistan.results.fit import Fit
from magistan.results.text import aligned, number
from magistan.stan.engines import StanFailure, check_installed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LINE_WIDTH = 100


@dataclass(frozen=True)
class Outcome:
    """What one method gave: a fit, or the reason why there is none."""

    status: str  # "converged", "not converged", "refused" or "failed"
    fit: Fit | None = None
    curve_error: dict[str, float] | None = None  # by observation
    error: str | None = None


@dataclass(frozen=True)
class Comparison:
    """`outcomes` has one entry for each method, in the order that they were asked for."""

    outcomes: dict[str, Outcome]
    data_warnings: tuple[str, ...]

    @property
    def fits(self) -> dict[str, Fit]:
        """Return the fit of each method that gave one."""
        return {method: each.fit for method, each in self.outcomes.items() if each.fit}

    @property
    def succeeded(self) -> bool:
        """Say whether some method applied to the model, and each that did converged."""
        return {each.status for each in self.outcomes.values()} - {"refused"} == {"converged"}

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about the data once, then each method's under its name."""
        own = [f"{method}: {warning}" for method, fit in self.fits.items() for warning in fit._result.warnings]
        return [*self.data_warnings, *own]

    def summary(self) -> "pd.DataFrame":
        """Return a row for each method: its status, time, log-likelihood and curve errors, or why it gave no fit."""
        import pandas as pd

        rows = [
            {
                "status": each.status,
                "engine": each.fit.engine if each.fit else None,
                "seconds": each.fit.seconds if each.fit else np.nan,
                "log_likelihood": each.fit.log_likelihood if each.fit else np.nan,
                **{f"curve_error({name})": value for name, value in (each.curve_error or {}).items()},
            }
            for each in self.outcomes.values()
        ]
        table = pd.DataFrame(rows, index=pd.Index(list(self.outcomes), name="method"))
        return table.assign(error=[each.error for each in self.outcomes.values()])

    def estimates(self) -> "pd.DataFrame":
        """Return every `Fit.summary`, indexed by parameter and method."""
        import pandas as pd

        rows = [
            (own[0].quantity.label, method, own[0].quantity.kind, each.estimate, each.se, each.lower, each.upper)
            for own in zip(*(fit._result.estimates for fit in self.fits.values()), strict=True)
            for method, each in zip(self.fits, own, strict=True)
        ]
        columns = ["parameter", "method", "kind", "estimate", "se", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan compare --json` prints."""

        def entry(method: str, each: Outcome) -> dict[str, Any]:
            fit = each.fit.to_dict() if each.fit else {"converged": False, "method": method}
            known = each.curve_error or {}
            errors = {name: value if np.isfinite(value) else None for name, value in known.items()}
            return fit | {"status": each.status, "error": each.error, "curve_error": errors or None}

        return {"methods": {method: entry(method, each) for method, each in self.outcomes.items()}}

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw a panel for each estimate, each curve error and the time. With `path`, it is also saved there."""
        from magistan.results.report.figure_files import save
        from magistan.workflows.comparison.plot import draw

        figure = draw(self.summary(), self.estimates())
        if path is not None:
            save(figure, path)
        return figure

    def __str__(self) -> str:
        summary = self.summary()
        errors = [name for name in summary.columns if name.startswith("curve_error")]
        rows = [["method", "status", "engine", "seconds", "log-likelihood", *(n.replace("_", " ", 1) for n in errors)]]
        for method, row in summary.iterrows():
            figures = [f"{row.seconds:.1f}", f"{row.log_likelihood:.2f}"]
            engine = row.engine if method in self.fits else "-"
            cells = ["-" if each == "nan" else each for each in figures] + [number(row[name]) for name in errors]
            rows.append([method, row.status, engine, *cells])
        parts = [aligned(rows, left=3), self._estimate_lines(), self._remarks()]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def _estimate_lines(self) -> list[str]:
        rows, before = [["parameter", "method", "estimate", "SE", "95% interval"]], None
        for (label, method), row in self.estimates().iterrows():
            interval = f"{number(row.lower)} to {number(row.upper)}" if np.isfinite(row.lower) else "none"
            mark = "" if self.fits[method].converged else " (not converged)"
            rows.append([label * (label != before), method + mark, number(row.estimate), number(row.se, 3), interval])
            before = label
        return aligned(rows, left=2) if self.fits else []

    def _remarks(self) -> list[str]:
        remarks = [
            "Curve error is the root mean square of the observations less the equations' solution at each "
            "method's subject estimates. A method that overfits has a small one."
        ] * bool(self.fits)
        for method, each in self.outcomes.items():
            remarks += [f"{method}: {text}" for text in (each.fit._result.notes if each.fit else [each.error])]
        return [textwrap.fill(remark, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False) for remark in remarks]

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])


def _curve_error(fit: Fit) -> dict[str, float]:
    """Return each observation's RMS residual by one solver, so that no method is judged by its own curves."""
    result = fit._result
    system, observed = result.layout.system, result.study.observations
    with numerics():
        residuals = observed.value - predictions_at(system, result.study, result.uncertainty.phi[:, None])[0]

    def root_mean_square(values: Floats) -> float:
        return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan

    return {
        endpoint.name: root_mean_square(residuals[(observed.endpoint == index) & ~observed.censored])
        for index, endpoint in enumerate(system.spec.endpoints)
    }


def _attempt(model: Model, table: Table, options: Options) -> Outcome:
    try:
        fit = model._fit(table, options)
        return Outcome("converged" if fit.converged else "not converged", fit, _curve_error(fit))
    except InputError as error:
        return Outcome("failed" if isinstance(error.__context__, StanFailure) else "refused", error=str(error))
    except Exception as error:  # whatever stops one method must not cost the others their results
        return Outcome("failed", error=f"{type(error).__name__}: {error}")


def _method_names(methods: str | Iterable[str]) -> list[str]:
    names = [name.strip() for name in methods.split(",") if name.strip()] if isinstance(methods, str) else list(methods)
    if not names:
        raise InputError(f"No method is named. Choose some of: {', '.join(METHODS)}.")
    for name in names:
        check_choice("method", name, METHODS)
    return list(dict.fromkeys(names))


def compare(
    model: Model,
    data: Data = None,
    methods: str | Iterable[str] = ("laplace", "nlme", "numerical-map"),
    *,
    engine: str = Options.engine,
    posterior: str | None = None,
    seed: int = Options.seed,
    jobs: int | None = None,
    chains: int = Options.chains,
    warmup: int = Options.warmup,
    draws: int = Options.draws,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Fit a model by each of `methods` in turn, with the options of `Model.fit`.

    A fault in the model, the data or the options raises `InputError`. A method that cannot fit them gets a row.

    >>> list(magistan.compare(model, methods=["laplace", "importance"], engine="native").fits)
    ['laplace', 'importance']
    """
    names, report = _method_names(methods), progress or Options.report
    options = Options(names[0], engine, model._posterior(posterior), seed, jobs, chains, warmup, draws)
    check_installed(engine)
    model, table = model._with_data(data)
    with numerics():
        _, study = model._prepare(table, options)

    def reporter(method: str) -> Callable[[str], None]:
        return lambda message: report(f"{method}: {message}")

    outcomes = {name: _attempt(model, table, replace(options, method=name, report=reporter(name))) for name in names}
    return Comparison(outcomes, study.warnings)
