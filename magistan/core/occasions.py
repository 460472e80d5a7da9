"""Where the occasions' effects are in φ, and the same model with more occasions or fewer."""

from functools import lru_cache

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.system import System
from magistan.spec.occasions import occasion_effects, without_occasion_effects


def occasion_rows(system: System) -> Ints:
    """(occasions, parameters that vary by occasion): the entries of φ that are their effects."""
    each = len(occasion_effects(system.spec))
    return np.arange(len(system.parameters))[in_phi(system)].reshape(system.occasions, each)


def in_phi(system: System) -> slice:
    """Where they are in φ: after the model's own parameters."""
    stop = len(system.parameters)
    return slice(stop - system.occasions * len(occasion_effects(system.spec)), stop)


def in_z(system: System) -> slice:
    """Where they are in z: after the subject's random effects."""
    stop, rows = sum(each.random for each in system.parameters), in_phi(system)
    return slice(stop - rows.stop + rows.start, stop)


@lru_cache(PROGRAMS_KEPT)
def with_occasions(system: System, count: int | None) -> System:
    same = count == system.occasions or not occasion_effects(system.spec)
    return system if same else system.changed(occasions=count)


@lru_cache(PROGRAMS_KEPT)
def without_occasions(system: System) -> System:
    varies = occasion_effects(system.spec)
    return system.changed(spec=without_occasion_effects(system.spec), occasions=1) if varies else system


def replaced(values: Floats, span: slice, effects: Floats) -> Floats:
    """φ or z (entries, ...), with any number of `effects` in place of those in `span`."""
    return np.concatenate([values[: span.start], effects, values[span.stop :]])
