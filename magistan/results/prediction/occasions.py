"""Subjects' parameters on each of their occasions, and occasions that they have not had yet."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from magistan.results.estimates.uncertainty import ByClass, Gaussian, Uncertainty
from magistan.results.prediction.patients import Patients
from magistan.results.prediction.subjects import (
    derived_parameters,
    subject_draws,
    summarise,
    wide_table,
    with_new_occasions,
)
from magistan.results.result import Result
from magistan.spec.occasions import OnOccasion, by_occasion, occasion_covariate

if TYPE_CHECKING:
    import pandas as pd


def with_more_occasions(result: Result, count: int, seed: int) -> Result:
    """The result for subjects with at least this many, of which the fit knows only what the population says."""
    layout, known = result.layout, cast("Uncertainty | Patients", result.uncertainty)
    if count <= layout.system.occasions:
        return result
    wider = layout.with_occasions(count)
    if isinstance(known, Patients):
        return known.with_occasions(count).result
    if not isinstance(known, Gaussian):
        phi, random = np.moveaxis(known.phi_draws, 2, 0), np.random.default_rng(seed)
        phi = with_new_occasions(layout, known.omega_draws[:, :, None], phi, count, random)
        return replace(result, layout=wider, uncertainty=replace(known, phi_draws=np.moveaxis(phi, 0, 2)))
    new = wider.by_occasion[0][layout.system.occasions :]

    def widened(own: Gaussian) -> Gaussian:
        own, sds = own.with_rows(np.full(new.size, new[0, 0])), layout.occasion_sds(own.omega)
        own.phi_covariance[new, new] = np.square(sds)[:, None]
        if own.scatter is not None:
            deviates = np.random.default_rng(seed).standard_normal((*new.shape, own.scatter.shape[1], 1))
            own.scatter[new] = sds[:, None, None] * deviates
        return own

    known = ByClass.of(widened(known.each), known.chances) if isinstance(known, ByClass) else widened(known)
    return replace(result, layout=wider, uncertainty=known)


def occasion_table(result: Result, count: int, seed: int) -> "pd.DataFrame":
    """As `subject_table`, for each occasion of each subject and for what varies between them."""
    import pandas as pd

    system, study, records = result.layout.system, result.study, result.study.records
    every = by_occasion(system.spec) | derived_parameters(system)
    varying = {name: each for name, each in every.items() if each.has(OnOccasion)}
    function, occasion = system.compile(varying.values(), system.covariates), occasion_covariate(system.spec)
    labels, summary = [], []
    for subject, name in enumerate(study.subjects):
        own = records.covariates[:, slice(*np.searchsorted(records.subject, [subject, subject + 1]))]
        numbers, first = np.unique(own[occasion].astype(int), return_index=True)
        phi = subject_draws(result, np.array([subject]), count, seed)[1][..., 0]
        summary.append(summarise(result, system.stateless(function, phi[:, None], own[:, first, None])))
        labels += [(name, study.occasions[name][number]) for number in numbers]
    table = wide_table(tuple(name for name, _ in labels), list(varying), np.concatenate(summary, axis=-1))
    return table.set_axis(pd.MultiIndex.from_tuples(labels, names=["subject", "occasion"]))
