"""Simulated times of events, from the cumulative hazard."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.ode.solve import curves_at
from magistan.spec.functions import symbol
from magistan.spec.model import Endpoint, hazard_state

MOST_EVENTS = 1_000_000
CHECKED_TIMES = 32  # in each run, at which the hazard must not have lowered its integral
HALVINGS = 32


@dataclass(frozen=True)
class FollowUp:
    """The time at risk in each run of records that has a row of this endpoint. Arrays are (runs,)."""

    study: Study
    endpoint: Endpoint
    rows: Ints  # (the endpoint's observations,)
    run: Ints
    subject: Ints
    start: Floats
    end: Floats
    repeated: bool

    @classmethod
    def of(cls, study: Study, index: int, endpoint: Endpoint, values: Floats) -> "FollowUp":
        """`values` (observations,) are the design's, or NaN.

        Where an event ended a subject's follow-up, it would have gone on for as long as the longest.
        """
        records, rows = study.records, np.flatnonzero(study.observations.endpoint == index)
        record, happened = study.observations.record[rows], values[rows] == 1
        run, subject = records.runs[record], records.subject[record]
        last, final = np.diff(run, append=-1) != 0, np.diff(subject, append=-1) != 0
        repeated = bool((happened & ~final).any()) if endpoint.repeated is None else endpoint.repeated
        start, end = records.time[np.searchsorted(records.runs, run[last])], records.time[record[last]]
        goes_on = np.append(records.subject[np.diff(records.runs, prepend=-1) > 0], -1)[run[last] + 1] == subject[last]
        cut_short = (happened & final)[last] & ~goes_on & (not repeated)
        end = np.where(cut_short, start + (end - start).max(initial=0), end)
        return cls(study, endpoint, rows, run[last], subject[last], start, end, repeated)

    def record_at(self, which: Ints, time: Floats) -> Ints:
        """The last record up to each time in these runs."""
        records = self.study.records  # complex numbers sort by their real parts, and then by the others
        return np.searchsorted(records.runs + 1j * records.time, self.run[which] + 1j * time, "right") - 1

    def cumulative(self, system: System, phi: Floats, which: Ints, time: Floats) -> Floats:
        """The cumulative hazard (draws, times) at φ (parameters, draws, subjects), at these times in these runs."""
        order, state = np.lexsort((time, which)), symbol(hazard_state(self.endpoint.name))
        found = curves_at(system, self.study.records, phi, [state], self.record_at(which, time)[order], time[order])
        return found[0][:, np.argsort(order)]

    def along(self, system: System, phi: Floats, count: int) -> tuple[Floats, Floats]:
        """Evenly spaced times (runs, count), and the cumulative hazard (draws, runs, count) at them."""
        times = np.linspace(self.start, self.end, count, axis=1)
        found = self.cumulative(system, phi, np.arange(len(times)).repeat(count), times.ravel())
        return times, found.reshape(len(found), *times.shape)

    def draw(self, system: System, phi: Floats, random: np.random.Generator) -> tuple[Ints, Floats]:
        """The runs and the times of events, in order, at φ (parameters, 1, subjects)."""
        (along,) = self.along(system, phi, CHECKED_TIMES)[1]
        total, name = along[:, -1], self.endpoint.name
        for wrong in np.flatnonzero(~(np.diff(along) >= -1e-6 * np.abs(along[:, 1:])).all(axis=1))[:1]:
            raise InputError(
                f"{system.spec.origin}: the hazard of {name} is negative or undefined for simulated subject "
                f"{self.study.subjects[self.subject[wrong]]}. Write it so that it is positive, as with exp(…)."
            )
        if self.repeated:
            if total.sum() > MOST_EVENTS:
                raise InputError(
                    f"{system.spec.origin}: {name} would have over {MOST_EVENTS:,} events. Lower its hazard."
                )
            counts = random.poisson(total)
            which = np.arange(len(total)).repeat(counts)
            level = total[which] * random.random(len(which))
            level = level[np.lexsort((level, which))]
        else:
            level = random.exponential(size=len(total))
            which = np.flatnonzero(level < total)
            which = which[np.diff(self.subject[which], prepend=-1) > 0]
            level = level[which]
        low, high = self.start[which], self.end[which]
        for _ in range(HALVINGS if len(which) else 0):
            middle = (low + high) / 2
            reached = self.cumulative(system, phi, which, middle)[0] >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return which, high
