"""Rows that are valid, but that look like slips."""

from collections.abc import Iterator, Sequence

import numpy as np

from magistan.arrays import Ints
from magistan.data.records.unread_columns import _MISSING_CODES
from magistan.data.usual_columns import UsualColumns
from magistan.workflows.explore.profiles import Profile

NOTICEABLE = 0.05  # of a profile's peak; bioequivalence studies allow so much before a dose
LEAP = 4.0  # the factor between neighbouring samples that residual error does not explain
OTHER_UNIT = 8.0  # a factor from the other subjects, which is near enough to ten to be a slipped decimal point
FEWEST_PEERS = 5

Finding = tuple[Ints, str]  # places among the observations, and the reason


def _of_values(found: UsualColumns) -> Iterator[Finding]:
    records, observed = found.study.records, found.study.observations
    time, value, course = records.time[observed.record], observed.value, np.cumsum(records.reset)[observed.record]
    is_code = np.isin(value, _MISSING_CODES)
    yield np.flatnonzero(is_code), "looks like a code for a missing value"
    if np.median(value) > 0 and (value < 0).mean() < NOTICEABLE:
        yield np.flatnonzero((value < 0) & ~is_code), "is negative"
    repeats = (np.diff(course) == 0) & (np.diff(time) == 0) & (np.diff(value) == 0)
    yield 1 + np.flatnonzero(repeats & ~observed.censored[1:]), "repeats the time and the value of the sample before it"


def _before_doses(found: UsualColumns, profiles: Sequence[Profile]) -> Iterator[Finding]:
    records, observed = found.study.records, found.study.observations
    course = np.cumsum(records.reset)[observed.record]
    for each in profiles:
        if each.is_first and np.isfinite(each.dose):
            before = np.arange(np.searchsorted(course, course[each.sample[0]]), each.sample[0])
            before = np.append(before, each.sample[(each.time == 0) & (not each.is_bolus)])
            is_high = (observed.value[before] > NOTICEABLE * each.value.max()) & ~observed.censored[before]
            yield before[is_high], f"is over {NOTICEABLE:.0%} of the peak, before any dose"


def _of_shape(profile: Profile, usual_peak: float) -> Iterator[Finding]:
    kept = (profile.time > 0) & (profile.value >= 0) & np.isfinite(profile.value) & ~profile.after_next
    sample, value = profile.sample[kept], profile.value[kept]
    if len(value) < 3:
        return
    before, own, after, floor = (
        value[:-1],
        value[1:],
        np.append(value[2:], 0),
        NOTICEABLE * min(value.max(), usual_peak),
    )
    dips = np.minimum(before, after) > np.maximum(LEAP * own, floor)
    yield sample[1:][dips], f"is under 1/{LEAP:g} of the samples on both sides"
    has_fallen = (before < np.maximum.accumulate(before)) & ~np.append(False, dips[:-1])
    leaps = own > np.maximum(LEAP * np.maximum(before, after), floor)
    yield sample[1:][leaps & (has_fallen | (own > LEAP * usual_peak))], f"is over {LEAP:g} times its neighbours"


def findings(found: UsualColumns, profiles: Sequence[Profile]) -> Iterator[Finding]:
    yield from _of_values(found)
    yield from _before_doses(found, profiles)
    rich = [each for each in profiles if each.measured.sum() >= 3]
    # The second highest value stands for a profile, so that one wrong sample does not accuse all of them.
    doses = np.nan_to_num([each.dose for each in rich], nan=1.0)
    heights = np.array([np.sort(each.value)[-2:] for each in rich]).reshape(-1, 2) / doses[:, None]
    if not rich:
        return
    amounts, counts = np.unique(doses, return_counts=True)
    overall = np.median(heights, axis=0)
    by_dose = {dose: np.median(heights[doses == dose], axis=0) for dose in amounts[counts >= FEWEST_PEERS]}
    for profile, dose, height in zip(rich, doses, heights[:, 0], strict=True):
        usual, usual_peak = by_dose.get(dose, overall)
        if len(rich) >= FEWEST_PEERS and not usual / OTHER_UNIT < height < usual * OTHER_UNIT:
            reason = f"opens a profile that is {height / usual:.2g} times the usual height for its dose"
            yield profile.sample[profile.measured][:1], reason
        else:
            yield from _of_shape(profile, dose * usual_peak)
