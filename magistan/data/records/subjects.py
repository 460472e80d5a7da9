"""Whose each row is, and when it happens."""

import re
from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns.clock import ELAPSED, read_times
from magistan.data.columns.roles import Columns
from magistan.data.records.row_kinds import RowKinds
from magistan.data.text.numbers import MISSING, label
from magistan.data.text.phrases import listed
from magistan.tolerances import SAME_TIME

ONLY_SUBJECT = "1"

_DIGITS = re.compile(r"([0-9]+)")
_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]*)?")


@dataclass(frozen=True)
class Placement:
    """The IDs in natural order, and each row's index into them and its time."""

    subjects: tuple[str, ...]
    subject: Ints
    time: Floats
    clock: str  # as `read_times` says


def place_rows(columns: Columns) -> Placement:
    """Read the subject and time columns, neither of which may have a gap. With no subject column, all is one."""
    named = "subject" in columns.roles
    subjects, subject = _read_subjects(columns) if named else ((ONLY_SUBJECT,), np.zeros(len(columns), np.intp))
    columns.ids = np.array(subjects, dtype=object)[subject]
    time, clock = read_times(columns, subject) if "time" in columns.roles else (np.zeros(len(columns)), ELAPSED)
    return Placement(subjects, subject, _without_rounding(subject, time) if columns.table.edition > 1 else time, clock)


def _without_rounding(subject: Ints, time: Floats) -> Floats:
    """Replace a subject's times that differ only by rounding with the one that is shortest to write."""
    order = np.lexsort((time, subject))
    ordered, step = time[order], np.diff(time[order])
    # A sum that should come to zero is off by the rounding of its terms.
    margin = np.maximum(SAME_TIME * np.abs(ordered[1:]), np.spacing(np.abs(time).max(initial=0)))
    close = (np.diff(subject[order]) == 0) & (step <= margin)
    group, time = np.cumsum(np.append(True, ~close)), time.copy()
    for each in np.unique(group[1:][close & (step > 0)]):
        own = slice(*np.searchsorted(group, [each, each + 1]))
        time[order[own]] = min(ordered[own].tolist(), key=lambda value: len(repr(value)))
    return time


def require_one_series(columns: Columns, place: Placement, events: RowKinds) -> None:
    """Refuse a table with no subject column whose times suggest that it needs one."""
    if "subject" in columns.roles:
        return
    sampled = place.time[~events.any]
    backwards = (np.diff(place.time) < 0) & ~events.reset[1:] & (columns.spec.data.restart is None)
    repeats = len(np.unique(sampled)) < len(sampled)
    if not repeats and not (np.diff(sampled) < 0).any():
        return
    likely = [at for at in columns.spare if 1 < len(columns.levels(at)[0]) <= len(columns) / 2]
    if likely or (repeats and backwards.any()):
        name = columns.name(likely[0]) if likely else "..."
        raise columns.absent(
            "there is no subject column, and the times are not those of one series",
            f'Call it ID, or name it with [data] subject = "{name}". If all rows are of one subject, add an ID of 1.',
        )


def _read_subjects(columns: Columns) -> tuple[tuple[str, ...], Ints]:
    column = columns.roles["subject"]
    levels, codes = columns.levels(column)
    columns.refuse(
        np.array([cell in MISSING for cell in levels])[codes],
        lambda at: f"{columns.name(column)} is missing ({columns.cell(column, at)!r}). Give the subject on every row.",
    )
    columns.refuse_faults(column, np.ones(len(columns), bool))
    # Among IDs such as 1.0, 1.1 and 1.10 the decimals are part of the name.
    ids = [label(cell) for cell in levels]
    if any("." in name and _DECIMAL.fullmatch(name) for name in ids):
        ids = levels
    subjects = natural_order(set(ids))
    index = {name: at for at, name in enumerate(subjects)}
    _warn_of_lookalikes(columns, subjects)
    return subjects, np.array([index[name] for name in ids], dtype=np.intp)[codes]


def natural_order(names: set[str]) -> tuple[str, ...]:
    """Sort numbers by value, and text with its runs of digits by value, so that S2 comes before S10."""
    if all(map(_DECIMAL.fullmatch, names)):
        return tuple(sorted(names, key=lambda name: (float(name), name)))
    return tuple(sorted(names, key=lambda name: (_parts(name), name)))


def _parts(name: str) -> tuple[tuple[int, str], ...]:
    parts = _DIGITS.split(name.casefold())
    return tuple((len(part.lstrip("0")), part.lstrip("0")) if at % 2 else (0, part) for at, part in enumerate(parts))


def _warn_of_lookalikes(columns: Columns, subjects: tuple[str, ...]) -> None:
    seen: dict[str, str] = {}
    pairs = []
    for name in subjects:
        first = seen.setdefault(name.casefold().lstrip("0"), name)
        if first != name:
            pairs.append(f"{first} and {name}")
    if pairs:
        columns.warnings.append(
            f"{columns.table.origin}: IDs that differ only in letter case or leading zeros were taken as "
            f"different subjects ({listed(pairs)}). Spell them alike if they are the same."
        )
