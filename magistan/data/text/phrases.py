"""Lists of rows, subjects and values, kept short enough for a message."""

from collections.abc import Iterable

MOST_LISTED = 12


def listed(items: Iterable[object], most: int = MOST_LISTED) -> str:
    """Return the distinct items in their order: `1, 2, 3 and 40 more`."""
    distinct = list(dict.fromkeys(map(str, items)))
    rest = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest


def named(noun: str, items: Iterable[object]) -> str:
    """Name some items, as in `row 4` or `rows 4, 9`."""
    distinct = dict.fromkeys(items)
    return f"{noun}{'s' if len(distinct) > 1 else ''} {listed(distinct)}"


def quoted(cell: str) -> str:
    """Return a cell in quotes, cut short if it is long."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
