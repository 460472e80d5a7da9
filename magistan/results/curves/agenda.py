"""Each lane's events in its own order, which an estimated lag or bioavailability changes from draw to draw.

The rules are those of `manifold/timeline.py`, which can hold only one order for a subject.
"""

from dataclasses import dataclass, fields

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.study import Records
from magistan.manifold.system import System
from magistan.manifold.timeline import SAME_TIME

# Earlier doses at steady state that can still be on their way in. More means a draw with an absurd lag.
MOST_PENDING = 200


@dataclass(frozen=True)
class Lanes:
    """Each array is (..., lanes). A lane runs from its occasion's first record to `end`."""

    theta: Floats
    first: Ints
    stop: Ints  # the record after the last one that it needs
    end: Floats

    def take(self, chosen: Ints | Flags | slice) -> "Lanes":
        return Lanes(*(getattr(self, field.name)[..., chosen] for field in fields(self)))


@dataclass(frozen=True)
class Agenda:
    """Each array is (events, lanes), by time and then rank.

    A lane ends at its first event of infinite rank.
    """

    time: Floats
    rank: Floats  # the record's index, for an event that happens at its record's time
    record: Ints  # whose covariates hold from here on, or -1
    route: Ints
    bolus: Floats
    rate: Floats  # the change in the route's infusion rate


class Schedule:
    """A study's records, indexed by what the solver has to stop for."""

    def __init__(self, system: System, records: Records) -> None:
        self.system, self.records = system, records
        opens = records.reset | (records.steady > 0)
        self.firsts = np.flatnonzero(opens)
        self.occasion = np.cumsum(opens) - 1
        self.doses = np.flatnonzero(records.route >= 0)
        self.changes = np.flatnonzero(np.append(False, np.diff(records.covariates).any(axis=0)) & ~opens)
        theta = np.ones((len(system.theta), len(opens)))
        self.switches = system.switches(np.empty((len(system.states), 0)), theta, records.covariates).value

    def sizes(self, first: Ints, stop: Ints) -> Ints:
        """About how many events lanes with these records have."""
        doses, changes = (
            np.searchsorted(marked, stop) - np.searchsorted(marked, first) for marked in (self.doses, self.changes)
        )
        return 2 * doses + (changes + 1) * (len(self.switches) + 1)

    def initial(self, lanes: Lanes) -> Floats:
        """The initial values (states, lanes)."""
        system, records, count = self.system, self.records, len(lanes.first)
        no_doses = np.zeros((len(system.spec.routes), count))
        inputs = np.vstack([records.time[lanes.first], records.covariates[:, lanes.first], np.ones(count), no_doses])
        return system.jump(np.zeros((len(system.states), count)), lanes.theta, inputs).value

    def agenda(self, lanes: Lanes) -> Agenda:
        """The events of whole occasions."""
        begin = self.records.time[lanes.first]
        doses, changes = (_members(marked, lanes) for marked in (self.doses, self.changes))
        when = np.where(changes >= 0, self.records.time[changes], np.inf)
        parts = [
            _events(when, rank=changes, record=changes),
            *self._dose_events(lanes, doses, self.records.time[doses], begin),
            *self._earlier_doses(lanes, begin, begin),
            self._switch_events(np.vstack([lanes.first, changes]), begin),
        ]
        return _in_order(parts, lanes.end)

    def cycle(self, lanes: Lanes, end: Floats) -> Agenda:
        """The events of the dosing interval that ends at `end`, before a dose at steady state."""
        begin = end - self.records.steady[lanes.first]
        switches = self._switch_events(lanes.first[None], begin)
        return _in_order([*self._earlier_doses(lanes, end, begin), switches], end)

    def _switch_events(self, record: Ints, begin: Floats) -> list[Floats]:
        when = self.switches[:, record].reshape(-1, len(begin))
        return _events(np.where(when > begin, when, np.inf))

    def _dosing(self, lanes: Lanes, dose: Ints) -> tuple[Floats, Floats, Floats]:
        """The lag, the amount that arrives, and the infusion's length, of records `dose` (doses, lanes)."""
        system, records = self.system, self.records
        theta = np.broadcast_to(lanes.theta[:, None], (len(lanes.theta), *dose.shape))
        values = system.dosing(np.empty((len(system.states), 0)), theta, records.covariates[:, dose]).value
        by_kind = values.reshape(2, len(system.spec.routes), *dose.shape)
        lag, share = np.maximum(np.take_along_axis(by_kind, records.route[dose][None, None], 1)[:, 0], 0)
        amount, rate = records.amount[dose] * share, records.rate[dose]
        return lag, amount, np.where(rate > 0, amount / rate, 0.0)

    def _earlier_doses(self, lanes: Lanes, last: Floats, begin: Floats) -> list[list[Floats]]:
        """What is left to happen after `begin` of the steady-state doses given before the time `last`."""
        interval = self.records.steady[lanes.first]
        if not interval.any():
            return []
        dose = np.where(interval > 0, lanes.first, -1)[None]
        lag, _, length = self._dosing(lanes, dose)
        pending = np.nan_to_num(np.where(interval > 0, (lag + length) / interval, 0)).max()
        back = np.arange(1, int(min(pending, MOST_PENDING)) + 3)[:, None]
        return self._dose_events(lanes, np.repeat(dose, len(back), 0), last - back * interval, begin)

    def _dose_events(self, lanes: Lanes, dose: Ints, given: Floats, begin: Floats) -> list[list[Floats]]:
        if not len(dose):
            return []
        lag, amount, length = self._dosing(lanes, dose)
        route, rate = self.records.route[dose], self.records.rate[dose]
        # A lagged dose comes after a record at the same time, whatever rounding says.
        start = given + lag + (lag > 0) * SAME_TIME * (np.abs(given) + lag)
        stop = start + length
        ahead = (dose >= 0) & np.where(rate > 0, stop > begin, start >= begin)
        # A lag that cannot be computed spoils the lane, and does not merely drop the dose.
        broken = (dose >= 0) & np.isnan(stop)
        start = np.where(broken, begin, np.where(ahead, np.maximum(start, begin), np.inf))
        bolus = np.where(broken, np.nan, np.where(rate > 0, 0.0, amount))
        events = [_events(start, dose, route=route, bolus=bolus, rate=rate)]
        if rate.any():
            events.append(_events(np.where(ahead & (rate > 0), stop, np.inf), dose, route=route, rate=-rate))
        return events


def _members(marked: Ints, lanes: Lanes) -> Ints:
    """Those of the `marked` records that each lane has: (most, lanes), padded with -1."""
    low, high = np.searchsorted(marked, lanes.first), np.searchsorted(marked, lanes.stop)
    place = low + np.arange((high - low).max())[:, None]
    return np.where(place < high, marked[np.minimum(place, len(marked) - 1)], -1)


def _events(
    time: Floats,
    rank: Floats | float = 0.0,
    record: Ints | int = -1,
    route: Ints | int = 0,
    bolus: Floats | float = 0.0,
    rate: Floats | float = 0.0,
) -> list[Floats]:
    return list(np.broadcast_arrays(time, rank, record, route, bolus, rate))


def _in_order(parts: list[list[Floats]], end: Floats) -> Agenda:
    columns = [np.concatenate(column) for column in zip(*parts, _events(end[None], np.inf), strict=True)]
    order = np.lexsort((columns[1], columns[0]), axis=0)
    return Agenda(*(np.take_along_axis(column, order, 0) for column in columns))
