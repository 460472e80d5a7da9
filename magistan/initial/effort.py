"""The work that a search for starting values may do, and its reports of how far it has come."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from magistan.kernel.work import Allowance, OutOfWork, allowance
from magistan.options import Report

SEARCH_WORK = 2e9  # about a minute of one core


@contextmanager
def limited(most: float) -> Iterator[Allowance]:
    """Leave a step unfinished once it has done this much work."""
    with allowance(most) as own, suppress(OutOfWork):
        yield own


class Effort:
    """The first batch of candidates, the likeliest of its optima and the user's guesses always get their work."""

    def __init__(self, report: Report) -> None:
        self._report, self._doing, self._told, self.spent = report, "", "", 0.0

    @property
    def is_spent(self) -> bool:
        return self.spent > SEARCH_WORK

    def tell(self, doing: str) -> None:
        share = f"{min(self.spent / SEARCH_WORK, 1):.0%}"
        message = f"searching for starting values: {doing}" + f" ({share} of the work allowed)" * (share != "0%")
        if message != self._told:
            self._report(message)
        self._doing, self._told = doing, message

    def watch(self, spent: float) -> None:
        self.spent = spent
        self.tell(self._doing)

    def optional(self, most: float = SEARCH_WORK) -> AbstractContextManager[Allowance]:
        """Limit a step to this much work, or to all that the search has left."""
        return limited(min(most, SEARCH_WORK - self.spent))
