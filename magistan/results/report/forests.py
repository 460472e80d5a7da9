"""The forest plots of a report, for a model with covariates."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from magistan.errors import InputError
from magistan.results.dosing.forest import forest
from magistan.results.fitted import Fitted
from magistan.results.prediction.covariate_ranges import baseline_covariates, study_ranges
from magistan.results.prediction.named_curves import usable_definitions, usual_curves
from magistan.results.prediction.subjects import derived_parameters
from magistan.results.prediction.values import fitted_values
from magistan.spec.noise import NORMAL

if TYPE_CHECKING:
    import pandas as pd

MOST_FORESTS = 3


def _usual_regimen(fit: Fitted) -> dict[str, float | str | None]:
    """Return the commonest route's median dose and interval. After single doses, the interval is the follow-up."""
    records, routes = fit.result.study.records, fit.result.layout.system.spec.routes
    route = np.bincount(records.route[records.amount > 0]).argmax()
    own = (records.route == route) & (records.amount > 0)
    gaps = np.append(np.diff(records.time[own])[np.diff(records.subject[own]) == 0], records.steady[own])
    interval = float(np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.ptp(records.time))
    amount, rate = (float(np.median(each[own])) for each in (records.amount, records.rate))
    regimen = {"amount": amount, "interval": interval, "duration": min(amount / rate, interval) if rate > 0 else None}
    return {key: each and float(f"{each:.2g}") for key, each in regimen.items()} | {"into": routes[route].state}


def forests(fit: Fitted) -> Iterator["pd.DataFrame | str"]:
    """Yield a table for the average of each measured curve, or with no doses for each parameter; or why not."""
    result, system = fit.result, fit.result.layout.system
    seen = baseline_covariates(fit.columns, result.study)
    if not (result.converged and any(each.varies for each in seen.values())):
        return
    regimen: dict[str, float | str | None] = {"amount": None, "interval": None}
    names = [name for name, each in derived_parameters(system).items() if each.has_free(*system.covariates)]
    if (result.study.records.amount > 0).any():
        curves = (usual_curves(system) | usable_definitions(system)).items()
        measured = [each.of for each in system.spec.endpoints if each.distribution == NORMAL]
        named = {curve: name for name, curve in curves if curve in measured and name.isidentifier()}
        regimen, names = _usual_regimen(fit), [f"average({name})" for name in named.values()]
    values = fitted_values(result, study_ranges(seen))
    for name in names[:MOST_FORESTS]:
        try:
            yield forest(values, seen, name, seed=fit.seed, at={}, reference={}, **regimen)
        except InputError as error:
            yield f"There is no forest plot of {name}. {error}"
