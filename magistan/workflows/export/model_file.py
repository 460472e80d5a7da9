"""A model with its values and their covariance, as one model file that holds no subject's data."""

from dataclasses import asdict
from typing import Any

import numpy as np

from magistan.results.estimates.quantities import working_slopes
from magistan.results.prediction.values import PopulationValues
from magistan.spec.model import ModelSpec
from magistan.spec.writer import changed_text, model_text
from magistan.version import __version__
from magistan.workflows.export.printing import MARK, rounded

PROGRAM = "model.toml"
_PARTS = {
    "covariance": "The lower triangle of the estimates' covariance, on the scales where their intervals are symmetric.",
    "covariates": "What the population had. A patient far outside it gets a warning.",
}


def _values(values: PopulationValues) -> dict[str, dict[str, Any]]:
    system, found = values.layout.system, dict[str, dict[str, Any]]()
    for quantity, value in values.values.items():
        table = found.setdefault(quantity.kind, {})
        table = table.setdefault(quantity.name, {}) if quantity.term else table
        table[quantity.term or quantity.name] = rounded(value)
    for start, (mean, sd) in zip(system.free_starts, values.starts.T, strict=True):
        found.setdefault("initial", {})[system.spec.states[start.state]] = {"mean": rounded(mean), "sd": rounded(sd)}
    return found


def _covariance(values: PopulationValues) -> dict[str, list[float]]:
    root = working_slopes(values.layout, values.omega) @ values.root
    known = np.flatnonzero(np.isfinite(root).all(axis=1) & root.any(axis=1))
    labels, matrix = [each.label for each in values.values], root[known] @ root[known].T
    return {labels[own]: list(map(rounded, matrix[at, : at + 1])) for at, own in enumerate(known)}


def model_file(spec: ModelSpec, values: PopulationValues) -> tuple[dict[str, str], list[str], list[str]]:
    """Return the file by name, then notes, then warnings. The user's own comments and order stay."""
    system, before = values.layout.system, spec.sections
    after = {
        name: dict(entries) for name, entries in before.items() if name not in ("values", "simulation") and entries
    }
    after.get("data", {}).pop("file", None)
    for each in system.spec.endpoints:
        if each.levels:
            after["observations"][each.name] = after["observations"][each.name] | {"levels": list(each.levels)}
    if system.posterior != spec.settings.posterior:
        after["settings"] = after.get("settings", {}) | {"posterior": system.posterior}
    after = {name: entries for name, entries in after.items() if entries}
    text = changed_text(spec.text, before, after) if spec.text else model_text(after)
    ranges = {
        name: {key: each for key, each in asdict(own).items() if each not in (None, ())}
        for name, own in values.covariates.items()
    }
    tables: dict[str, dict[str, Any]] = {"covariance": _covariance(values), "covariates": ranges}
    parts = [f"# {MARK} {__version__}, with the values under [values].\n" * (MARK not in text[:500]) + text.strip()]
    parts.append(model_text({"values": _values(values)}).strip())
    for key, table in tables.items():
        if table:
            parts.append(
                model_text({key: table}, [_PARTS[key]]).replace(f"\n[{key}]\n", f"[values.{key}]\n", 1).strip()
            )
    warning = "The estimates have no covariance, so the file gives none, and its predictions ignore their uncertainty."
    return {PROGRAM: "\n\n".join(parts) + "\n"}, [], [warning] * bool(values.fit and not tables["covariance"])
