"""A fit on NONMEM's scales, and beside NONMEM's own where its `.ext` file is there."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magistan.nonmem.estimates import Block
from magistan.nonmem.nodes import Node, evaluate
from magistan.nonmem.rescaling import rescaled
from magistan.nonmem.translate import Translation
from magistan.results.estimates.quantities import estimates_json
from magistan.results.result import Result
from magistan.results.text import aligned, number
from magistan.spec.noise import NORMAL

FINAL, ERRORS = "-1000000000", "-1000000001"  # in place of an iteration's number
NO_ERROR = 1e10
MOST_LINE = 1_000_000  # characters


def _value(node: Node, estimates: dict[str, Any]) -> float:
    def find(leaf: Node) -> float:
        found = estimates
        for key in leaf.value:
            found = found[key]
        return np.nan if found["estimate"] is None else found["estimate"]

    return float(evaluate(node, find))


def _matrix(
    blocks: list[Block], places: dict[tuple[int, int], Node], estimates: dict[str, Any]
) -> list[list[float | None]]:
    matrix = np.zeros((size := sum(len(block.members) for block in blocks), size))
    for block in blocks:
        own = slice(block.first - 1, block.members.stop - 1)
        matrix[own, own] = block.covariance
    for (row, column), node in places.items():
        matrix[row - 1, column - 1] = matrix[column - 1, row - 1] = _value(node, estimates)
    return [list(map(_finite, row)) for row in matrix.tolist()]


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def objective(result: Result) -> float:
    """Return NONMEM's objective function, which has no 2π, and is of the logarithms under log-normal noise."""
    endpoints, observed = result.layout.system.spec.endpoints, result.study.observations
    normal = np.array([each.distribution == NORMAL for each in endpoints])[observed.endpoint] & ~observed.censored
    logged = normal & np.array([each.error == "lognormal" for each in endpoints])[observed.endpoint]
    total = result.log_likelihood + np.log(observed.value[logged]).sum()
    return float(-2 * total - normal.sum() * math.log(2 * math.pi))


def _on_nonmem_scales(made: Translation, result: Result) -> dict[str, Any]:
    places, estimates = made.places, estimates_json(result.shown)
    thetas = (
        _value(places.theta[at], estimates) if at in places.theta else each.initial
        for at, each in enumerate(made.thetas, 1)
    )
    return {
        "objective": _finite(objective(result)),
        "theta": [
            None if value is None else _finite(rescaled(change, value))
            for change, value in zip(made.initial.outward, thetas, strict=True)
        ],
        "omega": _matrix(made.omegas, places.omega, estimates),
        "sigma": _matrix(made.sigmas, places.sigma, estimates),
    }


def read_ext(path: Path) -> dict[str, dict[str, float]]:
    """Return the last table's final estimates and their standard errors, each by name."""
    rows: dict[str, dict[str, float]] = {}
    names: list[str] = []
    with path.open(encoding="latin-1") as file:
        while line := file.readline(MOST_LINE):
            first, *cells = re.findall(r"[A-Z]+\(\d+,\d+\)|[^\s,]+", line) or [""]
            if first == "ITERATION":
                rows, names = {}, cells
            elif first in (FINAL, ERRORS):
                rows[first] = dict(zip(names, map(float, cells), strict=True))
    return rows


def _comparison(made: Translation, ours: dict[str, Any]) -> list[str]:
    """Set the estimates beside NONMEM's in lines of text, of which there are none without an `.ext` file."""
    path = made.stream.path.with_suffix(".ext")
    if not path.is_file():
        return []
    try:
        rows = read_ext(path)
        theirs, errors = rows[FINAL], rows.get(ERRORS, {})
    except (OSError, ValueError, KeyError):
        return [f"{path.name} holds no final estimates that can be read, so there is nothing to compare with."]
    own = {f"THETA{at}": value for at, value in enumerate(ours["theta"], 1)}
    for name in ("omega", "sigma"):
        own |= {
            f"{name.upper()}({a},{b})": value
            for a, row in enumerate(ours[name], 1)
            for b, value in enumerate(row[:a], 1)
        }
    if set(own) - set(theirs):
        return [f"{path.name} is for another model, so there is nothing to compare with."]
    table = [[f"Beside {path.name}", "magistan", "NONMEM", "NONMEM's SE", "distance in SEs"]]
    for name, value in own.items():
        value, error = np.nan if value is None else value, errors.get(name, 0.0)
        error = error if 0 < error < NO_ERROR else np.nan
        if value or theirs[name]:
            distance = f"{(value - theirs[name]) / error:+.2f}" if np.isfinite(value / error) else "-"
            table.append([f"  {name}", number(value), number(theirs[name]), number(error, 3), distance])
    objectives = (ours["objective"], list(theirs.values())[-1])
    table.append(["  objective", *("-" if each is None else f"{each:.2f}" for each in objectives), "", ""])
    return ["\n".join(["", *aligned(table)])]


def with_nonmem(result: Result, made: Translation) -> Result:
    ours = _on_nonmem_scales(made, result)
    stated = [] if ours["objective"] is None else [f"NONMEM's objective function would be {ours['objective']:.3f}."]
    notes = (*result.notes, *dict.fromkeys(made.stream.notes), *stated, *_comparison(made, ours))
    return replace(result, nonmem=ours, notes=notes, warnings=(*result.warnings, *dict.fromkeys(made.stream.warnings)))
