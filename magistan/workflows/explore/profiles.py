"""A study's samples, cut into profiles: those that follow one dose and come before the next."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.baseline_covariates import positions
from magistan.data.usual_columns import UsualColumns

EARLY_SHARE = 0.25  # of the profiles, those that were sampled soonest, which show whether a curve rises at first


@dataclass(frozen=True)
class Profile:
    """Arrays are (samples,), in the order of time. A sample at the time of a dose is in both of its profiles."""

    subject: str
    start: float  # the time of the dose
    dose: float  # NaN in a file with no doses
    duration: float  # of an infusion: 0 for any other dose, and NaN if the file leaves it to a model
    compartment: str
    is_first: bool  # whether no drug is left from earlier doses
    is_steady: bool
    sample: Ints  # into the study's observations
    time: Floats  # since the dose
    value: Floats  # 0 for one below the limit of quantification
    after_next: Flags  # whether the file has the sample after the next dose, at that dose's time
    is_bolus: bool = False

    @property
    def measured(self) -> Flags:
        """Flag the samples after the dose that found some drug."""
        return (self.time > 0) & (self.value > 0)


def _cut(found: UsualColumns) -> Iterator[Profile]:
    study, columns = found.study, found.columns
    records, observed = study.records, study.observations
    course, time = np.cumsum(records.reset), records.time[observed.record]
    amount, is_dose = records.amount, (records.route >= 0) & (records.amount > 0)
    if not found.has_dose_rows:  # each course opens with its only dose
        amount, is_dose = records.covariates[0] if found.dose_column else np.full(len(course), np.nan), records.reset
    names = columns.labels(columns.roles["cmt"])[positions(columns, study)] if "cmt" in columns.roles else None
    value = np.where(observed.censored & (observed.value == observed.upper), 0.0, observed.value)
    value[observed.censored & (observed.value != observed.upper)] = np.inf

    # Complex numbers sort by their real parts, and then by the others. Doses at one time count as one.
    doses, samples = np.flatnonzero(is_dose), course[observed.record] + 1j * time
    keys, first = np.unique(course[doses] + 1j * records.time[doses] * found.has_dose_rows, return_index=True)
    totals, doses = np.add.reduceat(amount[doses], first) if len(first) else first, doses[first]
    goes_on = np.diff(keys.real, append=-1) == 0
    low = np.searchsorted(samples, keys)
    high = np.searchsorted(samples, np.where(goes_on, np.roll(keys, -1), keys.real + 0.5), "right")
    for at in np.flatnonzero(high > low):
        dose, own, start = doses[at], np.arange(low[at], high[at]), keys[at].imag
        rate, is_steady = records.rate[dose], bool(records.steady[dose])
        yield Profile(
            study.subjects[records.subject[dose]], start, float(totals[at]),
            records.amount[dose] / rate if rate > 0 else np.nan if rate else 0.0,
            "" if names is None or not found.has_dose_rows else names[dose],
            not (is_steady or (at and goes_on[at - 1])), is_steady, own, time[own] - start, value[own],
            observed.record[own] > (doses[at + 1] if goes_on[at] else np.inf),
        )  # fmt: skip


def _falls_from_start(profiles: list[Profile]) -> bool:
    """Say whether the second sample is usually below the first, in the profiles that were sampled soonest."""
    pairs = [(each.time[each.time > 0], each.value[each.time > 0]) for each in profiles]
    firsts = np.array([(time[0], value[1] < value[0]) for time, value in pairs if len(time) > 1]).reshape(-1, 2).T
    return bool(firsts.size and firsts[1, firsts[0] <= np.quantile(firsts[0], EARLY_SHARE)].mean() > 0.5)


def profiles_of(found: UsualColumns, route: str | None) -> list[Profile]:
    """Return every profile that has a sample. With no `route`, each compartment's curves show whether it is a vein."""
    profiles = list(_cut(found))
    at_once = [each for each in profiles if each.duration == 0]
    into_vein = {
        name: route == "iv" if route else _falls_from_start([each for each in at_once if each.compartment == name])
        for name in {each.compartment for each in at_once}
    }
    return [replace(each, is_bolus=each.duration == 0 and into_vein[each.compartment]) for each in profiles]
