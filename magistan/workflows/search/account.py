"""Why the winner won: each decision with its margin, and the models that are nearly as good."""

from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.initial.warm import warm_start
from magistan.model import Model, working
from magistan.ode.solve import MEASURES, measures_at
from magistan.options import Options
from magistan.results.prediction.courses import Courses
from magistan.workflows.search.changes import NOTHING
from magistan.workflows.search.fitting import FAILED, UNUSABLE, USABLE
from magistan.workflows.search.walk import Trial, Walk

EQUIVALENT = 1.25  # the ratio of exposures that bioequivalence allows
FITTED, EARLIER, FORETOLD = "fitted", "fitted earlier", "score test"


class Decision(NamedTuple):
    question: str
    chosen: str
    alternative: str  # the best other answer
    margin: float  # by which its mixed BIC is worse
    basis: str  # of that margin
    remark: str  # why the alternative could not win, whatever its margin


class Rival(NamedTuple):
    model: str  # how it differs from the winner
    margin: float
    auc_ratio: float  # to the winner's, for the subject in whom they differ most
    cmax_ratio: float

    @property
    def differs(self) -> bool:
        return bool(np.abs(np.log([self.auc_ratio, self.cmax_ratio])).max() > np.log(EQUIVALENT))


def decisions(walk: Walk) -> list[Decision]:
    """Return the best alternative to each of the winner's choices. One that cannot win is shown only if it is ahead."""
    now, found = walk.now, dict[str, list[Decision]]()
    for change in walk.neighbours(now.candidate):
        last = walk.matches.get(change[:3])
        trial, margin = (last.trial, last.loss) if last else (None, np.nan)
        basis, rise = EARLIER, walk.foretold(change, now)
        if change.candidate in walk.trials:
            trial, basis = walk.trials[change.candidate], FITTED
            margin = trial.criterion - now.criterion
        elif rise is not None and (change.size > 0 or not last):
            trial, margin, basis = None, rise, FORETOLD
        elif trial is None:
            continue
        remark = trial.reason if trial and (trial.status in (FAILED, UNUSABLE) or margin < 0) else ""
        decision = Decision(
            change.question, change.was, change.answer, margin if np.isfinite(margin) else np.nan, basis, remark
        )
        found.setdefault(change.question, []).append(decision)
    return [min(own, key=lambda each: np.nan_to_num(each.margin, nan=np.inf)) for own in found.values()]


def is_positive(decision: Decision) -> bool:
    """Say whether the decision put something in the model."""
    return decision.chosen not in NOTHING


def _exposures(walk: Walk, trial: Trial) -> Floats:
    """Return the AUC and Cmax (2, courses) of a typical subject with each subject's doses and covariates."""
    assert trial.parent
    with working(options := Options()):
        system, study = Model(**walk.space.source(trial.candidate).sections)._prepare(walk.space.table, options)
        if not system.spec.has_memory:
            return np.full((2, 1), np.nan)
        start, courses = warm_start(system, study, trial.parent), Courses.of(study)
        courses = courses.select(np.flatnonzero(courses.end > courses.start))
        phi = np.repeat(start.layout.population(start.omega).mean[..., None], len(courses.labels), axis=2)
        found = measures_at(
            system, courses.records, phi, system.spec.endpoints[0].of, np.array([courses.start, courses.end])
        )
    return found[[MEASURES.index("auc"), MEASURES.index("cmax")], 0]


def rivals(walk: Walk) -> list[Rival]:
    now, near = walk.now, walk.confirmed(walk.near())
    words = {each.candidate: f"{each.question}: {each.answer}" for each in walk.neighbours(now.candidate)}
    found, own, shown = [], _exposures(walk, now) if near else np.empty(0), walk.space.describe(now.candidate)
    for trial in (each for each in near if each.status == USABLE):
        with np.errstate(all="ignore"):
            logs = np.log(_exposures(walk, trial) / own)
        ratios = [float(np.exp(max(each[np.isfinite(each)], key=abs, default=np.nan))) for each in logs]
        unlike = " ".join(each for each in walk.space.describe(trial.candidate) if each not in shown)
        found.append(Rival(words.get(trial.candidate, unlike), trial.criterion - now.criterion, *ratios))
    return found
