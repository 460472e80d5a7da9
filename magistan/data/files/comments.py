"""Rows that are commented out for NONMEM, with a C before the first cell or the ID."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from magistan.data.table import Numbers, Table
from magistan.data.text.names import USUAL_NAMES, bare
from magistan.data.text.numbers import MISSING, is_number
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.spec.model import DataOptions

COMMENT = "a comment"

_MARKED = re.compile(r"C(?![^\W\d_])")  # C, C1 or C outlier, but not Control


def comments_in(name: str, cells: Sequence[str]) -> set[str]:
    """Return the cells of a column that mark their rows as comments."""
    distinct = set(cells)
    flagged = {cell for cell in distinct if cell.startswith(("C", "c"))}
    marked = set(filter(_MARKED.match, flagged))
    if not flagged:
        return flagged
    others = distinct - flagged - MISSING
    numeric = all(is_number(cell) or cell.startswith("#") for cell in others)
    if name.upper() == "C":
        return (flagged if numeric else marked | (flagged & {"c"})) if distinct - flagged else flagged & {"C", "c"}
    return marked if 2 * sum(map(is_number, others)) > len(others) else set()


def without_comments(table: Table, options: DataOptions) -> Table:
    """Skip the rows that are comments. A text that the model compares a column with is no comment."""
    subject = options.columns.get("subject")
    id_names = [bare(subject)] if subject else [name for group in USUAL_NAMES["subject"] for name in group]
    for at, name in enumerate(table.names):
        is_id = bare(name) in id_names
        if isinstance(cells := table.cells[at], Numbers) or not (is_id or at == 0):
            continue
        if not (comments := comments_in(name, cells) - {each.text for each in options.expected}):
            continue
        skip, warnings = np.array([cell in comments for cell in cells]), table.warnings
        rows = np.array(table.rows)[skip].tolist()
        if name.upper() != "C":
            place = (
                f"{table.origin}, {named('row', rows)}: {name} starts with C among numbers ({listed(sorted(comments))})"
            )
            counts = Counter(cells)
            whole = median(count for cell, count in counts.items() if cell not in comments)
            if is_id and whole > 1 and (long := [cell for cell in sorted(comments) if counts[cell] >= whole]):
                raise InputError(
                    f"{place}, which could be a comment for NONMEM or a subject. For a comment, set [data] ignore = "
                    f"\"{name} == '{long[0]}'\" or start the rows with #. For a subject, give it another ID."
                )
            warnings += (f"{place}, so the row is a comment, as for NONMEM. If it is a record, write another value.",)
        skipped = (*table.skipped, *((row, COMMENT) for row in rows))
        table = replace(table.subset(~skip), skipped=skipped, warnings=warnings)
    return table
