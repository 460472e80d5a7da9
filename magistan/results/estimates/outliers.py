"""Observations that the rest of the data contradict, and the warning that names them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.data.text.phrases import listed
from magistan.results.estimates.quantities import natural_draws, quantities, working_errors, working_values

MOST_NAMED = 6  # rows, and estimates, in the warning


class Outlier(NamedTuple):
    subject: str
    time: float
    name: str  # the endpoint's
    row: int


@dataclass(frozen=True)
class Outliers:
    found: tuple[Outlier, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, study: Study, flags: Flags, layout: ParameterMap, omega: Floats, without: Floats, covariance: Floats
    ) -> "Outliers":
        """The observations under `flags`, of a fit at `omega`. The fit `without` them has this covariance."""
        records, observed, endpoints = study.records, study.observations, layout.system.spec.endpoints
        chosen = np.flatnonzero(flags)
        found = tuple(
            Outlier(
                study.subjects[records.subject[at]], float(records.time[at]), endpoints[own].name, int(records.row[at])
            )
            for at, own in zip(observed.record[chosen], observed.endpoint[chosen], strict=True)
        )
        owner = records.subject[observed.record]
        whole = (np.bincount(owner, ~flags) == 0) & (np.bincount(owner) > 1)
        places = (
            f"every row of subject {each.subject} (from row {records.row[records.subject == owner[index]].min()})"
            if whole[owner[index]]
            else f"row {each.row} (subject {each.subject}, time {each.time:g}, {each.name} "
            f"{'censored at' if observed.censored[index] else '='} {observed.value[index]:g})"
            for each, index in zip(found, chosen, strict=True)
        )
        what, them = ("An outlier lies", "it") if len(found) == 1 else (f"{len(found):,} outliers lie", "them")
        warning = (
            f"{what} far from what the other data predict: {study.origin}, {listed(places, MOST_NAMED)}. The fit "
            f"includes {them}. Without {them}, {_moves(layout, omega, without, covariance)}. Look for a slip in the "
            "value, the time, or the subject's doses or covariates. Correct it, leave the row out with [data] ignore, "
            "or allow for outliers with df = 4 in [observations]."
        )
        return cls(found, (warning,))


def _moves(layout: ParameterMap, omega: Floats, without: Floats, covariance: Floats) -> str:
    """The fixed effects first, and then the estimates that move most."""
    moves = np.abs(working_values(layout, omega) - working_values(layout, without))
    moves = np.nan_to_num(moves / working_errors(layout, without, covariance))
    names, (old, new) = quantities(layout), natural_draws(layout, np.array([omega, without])).T
    far = sorted(np.flatnonzero(moves > 1), key=lambda at: (names[at].kind != "fixed", -moves[at]))
    if not far:
        return f"no estimate moves by more than {moves.max():.1f} standard errors"
    changes = (f"{names[at].label} from {old[at]:.4g} to {new[at]:.4g}" for at in far)
    return f"the estimates move by up to {moves.max():.3g} standard errors: {listed(changes, MOST_NAMED)}"
