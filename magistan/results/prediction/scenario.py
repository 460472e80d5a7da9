"""Whom a prediction is about and under which doses: what `predict` and `exposure` have in common."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.dose_limits import check_dosing
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.options import check_choice, check_whole
from magistan.results.prediction.courses import Courses, find_subjects
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.occasions import with_more_occasions
from magistan.results.prediction.regimen import with_regimen
from magistan.results.prediction.subjects import DRAWS, MOST_FAILED, doubts, keep_positive, subject_draws
from magistan.results.result import Result
from magistan.results.smooths import beyond_data
from magistan.spec.occasions import occasion_covariate
from magistan.spec.previous import fed_back
from magistan.tolerances import SAME_TIME

WHO = ("subjects", "typical", "population")
FEWEST_DRAWS = 40  # with fewer, a 95% interval's ends are the extremes
MOST_DRAWS = 1_000_000


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} = {value!r} cannot be used. Give a finite number.")
    return float(value)


@dataclass(frozen=True)
class Scenario:
    """`warnings` grows as answers are worked out."""

    result: Result
    seed: int
    courses: Courses
    who: str = "subjects"
    draws: int = DRAWS
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        result: Result,
        seed: int,
        subjects: Any = None,
        doses: Any = None,
        who: str = "subjects",
        draws: int = DRAWS,
    ) -> "Scenario":
        check_choice("who", who, WHO)
        check_whole("draws", draws, FEWEST_DRAWS)
        if draws > MOST_DRAWS:
            raise InputError(f"draws = {draws} is past the limit of {MOST_DRAWS:,}. Give fewer.")
        courses, warnings = Courses.of(result.study), doubts(result)
        if result.outliers:
            rows = named("row", [each.row for each in result.outliers])
            warnings.append(f"The fit includes outliers ({rows}), which may have distorted this. See its warnings.")
        if history := fed_back(result.layout.system.spec):
            warnings.append(
                f"{history[0].name} follows each subject's recorded observations, and keeps the last of them. For "
                "histories that the model draws itself, use simulate."
            )
        if subjects is not None:
            chosen = np.isin(courses.owner, find_subjects(result.study, subjects))
            courses = courses.select(np.flatnonzero(chosen))
        if doses is not None:
            courses, notes = with_regimen(result.layout.system.spec, result.study, courses, doses)
            warnings += notes
            if (row := occasion_covariate(result.layout.system.spec)) is not None:
                result = with_more_occasions(result, int(courses.records.covariates[row].max()) + 1, seed)
        return cls(result, seed, courses, who, draws, warnings)

    @property
    def pooled(self) -> bool:
        """Whether all courses' draws make one answer, for new subjects with the study's mix of designs."""
        return self.who == "population"

    @property
    def labels(self) -> tuple[str, ...]:
        return ("population",) if self.pooled else self.courses.labels

    @property
    def each(self) -> int:
        """How many draws a course has."""
        return -(-self.draws // len(self.courses.labels)) if self.pooled else self.draws

    def phi(self, courses: Ints) -> Floats:
        """(parameters, 1 + draws, courses). The first is at the estimates."""
        result, drawn = self.result, []
        for run in courses[:, None] if self.pooled else [courses]:
            random = np.random.default_rng([self.seed, *run]) if self.pooled else None
            seed = self.seed if random is None else int(random.integers(2**62))
            omega, phi = subject_draws(result, owners := self.courses.owner[run], self.each, seed)
            if self.who != "subjects":
                starts = phi[len(result.layout.system.parameters) :]
                phi = new_subjects(result.layout, omega, starts, random, result.study, owners)
                phi[:, :1] = new_subjects(result.layout, omega[:1], starts[:, :1], None, result.study, owners)
            drawn.append(keep_positive(result.layout.system, phi))
        phi, own = np.concatenate(drawn, axis=-1), self.courses.select(courses)
        negative = check_dosing(result.layout.system, own.records, own.labels, "the doses", phi)
        self.warnings.extend(each for each in negative if each not in self.warnings)
        return phi

    def note_extrapolation(self, end: Floats) -> None:
        """Warn if a `smooth(x)` is read beyond its data by the `end` (courses,) of the curves at the estimates."""
        if (system := self.result.layout.system).spec.smooths:
            phi = replace(self, draws=1).phi(np.arange(len(self.courses.labels)))[:, 0]
            self.warnings.extend(beyond_data(system, self.courses.records, phi, np.array([self.courses.start, end])))

    def require_started(self, name: str, time: Floats | float) -> None:
        early = np.flatnonzero(time + SAME_TIME * np.abs(time) < self.courses.start)
        if len(early):
            raise InputError(
                f"{name} is before the initial values hold for "
                f"{named('subject', [self.courses.labels[index] for index in early])}. Give a time from "
                f"{self.courses.start[early].max():g} on, or choose other subjects."
            )

    def note_failures(self, failed: Flags) -> None:
        """`failed` (labels,) marks the answers in which a draw could not be solved."""
        if failed.any():
            who = "the population" if self.pooled else named("subject", np.array(self.labels, object)[failed])
            self.warnings.append(
                f"Some draws could not be solved for {who}: the curve grows without bound, is undefined, or "
                f"has no steady state. They are left out, and where they are over {MOST_FAILED:.0%} there "
                "is no interval."
            )


def pool(values: Floats) -> Floats:
    """(..., 1 + draws, courses) as (..., 1 + draws × courses)."""
    return np.concatenate([values[..., 0, :1], values[..., 1:, :].reshape(*values.shape[:-2], -1)], axis=-1)
