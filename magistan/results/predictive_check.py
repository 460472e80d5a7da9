"""The visual predictive check: statistics of the data beside those of studies simulated from the fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import sympy

from magistan.arrays import Flags, Floats, Ints
from magistan.core.numerics import numerics
from magistan.core.system import System
from magistan.data.baseline_covariates import MOST_LEVELS, observation_labels, read_baseline_covariate
from magistan.data.records.subjects import natural_order
from magistan.errors import InputError
from magistan.options import check_choice
from magistan.results.diagnostics.residuals import time_after_dose
from magistan.results.diagnostics.survival import survival_curves
from magistan.results.estimates.quantities import TAILS
from magistan.results.fitted import Fitted
from magistan.results.prediction.events import event_endpoints
from magistan.results.result import Result
from magistan.spec.functions import CLOCKS, Larger
from magistan.spec.model import Endpoint
from magistan.spec.noise import BERNOULLI, COUNTS, CUSTOM, EVENT, NORMAL
from magistan.spec.previous import fed_back

if TYPE_CHECKING:
    import pandas as pd

PERCENTILES = (5, 50, 95)
MOST_BINS = 14
FEWEST_IN_BIN = 12  # unless each bin is one sampling time
COLUMNS = (
    "name", "time", "start", "end", "count", "percentile", "observed", "simulated", "lower", "upper", "corrected",
    "statistic", "level", "stratum",
)  # fmt: skip
PERCENTILE, PROPORTION, CENSORED, SURVIVAL = "percentile", "proportion", "censored", "survival"
MOST_STRATA = 4  # that a report chooses by itself


@dataclass(frozen=True)
class Check:
    """The arguments of `Fit.predictive_check`."""

    against: str = "time"
    by: str | None = None
    bins: int | None = None
    corrected: bool | None = None
    censored: bool = False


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
    own = [not each.earlier for each in result.layout.system.spec.covariates]
    return len(schedules) > 1 or bool(np.ptp(records.covariates[own], axis=1).any())


def is_logarithm(prediction: sympy.Expr, system: System) -> bool:
    """Whether it is a logarithm of what the model computes, though scaled, shifted or guarded against zero."""
    if isinstance(prediction, sympy.log):
        return prediction.has_free(*system.states, *CLOCKS) or system.is_estimated(prediction)
    parts = prediction.args if isinstance(prediction, sympy.Add | sympy.Mul | Larger) else ()
    return any(is_logarithm(each, system) for each in parts)


def corrected_values(values: Floats, pred: Floats, bins: Ints, by_difference: bool) -> Floats:
    """Return values (..., observations) as if each had its bin's mean prediction.

    The median would jump between the levels of a study with two doses. The correction is a ratio, or else a difference.
    """
    middle = (np.bincount(bins, pred) / np.bincount(bins))[bins]
    if by_difference:
        return values + (middle - pred)
    return values * np.where((pred > 0) & (middle > 0), middle / pred, 1.0)


def usual_checks(fit: Fitted) -> list[Check]:
    """By time; by time after dose if doses are repeated; and by a category that the model reads or that splits arms."""
    study = fit.result.study
    since, time = time_after_dose(study), study.records.time[study.observations.record]
    read = {fit.columns.name(column) for column in fit.columns.covariates}
    strata = [
        each.name
        for each in fit.traits
        if each.name in read and each.is_constant and len(each.levels) <= MOST_STRATA
        and np.bincount(each.codes[each.codes >= 0]).min() >= FEWEST_IN_BIN / 2
    ]  # fmt: skip
    is_repeated = np.mean(np.isfinite(since) & ~np.isclose(since, time)) > 0.2
    against = "dose" if is_repeated else "time"
    return [
        Check(*each, censored=True)
        for each in dict.fromkeys([("time", None), (against, None), (against, next(iter(strata), None))])
    ]


def _strata(fit: Fitted, by: str | None) -> tuple[list[str], np.ndarray]:
    """Return the strata's names in order, and each observation's stratum.

    That follows the column's value on the observation's row. A survival curve goes by the subject's first value, since
    a later one may depend on how long the subject lasted.
    """
    study, spec = fit.result.study, fit.result.layout.system.spec
    if by is None:
        return [""], np.full(len(study.observations.value), "", object)
    column = fit.columns.require(by, "by")
    trait, labels = read_baseline_covariate(fit.columns, study, column), observation_labels(fit.columns, study, column)
    is_event = np.isin(study.observations.endpoint, event_endpoints(spec))
    labels = np.where(is_event, trait.labels[study.records.subject[study.observations.record]], labels)
    if len(levels := [*natural_order(set(labels) - {""}), *({""} & set(labels))]) > MOST_LEVELS:
        raise InputError(
            f"{trait.name} has {len(levels)} values, and strata need {MOST_LEVELS} at most. Choose a category."
        )
    names = {level: f"{trait.name} = {level or 'missing'}" for level in levels}
    return list(names.values()), np.array([names[each] for each in labels], object)


def _statistics(endpoint: Endpoint, values: Floats, hidden: Flags | None) -> Iterator[tuple[str, float, float, Floats]]:
    """Each one's kind, percentile, level and value (studies,), for one bin's `values` (studies, observations)."""
    if endpoint.distribution in (NORMAL, *COUNTS):
        for percentile, found in zip(PERCENTILES, np.percentile(values, PERCENTILES, axis=1), strict=True):
            yield PERCENTILE, percentile, np.nan, found
    for level in (
        endpoint.levels or [1] * (endpoint.distribution == BERNOULLI) or [0] * (endpoint.distribution in COUNTS)
    ):
        yield PROPORTION, np.nan, level, (values == level).mean(axis=1)
    if hidden is not None:
        yield CENSORED, np.nan, np.nan, hidden.mean(axis=1)


def _band(found: Floats) -> tuple[float, ...]:
    """The data's value, and the median and 95% range of the simulated ones, which follow it."""
    solved = found[1:][np.isfinite(found[1:])]
    return found[0], *(np.quantile(solved, [0.5, *TAILS]) if 2 * len(solved) > len(found) else np.full(3, np.nan))


