"""A design as it is read: its arms, its samples, and how far each may move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.baseline_covariates import positions
from magistan.data.build import build_study
from magistan.data.columns.clock import ELAPSED
from magistan.data.columns.roles import Columns
from magistan.data.records.subjects import Placement, place_rows
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.results.prediction.arms import arm_sizes, repeated_rows, with_numbers
from magistan.results.prediction.levels import class_shares
from magistan.results.prediction.partial_tables import read_partial
from magistan.results.prediction.values import PopulationValues
from magistan.spec.model import ModelSpec
from magistan.spec.noise import EVENT

LIMITS = EARLIEST, LATEST = ("EARLIEST", "LATEST")


@dataclass(frozen=True)
class Design:
    """Each subject of `study` is an arm. A *sample* is a row of the table, which may measure several things."""

    columns: Columns
    study: Study
    sizes: Ints  # (arms,) their subjects
    header: tuple[str, ...] = ()  # the user's own names for the columns

    @classmethod
    def of(cls, spec: ModelSpec, table: Table) -> "Design":
        study, columns = build_study(spec, table, design=True), Columns(spec, table)
        return cls(columns, study, arm_sizes(columns))

    @classmethod
    def read(cls, spec: ModelSpec, source: Any) -> "Design":
        """Read a file or a DataFrame, in which a column may have its name in `[data]` or its usual one."""
        lenient, table, identified = read_partial(spec, source, "1")
        roles, names = Columns(lenient, table).roles, list(table.names)
        if not identified:
            names[roles["subject"]] = spec.data.columns.get("subject", "ID")
        header = tuple(names)
        for role in (spec.data.columns.keys() - lenient.data.columns.keys()) & roles.keys():
            names[roles[role]] = spec.data.columns[role]
        design = cls.of(spec, replace(table, names=tuple(names)))
        if empty := set(design.study.subjects) - {design.study.subjects[arm] for arm in design.arm}:
            raise InputError(
                f"{table.origin}: arm {min(empty)} has no sample. Add a row without a dose for each sampling time, "
                "with the columns that any `where` of [observations] reads."
            )
        return replace(design, header=header)

    @cached_property
    def place(self) -> Placement:
        return place_rows(self.columns)

    @cached_property
    def position(self) -> Ints:
        """Return the place in the table of each observation's sample."""
        return positions(self.columns, self.study)[self.study.observations.record]

    @property
    def arm(self) -> Ints:
        """Return each observation's arm."""
        return self.study.records.subject[self.study.observations.record]

    def sides(self) -> dict[int, str]:
        """Return "before" or "after" for the place in the table of each sample that is at the time of a dose."""
        records, found = self.study.records, {}
        moment = np.cumsum((np.diff(records.time, prepend=0) != 0) | records.reset & (records.route < 0))
        doses = {moment[at]: at for at in np.flatnonzero(records.route >= 0)}
        for position, record in zip(self.position.tolist(), self.study.observations.record, strict=True):
            if moment[record] in doses:
                found[position] = "before" if record < doses[moment[record]] else "after"
        return found

    def shares(self, values: PopulationValues) -> Floats | None:
        """Return the share of the study's subjects in each class of a mixture."""
        if not values.layout.system.spec.shares:
            return None
        each = class_shares(values.layout, values.omega[None], self.study, np.arange(len(self.sizes)))
        return each[:, 0] @ self.sizes / self.sizes.sum()

    def limits(self) -> tuple[Ints, Floats]:
        """Return the places of the samples that may move, and their earliest and latest times (2, those samples)."""
        columns, time, origin = self.columns, self.place.time, self.study.origin
        if self.place.clock != ELAPSED:
            raise InputError(f"{origin}: samples at dates or times of day cannot be moved. Give elapsed times.")
        rows = np.isin(np.arange(len(columns)), self.position)
        low, high = (columns.numbers(columns.find(name), rows) for name in LIMITS)
        columns.refuse(np.isnan(low) != np.isnan(high), f"a sample that may move needs both {EARLIEST} and {LATEST}.")
        columns.refuse(
            (time < low) | (time > high),
            lambda at: f"the time {time[at]:g} is outside the limits {low[at]:g} to {high[at]:g}. Start inside them.",
        )
        is_event = np.array([each.distribution == EVENT for each in columns.spec.endpoints])
        ends_follow_up = np.isin(np.arange(len(columns)), self.position[is_event[self.study.observations.endpoint]])
        columns.refuse(ends_follow_up & (low < high), "the end of an event's follow-up cannot move. Clear its limits.")
        if not len(free := np.flatnonzero(low < high)):
            raise InputError(f"{origin} has no sample that may move. Give some the columns {EARLIEST} and {LATEST}.")
        return free, np.array([low[free], high[free]])

    def alike(self, rows: Ints) -> list[Ints]:
        """Return the places among these rows of each group that differs in nothing but the time."""
        others = [cells for at, cells in enumerate(self.columns.table.cells) if at != self.columns.roles["time"]]
        groups: dict[tuple, list[int]] = {}
        for place, row in enumerate(rows.tolist()):
            doses = self._doses_above[row]  # which decides its side of a dose at the same time
            groups.setdefault((self.period[row], doses, *(cells[row] for cells in others)), []).append(place)
        return list(map(np.array, groups.values()))

    @cached_property
    def _doses_above(self) -> Ints:
        return self._counted(self.study.records.route >= 0)

    @cached_property
    def period(self) -> Ints:
        records = self.study.records
        return self._counted(records.reset & (np.diff(records.subject, prepend=-1) == 0))

    def _counted(self, chosen: Flags) -> Ints:
        """Return a number for each row that rises, within its arm, at each row of the chosen records."""
        by_arm, counts = np.argsort(self.place.subject, kind="stable"), np.zeros(len(self.columns), int)
        counts[by_arm] = np.cumsum(np.isin(by_arm, positions(self.columns, self.study)[chosen]))
        return counts

    def at_times(self, position: Ints, time: Floats) -> tuple["Design", Ints]:
        """Return the design of the rows at these places, which may repeat, at these times; and where each has gone.

        A row stays between the resets that it was between, and at a dose's time it keeps its side of that dose.
        """
        order = np.lexsort((position, time, self.period[position], self.place.subject[position]))
        table = with_numbers(
            repeated_rows(self.columns.table, position[order]), self.columns.roles["time"], time[order]
        )
        return Design.of(self.columns.spec, table), np.argsort(order)
