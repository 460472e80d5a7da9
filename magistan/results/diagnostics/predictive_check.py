"""The visual predictive check: percentiles of the data beside those of studies simulated from the fit."""

from typing import TYPE_CHECKING

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.numerics import numerics
from magistan.data.columns import Columns
from magistan.data.table import Table
from magistan.results.diagnostics.residuals import Diagnostics
from magistan.results.estimates import TAILS
from magistan.results.prediction.simulation import limits
from magistan.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

PERCENTILES = (5, 50, 95)
MOST_BINS = 14
FEWEST_IN_BIN = 12  # unless each bin is one sampling time


def time_bins(time: Floats, most: int | None = None) -> Ints:
    """Each observation's bin. Bins hold about equally many, and equal times stay together."""
    distinct, place, counts = np.unique(time, return_inverse=True, return_counts=True)
    if len(distinct) <= (most or MOST_BINS) and (most or counts.min() >= 0.5 * counts.max() > 1):
        return place
    most = most or int(np.clip(len(time) // FEWEST_IN_BIN + 1, 1, MOST_BINS))
    # Times are scattered about those that were planned, so a cut belongs in a gap.
    rank = (np.cumsum(counts) - counts / 2) / len(time)
    gaps = np.diff(distinct) / (distinct[1:] - distinct[0] + 1e-3 * np.ptp(distinct))
    cuts = []
    for number in range(1, most):
        near = np.flatnonzero(np.abs((rank[1:] + rank[:-1]) / 2 - number / most) <= 0.5 / most)
        if len(near):
            cuts.append(near[gaps[near].argmax()])
    bins = np.searchsorted(np.unique(cuts), place)
    for small in np.flatnonzero(np.bincount(bins) < len(time) / most / 3):
        if (bins == small).sum() < len(time) / most / 3:
            bins[bins == small] = small + 1 if small < bins.max() else bins[bins < small].max(initial=0)
    return np.unique(bins, return_inverse=True)[1]


def designs_differ(result: Result) -> bool:
    """Whether a typical subject's curve depends on whose doses and covariates it is given."""
    records = result.study.records
    events = np.flatnonzero((records.route >= 0) | records.reset)
    columns = np.vstack([records.time, records.route, records.amount, records.rate, records.steady])[:, events]
    schedules = {part.tobytes() for part in np.split(columns.T, np.flatnonzero(np.diff(records.subject[events])) + 1)}
    return len(schedules) > 1 or bool(np.ptp(records.covariates, axis=1).any())


def corrected_values(values: Floats, pred: Floats, bins: Ints) -> Floats:
    """Values (..., observations) as if each had its bin's mean prediction.

    The median would jump between the levels of a study with two doses. The correction is a
    ratio where predictions are positive, and a difference for an endpoint that has negative ones.
    """
    middle = (np.bincount(bins, pred) / np.bincount(bins))[bins]
    if (pred < 0).any():
        return values + (middle - pred)
    return values * np.where((pred > 0) & (middle > 0), middle / pred, 1.0)


@numerics()
def predictive_check(
    result: Result, table: Table, diagnostics: Diagnostics, bins: int | None, corrected: bool | None
) -> tuple["pd.DataFrame", Floats]:
    """A row for each endpoint, bin and percentile; and the observations as they were compared."""
    import pandas as pd

    spec, study = result.layout.system.spec, result.study
    corrected = designs_differ(result) if corrected is None else corrected
    time, bounds = study.records.time[study.observations.record], limits(Columns(spec, table), study)
    rows, compared = [], study.observations.value.copy()
    for index, endpoint in enumerate(spec.endpoints):
        own = np.flatnonzero(study.observations.endpoint == index)
        if not len(own):
            continue
        values = np.vstack([compared[own], np.clip(diagnostics.simulated[:, own], *bounds[:, own])])
        place = time_bins(time[own], bins)
        if corrected:
            values = corrected_values(values, diagnostics.pred[own], place)
        compared[own] = values[0]
        for members in (np.flatnonzero(place == number) for number in range(place.max() + 1)):
            when = time[own[members]]
            where = (endpoint.name, np.median(when), when.min(), when.max(), len(members))
            for percentile, found in zip(
                PERCENTILES, np.percentile(values[:, members], PERCENTILES, axis=1), strict=True
            ):
                solved = found[1:][np.isfinite(found[1:])]
                band = np.quantile(solved, [0.5, *TAILS]) if 2 * len(solved) > len(found) else np.full(3, np.nan)
                rows.append((*where, percentile, found[0], *band, corrected))
    columns = [
        "name",
        "time",
        "start",
        "end",
        "count",
        "percentile",
        "observed",
        "simulated",
        "lower",
        "upper",
        "corrected",
    ]
    return pd.DataFrame(rows, columns=columns), compared
