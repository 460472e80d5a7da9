"""The setting that all numerical work runs in."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.special  # noqa: F401 (it loads SciPy's own BLAS, which the search below must find)
from threadpoolctl import ThreadpoolController

from magistan.process_state import SharedSetting

# Finding the libraries takes longer than many a prediction, so it is done once.
_LIBRARIES = ThreadpoolController()
# A thread that begins during another's work would restore that one's limit, so the last to end restores the user's.
_USERS_LIMITS = SharedSetting(lambda: _LIBRARIES.limit(limits=None))


@contextmanager
def numerics() -> Iterator[None]:
    """Searches overflow on purpose and check for it themselves, and threads only slow such small matrices."""
    with np.errstate(all="ignore"), _USERS_LIMITS, _LIBRARIES.limit(limits=1):
        yield
