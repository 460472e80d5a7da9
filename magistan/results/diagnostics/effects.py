"""The subjects' random effects, and how they go with each other and with the covariates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtrc

from magistan.arrays import Floats
from magistan.core.clusters import cluster_rows
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.results.prediction.generate import typical_phi
from magistan.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


def random_effects(result: Result) -> dict[str, Floats]:
    """Each subject's, on its parameter's estimation scale."""
    layout, uncertainty = result.layout, result.uncertainty
    effects = uncertainty.phi[: len(layout.system.parameters)] - typical_phi(layout, uncertainty.omega[None])
    return {layout.system.parameters[row].name: effects[row] for row in layout.of_subject}


def effect_table(result: Result, traits: Sequence[BaselineCovariate]) -> "pd.DataFrame":
    import pandas as pd

    columns = {f"eta({name})": values for name, values in random_effects(result).items()}
    for row in cluster_rows(system := result.layout.system):
        columns[f"cluster_eta({system.parameters[row].effect_on})"] = result.uncertainty.phi[row]
    columns |= {each.name: each.labels if each.numbers is None else each.numbers for each in traits}
    return pd.DataFrame(columns, pd.Index(result.study.subjects, name="subject"))


def _design(values: BaselineCovariate | Floats, by_rank: bool) -> Floats:
    """(subjects, terms), with NaN where a subject has no value."""
    if isinstance(values, BaselineCovariate) and values.is_category:
        return np.where(values.codes[:, None] < 0, np.nan, values.codes[:, None] == np.arange(len(values.levels)))
    numbers = values.numbers if isinstance(values, BaselineCovariate) else values
    assert numbers is not None
    if not by_rank:
        return numbers[:, None]
    ordered = np.sort(numbers)
    ranks = np.searchsorted(ordered, numbers) + np.searchsorted(ordered, numbers, "right")
    return np.where(np.isnan(numbers), np.nan, ranks)[:, None]


def association(first: BaselineCovariate | Floats, second: BaselineCovariate | Floats) -> tuple[float, float]:
    """Spearman's correlation, or with a category the largest canonical one; and its p-value if `first` is numbers."""
    by_rank = not any(isinstance(each, BaselineCovariate) and each.is_category for each in (first, second))
    designs = _design(first, by_rank), _design(second, by_rank)
    known, bases = np.isfinite(np.hstack(designs)).all(axis=1), []
    for design in designs if known.sum() > 2 else ():
        vectors, sizes, _ = np.linalg.svd(design[known] - design[known].mean(axis=0), full_matrices=False)
        bases.append(vectors[:, sizes > 1e-8])
    if not bases or not min(each.shape[1] for each in bases) or (left := known.sum() - bases[1].shape[1] - 1) < 1:
        return 0.0, 1.0
    strength, terms = min(float(np.linalg.norm(bases[0].T @ bases[1], 2)), 1 - 1e-12), bases[1].shape[1]
    is_signed = all(each.shape[1] == 1 for each in designs)
    sign = np.sign(np.cov(*(each[known, 0] for each in designs))[0, 1]) if is_signed else 1
    return float(sign * strength), float(fdtrc(terms, left, strength**2 / terms / (1 - strength**2) * left))
