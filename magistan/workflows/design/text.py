"""A design's table as text and as JSON."""

from typing import Any

import numpy as np
import pandas as pd

from magistan.results.text import aligned, counted, number
from magistan.workflows.design.optimise import KEPT

TITLES = {"rse": "RSE %", "rse_before": "before", "rse_simulated": "simulated", "shrinkage": "shrinkage %"}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _tree(frame: pd.DataFrame, column: str) -> dict[str, Any]:
    """Return a column in the shape of `fit --json`."""
    tree: dict[str, Any] = {"fixed": {}, "random_sd": {}, "noise": {}}
    for label, kind, value in zip(frame.index, frame.kind, frame[column].tolist(), strict=True):
        term, _, name = ("", "", label) if kind == "fixed" else label.removesuffix(")").partition("(")
        own = tree.setdefault(kind, {})
        (own.setdefault(name, {}) if kind == "noise" else own)[term if kind == "noise" else name] = value
    return tree


def design_json(frame: pd.DataFrame) -> dict[str, Any]:
    trees = {name: _tree(frame, name) for name in frame.columns if name.startswith(("rse", "se"))}
    return _finite(trees | {key: each for key, each in frame.attrs.items() if key != "design"})


def _percent(value: float) -> str:
    return "" if np.isnan(value) else "-" if np.isinf(value) else f"{value:.1f}"


def _estimates(frame: pd.DataFrame) -> list[str]:
    columns = {"": list(frame.index), "value": list(map(number, frame.value))}
    columns |= {title: list(map(_percent, frame[name])) for name, title in TITLES.items() if name in frame}
    if "rse_lower" in frame:
        pairs = zip(frame.rse_lower, frame.rse_upper, strict=True)
        columns["RSE if the values differ"] = [f"{_percent(a)} to {_percent(b)}" * bool(a < np.inf) for a, b in pairs]
    return aligned([list(columns), *zip(*columns.values(), strict=True)])


def _optimised(attrs: dict[Any, Any], estimates: int) -> list[list[str]]:
    rows = [["arm", "was at", "best time", "window", "lost without it %"]]
    for each in attrs["samples"]:
        window = "{:g} to {:g}".format(*each["window"]) if each["window"] else "fixed"
        time = f"{each['time']:g}" + (f", {each['side_of_dose']} the dose" if each["side_of_dose"] else "")
        rows.append([each["arm"], f"{each['was']:g}", time, window, _percent(each["lost_without"])])
    gain, lines = attrs["gain"], [f"Samples anywhere in their windows keep {KEPT:.0%} of the D-efficiency."]
    if np.isnan(gain):
        return [aligned(rows), ["Only one of the two designs has information on every parameter.", *lines]]
    lines.insert(
        0, f"The log-determinant rises by {gain:.2f}, as with {np.exp(gain / estimates):.2f} times the subjects."
    )
    if "gain_range" in attrs:
        lines.insert(1, "If the values differ, it rises by {:.2f} to {:.2f}.".format(*attrs["gain_range"]))
    return [aligned(rows), lines]


def design_text(frame: pd.DataFrame) -> str:
    attrs, lines = frame.attrs, []
    sizes = f"{counted(sum(attrs['arms'].values()), 'subject')} in {counted(len(attrs['arms']), 'arm')}"
    parts = [[f"{sizes}, by the {attrs['information']} information"], _estimates(frame)]
    parts += _optimised(attrs, len(frame)) if "gain" in attrs else []
    if power := attrs.get("power"):
        needed = f"80% needs {counted(power['subjects'], 'subject')}" if power["subjects"] else "No number gives 80%"
        lines.append(f"The power to tell {power['name']} from {power['null']:g} is {power['power']:.0%}. {needed}.")
    if check := attrs.get("check"):
        found = "" if check["power"] is None else f", and {check['power']:.0%} of those found the effect"
        lines.append(f"Of {check['studies']:,} simulated studies {check['converged']:,} converged{found}.")
    return "\n\n".join("\n".join(each) for each in [*parts, lines] if each)
