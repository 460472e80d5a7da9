"""A design whose IDs are arms, each of as many subjects as its column SUBJECTS says."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Ints, ranges
from magistan.data.columns.roles import Columns
from magistan.data.records.subjects import place_rows
from magistan.data.table import Numbers, Table
from magistan.results.prediction.partial_tables import with_column

SUBJECTS = "SUBJECTS"


def arm_sizes(columns: Columns) -> Ints:
    """Return each arm's number of subjects, in the order of the IDs."""
    place, column = place_rows(columns), columns.find(SUBJECTS)
    sizes = np.ones(len(place.subjects))
    if column is None or column not in columns.spare:
        return sizes.astype(int)
    given = columns.numbers(column, np.ones(len(columns), bool), "Write the number of subjects in this arm.")
    known = ~np.isnan(given)
    columns.refuse(
        known & ((given < 1) | (given % 1 != 0) | (given >= 2**31)),
        lambda at: f"{columns.shown(column, at)}. Write the number of subjects in this arm, a whole number from 1.",
    )
    sizes[place.subject[known][::-1]] = given[known][::-1]
    columns.refuse(
        known & (given != sizes[place.subject]),
        f"{SUBJECTS} differs from the arm's earlier rows. Give one number, or give each arm an ID of its own.",
    )
    return sizes.astype(int)


def with_numbers(table: Table, column: int, values: np.ndarray) -> Table:
    cells, marks = list(table.cells), list(table.marks)
    cells[column], marks[column] = Numbers(values), "."
    return replace(table, cells=tuple(cells), marks=tuple(marks))


def repeated_rows(table: Table, positions: Ints) -> Table:
    """Return the rows at these positions, which may repeat, under new numbers."""
    return replace(table.subset(positions), rows=tuple(range(1, len(positions) + 1)))


def as_subjects(columns: Columns, sizes: Ints) -> Table:
    """Return the table with so many subjects in place of each arm, numbered from 1."""
    arm = place_rows(columns).subject
    order, lengths = np.argsort(arm, kind="stable"), np.bincount(arm)
    firsts, lengths = (np.cumsum(lengths) - lengths).repeat(sizes), lengths.repeat(sizes)
    table = repeated_rows(columns.table, order[ranges(firsts, lengths)])
    if (column := columns.find(SUBJECTS)) in columns.spare:
        table = with_numbers(table, column, np.ones(len(table), int))
    table = table if "subject" in columns.roles else with_column(table, "ID", "1")
    return with_numbers(table, columns.roles.get("subject", -1), np.arange(1, len(lengths) + 1).repeat(lengths))


def with_every_subject(columns: Columns) -> Table:
    """Return a design's table as it is, unless some ID stands for an arm of several subjects."""
    has_arms = columns.find(SUBJECTS) in columns.spare and (sizes := arm_sizes(columns)).max() > 1
    return as_subjects(columns, sizes) if has_arms else columns.table
