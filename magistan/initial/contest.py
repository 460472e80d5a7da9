"""The choice between the optima that the search finds, each fitted roughly as a mixed-effects model."""

from dataclasses import dataclass, field, replace

import numpy as np

from magistan.core.likelihood import noise_terms
from magistan.core.occasions import without_occasions
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.candidates import Draw
from magistan.initial.effort import Effort
from magistan.initial.pooled import PooledFit, sample_of
from magistan.initial.ranking import Entrant, ranked
from magistan.initial.rough import rough_fit, rough_posterior
from magistan.initial.search import Search
from magistan.initial.starts import Start, individual_start
from magistan.kernel.work import allowance
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.refinement import ROUGH, Accuracy, Mesh
from magistan.options import Options, Report
from magistan.tolerances import CONTENDING, DECISIVE, STEP_EFFECT, TIE

CONTEST_SUBJECTS, CONTEST_OBSERVATIONS = 32, 300  # optima are compared on a sample of this size
LARGE = 1000  # subjects, whose final grid is so much finer than a rough one that the long steps are taken on that
FEW_PARAMETERS = 2  # so few that the pool's only optimum is not doubted
FURTHER_BATCHES = 2
# A false optimum often has a rate near zero or infinity, whose run-in or grid costs a hundred times the usual. So a
# rival that is decisively behind is given up after this many times the leader's work, or `LEAST_WORK` if that is more.
RIVALS_WORK, LEAST_WORK = 10, 1e7
FINE = Accuracy(STEP_EFFECT)  # for optima that a rough grid's error could swap


def find_starts(system: System, study: Study, report: Report = Options.report) -> list[Start]:
    """Starts at the distinct optima, best first. The first holds every subject."""
    if not noise_terms(system.spec) and not system.parameters:
        raise InputError(
            f"{system.spec.origin} leaves nothing to estimate: every parameter has a value and the noise has an sd. "
            "Remove one of them."
        )
    effort = Effort(report)
    with allowance(np.inf, effort.watch):
        search = Search(without_occasions(system), study, effort)
        pooled, unknown = search.unaided(), search.unknown(Draw(guessed=False))
        guessed = search.unknown(Draw()) < unknown
        if len(pooled) == 1 and unknown <= FEW_PARAMETERS and not guessed and len(study.subjects) <= LARGE:
            return [individual_start(system, study, pooled[0])]
        contest = _Contest(system, sample_of(study, CONTEST_SUBJECTS, CONTEST_OBSERVATIONS), effort)
        contest.enter(pooled)
        _search_on(search, contest, pooled)
        cut_short = effort.is_spent
        if guessed:  # last, so that guesses only add to what is found without them
            contest.enter(search.guessed())
        if not contest.entrants:
            raise search.refusal()
        first, *others = _decide(study, contest)
    return [replace(first, cut_short=cut_short and not guessed), *others]


@dataclass
class _Contest:
    system: System
    sample: Study
    effort: Effort
    entrants: list[Entrant] = field(default_factory=list)
    leaders_work: float = 0.0

    @property
    def to_beat(self) -> float:
        return max((each.log_likelihood for each in self.entrants), default=-np.inf)

    def _look(self, fit: PooledFit) -> tuple[Mesh, Marginal, Evaluation]:
        return rough_posterior(individual_start(self.system, self.sample, fit))

    def _fit(self, look: tuple[Mesh, Marginal, Evaluation], fit: PooledFit, accuracy: Accuracy = ROUGH) -> Entrant:
        start, optimum = rough_fit(*look, self.to_beat, accuracy)
        return Entrant(start, optimum, replace(fit, phi=np.median(optimum.at.phi, axis=1)))

    def enter(self, pooled: list[PooledFit], sure: int = 1) -> None:
        """Fit each, the most promising first. The first `sure` get their work even if the search has none left."""
        effort, looks = self.effort, []
        for number, fit in enumerate(pooled):
            effort.tell(f"a first look at optimum {number + 1} of {len(pooled)}")
            most = max(RIVALS_WORK * self.leaders_work, LEAST_WORK)
            with allowance(np.inf) if number < sure else effort.optional(most) as work:
                looks.append((self._look(fit), fit, number < sure, work.spent))
                self.leaders_work = self.leaders_work or work.spent
        looks.sort(key=lambda each: each[0][2].value)
        for number, (look, fit, is_sure, spent) in enumerate(looks):
            effort.tell(f"fitting optimum {number + 1} of {len(looks)}")
            most = max(RIVALS_WORK * self.leaders_work, LEAST_WORK)
            with allowance(most) if is_sure else effort.optional(most) as work:
                entrant = self._fit(look, fit)
            if work.spent > most and entrant.log_likelihood > self.to_beat - DECISIVE:
                with effort.optional():
                    entrant = self._fit(rough_posterior(entrant.start), fit)
            if entrant.log_likelihood > self.to_beat + CONTENDING:
                self.leaders_work = spent + work.spent
            self.entrants.append(entrant)

    def places(self) -> list[Entrant]:
        """`ranked`, after optima that are too close to call have been fitted again on a fine grid."""
        best, *others = places = ranked(self.entrants)
        close = [each for each in others if each.log_likelihood > best.log_likelihood - CONTENDING]
        if all(each.mirrors(best) for each in close):
            return places
        self.effort.tell("comparing the best optima on a finer grid")
        with self.effort.optional(RIVALS_WORK * max(RIVALS_WORK * self.leaders_work, LEAST_WORK)):
            again = [self._fit(rough_posterior(each.start, FINE), each.pooled, FINE) for each in (best, *close)]
            places = ranked(again) + others[len(close) :]
        return places


def _search_on(search: Search, contest: _Contest, tried: list[PooledFit]) -> None:
    """Further batches, for as long as the best optimum is doubtful and the last batch improved on it."""
    for number in range(1, FURTHER_BATCHES + 1):
        before = contest.to_beat
        if search.effort.is_spent or not any(e.is_doubtful for e in contest.entrants if e.log_likelihood == before):
            return
        fresh = search.further(number, tried + [each.pooled for each in contest.entrants])
        contest.enter(fresh, sure=0)
        tried = tried + fresh
        if contest.to_beat < before + CONTENDING:
            return


def _decide(study: Study, contest: _Contest) -> list[Start]:
    """Optima that the sample leaves close are compared on ever more subjects."""
    system, size = contest.system, 1
    while contest.sample is not study:
        places = ranked(contest.entrants)
        best = places[0].log_likelihood
        close = [each for each in places if each.log_likelihood > best - DECISIVE]
        if all(abs(each.log_likelihood - best) <= TIE * size for each in close):
            contest.effort.tell("fitting every subject")
            whole = individual_start(system, study, places[0].pooled)
            if len(study.subjects) > LARGE:
                whole = rough_fit(*rough_posterior(whole), -np.inf)[0]
            return [replace(whole, log_likelihood=best), *(each.start for each in places[1:])]
        size *= 4
        contest = _Contest(
            system, sample_of(study, size * CONTEST_SUBJECTS, size * CONTEST_OBSERVATIONS), contest.effort
        )
        contest.enter([each.pooled for each in close], sure=len(close))
    return [each.start for each in contest.places()]
