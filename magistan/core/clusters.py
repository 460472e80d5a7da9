"""Where the clusters' effects are in φ, which cluster each subject is in, and the same model without them."""

from collections import Counter
from functools import lru_cache

import numpy as np

from magistan.arrays import Ints
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.system import System
from magistan.data.study import Study
from magistan.spec.clusters import without_cluster_effects
from magistan.spec.model import CLUSTER


def cluster_rows(system: System) -> Ints:
    """Return the entries of φ that are the effects of a subject's cluster."""
    return np.flatnonzero([each.level == CLUSTER for each in system.parameters])


@lru_cache(PROGRAMS_KEPT)
def without_clusters(system: System) -> System:
    return system.changed(spec=without_cluster_effects(system.spec)) if len(cluster_rows(system)) else system


def cluster_numbers(study: Study, copies: int = 1) -> Ints:
    """Return each subject's cluster, counted from 0. A subject that has none is a cluster by itself.

    A resample may hold a cluster twice, and then those are two clusters. The `copies` of a mixture stay together.
    """
    if not study.clusters:
        return np.arange(len(study.subjects)) // copies
    numbers, seen, found = dict[tuple[str, int], int](), Counter[str](), []
    for name in study.subjects:
        found.append(numbers.setdefault((study.clusters[name], seen[name] // copies), len(numbers)))
        seen[name] += 1
    return np.array(found)
