"""A saved fit as the prior of the next one: `[priors] fit`, written out as the figures that it stands for."""

from pathlib import Path
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.results.estimates.quantities import working_slopes
from magistan.results.fit import Fit
from magistan.results.load import load
from magistan.results.prediction.subjects import doubts
from magistan.spec.keys import Entry, Place, suggest
from magistan.spec.model import ModelSpec


def _triangle(names: list[str], matrix: Floats) -> dict[str, list[float]]:
    return {name: [float(f"{each:.10g}") for each in matrix[at, : at + 1]] for at, name in enumerate(names)}


def priors_from_fit(spec: ModelSpec, folder: Path | None) -> dict[str, Any]:
    """Return the section `[priors]`, for the parameters that the two models share by name, or for those listed.

    A block's degrees of freedom are those at which a Wishart has the least precise of its variances' errors.
    """
    section = Entry(spec.sections["priors"], Place(spec.origin, ("priors",)))
    if section["fixed"].given or section["random"].given or not section["fit"].given:
        raise section.error("give either fit, with any parameters, or else fixed and random.")
    earlier = load((folder or Path()) / (section["fit"].text("the folder of a saved fit") or ""))
    if not isinstance(earlier, Fit) or doubts(earlier._result):
        raise section["fit"].error("this must be a single fit that converged and has intervals. Choose another.")
    values, estimates = earlier._values(), earlier._result.estimates
    layout, theirs = values.layout, {each.name: each for each in values.layout.system.parameters}
    place = {each.quantity.label: at for at, each in enumerate(estimates) if np.isfinite(each.se)}
    shared = {each.name: each for each in spec.parameters if each.name in theirs and not each.effect_on}
    wanted = section["parameters"].value or list(shared)
    for name in wanted if isinstance(wanted, list) else [None]:
        if not isinstance(name, str) or name not in shared:
            raise section["parameters"].error(f"list parameters that both models have. {suggest(str(name), shared)}")
        if shared[name].scale != theirs[name].scale:
            raise section["fit"].error(f"'{name}' is on the {theirs[name].scale} scale there. Give it the same here.")
    root = working_slopes(layout, values.omega) @ values.root
    names, found = [name for name in wanted if name in place and shared[name].value is None], dict[str, Any]()
    if rows := [place[name] for name in names]:
        # A parameter that is kept positive has its errors on the log scale, but its prior on its own.
        own = root[rows] * np.array([estimates[place[x]].estimate if theirs[x].positive else 1 for x in names])[:, None]
        mean = {name: float(f"{estimates[place[name]].estimate:.10g}") for name in names}
        found["fixed"] = {"mean": mean, "covariance": _triangle(names, own @ own.T)}
    effects, factor = [layout.system.parameters[row].name for row in layout.random], layout.random_factor(values.omega)
    for block in map(list, spec.random.blocks):
        if all(
            x in wanted and f"sd({x})" in place and shared[x].sd is None and x not in spec.random.known for x in block
        ):
            own = factor[[effects.index(name) for name in block]]
            df = 1 + 0.5 / max(np.square(root[place[f"sd({name})"]]).sum() for name in block)
            found.setdefault("random", []).append(
                {"df": round(float(df), 1), "covariance": _triangle(block, own @ own.T)}
            )
    if not found:
        raise section["fit"].error("the two models estimate no parameter of the same name. Name them alike.")
    return found