@numerics()
def predictive_check(fit: Fitted, check: Check) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """A row for each endpoint, stratum, bin and statistic; and the observations as they were compared."""
    import pandas as pd

    check_choice("against", check.against, ("time", "dose"))
    result, diagnostics, observed = fit.result, fit.diagnostics, fit.result.study.observations
    time = result.study.records.time[observed.record] if check.against == "time" else time_after_dose(result.study)
    if np.isnan(time).all():
        raise InputError('No observation follows a dose, so there is no time after dose. Use against = "time".')
    system, owner, (bounds, _) = result.layout.system, result.study.records.subject[observed.record], fit.limits
    if (is_fed_back := bool(fed_back(system.spec))) and check.corrected:
        raise InputError(
            "The predictions read earlier observations through previous(), so they cannot correct those of other "
            "studies. Leave out corrected, and use by to keep unlike designs apart."
        )
    rows, compared, (strata, names) = [], np.clip(observed.value, *bounds), _strata(fit, check.by)
    censored = observed.censored | (compared != observed.value)
    for (index, endpoint), stratum in product(enumerate(system.spec.endpoints), strata):
        own = np.flatnonzero((observed.endpoint == index) & (names == stratum) & np.isfinite(time))
        if (
            not len(own)
            or endpoint.distribution == CUSTOM
            or (endpoint.distribution == EVENT and check.against != "time")
        ):
            continue
        if endpoint.distribution == EVENT:
            for at, count, found in zip(*survival_curves(result, index, np.unique(owner[own]), fit.seed), strict=True):
                rows.append((endpoint.name, at, at, at, count, np.nan, *_band(found), False, SURVIVAL, np.nan, stratum))
            continue
        values = np.vstack([compared[own], np.clip(diagnostics.simulated[:, own], *bounds[:, own])])
        hidden = np.vstack([censored[own], values[1:] != diagnostics.simulated[:, own]])
        place, shows_hidden = time_bins(time[own], check.bins), check.censored and hidden[0].any()
        corrected = endpoint.distribution == NORMAL and (
            designs_differ(result) and not is_fed_back if check.corrected is None else check.corrected
        )
        if corrected:
            is_signed = is_logarithm(endpoint.of, system) or (diagnostics.pred[observed.endpoint == index] < 0).any()
            values = corrected_values(values, diagnostics.pred[own], place, bool(is_signed))
        compared[own] = values[0]
        for members in (np.flatnonzero(place == number) for number in range(place.max() + 1)):
            when = time[own[members]]
            where = (endpoint.name, np.median(when), when.min(), when.max(), len(members))
            for kind, percentile, level, found in _statistics(
                endpoint, values[:, members], hidden[:, members] if shows_hidden else None
            ):
                rows.append((*where, percentile, *_band(found), corrected, kind, level, stratum))
    points = fit.residuals.assign(time=time, observed=compared, censored=censored, stratum=names)
    return pd.DataFrame(rows, columns=COLUMNS), points
