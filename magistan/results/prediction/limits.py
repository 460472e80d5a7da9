"""The limits of quantification of every observation, so that simulations are censored as the data are."""

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.baseline_covariates import MOST_LEVELS, observation_labels, positions
from magistan.data.columns.roles import Columns
from magistan.data.records.censoring import setting
from magistan.data.study import Study

UNKNOWN_LIMITS = (
    "The data do not show which limit held for each value of {name} that is not censored, so simulations and "
    "predictive checks take {limit:g} for all. Give [observations] {name} {key}, as a number or a column."
)


def limits(columns: Columns, study: Study) -> tuple[Floats, list[str]]:
    """Return the limits (2, observations) below and above which a value is censored, and any warnings.

    They are the model's, or else those that the censored values show. Where these leave it open, the limit that
    censors most stands for all, since data that are censored again at that limit can be compared without bias.
    """
    observed, position = study.observations, positions(columns, study)[study.observations.record]
    found, warnings = np.empty((2, len(position))), []
    sides = (("lower_limit", observed.upper, 1), ("upper_limit", observed.lower, -1))
    for index, endpoint in enumerate(columns.spec.endpoints):
        own = observed.endpoint == index
        rows = np.isin(np.arange(len(columns)), position[own])
        for limit, (key, bound, sign) in zip(found, sides, strict=True):
            # With its sign turned, an upper limit is a lower one.
            stated = np.fmax(sign * setting(columns, endpoint, key, rows)[position[own]], -np.inf)
            value, censored = sign * observed.value[own], (observed.value == bound)[own]
            shown = _shown(columns, study, own, value, censored, stated)
            if shown is None:
                shown = np.full(len(value), value[censored].max())
                warnings.append(UNKNOWN_LIMITS.format(name=endpoint.name, key=key, limit=sign * shown[0]))
            limit[own] = sign * shown
    return found, warnings


def _shown(columns: Columns, study: Study, own: Flags, value: Floats, censored: Flags, stated: Floats) -> Floats | None:
    """Return lower limits that explain the censoring: those stated, one for all, or one for each level of a column.

    Such a column is a study, an assay or the limit itself. One with many levels, or one that only flags the censored
    values, would explain anything.
    """

    def within(labels: np.ndarray) -> Floats | None:
        levels, codes = np.unique(labels, return_inverse=True)
        each = np.full(len(levels), -np.inf)
        np.maximum.at(each, codes[unexplained], value[unexplained])
        limit = np.maximum(each[codes], stated)
        is_flag = len(levels) > 1 and not np.isin(codes[unexplained], codes[~censored]).any()
        explains = np.where(censored, value == limit, value >= limit).all()
        return limit if explains and len(levels) <= MOST_LEVELS and not is_flag else None

    unexplained = censored & (value != stated)
    if not unexplained.any():
        return stated
    if (shared := within(np.zeros(len(value)))) is not None:
        return shared
    others = (observation_labels(columns, study, at)[own] for at in sorted({*columns.spare, *columns.covariates}))
    found = map(within, sorted(others, key=lambda labels: len(set(labels))))
    return next((each for each in found if each is not None), None)
