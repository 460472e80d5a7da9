"""Limits on the kernel's work. It is counted in values computed on grids, so that no result depends on a clock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class OutOfWork(Exception):
    """Raised after the kernel's call that overdraws an `allowance`."""


@dataclass
class Allowance:
    limit: float
    watcher: Callable[[float], None] | None  # is told how much is spent, after each call
    spent: float = 0.0


_OPEN: ContextVar[tuple[Allowance, ...]] = ContextVar("allowances", default=())


@contextmanager
def allowance(limit: float, watcher: Callable[[float], None] | None = None) -> Iterator[Allowance]:
    """Work within this counts against it, and against any allowance around it."""
    own = Allowance(limit, watcher)
    token = _OPEN.set((*_OPEN.get(), own))
    try:
        yield own
    finally:
        _OPEN.reset(token)


def spend(work: float) -> None:
    for each in _OPEN.get():
        each.spent += work
        if each.watcher:
            each.watcher(each.spent)
    if any(each.spent > each.limit for each in _OPEN.get()):
        raise OutOfWork
