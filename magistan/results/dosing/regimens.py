"""The regimens on offer, and patients' records with a new dose at their end."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns.roles import Columns
from magistan.data.records.interpolation import moved_on
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Records, Study, take
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.options import check_choice
from magistan.results.prediction.courses import Courses
from magistan.results.prediction.regimen import joined
from magistan.results.prediction.scenario import check_number
from magistan.spec.model import ModelSpec
from magistan.spec.occasions import occasion_covariate
from magistan.tolerances import SAME_TIME

MOST_LISTED = 10_000
NO_DOSE = 1e-30  # stands for an amount of zero at steady state, which in a record means a constant infusion


def number_list(name: str, given: Any) -> Floats:
    """Read numbers, or text such as `250,500,750` or `250:3000:250`, and return the distinct ones in order."""
    remedy = "Give numbers, as in 250,500,750, or the first, the last and the step, as in 250:3000:250."
    if not isinstance(given, str):
        numbers = [check_number(name, each) for each in np.ravel(np.array(given, object))]
    else:
        try:
            numbers = [check_number(name, float(each)) for each in re.split(":" if ":" in given else ",", given)]
        except ValueError:
            raise InputError(f"{name} = {given!r} cannot be read. {remedy}") from None
        if ":" in given:
            first, last, step = numbers if len(numbers) == 3 else (1, 0, 0)
            if not (step > 0 and 0 <= last - first < MOST_LISTED * step):
                raise InputError(f"{name} = {given!r} is no range of 1 to {MOST_LISTED:,} numbers. {remedy}")
            numbers = [float(f"{first + at * step:.12g}") for at in range(int((last - first) / step + 1e-9) + 1)]
    if not numbers:
        raise InputError(f"{name} is empty. {remedy}")
    return np.unique(numbers)


@dataclass(frozen=True)
class Administration:
    """How the new doses are given: from the time `at`, or else at steady state."""

    route: int
    duration: float  # 0 for a bolus, or one of RATE's codes for an infusion that the model times
    at: float | None
    per: int | None  # the covariate that amounts are per unit of

    @classmethod
    def of(cls, spec: ModelSpec, into: Any, duration: Any, at: Any, per: str | None = None) -> "Administration":
        states = [each.state for each in spec.routes]
        if not states:
            raise InputError(f'{spec.origin} has no [doses], so it cannot be given one. Add [doses] into = "…".')
        if into is None and len(states) > 1:
            raise InputError(f"{spec.origin} has doses into {listed(states)}. Choose one with into.")
        check_choice("into", into := states[0] if into is None else into, states)
        route = spec.routes[states.index(into)]
        if duration is None:
            if route.duration is not None and route.rate is not None:
                raise InputError(f"{spec.origin}: [doses] has both a duration and a rate for {into}. Give a duration.")
            duration = MODELLED_DURATION * (route.duration is not None) + MODELLED_RATE * (route.rate is not None)
        elif (duration := check_number("duration", duration)) < 0:
            raise InputError(f"duration = {duration:g} is negative. Give the infusion's length, or 0 for a bolus.")
        elif duration and not (route.bioavailability - 1).is_zero:
            raise InputError(
                f"{spec.origin}: a bioavailability changes an infusion's length and keeps its rate, so a duration is "
                f"unclear for {into}. Give it in the model, as [doses] duration = {duration:g}."
            )
        place = None if per is None else [each.name for each in spec.covariates].index(per)
        return cls(states.index(into), duration, None if at is None else check_number("at", at), place)


@dataclass(frozen=True)
class History:
    """Patients' records up to the new doses. `dose` (doses, patients) are the records that are kept free for those."""

    records: Records
    dose: Ints
    how: Administration
    amount_rows: Ints  # the covariates that are the column of amounts

    @classmethod
    def of(cls, study: Study, columns: Columns, how: Administration, offsets: Floats | None = None) -> "History":
        """The new doses are these `offsets` after the first, and open a new occasion. Later recorded ones go."""
        spec, courses, offsets = columns.spec, Courses.of(study), np.zeros(1) if offsets is None else offsets
        courses = courses.select(np.flatnonzero(np.diff(courses.owner, append=-1)))
        old, count = courses.records, len(courses.owner)
        if how.at is None:
            old = replace(take(old, courses.edges[1:] - 1), reset=np.ones(count, bool))
            start = old.time
        else:
            near = np.abs(old.time - how.at) <= SAME_TIME * abs(how.at)
            old, start = replace(old, time=np.where(near, how.at, old.time)), np.full(count, how.at)
            if len(early := np.flatnonzero(old.time[courses.edges[:-1]] > how.at)):
                raise InputError(
                    f"at = {how.at:g} is before the records of {named('subject', np.array(study.subjects)[early])} "
                    f"begin. Give a time from {courses.start.max():g} on."
                )
        kept = old.time < start[old.subject]
        old = replace(
            old, reset=old.reset & (old.time <= start[old.subject]), route=np.where(kept, old.route, -1),
            amount=kept * old.amount, rate=kept * old.rate, steady=kept * old.steady, superposed=kept & old.superposed,
        )  # fmt: skip
        # Complex numbers sort by their real parts, and then by the others.
        wanted = (np.arange(count) + 1j * (start + offsets[:, None])).ravel()
        before = take(old, np.searchsorted(old.subject + 1j * old.time, wanted, "right") - 1)
        none, covariates = np.zeros(len(wanted)), moved_on(spec.covariates, before.covariates, wanted.imag)
        new = Records(
            before.subject,
            wanted.imag,
            before.row,
            none > 0,
            none.astype(int) - 1,
            none,
            none,
            none,
            none > 0,
            covariates,
        )
        both = joined([old, new])
        if (row := occasion_covariate(spec)) is not None:
            had = np.array([len(study.occasions[name]) for name in study.subjects], float)
            both.covariates[row] = np.where(both.time >= start[both.subject], had[both.subject], both.covariates[row])
        order = np.lexsort((both.time, both.subject))
        amounts = [
            at for at, each in enumerate(spec.covariates) if columns.find(each.column) == columns.roles["amount"]
        ]
        return cls(take(both, order), np.argsort(order)[len(kept) :].reshape(-1, count), how, np.array(amounts, int))

    @property
    def start(self) -> Floats:
        return self.records.time[self.dose[0]]

    @property
    def covariates(self) -> Floats:
        """Return those (covariates, patients) at the first new dose."""
        return self.records.covariates[:, self.dose[0]]

    def select(self, patients: Ints) -> "History":
        """Keep these patients. One may be taken many times."""
        first, stop = (np.searchsorted(self.records.subject, patients, side) for side in ("left", "right"))
        shift = np.cumsum(stop - first) - stop
        records = take(self.records, np.arange((stop - first).sum()) - shift.repeat(stop - first))
        records = replace(records, subject=np.arange(len(patients)).repeat(stop - first))
        return replace(self, records=records, dose=self.dose[:, patients] + shift)

    def dosed(self, amount: Floats | float, interval: float) -> Records:
        """Return the records with this amount, or with each patient's, in every new dose."""
        how, old, dose = self.how, self.records, self.dose
        records = replace(
            old, **{name: getattr(old, name).copy() for name in ("route", "amount", "rate", "steady", "covariates")}
        )
        amount = amount * np.ones(dose.shape) * (1 if how.per is None else self.covariates[how.per])
        if how.at is None:
            amount, records.steady[dose[0]] = np.maximum(amount, NO_DOSE), interval
        records.route[dose], records.amount[dose] = np.where(amount > 0, how.route, -1), amount
        records.rate[dose] = amount / how.duration if how.duration > 0 else how.duration * (amount > 0)
        records.covariates[self.amount_rows[:, None, None], dose] = amount
        return records
