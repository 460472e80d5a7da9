"""Running batches of subjects on several threads. The batches are the same for any number, and so are the results."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Within this, `each` uses this many threads."""
    with ThreadPoolExecutor(count) as pool:
        token = _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    def quietly(item: Item) -> Outcome:
        with np.errstate(all="ignore"):
            return function(item)

    pool, items = _POOL.get(), list(items)
    return list((pool.map if pool and len(items) > 1 else map)(quietly, items))
