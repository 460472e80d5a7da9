"""What the columns say of each subject as a whole: for plots, strata and the search for covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns import Columns
from magistan.data.names import bare
from magistan.data.study import Study
from magistan.data.subjects import natural_order

MOST_LEVELS = 12  # of a category
MOST_CODES = 6  # so few whole numbers from 0 to 9 are taken for codes
_OF_RECORDS = {"c", "dvid", "ytype", "simulated", "tad", "blq", "bql", "lloq", "loq", "pred", "ipred"}


@dataclass(frozen=True)
class Trait:
    """A column, by each subject's first value. Arrays are (subjects,)."""

    name: str
    labels: np.ndarray  # "" where the subject has none
    numbers: Floats | None  # if the column is of numbers
    levels: tuple[str, ...]  # all that it takes on any row
    least: float  # of the numbers on any row
    is_constant: bool  # within every subject

    @cached_property
    def is_category(self) -> bool:
        is_coded = len(self.levels) <= MOST_CODES and all(len(each) == 1 for each in self.levels)
        return self.numbers is None or len(self.levels) <= 2 or is_coded

    @property
    def codes(self) -> Ints:
        """Into `levels`, or -1."""
        place = {level: at for at, level in enumerate(self.levels)}
        return np.array([place.get(each, -1) for each in self.labels], int)

    @property
    def varies(self) -> bool:
        return len(set(self.labels) - {""}) > 1


def read_trait(columns: Columns, study: Study, column: int) -> Trait:
    position, owner = np.searchsorted(columns.rows, study.records.row), study.records.subject
    labels, (numbers, text) = columns.labels(column)[position], (each[position] for each in columns.parsed(column))
    given = np.flatnonzero(labels != "")
    subjects, first = np.unique(owner[given], return_index=True)
    own_labels, own_numbers = np.full(len(study.subjects), "", object), np.full(len(study.subjects), np.nan)
    own_labels[subjects], own_numbers[subjects] = labels[given[first]], numbers[given[first]]
    is_constant = bool((labels[given] == own_labels[owner[given]]).all())
    levels, least = tuple(natural_order(set(labels[given]))), float(np.fmin.reduce(numbers))
    return Trait(columns.name(column), own_labels, None if text.any() else own_numbers, levels, least, is_constant)


def all_traits(columns: Columns, study: Study) -> list[Trait]:
    """Those that tell subjects apart, whether or not the model reads them."""
    occasion = columns.find(columns.spec.data.occasion or "")
    values = {columns.find(each.column) for each in columns.spec.endpoints}
    chosen = sorted({*columns.spare, *columns.covariates} - {*columns.roles.values(), *values, occasion})
    named = [at for at in chosen if bare(columns.name(at)) not in _OF_RECORDS and columns.find(columns.name(at)) == at]
    traits = (read_trait(columns, study, column) for column in named)
    return [each for each in traits if each.varies and (not each.is_category or len(each.levels) <= MOST_LEVELS)]
