"""The few calls that differ between ArviZ 0.x and 1.x."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

from magistan.arrays import Floats
from magistan.process_state import ignoring_warnings


def _import_arviz() -> Any:
    """0.23 announces 1.0 on import, and notes in the home folder that it has. That folder may be read-only."""
    with ignoring_warnings(category=FutureWarning):
        try:
            return import_module("arviz")
        except OSError:
            with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, HOME=folder, XDG_CACHE_HOME=folder):
                return import_module("arviz")


arviz = _import_arviz()
IS_OLD = arviz.__version__.startswith("0.")


def from_groups(
    groups: Mapping[str, Mapping[str, Any]], coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]
) -> Any:
    """An `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
    with ignoring_warnings(".*[Mm]ore chains"):
        if IS_OLD:
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)


def _each(function: Any, draws: Floats, **options: Any) -> Floats:
    data = from_groups({"posterior": {"values": draws}}, {}, {})
    with np.errstate(all="ignore"):
        return np.asarray(function(data, **options)["values"])


def r_hat(draws: Floats) -> Floats:
    """Rank-normalised split R-hat (quantities,) of draws (chains, draws, quantities). One chain is halved."""
    half = draws.shape[1] // 2
    if len(draws) == 1 and half >= 4:
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    return _each(arviz.rhat, draws) if len(draws) > 1 else np.full(draws.shape[2], np.nan)


def effective_size(draws: Floats, method: str = "bulk") -> Floats:
    """The `bulk` or `tail` effective sample size (quantities,) of draws (chains, draws, quantities)."""
    return _each(arviz.ess, draws, method=method, **({"prob": (0.05, 0.95)} if method == "tail" else {}))


def energy_fraction(energy: Floats) -> Floats:
    """E-BFMI (chains,) of the energies (chains, draws)."""
    found = arviz.bfmi(from_groups({"sample_stats": {"energy": energy}}, {}, {}))
    return np.asarray(found if IS_OLD else found["energy"])
