"""What a replicate study found: bias, RMSE, coverage, trajectory error and time, with Monte Carlo errors."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from magistan.arrays import Floats
from magistan.data.text.phrases import named
from magistan.results.estimates.quantities import Quantity
from magistan.results.prediction.subjects import STATISTICS
from magistan.results.text import aligned, counted, number
from magistan.workflows.replicates.trial import CONVERGED, NOT_CONVERGED, STATUSES, Plan, Trial

if TYPE_CHECKING:
    import pandas as pd

LINE_WIDTH = 100
MOST_REASONS = 5  # that are printed; `fits` has them all
NUMBERS = re.compile(r"\d[\d., ]*(and \d+ more, )?")


def _mean(values: Floats) -> tuple[float, float]:
    """Return the mean with its Monte Carlo standard error."""
    count = len(values)
    return values.mean() if count else np.nan, values.std(ddof=1) / count**0.5 if count > 1 else np.nan


def _root_mean_square(errors: Floats) -> tuple[float, float]:
    """Return the root mean square with its Monte Carlo standard error, by the delta method."""
    square, error = _mean(errors**2)
    return square**0.5, error / (2 * square**0.5) if square else error


def measures(truth: float, estimates: Floats, subjects_means: Floats) -> dict[str, float]:
    """Return one parameter's row of `Replicates.summary`, from its `STATISTICS` (4, fits)."""
    estimate, se, lower, upper = estimates
    count, given = len(estimate), ~np.isnan(lower + upper)
    mean, mean_error = _mean(estimate)
    rmse, rmse_error = _root_mean_square(estimate - truth)
    coverage, _ = _mean(((lower <= truth) & (truth <= upper))[given])
    return {
        "truth": truth,
        "fits": count,
        "mean": mean,
        "bias": mean - truth,
        "bias_mcse": mean_error,
        "sd": mean_error * count**0.5,
        "sd_mcse": mean_error * (count / (2 * count - 2)) ** 0.5 if count > 1 else np.nan,
        "mean_se": _mean(se[given])[0],
        "rmse": rmse,
        "rmse_mcse": rmse_error,
        "floor": _root_mean_square(subjects_means - truth)[0],
        "intervals": int(given.sum()),
        "coverage": coverage,
        "coverage_mcse": (coverage * (1 - coverage) / max(given.sum(), 1)) ** 0.5,
    }


def _with_error(value: float, error: float, digits: int = 3) -> str:
    return number(value, digits) + (f" ({number(error, 2)})" if np.isfinite(error) else "")


