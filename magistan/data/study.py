"""A study: every subject's records in the order in which they happen, as flat arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints, offsets, ranges

MODELLED_RATE, MODELLED_DURATION = -1, -2  # NONMEM's codes in RATE


@dataclass(frozen=True)
class Records:
    """Events, sorted by subject, then occasion, then time, then file order. Each array is (records,).

    A subject's first record is a reset at the time when the initial values hold. ADDL is written out. Within a
    record the reset comes first, then the dose, then the observations.
    """

    subject: Ints  # index into `Study.subjects`
    time: Floats
    row: Ints  # the user's row number; that of the subject's first row for the opening reset
    reset: Flags
    route: Ints  # index into `ModelSpec.routes`, or -1 where there is no dose
    amount: Floats  # 0 where there is no dose, and for the steady state of a constant infusion
    rate: Floats  # 0 for a bolus, or one of the codes above
    steady: Floats  # the dosing interval of a dose at steady state, otherwise 0
    superposed: Flags  # that steady state adds to what is there
    covariates: Floats  # (covariates, records), as in `ModelSpec.covariates`; they hold until the next record

    @property
    def runs(self) -> Ints:
        """Return each record's run: a reset and a dose at steady state each open one."""
        return np.cumsum(self.reset | (self.steady > 0)) - 1


def take(records: Records, index: Ints) -> Records:
    """Return the records at these positions."""
    return Records(**{field.name: getattr(records, field.name)[..., index] for field in fields(Records)})


@dataclass(frozen=True)
class Observations:
    """Measurements, sorted by record. Each array is (observations,).

    A censored one is known to lie between `lower` and `upper`, one of which may be infinite, and its `value` is
    the limit that it was censored at. The others have NaN in both.
    """

    record: Ints
    endpoint: Ints  # index into `ModelSpec.endpoints`
    value: Floats
    censored: Flags
    lower: Floats
    upper: Floats
    known_sd: Floats  # NaN where the noise is estimated
    truncation: Floats  # the LIMIT that the value is known to lie beyond, or NaN

    @property
    def central(self) -> Floats:
        """Return the values, with half the limit for one that lies below a positive limit."""
        return np.where(self.censored & (self.value == self.upper) & (self.value > 0), 0.5, 1.0) * self.value


@dataclass(frozen=True)
class Account:
    """What became of every row: each is a dose, an observation, another event or left out, and only one."""

    read: int
    doses: int
    observations: int  # rows with at least one measurement in use, the censored ones among them
    censored: int
    other_events: int
    left_out: dict[str, tuple[int, ...]]  # the reason, and the user's row numbers


@dataclass(frozen=True)
class Study:
    """Subjects with at least one observation, in the natural order of their IDs."""

    subjects: tuple[str, ...]
    records: Records
    observations: Observations
    account: Account
    warnings: tuple[str, ...]
    origin: str  # the file's name, or "the data", for messages
    occasions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each subject's names for them, in order
    clusters: Mapping[str, str] = field(default_factory=dict)  # each subject's, if the model names that column

    @property
    def units(self) -> str:
        """Name what is independent, and so what is resampled."""
        return "clusters" if self.clusters else "subjects"

    @property
    def most_occasions(self) -> int:
        return max(len(self.occasions.get(name, ("",))) for name in self.subjects)

    def select(self, subjects: Ints) -> "Study":
        """Keep these subjects alone. One may be taken many times. The account stays that of the whole study."""

        def chosen(owner: Ints) -> tuple[Ints, Ints]:
            first, stop = np.searchsorted(owner, subjects), np.searchsorted(owner, subjects, "right")
            return ranges(first, stop - first), stop - first

        kept, counts = chosen(self.records.subject)
        measured, observed_counts = chosen(self.records.subject[self.observations.record])
        records = take(self.records, kept)
        observed = Observations(*(getattr(self.observations, field.name)[measured] for field in fields(Observations)))
        firsts = offsets(counts)[:-1]
        return replace(
            self,
            subjects=tuple(self.subjects[index] for index in subjects),
            records=replace(records, subject=np.repeat(np.arange(len(counts)), counts)),
            observations=replace(observed, record=observed.record + np.repeat(firsts - kept[firsts], observed_counts)),
        )
