"""The setting that all numerical work runs in."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the search below)
from threadpoolctl import ThreadpoolController

# Finding the libraries takes longer than many a prediction, so it is done once.
_LIBRARIES = ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """Searches overflow on purpose and check for it themselves, and threads only slow such small matrices."""
    with np.errstate(all="ignore"), _LIBRARIES.limit(limits=1):
        yield
