"""A table as the user gave it: text cells, each row under the user's own number."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Flags, Ints

# Of the rules for reading cells. A saved fit keeps its own, so that its study stays the one that was fitted.
# In edition 1, times that differ by rounding were distinct, NA was always missing, and #REF! could be a name.
# Up to edition 2, a control stream's code saw TIME as the clock gave it, and a dose from ADDL kept its row's occasion.
EDITION = 3


class Numbers(Sequence[str]):
    """A column that was stored as numbers. Its cells are written out only if they are needed as text."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @cached_property
    def levels(self) -> tuple[list[str], Ints]:
        """Return the distinct cells, and each row's index into them."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        return ["" if value != value else repr(value).removesuffix(".0") for value in distinct.tolist()], codes

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: Any) -> Any:
        texts, codes = self.levels
        return texts[codes[at]]

    def __iter__(self) -> Iterator[str]:
        texts, codes = self.levels
        return map(texts.__getitem__, codes.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)


@dataclass(frozen=True)
class Table:
    """Cells stay text until a model says what they are for, so a column that it does not use cannot fail.

    A number from a DataFrame or a workbook is written with the digits that give the same number back.
    """

    names: tuple[str, ...]
    cells: tuple[Sequence[str], ...]  # (columns, rows), without surrounding spaces
    rows: tuple[int, ...]  # lines of the file, or positions in a DataFrame from 1
    origin: str  # the file's name, or "the data", for messages
    marks: tuple[str, ...]  # each column's decimal mark: ".", "," or "?" where the file does not show it
    declared: bool = False  # whether the user gave the decimal mark, so that the other one groups thousands
    skipped: tuple[tuple[int, str], ...] = ()  # rows that hold no record, each with the reason
    warnings: tuple[str, ...] = ()
    edition: int = EDITION

    def __len__(self) -> int:
        return len(self.rows)

    def subset(self, keep: Flags | Ints | Sequence[int]) -> "Table":
        """Return the rows at these positions or under this mask. What was skipped belongs to no subset."""
        positions = np.arange(len(self))[np.asarray(keep)].tolist() if len(keep) else []
        return replace(
            self,
            cells=tuple(
                Numbers(column.values[positions])
                if isinstance(column, Numbers)
                else tuple(column[at] for at in positions)
                for column in self.cells
            ),
            rows=tuple(self.rows[at] for at in positions),
            skipped=(),
        )

    def to_json(self) -> dict[str, Any]:
        """Return the table in plain JSON types."""
        return {
            "names": list(self.names),
            "cells": [list(column) for column in self.cells],
            "rows": list(self.rows),
            "origin": self.origin,
            "marks": list(self.marks),
            "declared": self.declared,
            "skipped": [list(entry) for entry in self.skipped],
            "warnings": list(self.warnings),
            "edition": self.edition,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Table":
        """Return the table that `to_json` was called on."""
        return cls(
            names=tuple(saved["names"]),
            cells=tuple(tuple(column) for column in saved["cells"]),
            rows=tuple(saved["rows"]),
            origin=saved["origin"],
            marks=tuple(saved["marks"]),
            declared=saved["declared"],
            skipped=tuple((row, reason) for row, reason in saved["skipped"]),
            warnings=tuple(saved["warnings"]),
            edition=saved.get("edition", 1),
        )
