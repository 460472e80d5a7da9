"""Subjects' records as *courses*: stretches in which time runs on, so that each has one curve."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints, offsets, ranges
from magistan.data.records.order import clock_starts
from magistan.data.study import Records, Study, take
from magistan.data.text.numbers import label
from magistan.errors import InputError
from magistan.spec.keys import suggest
from magistan.tolerances import SAME_TIME

# A curve has at least this many steps, or so many for each dose up to a limit.
FEWEST_STEPS, STEPS_PER_DOSE, MOST_STEPS = 100, 12, 1000
JUST_BEFORE = 1e-6  # of the curve's length: where the trough before a dose is read


@dataclass(frozen=True)
class Courses:
    """A subject is one course, or one for each time that its clock starts again. Arrays are (courses,)."""

    labels: tuple[str, ...]
    owner: Ints  # the subject
    records: Records  # whose `subject` is the course
    end: Floats  # where a curve stops unless told otherwise

    @classmethod
    def of(cls, study: Study) -> "Courses":
        records = study.records
        opens = clock_starts(records)
        owner = records.subject[opens]
        number = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
        several = np.bincount(owner) > 1
        labels = tuple(
            study.subjects[subject] + f" (occasion {occasion})" * bool(several[subject])
            for subject, occasion in zip(owner, number, strict=True)
        )
        end = np.maximum.reduceat(records.time, np.flatnonzero(opens))
        return cls(labels, owner, replace(records, subject=np.cumsum(opens) - 1), end)

    @cached_property
    def edges(self) -> Ints:
        """Each course's first record, and then the number of records."""
        return offsets(np.bincount(self.records.subject))

    @property
    def start(self) -> Floats:
        return self.records.time[self.edges[:-1]]

    def select(self, courses: Ints) -> "Courses":
        counts = np.diff(self.edges)[courses]
        records = take(self.records, ranges(self.edges[courses], counts))
        return Courses(
            tuple(self.labels[index] for index in courses),
            self.owner[courses],
            replace(records, subject=np.repeat(np.arange(len(courses)), counts)),
            self.end[courses],
        )

    def record_at(self, course: int, time: Floats) -> Ints:
        """The last record that has happened at each time."""
        first, stop = self.edges[course : course + 2]
        return first + np.searchsorted(self.records.time[first:stop], self.snapped(course, time), side="right") - 1

    def snapped(self, course: int, time: Floats) -> Floats:
        return snapped(time, self.records.time[slice(*self.edges[course : course + 2])])


def snapped(time: Floats, known: Floats) -> Floats:
    """Each time, or that one of the sorted `known` times from which it differs only by rounding."""
    margin = SAME_TIME * np.abs(time)
    latest = known[np.maximum(np.searchsorted(known, time + margin, side="right") - 1, 0)]
    return np.where(np.abs(latest - time) <= margin, latest, time)


def find_subjects(study: Study, wanted: Any) -> Ints:
    """The indices, in ascending order, of one ID or several."""
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    index = {name: at for at, name in enumerate(study.subjects)}
    found = []
    for name in map(str, wanted if many else [wanted]):
        if (at := index.get(name, index.get(label(name.strip())))) is None:
            raise InputError(f"The fit has no subject {name!r}. {suggest(name, study.subjects)}")
        found.append(at)
    if not found:
        raise InputError("The list of subjects is empty. Name at least one, or leave it out for all.")
    return np.unique(found)


def plotting_times(records: Records, start: float, end: float) -> Floats:
    """Round times from `start` to `end`, those of the records, and a moment before each dose or reset."""
    if end <= start:
        return np.array([start])
    within = (records.time >= start) & (records.time <= end)
    jumps = np.unique(records.time[within & ((records.route >= 0) | records.reset) & (records.time > start)])
    widest = (end - start) / np.clip(STEPS_PER_DOSE * len(jumps), FEWEST_STEPS, MOST_STEPS)
    decade = int(np.floor(np.log10(widest)))
    step = max(size for size in (1, 2, 2.5, 5) if size * 10.0**decade <= widest * (1 + 1e-9)) * 10.0**decade
    even = np.round(np.arange(np.ceil(start / step), end / step) * step, 2 - decade)
    even = even[snapped(even, records.time) == even] if len(records.time) else even
    before = jumps - 10.0 ** np.floor(np.log10(JUST_BEFORE * (end - start)))
    times = np.unique(np.concatenate([[start, end], even, records.time[within], before]))
    return times[(times >= start) & (times <= end)]
