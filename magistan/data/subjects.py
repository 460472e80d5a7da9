"""Whose each row is, and when it happens."""

import re
from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns import Columns
from magistan.data.numbers import MISSING, label
from magistan.data.phrases import listed

_DIGITS = re.compile(r"([0-9]+)")
_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]*)?")


@dataclass(frozen=True)
class Placement:
    """The IDs in natural order, and each row's index into them and its time."""

    subjects: tuple[str, ...]
    subject: Ints
    time: Floats


def place_rows(columns: Columns) -> Placement:
    """Read the subject and time columns, neither of which may have a gap."""
    column = columns.roles["subject"]
    levels, codes = columns.levels(column)
    columns.refuse(
        np.array([cell in MISSING for cell in levels])[codes],
        f"{columns.name(column)} is missing. Give the subject on every row.",
    )
    # Among IDs such as 1.0, 1.1 and 1.10 the decimals are part of the name.
    ids = [label(cell) for cell in levels]
    if any("." in name and _DECIMAL.fullmatch(name) for name in ids):
        ids = levels
    subjects = natural_order(set(ids))
    index = {name: at for at, name in enumerate(subjects)}
    columns.ids = np.array(ids, dtype=object)[codes]
    _warn_of_lookalikes(columns, subjects)

    time = columns.numbers(columns.roles["time"], np.ones(len(columns), bool), "Give the time as a number.")
    columns.refuse(
        np.isnan(time), f"{columns.name(columns.roles['time'])} is missing. Give the time, or remove the row."
    )
    return Placement(subjects, np.array([index[name] for name in ids], dtype=np.intp)[codes], time + 0.0)


def natural_order(names: set[str]) -> tuple[str, ...]:
    """Numbers by value, and text with its runs of digits by value, so that S2 comes before S10."""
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
