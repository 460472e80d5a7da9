"""Score and Wald tests at one fit, which foretell what a change would gain without fitting it."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from magistan.arrays import Floats
from magistan.magi.stage import Stage
from magistan.results.estimates.quantities import quantities, working_errors


def _gain(score: Floats, information: Floats) -> float:
    return float(score @ np.linalg.pinv(information, rcond=1e-9, hermitian=True) @ score)


def screens(
    stage: Stage, designs: Mapping[str, Sequence[Sequence[float]]], coefficients: Mapping[str, Sequence[str]]
) -> dict[str, float]:
    """Return the change in twice the log-likelihood for adding each term that the model lacks, or removing one it has.

    `designs` are the covariates' columns (terms, subjects), and `coefficients` those of each effect in the model.
    """
    layout, at = stage.marginal.layout, stage.optimum.at
    count, names = len(layout.fixed), [layout.system.parameters[row].name for row in layout.fixed]
    scores = -stage.marginal.scores(at)[:count] / layout.slopes(at.omega)[:count, None]  # (fixed effects, subjects)
    information = at.about_mean[np.ix_(layout.fixed, layout.fixed)]
    scores = scores - scores.mean(axis=1, keepdims=True)
    found, inverse = {}, np.linalg.pinv(information.sum(axis=2) * np.outer(*[layout.steps[:count]] * 2), 1e-9)
    inverse *= np.outer(*[layout.steps[:count]] * 2)
    for column, design in designs.items():
        terms = np.array(design)
        for row, name in enumerate(names):
            cross = terms @ information[row].T
            left = (terms * information[row, row]) @ terms.T - cross @ inverse @ cross.T
            found[f"effect {name} {column}"] = _gain(terms @ scores[row], left)

    # The same for an entry of the covariance, given the variances that are estimated.
    random = [at for at, row in enumerate(layout.fixed) if row in layout.random]
    slopes = scores @ scores.T - information.sum(axis=2)
    known = np.linalg.pinv(
        np.square(information[np.ix_(random, random)] * np.outer(*[layout.steps[random]] * 2)[..., None]).sum(axis=2)
        / 2,
        1e-9,
    )
    for a, b in (*((row, row) for row in range(count) if row not in random), *combinations(random, 2)):
        own = (information[a, a] * information[b, b] + np.square(information[a, b])).sum()
        cross = (information[a, random] * information[b, random]).sum(axis=1) * layout.steps[random] ** 2
        gain = slopes[a, b] ** 2 / max(own - cross @ known @ cross, 1e-3 * own, 1e-300)
        if a == b:
            found[f"random {names[a]}"] = gain * (slopes[a, a] > 0)
        else:
            found[f"pair {names[a]} {names[b]}"] = found[f"pair {names[b]} {names[a]}"] = gain

    covariance = np.linalg.inv(stage.optimum.curvature)
    for key, own_names in coefficients.items():
        places = [names.index(name) for name in own_names]
        found[key] = -_gain(at.omega[places], covariance[np.ix_(places, places)])
    # Wald's test of the variance, and not of the SD, since it errs towards fitting the smaller model.
    for quantity, error in zip(quantities(layout), working_errors(layout, at.omega, covariance), strict=True):
        if quantity.kind == "random_sd":
            found[f"random {quantity.name}"] = -1 / max(2 * error, 1e-9) ** 2
    return {key: round(float(value), 3) for key, value in found.items() if np.isfinite(value)}
