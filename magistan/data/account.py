"""Counting what became of every row."""

from collections.abc import Iterable

import numpy as np

from magistan.data.phrases import named
from magistan.data.study import Account, Observations, Records
from magistan.data.timeline import starts

NO_OBSERVATIONS = "the subject has no observations"


def tally(read: int, records: Records, observations: Observations, left_out: Iterable[tuple[int, str]]) -> Account:
    """The account of a study. A row keeps the first reason given for it, and a dose is never left out.

    A row with both a dose and a measurement counts as a dose.
    """
    dosing = np.unique(records.row[records.route >= 0])
    measuring = np.setdiff1d(records.row[observations.record], dosing)
    in_use = {*dosing.tolist(), *measuring.tolist()}
    reasons: dict[int, str] = {}
    for row, reason in left_out:
        if row not in in_use:
            reasons.setdefault(row, reason)
    rows: dict[str, list[int]] = {}
    for row in sorted(reasons):
        rows.setdefault(reasons[row], []).append(row)
    censored = records.row[observations.record[observations.censored]]
    others = set(records.row[~starts(records.subject)].tolist()) - in_use - reasons.keys()
    return Account(
        read=read,
        doses=len(dosing),
        observations=len(measuring),
        censored=len(np.intersect1d(censored, measuring)),
        other_events=len(others),
        left_out={reason: tuple(numbers) for reason, numbers in rows.items()},
    )


def unobserved_warning(origin: str, subjects: list[str]) -> str:
    """Says that these subjects do not count."""
    verb = "has no observations, and is" if len(subjects) == 1 else "have no observations, and are"
    return f"{origin}: {named('subject', subjects)} {verb} left out and not counted."