class Replicates:
    """The fits of one method to many simulated data sets."""

    def __init__(
        self, plan: Plan, truth: Mapping[Quantity, float], trials: Sequence[Trial], warnings: Sequence[str]
    ) -> None:
        self._plan, self._truth, self._trials = plan, truth, trials
        self.warnings = list(warnings)  # about the design
        self.counts = {status: sum(each.status == status for each in trials) for status in STATUSES}

    def _counted(self, unconverged: bool) -> list[Trial]:
        statuses = (CONVERGED, NOT_CONVERGED) if unconverged else (CONVERGED,)
        return [each for each in self._trials if each.status in statuses]

    def summary(self, *, unconverged: bool = False) -> "pd.DataFrame":
        """Return a row for each parameter, over the fits that converged, or with `unconverged` all that ended.

        A column `…_mcse` is a Monte Carlo standard error. `floor` is the RMSE of the mean of the subjects'
        true parameters. Coverage is over the fits that gave an interval, which `intervals` counts.
        """
        import pandas as pd

        trials, rows = self._counted(unconverged), {}
        for quantity, truth in self._truth.items():
            label = quantity.label
            estimates = np.reshape([each.estimates[label] for each in trials], (-1, len(STATISTICS))).T
            means = np.array([each.subjects_means.get(label, np.nan) for each in trials])
            with np.errstate(all="ignore"):
                rows[label] = {"kind": quantity.kind} | measures(truth, estimates, means)
        return pd.DataFrame(rows.values(), index=pd.Index(list(rows), name="parameter"))

    def overall(self, *, unconverged: bool = False) -> "pd.DataFrame":
        """Return each observation's trajectory MSE, and the time of a fit: their `mean` and its `mcse`.

        These are over the same fits as `summary`.
        """
        import pandas as pd

        fits = self.fits().loc[[each.number for each in self._counted(unconverged)]]
        names = fits.columns.drop(["seed", "status", "messages"]).rename("measure")
        return pd.DataFrame([_mean(fits[name].to_numpy(float)) for name in names], names, ["mean", "mcse"])

    def fits(self) -> "pd.DataFrame":
        """Return a row for each replicate: its data's seed, status, trajectory MSEs, time, and warnings or error."""
        import pandas as pd

        rows = [
            {
                "seed": self._plan.seed_of(each.number),
                "status": each.status,
                **{
                    f"trajectory_mse({name})": each.trajectory_mse.get(name, np.nan)
                    for name in self._plan.model["observations"]
                },
                "seconds": each.seconds,
                "cpu_seconds": each.cpu_seconds,
                "messages": "\n".join(each.messages),
            }
            for each in self._trials
        ]
        return pd.DataFrame(rows, index=pd.Index([each.number for each in self._trials], name="replicate"))

    def estimates(self) -> "pd.DataFrame":
        """Return every fit's estimates, converged or not, indexed by replicate and parameter."""
        import pandas as pd

        rows = [
            (each.number, label, each.status, *values, each.subjects_means.get(label, np.nan))
            for each in self._trials
            for label, values in each.estimates.items()
        ]
        columns = ["replicate", "parameter", "status", *STATISTICS, "subjects_mean"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _troubles(self) -> list[str]:
        """List the troubles, failures first. Replicates share a line if their messages differ in numbers only."""
        groups: dict[tuple[str, str], list[Trial]] = {}
        for each in sorted(self._trials, key=lambda each: -STATUSES.index(each.status)):
            if each.status != CONVERGED or each.messages:
                status = "converged with a warning" if each.status == CONVERGED else each.status
                groups.setdefault((status, NUMBERS.sub("", "".join(each.messages[:1]))), []).append(each)
        lines = [
            f"{named('replicate', [each.number for each in own])} {status}"
            f"{', the first' * (len(own) > 1)}: {''.join(own[0].messages[:1])}"
            for (status, _), own in groups.items()
        ]
        if rest := sum(map(len, list(groups.values())[MOST_REASONS:])):
            return [*lines[:MOST_REASONS], f"{rest} more have a warning or an error: see fits()."]
        return lines

    def _tables(self) -> list[list[str]]:
        rows = [["parameter", "truth", "mean", "bias", "SD", "RMSE", "coverage", "intervals"]]
        for label, row in self.summary().iterrows():
            bias, rmse = _with_error(row.bias, row.bias_mcse, 2), _with_error(row.rmse, row.rmse_mcse)
            coverage = f"{row.coverage:.2f} ({row.coverage_mcse:.2f})" if row.intervals else "-"
            figures = [number(row.truth), number(row["mean"]), bias, number(row.sd, 3), rmse, coverage]
            rows.append([label, *figures, str(row.intervals)])
        overall = [[name, _with_error(*row)] for name, row in self.overall().iterrows()]
        note = "In brackets are Monte Carlo standard errors. Only the fits that converged are counted."
        return [aligned(rows), aligned(overall), [note]]

    def __str__(self) -> str:
        options = self._plan.options
        heading = [
            f"{counted(len(self._trials), 'simulated data set')} (seed {self._plan.seed}), fitted by "
            f"{options['method']} under the {options['posterior']} posterior",
            ", ".join(f"{count} {status}" for status, count in self.counts.items()),
        ]
        remarks = [
            textwrap.fill(text, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for text in [*self._troubles(), *(f"Warning: {warning}" for warning in self.warnings)]
        ]
        parts = [heading, *(self._tables() if self.counts[CONVERGED] else []), remarks]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    __repr__ = __str__
