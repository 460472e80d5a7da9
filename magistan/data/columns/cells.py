"""A table's columns by name, as numbers or labels, with errors that name the row and subject."""

from collections.abc import Callable
from itertools import count

import numpy as np
from numpy.typing import NDArray

from magistan.arrays import Flags, Floats, Ints
from magistan.data.table import Numbers, Table
from magistan.data.text.names import bare, matching
from magistan.data.text.numbers import (
    MISSING,
    NO_RESULT,
    SPREADSHEET_ERROR,
    is_ambiguous,
    is_number,
    label,
    parse_numbers,
)
from magistan.data.text.phrases import listed, named, quoted
from magistan.errors import InputError
from magistan.spec.model import DataOptions
from magistan.spec.text import nearest

NUMBER_REMEDY = "Write a number, or . for a missing value."


class Cells:
    """A column is known by its position, and masks are over all rows. A dropped column has no name."""

    def __init__(self, table: Table, options: DataOptions) -> None:
        self.table = table
        dropped = {column for name in options.drop for column in matching(table.names, name)}
        self.names = tuple("" if at in dropped else name for at, name in enumerate(table.names))
        self.rows = np.array(table.rows, dtype=np.intp)
        self.warnings = list(table.warnings)
        self.ids: NDArray[np.object_] | None = None  # each row's subject, once that is known
        self._expected = options.expected
        self._levels: dict[int, tuple[list[str], Ints]] = {}
        self._parsed: dict[int, tuple[Floats, Flags]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def name(self, column: int) -> str:
        return self.names[column]

    def cell(self, column: int, at: int) -> str:
        return self.table.cells[column][at]

    def find(self, name: str) -> int | None:
        matches = matching(self.names, name)
        return self.only(matches, name, "Rename or remove all but one.") if matches else None

    def require(self, name: str, key: str) -> int:
        """Return the column that the model names under `key`."""
        column = self.find(name)
        if column is None:
            close = nearest(name, self.names)
            hint = f"Did you mean {close!r}?" if close else "Name one of those."
            raise self.absent(f"{key} names the column {name!r}, which is not there", hint)
        return column

    def absent(self, problem: str, remedy: str) -> InputError:
        names = listed(filter(None, self.names), most=40)
        caveats = "".join(f" Note: {warning}" for warning in self.table.warnings)
        if dropped := [name for name, kept in zip(self.table.names, self.names, strict=True) if name != kept]:
            names += f", and [data] drop leaves out {listed(dropped)}"
        return InputError(f"{self.table.origin}: {problem}. The columns are {names}. {remedy}" + caveats)

    def usual(self, *names: str) -> list[int]:
        """Return the columns with any of these bare names."""
        return [at for at, own in enumerate(self.names) if bare(own) in names]

    def levels(self, column: int) -> tuple[list[str], Ints]:
        """Return a column's distinct cells, and each row's index into them."""
        if isinstance(cells := self.table.cells[column], Numbers):
            return cells.levels
        if column not in self._levels:
            index: dict[str, int] = {}
            firsts = np.fromiter(map(index.setdefault, cells, count()), np.intp, len(cells))
            self._levels[column] = list(index), (np.cumsum(firsts == np.arange(len(cells))) - 1)[firsts]
        return self._levels[column]

    def labels(self, column: int) -> NDArray[np.object_]:
        """Return a column as an array of strings, empty where missing."""
        levels, codes = self.levels(column)
        missing = MISSING - {"NA"} if "NA" in levels and self._has_category_na(column) else MISSING
        return np.array(["" if cell in missing else label(cell) for cell in levels], dtype=object)[codes]

    def _has_category_na(self, column: int) -> bool:
        """Say whether the model compares the column with NA, or the file uses NA there as it does other words."""
        if self.table.edition < 2:
            return False
        if any(each.text == "NA" and column in matching(self.names, each.column) for each in self._expected):
            return True
        levels, codes = self.levels(column)
        if self.ids is None or all(cell in MISSING or is_number(cell) for cell in levels):
            return False
        gaps = {
            cell
            for at in range(len(self.names))
            if not self.parsed(at)[1].any()
            for cell in MISSING.intersection(self.levels(at)[0])
        }
        if "NA" in gaps or not gaps:
            return False
        na, word = codes == levels.index("NA"), np.array([cell not in MISSING for cell in levels])[codes]
        apart = set(self.ids[na]).isdisjoint(self.ids[word])
        other_way = "Write . if it is missing." if apart else "Give it another name if it is a category."
        taken = "a category" if apart else "missing"
        self.warn(na, f"{self.name(column)} is NA among other words, which is taken as {taken}. {other_way}")
        return apart

    def refuse_faults(self, column: int, needed: Flags) -> None:
        """Refuse a spreadsheet's error, such as #REF!, which must not pass for a name."""
        levels, codes = self.levels(column)
        faulty = np.array([bool(SPREADSHEET_ERROR.fullmatch(cell)) for cell in levels], bool)[codes]
        self.refuse(needed & faulty & (self.table.edition > 1), lambda at: self._unreadable(column, at, ""))

    def refuse_lacking(self, column: int, rows: Flags, remedy: str) -> None:
        """Refuse these rows, whose subjects have no value in the column."""
        na = "NA counts as missing, so if it is a category, give it another name. "
        self.refuse(
            rows,
            lambda at: (
                f"{self.name(column)} is missing on every row of this subject. "
                + na * (self.cell(column, at) == "NA" and bool(self.parsed(column)[1].any()))
                + remedy
            ),
        )

    def parsed(self, column: int) -> tuple[Floats, Flags]:
        """Return a column's numbers, with NaN for the other cells, and which of those hold text."""
        if column not in self._parsed and isinstance(cells := self.table.cells[column], Numbers):
            return cells.values.astype(float), np.zeros(len(self), bool)
        if column not in self._parsed:
            levels, codes = self.levels(column)
            mark, declared = self.table.marks[column], self.table.declared
            values = parse_numbers(levels, mark, declared)
            text = np.array([value is None for value in values], dtype=bool)
            self._parsed[column] = np.array(values, dtype=float)[codes], text[codes]
        return self._parsed[column]

    def set_numbers(self, column: int, values: Floats) -> None:
        """Read these values from now on, in place of the numbers in the column's cells."""
        self._parsed[column] = values, np.zeros(len(self), bool)

    def numbers(self, column: int | None, needed: Flags, remedy: str = NUMBER_REMEDY, finite: bool = True) -> Floats:
        """Return the numbers in the needed rows. The other rows, missing cells and an absent column give NaN."""
        if column is None:
            return np.full(len(self), np.nan)
        values, text = self.parsed(column)
        self.refuse(needed & text, lambda at: self._unreadable(column, at, remedy))
        if finite:
            self.refuse(
                needed & np.isinf(values), lambda at: f"{self.shown(column, at)}, which is infinite. {NUMBER_REMEDY}"
            )
        return np.where(needed, values, np.nan)

    def shown(self, column: int, at: int) -> str:
        """Describe a cell for a message, as in `DV is 'high'`."""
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
        if rows.any():
            subjects = "" if self.ids is None else f" ({named('subject', self.ids[rows])})"
            warning = f"{self.table.origin}, {named('row', self.rows[rows].tolist())}{subjects}: {problem}"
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
        if cell == NO_RESULT or cell.startswith("="):
            return f"{self.name(column)} is a formula without its result. Open the file in a spreadsheet and save it."
        if SPREADSHEET_ERROR.fullmatch(cell):
            return f"{shown}, a spreadsheet's error. Mend the formula, or write the value in its place."
        return f"{shown}, which is not a number. {remedy.replace('{cell}', quoted(cell))}"

    def only(self, matches: list[int], what: str, remedy: str) -> int:
        """Return the one column among these, unless they are copies of each other."""
        if any(self.table.cells[at] != self.table.cells[matches[0]] for at in matches[1:]):
            names = " and ".join(f"{self.name(at)!r} (column {at + 1})" for at in matches)
            raise InputError(f"{self.table.origin}: {what} could be more than one column: {names}. {remedy}")
        return matches[0]
