"""A table's columns by name and by role, as numbers or labels, with errors that name the row and subject."""

import re
from collections.abc import Callable, Iterable
from itertools import count

import numpy as np
from numpy.typing import NDArray

from magistan.arrays import Flags, Floats, Ints
from magistan.data.names import USUAL_NAMES, bare, folded, without_unit
from magistan.data.numbers import MISSING, is_ambiguous, is_number, label, parse_numbers
from magistan.data.phrases import listed, named, quoted
from magistan.data.table import Numbers, Table
from magistan.errors import InputError
from magistan.spec.model import ModelSpec
from magistan.spec.text import nearest

NUMBER_REMEDY = "Write a number, or . for a missing value."


class Columns:
    """One table as one model reads it. A column is known by its position, and masks are over all rows."""

    def __init__(self, spec: ModelSpec, table: Table) -> None:
        self.spec = spec
        self.table = table
        self.rows = np.array(table.rows, dtype=np.intp)
        self.warnings = list(table.warnings)
        self.ids: NDArray[np.object_] | None = None  # each row's subject, once that is known
        self._levels: dict[int, tuple[list[str], Ints]] = {}
        self._parsed: dict[int, tuple[Floats, Flags]] = {}
        self.covariates = self._present(covariate.column for covariate in spec.covariates)
        self.roles = self._find_roles()

    def __len__(self) -> int:
        return len(self.rows)

    def name(self, column: int) -> str:
        return self.table.names[column]

    def cell(self, column: int, at: int) -> str:
        return self.table.cells[column][at]

    def find(self, name: str) -> int | None:
        """The column of this name. Exact spelling comes first, then any letter case, then `name (unit)`."""
        for form in (str.strip, folded, without_unit):
            wanted = form(name)
            matches = [at for at, own in enumerate(self.table.names) if form(own) == wanted]
            if matches and wanted:
                return self._only(matches, name, "Rename or remove all but one.")
        return None

    def require(self, name: str, key: str) -> int:
        """The column that the model names under `key`."""
        column = self.find(name)
        if column is None:
            close = nearest(name, self.table.names)
            hint = f"Did you mean {close!r}?" if close else "Name one of those."
            raise self.absent(f"{key} names the column {name!r}, which is not there", hint)
        return column

    def absent(self, problem: str, remedy: str) -> InputError:
        names = listed(filter(None, self.table.names), most=40)
        return InputError(f"{self.table.origin}: {problem}. The columns are {names}. {remedy}")

    def usual(self, *names: str) -> list[int]:
        """The columns with any of these bare names."""
        return [at for at, own in enumerate(self.table.names) if bare(own) in names]

    def levels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct cells, and each row's index into them."""
        if isinstance(cells := self.table.cells[column], Numbers):
            return cells.levels
        if column not in self._levels:
            index: dict[str, int] = {}
            firsts = np.fromiter(map(index.setdefault, cells, count()), np.intp, len(cells))
            self._levels[column] = list(index), (np.cumsum(firsts == np.arange(len(cells))) - 1)[firsts]
        return self._levels[column]

    def labels(self, column: int) -> NDArray[np.object_]:
        """A column as an array of strings, empty where missing."""
        levels, codes = self.levels(column)
        return np.array(["" if cell in MISSING else label(cell) for cell in levels], dtype=object)[codes]

    def parsed(self, column: int) -> tuple[Floats, Flags]:
        """A column's numbers, with NaN for the other cells, and which of those hold text."""
        if isinstance(cells := self.table.cells[column], Numbers):
            return cells.values.astype(float), np.zeros(len(self), bool)
        if column not in self._parsed:
            levels, codes = self.levels(column)
            mark, declared = self.table.marks[column], self.table.declared
            values = parse_numbers(levels, mark, declared)
            text = np.array([value is None for value in values], dtype=bool)
            self._parsed[column] = np.array(values, dtype=float)[codes], text[codes]
        return self._parsed[column]

    def numbers(self, column: int | None, needed: Flags, remedy: str = NUMBER_REMEDY, finite: bool = True) -> Floats:
        """The numbers in the needed rows. The other rows, missing cells and an absent column give NaN."""
        if column is None:
            return np.full(len(self), np.nan)
        values, text = self.parsed(column)
        self.refuse(needed & text, lambda at: self._unreadable(column, at, remedy))
        if finite:
            self.refuse(
                needed & np.isinf(values), lambda at: f"{self.shown(column, at)}, which is infinite. {NUMBER_REMEDY}"
            )
        return np.where(needed, values, np.nan)

    def code(self, role: str, needed: Flags) -> Floats:
        """The numbers of a role such as `rate`, for which a missing cell or column means zero."""
        return np.nan_to_num(self.numbers(self.roles.get(role), needed))

    def shown(self, column: int, at: int) -> str:
        """`DV is 'high'`."""
        return f"{self.name(column)} is {quoted(self.cell(column, at))}"

    def refuse(self, wrong: Flags, problem: str | Callable[[int], str]) -> None:
        """Raise for the first wrong row, if there is one. A function is given that row's position."""
        if not wrong.any():
            return
        first, *others = np.flatnonzero(wrong).tolist()
        subject = "" if self.ids is None else f" (subject {self.ids[first]})"
        message = problem if isinstance(problem, str) else problem(first)
        more = f" See also {named('row', self.rows[others].tolist())}." if others else ""
        raise InputError(f"{self.table.origin}, row {self.rows[first]}{subject}: {message}{more}")

    def warn(self, rows: Flags, problem: str) -> None:
        """Add a warning about these rows, if there are any."""
        if rows.any() and self.ids is not None:
            place = f"{named('row', self.rows[rows].tolist())} ({named('subject', self.ids[rows])})"
            warning = f"{self.table.origin}, {place}: {problem}"
            if warning not in self.warnings:
                self.warnings.append(warning)

    def _unreadable(self, column: int, at: int, remedy: str) -> str:
        cell, shown = self.cell(column, at), self.shown(column, at)
        if is_ambiguous(cell):
            return (
                f"{shown}, where the mark could be a decimal mark or could group thousands. "
                'Say which mark is the decimal one: [data] decimal = "." or decimal = ",".'
            )
        if is_number(cell.lstrip("<>=≤≥ ")) and (set(cell) & {".", ","}) - {self.table.marks[column]}:
            return (
                f"{shown}, but the column's decimal mark is {self.table.marks[column]!r}. "
                "Use one mark throughout, and give that one if you set [data] decimal."
            )
        if column == self.roles["time"] and re.search(r"\d[:/-]\w|\d\.\d+\.\d", cell):
            return (
                f"{shown}, a clock time or a date. Give the time elapsed as a number, such as the hours "
                "since the subject's first dose."
            )
        if cell.startswith("="):
            return f"{shown}, a formula without its result. Open the file in a spreadsheet and save it again."
        return f"{shown}, which is not a number. {remedy.replace('{cell}', quoted(cell))}"

    def _only(self, matches: list[int], what: str, remedy: str) -> int:
        """The one column among these, unless they are copies of each other."""
        if any(self.table.cells[at] != self.table.cells[matches[0]] for at in matches[1:]):
            names = " and ".join(f"{self.name(at)!r} (column {at + 1})" for at in matches)
            raise InputError(f"{self.table.origin}: {what} could be more than one column: {names}. {remedy}")
        return matches[0]

    def _present(self, names: Iterable[object]) -> set[int]:
        found = (self.find(name) for name in names if isinstance(name, str))
        return {column for column in found if column is not None}

    def _find_roles(self) -> dict[str, int]:
        """A column that the model names for one purpose is not taken for another because of its name."""
        roles = {role: self.require(name, f"[data] {role}") for role, name in self.spec.data.columns.items()}
        for role, column in roles.items():
            first = next(other for other in roles if roles[other] == column)
            if first != role:
                raise InputError(
                    f"{self.spec.origin}: [data] {first} and {role} both name the column "
                    f"{self.name(column)!r}. Give each its own."
                )
        taken = set(roles.values())
        for endpoint in self.spec.endpoints:
            taken |= self._present([endpoint.column, endpoint.sd, endpoint.lower_limit, endpoint.upper_limit])
        if not self.usual("cens") and "cens" not in roles:
            taken |= self.covariates.intersection(self.usual("limit"))
        for role, groups in USUAL_NAMES.items():
            for group in groups:
                matches = [at for at in self.usual(*group) if at not in taken]
                if matches and role not in roles:
                    choice = f' or choose with [data] {role} = "{self.name(matches[0])}"'
                    distinct = role != "duration" and len(set(map(self.name, matches))) > 1
                    roles[role] = self._only(matches, role, f"Rename all but one{choice * distinct}.")
        for role, usual in (("subject", "ID"), ("time", "TIME")):
            if role not in roles:
                remedy = f'Call it {usual}, or name it with [data] {role} = "...".'
                raise self.absent(f"there is no {role} column", remedy)
        return roles
