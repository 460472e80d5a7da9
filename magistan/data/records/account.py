"""Counting what became of every row."""

from collections.abc import Iterable

import numpy as np

from magistan.arrays import Flags, Ints
from magistan.data.records.order import starts
from magistan.data.study import Account, Observations, Records
from magistan.data.text.phrases import named

NO_OBSERVATIONS = "the subject has no observations"


def tally(read: int, records: Records, observations: Observations, left_out: Iterable[tuple[int, str]]) -> Account:
    """Return the account of a study. A row keeps the first reason given for it, and a dose is never left out.

    A row with both a dose and a measurement counts as a dose.
    """
    left_out = list(left_out)
    size = max([records.row.max(initial=0), *(row for row, _ in left_out)]) + 1

    def among(chosen: Ints | Flags) -> Flags:
        """Flag the user's rows that these records come from."""
        return np.bincount(records.row[chosen], minlength=size) > 0

    dosing = among(records.route >= 0)
    measuring = among(observations.record) & ~dosing
    reasons: dict[int, str] = {}
    for row, reason in left_out:
        if not (dosing[row] or measuring[row]):
            reasons.setdefault(row, reason)
    rows: dict[str, list[int]] = {}
    for row in sorted(reasons):
        rows.setdefault(reasons[row], []).append(row)
    others = among(~starts(records.subject)) & ~dosing & ~measuring
    others[list(reasons)] = False
    return Account(
        read=read,
        doses=int(dosing.sum()),
        observations=int(measuring.sum()),
        censored=int((among(observations.record[observations.censored]) & measuring).sum()),
        other_events=int(others.sum()),
        left_out={reason: tuple(numbers) for reason, numbers in rows.items()},
    )


def unobserved_warning(origin: str, subjects: list[str]) -> str:
    """Say that these subjects do not count."""
    verb = "has no observations, and is" if len(subjects) == 1 else "have no observations, and are"
    return f"{origin}: {named('subject', subjects)} {verb} left out and not counted."
