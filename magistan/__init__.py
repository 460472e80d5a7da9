"""Mixed-effects ODE models fitted by manifold-constrained Gaussian processes (MAGI-ME)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from magistan.errors import InputError
from magistan.version import __version__

if TYPE_CHECKING:
    from magistan.model import Model
    from magistan.results.fit import Fit
    from magistan.results.groups import Groups
    from magistan.results.individuals import FitWarning
    from magistan.results.ranking import rank
    from magistan.results.storage import load
    from magistan.studies.comparison import compare
    from magistan.studies.replicates import replicate
    from magistan.studies.validation import validate

# Imported on first use, so that `magistan --help` is quick.
_LATE = {
    "Fit": "magistan.results.fit",
    "FitWarning": "magistan.results.individuals",
    "Groups": "magistan.results.groups",
    "Model": "magistan.model",
    "load": "magistan.results.storage",
    "rank": "magistan.results.ranking",
    "compare": "magistan.studies.comparison",
    "replicate": "magistan.studies.replicates",
    "validate": "magistan.studies.validation",
}

__all__ = [
    "Fit",
    "FitWarning",
    "Groups",
    "InputError",
    "Model",
    "__version__",
    "compare",
    "load",
    "rank",
    "replicate",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'magistan' has no attribute {name!r}")
    return getattr(import_module(_LATE[name]), name)


def __dir__() -> list[str]:
    return __all__
