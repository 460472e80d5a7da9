"""What the columns say of each subject as a whole: for plots, strata and the search for covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns.roles import Columns
from magistan.data.records.subjects import natural_order, place_rows
from magistan.data.study import Study
from magistan.data.text.names import bare

MOST_LEVELS = 12  # of a category
MOST_CODES = 6  # so few numbers are taken for codes, if they are single digits or subjects share them
_OF_RECORDS = {"c", "dvid", "ytype", "simulated", "tad", "blq", "bql", "lloq", "loq", "pred", "ipred"}


@dataclass(frozen=True)
class BaselineCovariate:
    """A column, by each subject's first value. Arrays are (subjects,)."""

    name: str
    labels: np.ndarray  # "" where the subject has none
    numbers: Floats | None  # if the column is of numbers
    levels: tuple[str, ...]  # all that it takes on any row
    least: float  # of the numbers on any row
    greatest: float
    is_constant: bool  # within every subject
    is_declared: bool  # as a category, by `[data] categories`

    @cached_property
    def is_category(self) -> bool:
        """Say whether it is a category. Few values are codes only if there are two subjects for each."""
        count = len(self.levels)
        is_coded = 2 * count <= (self.labels != "").sum() or all(len(each) == 1 for each in self.levels)
        return self.is_declared or self.numbers is None or count <= 2 or (count <= MOST_CODES and is_coded)

    @property
    def codes(self) -> Ints:
        """Return each subject's index into `levels`, or -1."""
        place = {level: at for at, level in enumerate(self.levels)}
        return np.array([place.get(each, -1) for each in self.labels], int)

    @property
    def varies(self) -> bool:
        return len(set(self.labels) - {""}) > 1


def positions(columns: Columns, study: Study) -> Ints:
    """Return each record's position in the table."""
    return np.searchsorted(columns.rows, study.records.row)


def read_baseline_covariate(columns: Columns, study: Study, column: int) -> BaselineCovariate:
    position, owner = positions(columns, study), study.records.subject
    labels, (numbers, text) = columns.labels(column)[position], (each[position] for each in columns.parsed(column))
    given = np.flatnonzero(labels != "")
    subjects, first = np.unique(owner[given], return_index=True)
    own_labels, own_numbers = np.full(len(study.subjects), "", object), np.full(len(study.subjects), np.nan)
    own_labels[subjects], own_numbers[subjects] = labels[given[first]], numbers[given[first]]
    is_constant = bool((labels[given] == own_labels[owner[given]]).all())
    levels, least, most = (
        natural_order(set(labels[given])),
        float(np.fmin.reduce(numbers)),
        float(np.fmax.reduce(numbers)),
    )
    name, is_declared = columns.name(column), column in declared_categories(columns)
    return BaselineCovariate(
        name, own_labels, None if text.any() else own_numbers, levels, least, most, is_constant, is_declared
    )


def declared_categories(columns: Columns) -> set[int]:
    """Return the columns that `[data] categories` lists, each of which must be there."""
    return {columns.require(name, "[data] categories") for name in columns.spec.data.categories}


def observation_labels(columns: Columns, study: Study, column: int) -> np.ndarray:
    """Return a column's value at each observation, or "" if the subject has none.

    A gap takes the subject's value before it, or else the first one after it, as a gap in a covariate does.
    """
    import pandas as pd

    place, labels = place_rows(columns), pd.Series(columns.labels(column), dtype="string")
    goes_back = np.flatnonzero((np.diff(study.records.time) < 0) & (np.diff(study.records.subject) == 0))
    # Where a subject's clock starts again, the file's order is that of time.
    restarts = np.isin(place.subject, place.subject[positions(columns, study)[goes_back]])
    order = np.lexsort((np.where(restarts, 0, place.time), place.subject))
    owner = place.subject[order]
    filled = labels.mask(labels == "").iloc[order].groupby(owner).ffill().groupby(owner).bfill().sort_index()
    return filled.fillna("").to_numpy(object)[positions(columns, study)[study.observations.record]]


def all_traits(columns: Columns, study: Study) -> list[BaselineCovariate]:
    """List the baseline covariates that tell subjects apart, whether or not the model reads them."""
    occasion = columns.find(columns.spec.data.occasion or "")
    values = {columns.find(each.column) for each in columns.spec.endpoints}
    chosen = sorted({*columns.spare, *columns.covariates} - {*columns.roles.values(), *values, occasion})
    named = [at for at in chosen if bare(columns.name(at)) not in _OF_RECORDS and columns.find(columns.name(at)) == at]
    traits = (
        read_baseline_covariate(columns, study, column) for column in sorted({*named, *declared_categories(columns)})
    )
    return [each for each in traits if each.varies and (not each.is_category or len(each.levels) <= MOST_LEVELS)]
