"""The setting that all numerical work runs in."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits


@contextmanager
def numerics() -> Iterator[None]:
    """Searches overflow on purpose and check for it themselves, and threads only slow such small matrices."""
    with np.errstate(all="ignore"), threadpool_limits(1):
        yield
