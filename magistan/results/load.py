"""Opening a saved fit."""

import os
from typing import Any

from magistan.results.fit import Fit
from magistan.results.groups import Groups
from magistan.results.saving.storage import restore


def load(folder: str | os.PathLike[str]) -> Any:
    """Open the `Fit` that was saved in a folder, or the `Groups` of a fit by groups.

    >>> fit.save("run1"), magistan.load("run1").aic == fit.aic
    ([], True)
    """
    saved, by = restore(folder)
    fits = {group: Fit(each.result, each.table, each.method, each.seed, each.seconds) for group, each in saved.items()}
    for group, fit in fits.items():
        fit._adopt(saved[group])
    return fits[None] if by is None else Groups(by, fits)
