"""Fitted models side by side, when their likelihoods can be compared."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.core.population import ParameterMap
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.initial.smooths import without_smooths
from magistan.results.fit import Fit
from magistan.results.load import load
from magistan.results.prediction.individuals import flagged
from magistan.results.text import aligned

if TYPE_CHECKING:
    import pandas as pd


def rank(fits: Mapping[str, Any] | Iterable[Any]) -> "pd.DataFrame":
    """Rank fits by AIC, best first. Give fits or their folders, in a list or in a dictionary of names.

    One that did not converge comes last, and has no difference or weight.

    >>> line = magistan.Model(parameters={"a": {"random": True}, "b": {}}, observations={"conc": "a - b * t"})
    >>> magistan.rank({"line": line.fit(data, engine="native"), "oral": fit}).index.tolist()
    ['oral', 'line']
    """
    import pandas as pd

    named = _named(fits)
    _check_comparable(named)
    frame = pd.DataFrame(
        [(fit.converged, fit._result.parameter_count, fit.log_likelihood, fit.aic, fit.bic) for fit in named.values()],
        index=pd.Index(list(named), name="model"),
        columns=["converged", "parameters", "log_likelihood", "aic", "bic"],
    )
    for criterion in ("aic", "bic"):
        counted = frame[criterion].where(frame.converged)
        frame[f"delta_{criterion}"] = counted - counted.min()
    frame["weight"] = np.exp(-frame.delta_aic / 2) / np.exp(-frame.delta_aic / 2).sum()
    frame["bic_mixed"] = [fit.bic_mixed for fit in named.values()]
    frame["delta_bic_mixed"] = frame.bic_mixed.where(frame.converged) - frame.bic_mixed[frame.converged].min()
    warnings = [f"{name} did not converge, so it is not ranked." for name, fit in named.items() if not fit.converged]
    if penalised := [name for name, fit in named.items() if _has_prior(fit._result.layout)]:
        warnings.append(
            f"Priors keep {listed(penalised)} from the likelihood's maximum, so AIC and BIC are too high there."
        )
    if len({fit.method for fit in named.values()}) > 1:
        warnings.append("The fits are by different methods, whose approximations can differ as much as the models do.")
    return flagged(frame.sort_values("delta_aic", kind="stable"), warnings)


def _named(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        fits = [fits]
    if isinstance(fits, Mapping):
        pairs = list(fits.items())
    else:
        pairs = [(fit if isinstance(fit, str | os.PathLike) else f"fit {at}", fit) for at, fit in enumerate(fits, 1)]
    named = {str(name): load(fit) if isinstance(fit, str | os.PathLike) else fit for name, fit in pairs}
    if len(named) < 2:
        raise InputError("Ranking needs at least two different fits. Give more.")
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is not a single fit. Of fits made by group, rank one group's fits at a time.")
    return named


def _measurements(fit: Fit) -> np.ndarray:
    """What the likelihood is the density of, in an order that neither the file nor the model affects."""
    study = fit._result.study
    observed = study.observations
    columns = [study.records.time[observed.record], observed.value, observed.lower, observed.upper]
    table = np.nan_to_num(np.array(columns), nan=0.0)
    return table[:, np.lexsort(table)]


def _check_comparable(fits: dict[str, Fit]) -> None:
    def flat_starts(fit: Fit) -> set[str]:
        system = fit._result.layout.system
        return {system.spec.states[start.state] for start in system.free_starts if not start.free.prior}

    (first_name, first), *_ = fits.items()
    for name, fit in fits.items():
        if fit.posterior == "paper":
            raise InputError(
                f"{name} is from the paper posterior, which has no true likelihood to compare. Fit it again "
                "with the normalised one."
            )
        if fit.converged and np.isnan(fit.log_likelihood):
            raise InputError(f"{name} is by {fit.method}, which gives no likelihood. Fit it again by laplace.")
        ours, theirs = _measurements(first), _measurements(fit)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            how = f"{ours.shape[1]:,} and {theirs.shape[1]:,} observations"
            how = how if ours.shape != theirs.shape else "the values, times or censoring differ"
            raise InputError(
                f"{first_name} and {name} were fitted to different data ({how}), so their likelihoods "
                "cannot be compared. Fit both to the same observations, and check the rows that each fit "
                "left out."
            )
        if flat_starts(fit) != flat_starts(first):
            raise InputError(
                f"{first_name} and {name} have different free initial values, whose flat priors make the "
                "likelihoods depend on the units. Give those a prior, or make them random parameters."
            )


def _has_prior(layout: ParameterMap) -> bool:
    """That of a `smooth(x)` is left out, since its effective parameters allow for it."""
    return (
        replace(layout, system=without_smooths(layout.system)).has_prior
        if layout.system.spec.smooths
        else layout.has_prior
    )


def ranking_text(frame: "pd.DataFrame") -> str:
    columns = {"log_likelihood": "log-likelihood", "aic": "AIC", "delta_aic": "difference", "bic": "BIC",
               "delta_bic": "difference", "bic_mixed": "mixed BIC", "delta_bic_mixed": "difference",
               "weight": "AIC weight"}  # fmt: skip
    rows = [
        [name, f"{row['parameters']:.4g}", *("-" if np.isnan(row[key]) else f"{row[key]:.2f}" for key in columns)]
        for name, row in frame.to_dict("index").items()
    ]
    return "\n".join(aligned([["model", "parameters", *columns.values()], *rows]))


def ranking_json(frame: "pd.DataFrame") -> dict[str, Any]:
    rows = frame.reset_index().astype(object)
    return {"models": rows.where(rows.notna(), None).to_dict("records"), "warnings": frame.attrs["warnings"]}
