"""Array types, and helpers for ragged data held in flat arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]


def offsets(counts: Ints) -> Ints:
    """Where each run starts, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start, ..., start + count - 1`, one after another."""
    edges = offsets(counts)
    return np.repeat(starts - edges[:-1], counts) + np.arange(edges[-1])
