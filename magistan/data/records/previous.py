"""The values of `previous()`, found by going down each subject's rows."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.covariates import numerical
from magistan.data.columns.roles import Columns
from magistan.data.records.measurements import Measurements
from magistan.data.study import Observations, Records
from magistan.data.text.names import matching
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.spec.earlier import Earlier
from magistan.spec.functions import TIME, symbol
from magistan.spec.interpolation import COUNTS
from magistan.spec.model import ModelSpec
from magistan.spec.previous import carried, copies, observed_columns

FOUND, LEFT, COUNTED = range(3)


@dataclass(frozen=True)
class RowWalk:
    """A study's rows, of which each has a record. An opening reset and a dose from ADDL are no rows.

    What is carried has the shape (3, `rules`, draws, rows): the value that each row finds, the one that it leaves, and
    whether it counts. Each draw is another set of values of the observations.
    """

    spec: ModelSpec
    records: Records
    observations: Observations

    @cached_property
    def rules(self) -> list[Earlier]:
        return list(dict.fromkeys(each.earlier for each in self.spec.covariates if each.earlier))

    @cached_property
    def _keys(self) -> Ints:
        return self.records.subject * (self.records.row.max() + 1) + self.records.row

    @cached_property
    def _opens(self) -> Flags:
        return self.records.reset & (self.records.route < 0) & (np.diff(self._keys, append=-1) == 0)

    @cached_property
    def record(self) -> Ints:
        """Return each row's first record."""
        own = np.flatnonzero(~self._opens)
        return np.sort(own[np.unique(self._keys[own], return_index=True)[1]])

    @cached_property
    def _latest(self) -> Ints:
        return np.searchsorted(self.record, np.arange(len(self._keys)) + self._opens, "right") - 1

    @cached_property
    def row(self) -> Ints:
        """Return each observation's row."""
        return self._latest[self.observations.record]

    @cached_property
    def _function(self) -> Callable[..., list]:
        names = dict.fromkeys([*(each.name for each in self.spec.covariates), *self._observed])
        wheres = [sympy.S.One if each.where is None else each.where for each in self.rules]
        return numerical([TIME, *map(symbol, names)], [*(each.value for each in self.rules), *wheres])

    @cached_property
    def _observed(self) -> dict[str, Ints]:
        """Return each row's observation in each column that is read, or -1."""
        found = {}
        for name, endpoints in observed_columns(self.spec).items():
            own = np.flatnonzero(np.isin(self.observations.endpoint, endpoints))
            found[name] = np.full(len(self.record), -1)
            found[name][self.row[own]] = own
        return found

    def empty(self, draws: int) -> Floats:
        """Return what is carried before any row has counted."""
        firsts = [each.first for each in self.rules]
        return np.tile(np.array([firsts, firsts, np.zeros(len(firsts))])[..., None, None], (draws, len(self.record)))

    def found(self, carried: Floats, rows: Ints) -> list[Floats]:
        """Return the covariates on these rows, each (rows,) or (draws, rows), with all parts as the rows find them."""
        given = self.records.covariates[:, self.record[rows]]
        return [
            carried[FOUND, self.rules.index(each.earlier)][:, rows] if each.earlier else given[at]
            for at, each in enumerate(self.spec.covariates)
        ]

    def walk(self, carried: Floats, values: Floats) -> Iterator[Ints]:
        """Yield all subjects' first rows, then their second, and so on, and fill in what is `carried`.

        The rows' `values` (draws, observations) are read only once they have been yielded, so they can be drawn then.
        """
        subject = self.records.subject[self.record]
        turn, is_observed = np.arange(len(subject)) - np.searchsorted(subject, subject), np.zeros(len(subject), bool)
        is_observed[self.row], values = True, values if values.size else np.zeros((len(values), 1))
        names, (before, after, counted) = [each.name for each in self.spec.covariates], carried
        lacking = [name for name in self._observed if not (self.spec.data.is_nonmem and name in names)]
        for number, rows in enumerate(np.split(np.argsort(turn, kind="stable"), np.cumsum(np.bincount(turn))[:-1])):
            if number:
                before[..., rows] = after[..., rows - 1]
            yield rows
            inputs = dict(zip(names, self.found(carried, rows), strict=True))
            for name, own in self._observed.items():
                inputs[name] = np.where(own[rows] >= 0, values[:, own[rows]], inputs.get(name, 0.0))
            with np.errstate(all="ignore"):
                results = self._function(self.records.time[self.record[rows]], *inputs.values())
            for at, rule in enumerate(self.rules):
                counts = is_observed[rows] if rule.where is None else results[len(self.rules) + at] != 0
                for name in set(lacking).intersection(rule.reads):
                    counts = counts & (self._observed[name][rows] >= 0)
                after[at][:, rows], counted[at][:, rows] = np.where(counts, results[at], before[at][:, rows]), counts

    def covariates(self, carried: Floats) -> Floats:
        """Return the records' covariates (covariates, draws, records)."""
        records, row = self.records, self._latest
        on_row = (self._keys == self._keys[self.record[row]]) & (records.time == records.time[self.record[row]])
        finds = self._opens | on_row
        stays = self._opens | (on_row & np.append(on_row[1:] & (np.diff(row) == 0), False))
        found = np.repeat(records.covariates[:, None], carried.shape[2], axis=1)
        for at, each in enumerate(self.spec.covariates):
            if each.earlier:
                before, after, counted = carried[:, self.rules.index(each.earlier)][..., row]
                own = np.where(stays if each.part else finds, before, after)
                # A value beside a dose is measured before it, but a row that a condition chooses has had its dose.
                when = np.arange(len(row)) == self.record[row] if each.earlier.where is None else on_row & ~stays
                found[at] = counted * when if each.part == COUNTS else own
        return found

    def at(self, values: Floats) -> tuple[Records, Flags]:
        """Return the records for these values of the observations, and the rows (rules, rows) that count."""
        carried = self.empty(1)
        for _ in self.walk(carried, values[None]):
            pass
        return replace(self.records, covariates=self.covariates(carried)[:, 0]), carried[COUNTED, :, 0] > 0


