"""The choice between the optima that the search finds, by successive halving.

Each is fitted as a mixed-effects model, to a sample of the subjects and on a rough grid. Those that are not decisively
behind go on to more subjects, and at last to a finer grid. A candidate can lose only once its fit has finished.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import in_every_class, known_classes
from magistan.core.clusters import cluster_rows, without_clusters
from magistan.core.likelihood import noise_terms
from magistan.core.occasions import without_occasions
from magistan.core.system import System, to_estimation
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.classes import class_starts
from magistan.initial.dimensional_analysis import Draw
from magistan.initial.effort import SEARCH_WORK, Effort, limited
from magistan.initial.equivalence import may_flip
from magistan.initial.pooled import GROWTH, PooledFit, sample_of
from magistan.initial.ranking import Candidate, ranked
from magistan.initial.search import Search
from magistan.initial.settle import settle
from magistan.initial.smooths import with_weights, without_smooths
from magistan.initial.starts import Start, individual_start
from magistan.kernel.work import allowance
from magistan.magi.refinement import ROUGH, Accuracy
from magistan.options import Options, Report
from magistan.tolerances import CONTENDING, DECISIVE, START_TOLERANCE, STEP_EFFECT

FIRST_SUBJECTS = 32  # at least, with ten observations for each, which is enough to estimate variances
LARGE = 1000  # subjects, whose final grid is so much finer than a rough one that the long steps are taken on that
FURTHER_BATCHES = 2  # each on a larger pool, so that a doubtful fit costs a few times a plain one
# A false optimum often has a rate near zero or infinity, whose run-in or grid costs a hundred times the usual. So a
# rival is first given this many times the leader's work, and more only if it may yet catch up.
RIVALS_WORK = 10
LEAST_WORK = 1e6  # that a leader is taken to have done, which is a few hundredths of a second
FINE = Accuracy(STEP_EFFECT)


def find_starts(
    system: System, study: Study, report: Report = Options.report, wanted: Floats | None = None
) -> list[Start]:
    """Return starts at the distinct optima. The first is the one to show, and holds every subject.

    Among equivalent optima, that is the nearest to the fixed effects that are `wanted`, or else to the user's guesses.
    """
    if system.spec.smooths:
        flat = without_smooths(system)
        wanted = None if wanted is None else wanted[: sum(each.value is None for each in flat.parameters)]
        first, *others = find_starts(flat, study, report, wanted)
        return [with_weights(system, first), *others]
    if not noise_terms(system.spec) and not system.parameters:
        raise InputError(
            f"{system.spec.origin} leaves nothing to estimate: every parameter has a value and the noise has an sd. "
            "Remove one of them."
        )
    if len(cluster_rows(system)) and len({study.clusters[name] for name in study.subjects}) < 2:
        raise InputError(
            f"{study.origin}: all subjects have one value of {system.spec.data.cluster}, which cannot show variability "
            "between clusters. Check [data] cluster, or remove cluster = true."
        )
    effort, system = Effort(report), known_classes(system)
    with allowance(np.inf, effort.watch):
        search = Search(without_clusters(without_occasions(system)), study, effort)
        estimated = [each for each in system.parameters if each.value is None]
        guesses = np.array(
            [np.nan if each.guess is None else to_estimation(each.scale, each.guess) for each in estimated]
        )
        selection = StartSelection(
            system, search, guesses if wanted is None else wanted, next(samples := _samples(study, system))
        )
        selection.explore()
        cut_short = effort.is_spent and np.isnan(guesses).all()
        if search.unknown(Draw()) < len(estimated):  # last, so that guesses only add to what is found without them
            selection.enter(search.guessed(), sure=True)
        if not selection.candidates:
            raise search.refusal()
        first, *others = selection.narrow(samples)
        if selection.sample is not study:
            effort.tell("fitting every subject")
            whole = individual_start(
                system, in_every_class(system.spec, study), selection.places()[0].pooled, first.omega
            )
            if len(study.subjects) > LARGE:
                stage = settle(whole, ROUGH, START_TOLERANCE)
                whole = replace(whole, omega=stage.omega, mesh=stage.mesh)
            first = replace(whole, log_likelihood=first.log_likelihood)
    return [replace(first, cut_short=bool(cut_short)), *others]


def _samples(study: Study, system: System) -> Iterator[Study]:
    size = FIRST_SUBJECTS * (GROWTH if system.spec.shares else 1)  # so that a rare class has some members
    while (sample := sample_of(study, size)) is not study:
        yield sample
        size *= GROWTH
    yield study


@dataclass
class StartSelection:
    system: System
    search: Search
    wanted: Floats  # the fixed effects that choose among equivalent optima; NaN for no choice
    sample: Study
    candidates: list[Candidate] = field(default_factory=list)
    mirrored: list[PooledFit] = field(default_factory=list)  # whose mirror images have been looked for
    leaders_work: float = np.inf

    @property
    def leader(self) -> Candidate:
        return max(self.candidates, key=lambda each: each.log_likelihood) if self.candidates[1:] else self.candidates[0]

    def places(self) -> list[Candidate]:
        return ranked(self.candidates, self.wanted)

    def _start(self, pooled: PooledFit, omega: Floats | None = None) -> Start:
        return individual_start(self.system, in_every_class(self.system.spec, self.sample), pooled, omega)

    def _fit(self, origin: PooledFit, start: Start | None, accuracy: Accuracy, sure: bool, rare: bool = False) -> None:
        """Add its candidates. One that is `sure` has an allowance of its own, even if the search has none left."""
        effort, stages = self.search.effort, []
        most = RIVALS_WORK * self.leaders_work
        with limited(max(most, SEARCH_WORK)) if sure else effort.optional(most) as work:
            for each in [start] if start else class_starts(self._start(origin), rare):
                stages.append(settle(each, accuracy, START_TOLERANCE))
        for stage in stages:
            own = Candidate(stage, origin)
            if not own.is_finished and (sure or own.ceiling > self.leader.log_likelihood - DECISIVE):
                with effort.optional():
                    own = Candidate(settle(own.start(own), accuracy, START_TOLERANCE), origin)
            self.candidates.append(own)
            if self.leader is own:
                self.leaders_work = max(work.spent, LEAST_WORK)

    def enter(self, pooled: list[PooledFit], sure: bool = False) -> None:
        for number, fit in enumerate(pooled, 1):
            self.search.effort.tell(f"fitting optimum {number} of {len(pooled)}")
            self._fit(fit, None, ROUGH, sure or not self.candidates)

    def explore(self) -> None:
        """Enter batches of the pool's optima, while the leader is doubtful and the last batch improved on it."""
        self.enter(tried := self.search.unaided())
        for number in range(1, FURTHER_BATCHES + 1):
            if self.search.effort.is_spent or not (self.candidates and self.leader.is_doubtful):
                return
            before = self.leader.log_likelihood
            self.enter(fresh := self.search.further(number, tried + [each.pooled for each in self.candidates]))
            tried += fresh
            if not self.leader.log_likelihood > before + CONTENDING:
                return

    def _mirror(self) -> None:
        """Enter the solutions that give the leader's typical curve, unless there can be no other that matters."""
        while np.isfinite((leader := self.leader).typical.phi).all() and not any(
            map(leader.pooled.is_near, self.mirrored)
        ):
            family = [each.pooled for each in self.places() if each is leader or each.has_swapped_rates_of(leader)]
            self.mirrored += [leader.pooled, *family]
            may_lack = may_flip(self.system) and len(family) < len(self.system.spec.states)
            is_unwanted = not np.isnan(self.wanted).any() and leader.distance(self.wanted) > 1
            if may_lack or is_unwanted:
                known = [each.pooled for each in self.candidates]
                self.enter(self.search.equivalents(leader.pooled, known, renamed=is_unwanted), sure=True)

    def _again(self, candidates: list[Candidate], sample: Study, accuracy: Accuracy) -> None:
        self.search.effort.tell(f"comparing {len(candidates)} optima on {len(sample.subjects):,} subjects")
        self.candidates, self.leaders_work, grown = [], np.inf, sample is not self.sample
        self.sample = sample
        for each in candidates:
            start = self._start(each.pooled, each.stage.omega) if grown else each.start(each)
            self._fit(each.origin, start, accuracy, sure=True)

    def narrow(self, samples: Iterator[Study]) -> list[Start]:
        """Return the distinct optima on the last sample that was needed to choose between them."""
        self._mirror()
        if self.leader.may_lack_a_class:
            self._fit(self.leader.origin, None, ROUGH, sure=False, rare=True)
        while True:
            self._mirror()
            shown, *others = self.places()
            close = [each for each in others if each.ceiling > shown.log_likelihood - DECISIVE]
            if all(each.ties(shown) for each in close) or (sample := next(samples, None)) is None:
                break
            self._again([shown, *close], sample, ROUGH)
        # A rough grid's error could swap optima that are this close, and their gap is to be named in a warning.
        if close := [each for each in close if each.ceiling > shown.log_likelihood - CONTENDING]:
            self._again([shown, *close], self.sample, FINE)
            shown, *others = self.places()
        return [each.start(shown) for each in (shown, *others)]
