"""Mixed-effects ODE models fitted by manifold-constrained Gaussian processes (MAGI-ME).

The examples in other docstrings go on from these lines, beside the project's folder `examples`:

>>> import magistan, pandas as pd
>>> model, data = magistan.Model.from_file("examples/theophylline.toml"), pd.read_csv("examples/data/Theoph.csv")
>>> fit = model.fit(engine="native")
>>> groups = model.fit(data.assign(heavy=data.Wt > 70), by="heavy", engine="native")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from magistan.errors import InputError
from magistan.version import __version__

if TYPE_CHECKING:
    from magistan.model import Model as Model
    from magistan.results.fit import Fit as Fit
    from magistan.results.groups import Groups as Groups
    from magistan.results.load import load as load
    from magistan.results.prediction.individuals import FitWarning as FitWarning
    from magistan.results.publication.estimates import table as table
    from magistan.results.ranking import rank as rank
    from magistan.workflows.comparison.table import compare as compare
    from magistan.workflows.explore.exploration import explore as explore
    from magistan.workflows.library.new import new as new
    from magistan.workflows.replicates.study import replicate as replicate
    from magistan.workflows.search.run import search as search
    from magistan.workflows.validation.verdict import validate as validate

# Imported on first use, so that `magistan --help` is quick.
_LATE = {
    "Fit": "magistan.results.fit",
    "FitWarning": "magistan.results.prediction.individuals",
    "Groups": "magistan.results.groups",
    "Model": "magistan.model",
    "load": "magistan.results.load",
    "rank": "magistan.results.ranking",
    "table": "magistan.results.publication.estimates",
    "compare": "magistan.workflows.comparison.table",
    "explore": "magistan.workflows.explore.exploration",
    "replicate": "magistan.workflows.replicates.study",
    "new": "magistan.workflows.library.new",
    "search": "magistan.workflows.search.run",
    "validate": "magistan.workflows.validation.verdict",
}

__all__ = ["InputError", "__version__", *_LATE]


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'magistan' has no attribute {name!r}")
    return getattr(import_module(_LATE[name]), name)


def __dir__() -> list[str]:
    return __all__
