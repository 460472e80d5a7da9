"""The tables of estimates, records and subjects that `--out` writes beside a fit, for use in another program."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.core.numerics import numerics
from magistan.results.diagnostics.effects import effect_table
from magistan.results.diagnostics.precision import precision_table
from magistan.results.fitted import Fitted
from magistan.results.prediction.subjects import subject_table
from magistan.results.saving.csv_text import csv_text

if TYPE_CHECKING:
    import pandas as pd

ALL_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 40_000, 400, 2000  # subjects share these, within limits


def draws_for(count: int) -> int:
    """For each of so many intervals, so that a table takes seconds."""
    return int(np.clip(round(ALL_DRAWS / count, -2), FEWEST_DRAWS, MOST_DRAWS))


def _estimates(fit: Fitted) -> "pd.DataFrame":
    return precision_table(fit.result, fit.diagnostics).reset_index()


def _records(fit: Fitted) -> "pd.DataFrame":
    """The residuals, and then each row's own cells."""
    table, position = fit.residuals.copy(), np.searchsorted(fit.table.rows, fit.residuals.row)
    for column, name in enumerate(fit.table.names):
        numbers, text = (each[position] for each in fit.columns.parsed(column))
        cells = fit.columns.labels(column)[position] if text.any() else numbers
        table.insert(table.shape[1], f"{name}_data" if name in table else name, cells, allow_duplicates=True)
    return table


def _subjects(fit: Fitted) -> "pd.DataFrame":
    own = subject_table(fit.result, draws_for(len(fit.result.study.subjects)), fit.seed)
    effects = effect_table(fit.result, fit.traits).rename(columns=lambda name: f"{name}_data" if name in own else name)
    return own.join(effects).reset_index(allow_duplicates=True)


@numerics()
def csv_files(fits: Mapping[Any, Fitted]) -> dict[str, str]:
    """Each group's rows, with a last column for the group if there are groups."""
    import pandas as pd

    return {
        name: csv_text(
            pd.concat(make(fit) if group is None else make(fit).assign(group=group) for group, fit in fits.items())
        )
        for name, make in (("estimates.csv", _estimates), ("records.csv", _records), ("subjects.csv", _subjects))
    }
