"""Tables with a row for each subject, and an estimate with its interval in each four columns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.results.estimates.quantities import interval_json
from magistan.results.prediction.subjects import STATISTICS
from magistan.results.text import aligned, number

if TYPE_CHECKING:
    import pandas as pd


def column_names(frame: "pd.DataFrame") -> tuple[list[str], list[str]]:
    """Return the estimates' names, and those of the plain numbers that follow them."""
    whole = len(STATISTICS) * sum(f"{name}_se" in frame for name in frame.columns[:: len(STATISTICS)])
    return list(frame.columns[: whole : len(STATISTICS)]), list(frame.columns[whole:])


def wide_json(frame: "pd.DataFrame") -> dict[str, Any]:
    """Return what `subjects --json` and `exposure --json` print."""
    estimates, others = column_names(frame)

    def entry(row: dict[str, float]) -> dict[str, Any]:
        found = {
            name: interval_json(row[name], **{key: row[f"{name}_{key}"] for key in STATISTICS[1:]})
            for name in estimates
        }
        return found | {name: None if np.isnan(row[name]) else row[name] for name in others}

    subjects = dict(zip(frame.index, map(entry, frame.to_dict("records")), strict=True))
    return {"subjects": subjects, "warnings": frame.attrs["warnings"]}


def with_interval(row: Any, name: str) -> str:
    """Such as `10.3 (9.66 to 11.0)`, from a row of a wide table."""
    lower, upper = row[f"{name}_lower"], row[f"{name}_upper"]
    return number(row[name], 3) + (f" ({number(lower, 3)} to {number(upper, 3)})" if np.isfinite(lower) else "")


def probability(value: float) -> str:
    """Draws cannot show that something is impossible or certain."""
    return "-" if np.isnan(value) else "<0.01" if value < 0.01 else ">0.99" if value > 0.99 else f"{value:.2f}"


def cell(row: Any, name: str) -> str:
    """Return an estimate with its interval, or else a probability."""
    return with_interval(row, name) if f"{name}_lower" in row else probability(row[name])


def wide_text(frame: "pd.DataFrame", titles: Mapping[str, str] = {}) -> str:
    estimates, others = column_names(frame)
    rows = [
        [label, *(cell(row, name) for name in (*estimates, *others))]
        for label, row in zip(frame.index, frame.to_dict("records"), strict=True)
    ]
    header = [*(f"{titles.get(name, name)} (95%)" for name in estimates), *(titles.get(name, name) for name in others)]
    return "\n".join(aligned([["subject", *header], *rows]))