def with_previous_values(columns: Columns, measured: Measurements, records: Records, observed: Observations) -> Records:
    """Fill in the covariates that `previous()` stands for, and refuse those that the rows do not settle."""
    spec = columns.spec
    if not (walk := RowWalk(spec, records, observed)).rules:
        return records
    records, counted = walk.at(np.nan_to_num(observed.value, nan=1.0))  # a design has no values yet

    def mask(own: Ints) -> Flags:
        return np.isin(columns.rows, records.row[own])

    limited = [each.lower_limit is not None or each.upper_limit is not None for each in spec.endpoints]
    for name, endpoints in observed_columns(spec).items():
        if any(columns.find(name) not in (None, measured.sources[each]) for each in endpoints):
            raise InputError(
                f"{columns.table.origin}: previous({name}) takes {name} for the observations, but they are read from "
                "another column. Name that column in previous(), or give each observation its key column."
            )
        for rule, counts in zip(walk.rules, counted[:, walk.row], strict=True):
            own = counts & np.isin(observed.endpoint, endpoints) & (name in rule.reads)
            columns.refuse(
                mask(observed.record[own & (observed.censored | np.array(limited)[observed.endpoint])]),
                f"previous() reads this row's {name}, which may be censored and then has no value. Remove the limit, "
                "or give the earlier values as a column.",
            )
            if rule.where is None and len(mixed := np.unique(observed.endpoint[own])) > 1:
                columns.warnings.append(
                    f"{spec.origin}: previous({name}) takes the row before, whichever of "
                    f"{listed(spec.endpoints[each].name for each in mixed)} it holds. To keep to one, give its "
                    f"condition too, as in previous({name}, 0, DVID == 2)."
                )
    for values, each in zip(records.covariates, spec.covariates, strict=True):
        if each.earlier and not each.part and not np.isnan(observed.value).any():
            columns.refuse(
                mask(np.flatnonzero(~np.isfinite(values))),
                f"{each.name} cannot be computed from the rows before this one. Check its logarithms and divisions.",
            )
    for kept, source, when in copies(spec):
        place, copied = np.arange(len(records.time)), records.covariates[when] > 0
        last = np.append(-1, np.maximum.accumulate(np.where(copied, place, -1))[:-1])
        is_read = any(each.has(symbol(spec.states[kept])) for each in spec.equations) & ~copied
        is_read[observed.record] = True
        is_lost = (last >= 0) & (records.subject[last] == records.subject) & (records.runs[last] != records.runs)
        columns.refuse(
            mask(np.flatnonzero(is_read & is_lost | records.superposed)),
            f"previous() cannot carry the state {spec.states[source]} past a reset or a dose at steady state, and one "
            "comes before or on this row. Give each period an ID of its own.",
        )
    return records


def refuse_new_doses(spec: ModelSpec, columns: Collection[str]) -> None:
    """Refuse a new regimen, which sets these columns, if `previous()` would have to carry values through its rows."""
    new = {each.name for each in spec.covariates if matching(list(columns), each.column)}
    for each in carried(spec):
        rule = each.earlier
        assert rule
        read = () if rule.where is None else (*rule.reads, *map(str, sympy.Tuple(rule.where, rule.value).free_symbols))
        if rule.copies or not {*new, each.name, TIME.name}.isdisjoint(read):
            raise InputError(
                f"{each.used_in}: previous() follows the rows of the data, so it cannot follow "
                "a new regimen. Give the regimen as a patient's own rows, or write tad() or last_dose() in its place."
            )
