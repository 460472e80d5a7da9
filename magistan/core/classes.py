"""Where a mixture's classes are in φ, their shares, and the study in which each subject is tried in every class."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.system import System
from magistan.data.study import Records, Study
from magistan.spec.classes import with_known_classes
from magistan.spec.model import CLASS, ModelSpec


def class_rows(system: System) -> Ints:
    """Return the entries of φ that say which class a subject is in. A system of `known_classes` has none."""
    return np.flatnonzero([each.level == CLASS for each in system.parameters])


@lru_cache(PROGRAMS_KEPT)
def known_classes(system: System) -> System:
    """Return the system that a fit works with. It has the same ω, and reads a study that is `in_every_class`."""
    return system.changed(spec=with_known_classes(system.spec)) if len(class_rows(system)) else system


def copies(spec: ModelSpec) -> int:
    """Return how many copies of each subject a fit has."""
    return max(len(spec.shares), 1)


def in_every_class(spec: ModelSpec, study: Study) -> Study:
    """Return the study with a copy of the first subject in each class, then of the second, and so on."""
    if not (count := len(spec.shares)):
        return study
    study = study.select(np.arange(len(study.subjects)).repeat(count))
    member = study.records.subject % count == np.arange(count)[:, None]
    return replace(study, records=replace(study.records, covariates=np.vstack([study.records.covariates, member])))


def without_classes(spec: ModelSpec, study: Study) -> Study:
    """Return a study of one copy of each subject, without the covariates that say which."""
    covariates = study.records.covariates
    return replace(study, records=replace(study.records, covariates=covariates[: len(covariates) - len(spec.shares)]))


def first_covariates(records: Records) -> Floats:
    """Return those of each subject's first record (covariates, subjects), which decide its classes' shares."""
    return records.covariates[:, np.diff(records.subject, prepend=-1) > 0]


def shares_at(system: System, phi: Floats, covariates: Floats) -> Floats:
    """Return the shares (classes, draws, subjects), at φ (parameters, draws) and `first_covariates`."""
    whole = np.vstack([phi, np.zeros((len(system.theta) - len(phi), phi.shape[1]))])
    shares = system.stateless(system.shares, whole[..., None], covariates[:, None])
    return np.broadcast_to(shares, (len(shares), phi.shape[1], covariates.shape[1]))
