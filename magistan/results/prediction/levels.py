"""New subjects in a study's places: each is drawn into a class by its covariates, and a cluster's share its effects."""

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.classes import class_rows, shares_at
from magistan.core.clusters import cluster_numbers, cluster_rows
from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.results.prediction.generate import new_phi, typical_phi
from magistan.spec.classes import ROUNDING


def class_shares(layout: ParameterMap, omega: Floats, study: Study, subjects: Ints) -> Floats:
    """Return the shares (classes, draws, subjects) at ω (draws, ω). A stray draw's negative share is taken as zero."""
    spec, covariates = layout.system.spec, study.records.covariates[:, np.searchsorted(study.records.subject, subjects)]
    shares = shares_at(layout.system, typical_phi(layout, omega), covariates)
    is_sound = (shares > -ROUNDING).all(axis=0) & (np.abs(shares.sum(axis=0) - 1) < ROUNDING)
    if len(wrong := subjects[is_sound.mean(axis=0) < 0.5]) and np.isfinite(omega).all():
        raise InputError(
            f"{spec.origin}: the shares in [mixture] are negative or do not add up to 1 for "
            f"{named('subject', [study.subjects[index] for index in wrong])}. Check the values and the covariates, or "
            "write the shares so that they lie between 0 and 1."
        )
    return np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=0)


def put_in_classes(phi: Floats, layout: ParameterMap, shares: Floats, lots: Floats | None) -> None:
    """Give φ (parameters, draws, subjects) the classes that uniform `lots` choose, or else the first draw's largest."""
    number = shares[:, :1].argmax(axis=0) if lots is None else (lots > np.cumsum(shares[:-1], axis=0)).sum(axis=0)
    phi[class_rows(layout.system)] = number == np.arange(len(shares))[:, None, None]


def new_subjects(
    layout: ParameterMap, omega: Floats, starts: Floats, random: np.random.Generator | None, study: Study,
    subjects: Ints | None = None, by_cluster: np.random.Generator | None = None,
) -> Floats:  # fmt: skip
    """Return `new_phi` in the places of the study's subjects, or of these. A typical one is in the largest class.

    A generator `by_cluster` that starts alike gives several calls the same effects of the clusters.
    """
    phi = new_phi(layout, omega, starts, random)
    subjects = np.arange(len(study.subjects)) if subjects is None else subjects
    if layout.system.spec.shares:
        lots = None if random is None else random.random(phi.shape[1:])
        put_in_classes(phi, layout, class_shares(layout, omega, study, subjects), lots)
    if layout.shared and random is not None and (by_cluster or len(subjects) > 1):
        cluster, sds = cluster_numbers(study), np.linalg.norm(layout.random_factor(omega), axis=2)[:, layout.shared]
        deviates = (by_cluster or random).standard_normal((len(layout.shared), len(omega), cluster.max() + 1))
        phi[cluster_rows(layout.system)] = sds.T[..., None] * deviates[..., cluster[subjects]]
    return phi
