"""Simulated times of events, from the cumulative hazard."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.ode.solve import curves_at
from magistan.spec.functions import symbol
from magistan.spec.model import Endpoint, ModelSpec, hazard_state
from magistan.spec.noise import EVENT

MOST_EVENTS = 1_000_000
CHECKED_TIMES = 32  # in each run, at which the hazard must not have lowered its integral
HALVINGS = 32
NEVER = complex(np.inf)  # later than any of the `moments`


def event_endpoints(spec: ModelSpec) -> list[int]:
    return [index for index, each in enumerate(spec.endpoints) if each.distribution == EVENT]


def moments(study: Study) -> tuple[Ints, np.ndarray]:
    """Return each observation's subject, and its run and time as a complex number, which sorts by both."""
    records, record = study.records, study.observations.record
    return records.subject[record], (records.runs + 1j * records.time)[record]


def endings(spec: ModelSpec, study: Study, values: Floats) -> Flags:
    """Return whether an event of one endpoint (the row) ends the follow-up of another or itself (the column).

    It does if no subject has a later row of that endpoint. So death ends the follow-up of relapse, relapse does not
    end that of death, and competing events end each other's. `values` (observations,) may be NaN.
    """
    (owner, when), endpoint, count = moments(study), study.observations.endpoint, len(spec.endpoints)
    ends = np.zeros((count, count), bool)
    for index in event_endpoints(spec):
        own, repeated = endpoint == index, spec.endpoints[index].repeated
        happened, first = own & (values == 1), np.full(len(study.subjects), NEVER)
        if (happened[own] & (np.diff(owner[own], append=-1) == 0)).any() if repeated is None else repeated:
            continue
        np.minimum.at(first, owner[happened], when[happened])
        ends[index] = happened.any() & ~np.isin(np.arange(count), endpoint[when > first[owner]])
        ends[index, index] = True
    return ends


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
    cut_short: Flags  # by an event, so that the data do not say how long it would have gone on
    repeated: bool

    @classmethod
    def of(cls, spec: ModelSpec, study: Study, index: int, values: Floats, ends: Flags) -> "FollowUp":
        """`values` (observations,) are the design's, or NaN. `ends` are the `endings`."""
        records, endpoint, (owner, when) = study.records, study.observations.endpoint, moments(study)
        rows, enders = np.flatnonzero(endpoint == index), ends[endpoint, index]
        last = rows[np.diff(when.real[rows], append=-1) != 0]
        run, subject, stops = when.real[last].astype(int), owner[last], when[enders & (values == 1)]
        goes_on = np.append(records.subject[np.diff(records.runs, prepend=-1) > 0], -1)[run + 1] == subject
        stopped = np.isin(when[last], stops) & ~goes_on
        # A subject who relapsed and was then followed for death would have been followed as long for a relapse.
        latest = when[last]
        later = np.flatnonzero(enders & np.isin(when.real, run[stopped]))
        np.maximum.at(latest, np.searchsorted(run, when.real[later]), when[later])
        start, cut_short = records.time[np.searchsorted(records.runs, run)], stopped & np.isin(latest, stops)
        return cls(
            study, spec.endpoints[index], rows, run, subject, start, latest.imag, cut_short, not ends[index, index]
        )

    def planned_ends(self, share: Floats) -> Floats:
        """Return the ends (draws, runs) of follow-up without events, from uniform numbers (draws, subjects).

        One that was cut short is drawn from the Kaplan-Meier curve of the lengths that were not, beyond its own.
        """
        final = np.flatnonzero(np.diff(self.subject, append=-1) != 0)
        order = final[np.lexsort((~self.cut_short[final], (self.end - self.start)[final]))]
        is_cut, lengths = self.cut_short[order], (self.end - self.start)[order]
        followed = np.cumprod(1 - ~is_cut / np.arange(len(order), 0, -1))
        drawn = np.searchsorted(-followed, -followed[is_cut] * share[:, self.subject[order[is_cut]]])
        ends = np.tile(self.end, (len(share), 1))
        ends[:, order[is_cut]] = self.start[order[is_cut]] + lengths[np.minimum(drawn, len(order) - 1)]
        return ends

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
