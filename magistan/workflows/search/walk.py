"""The walk from a first candidate to one that no change, and no promising pair of changes, improves."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magistan.errors import InputError
from magistan.options import Report
from magistan.workflows.library.parts import VOLUMES, Structure
from magistan.workflows.pool.jobs import Job, Pool
from magistan.workflows.pool.ledger import Ledger, digest
from magistan.workflows.search.changes import LAST, STATISTICAL, STRUCTURAL, Change, Changes
from magistan.workflows.search.fitting import (
    BEHIND,
    FAILED,
    FAR,
    FINAL,
    HOPELESS,
    NEARBY,
    OVERFITTED,
    UNUSABLE,
    USABLE,
    fit_candidate,
)
from magistan.workflows.search.space import Candidate, Space
from magistan.workflows.search.starts import (
    Sizes,
    clearance,
    natural_values,
    restructured_starts,
    start_of,
    with_structure_of,
)

# In the mixed BIC.
WORTHWHILE = 0.5  # the least gain that counts, which is well above the error of two fits
NEAR = 4.0  # a model this close to the best has over an eighth of its support

TRUST = 0.7  # in a screen, whose figure may be out by this factor
MOST_SCREENED = 2  # changes that are fitted at once, the most promising first
MOST_RIVALS = 5  # that get a second change
WORK = 15  # times what the chosen models have usually needed
LEAST_WORK = 3e7  # about a second
MOST_NEAR = 3  # models that are confirmed beside the winner
FLIP_FLOP = "Its absorption is slower than its elimination, which looks just like a bolus. If it is so, give the route."


@dataclass(frozen=True)
class Trial:
    """A candidate's fit. `change` is what led to it, in words."""

    candidate: Candidate
    change: str
    status: str
    reason: str = ""
    criterion: float = np.inf
    log_likelihood: float = np.nan
    size: int = 0
    work: float = 0.0
    values: dict[str, Any] = field(default_factory=dict)
    parent: dict[str, Any] | None = None
    screens: dict[str, float] = field(default_factory=dict)
    is_confirmed: bool = False

    @property
    def is_sound(self) -> bool:
        return self.status in (USABLE, OVERFITTED)

    @property
    def score(self) -> float:
        """Return its criterion with any handicap. The walk may pass through an unusable model that is far ahead."""
        return self.criterion + HOPELESS / 2 * (not self.is_sound)

    def beats(self, other: "Trial") -> bool:
        is_out = self.status in (FAILED, BEHIND) or (self.is_confirmed and self.status != USABLE)
        return not is_out and self.score < other.score - WORTHWHILE


class Match(NamedTuple):
    """The last trial of a change, and the model that it was a change of."""

    trial: Trial
    parent: Trial

    @property
    def loss(self) -> float:
        return self.trial.criterion - self.parent.criterion


@dataclass
class Walk:
    space: Space
    pool: Pool
    ledger: Ledger
    report: Report
    trials: dict[Candidate, Trial] = field(default_factory=dict)
    path: list[Trial] = field(default_factory=list)
    matches: dict[tuple[str, str, str], Match] = field(default_factory=dict)  # by a change's question and answers
    has_fallen_back: bool = False  # from a model that could not be made usable, so that it enters no other

    @property
    def now(self) -> Trial:
        return self.path[-1]

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes.of(self.space)

    @cached_property
    def _problem(self) -> str:
        designs = {}
        for name, trait in self.space.covariates.items():
            if trait.numbers is None or trait.is_category:
                designs[name] = (1.0 * (trait.codes == np.arange(1, len(trait.levels))[:, None])).tolist()
            else:
                values = np.log(trait.numbers) if trait.least > 0 else trait.numbers
                designs[name] = [(values - values.mean()).tolist()]
        count = len(self.space.study.observations.value)
        return json.dumps({"table": self.space.table.to_json(), "designs": designs, "observations": count})

    def _allowance(self, parent: Trial | None) -> float | None:
        """Return the work after which an attempt is given up. A first model gets more, or all that it needs."""
        if not self.path:
            return max(WORK**2 * parent.work, LEAST_WORK) if parent else None
        return max(WORK * float(np.median([each.work for each in self.path])), LEAST_WORK)

    def _first_with(self, structure: Structure) -> Trial | None:
        """Return the first model on the path that had these compartments and this absorption."""
        wanted = structure.compartments, structure.absorption
        owns = ((each, each.candidate.structure) for each in self.path)
        return next((each for each, own in owns if own and (own.compartments, own.absorption) == wanted), None)

    def _arguments(self, candidate: Candidate, parent: Trial | None) -> dict[str, Any]:
        space, structure = self.space, candidate.structure
        starts = [start_of(space, candidate, parent.candidate, parent.values)] if parent else []
        kind = FINAL if parent and candidate == parent.candidate else NEARBY
        if parent and structure and (was := parent.candidate.structure) and structure != was:
            earlier = [each for each in self.trials.values() if each.candidate.structure == structure and each.values]
            starts, kind = restructured_starts(self._sizes, structure, was, starts[0]), FAR
            if earlier and earlier[-1].status != UNUSABLE:  # its values are better than any rule's
                starts, kind = [with_structure_of(structure, starts[0], earlier[-1].values)], NEARBY
            if structure.compartments < was.compartments and (simpler := self._first_with(structure)):
                # The larger model may have swapped absorption with distribution, and would pass that on.
                starts, kind = [*starts, with_structure_of(structure, starts[0], simpler.values)], FAR
        return {
            "sections": space.source(candidate).sections,
            "starts": starts,
            "bar": self.now.score if self.path else None,
            "work": self._allowance(parent),
            "kind": kind,
            "has_chain": bool(structure and "n" in structure.parameters),
            "coefficients": {
                f"effect {each.parameter} {each.covariate}": each.coefficients
                for each in space.effects(candidate)
                if each.coefficients
            },
        }

    def fit(self, wanted: Sequence[tuple[str, Candidate, Trial | None]], doing: str) -> list[Trial]:
        """Fit candidates, each after a change in words and from a parent, unless they have been fitted."""
        fresh = {
            candidate: (words, parent) for words, candidate, parent in wanted[::-1] if candidate not in self.trials
        }
        jobs, names = {}, {}
        for candidate, (_, parent) in reversed(fresh.items()):
            arguments = self._arguments(candidate, parent)
            names[candidate] = digest(arguments)
            jobs[names[candidate]] = Job.of(len(names), fit_candidate, problem=self._problem, **arguments)
        best = f", best mixed BIC {self.now.criterion:.1f}" if self.path else ""
        endings = self.ledger.run(
            self.pool, jobs, lambda done: self.report(f"{doing}: {len(self.trials) + done} models fitted{best}")
        )
        for candidate, name in names.items():
            value = endings[name].value or {"status": FAILED, "reason": endings[name].failure}
            trial = Trial(candidate, fresh[candidate][0], **value)
            self.trials[candidate] = (
                replace(trial, status=BEHIND, reason=FLIP_FLOP) if self._mimics_bolus(trial) else trial
            )
        return [self.trials[candidate] for _, candidate, _ in wanted]

    def _mimics_bolus(self, trial: Trial) -> bool:
        """Say whether its absorption is slower than its elimination, and a bolus fits nearly as well."""
        structure = trial.candidate.structure
        boluses = [
            each for each in self.trials.values() if (own := each.candidate.structure) and own.absorption is None
        ]
        best = min((each.criterion for each in boluses), default=np.inf)
        if not (structure and trial.values and "ka" in structure.parameters and trial.criterion > best - HOPELESS / 2):
            return False
        values = natural_values(structure, trial.values)
        return values["ka"] * sum(values.get(name, 0) for name in VOLUMES) < clearance(values, self._sizes)

    def try_changes(self, changes: Sequence[Change]) -> list[Trial]:
        now = self.now
        wanted = [(f"{each.question}: {each.answer}", each.candidate, now) for each in changes]
        trials = self.fit(wanted, changes[0].question) if changes else []
        self.matches |= {each[:3]: Match(trial, now) for each, trial in zip(changes, trials, strict=True)}
        return trials

    def _move(self, trials: Iterable[Trial]) -> bool:
        """Go to the best of these, if it beats the current model."""
        visited = {each.candidate for each in self.path}
        if self.has_fallen_back:
            trials = (each for each in trials if each.status == USABLE)
        better = [
            each for each in trials if each.beats(self.now) and (each.is_confirmed or each.candidate not in visited)
        ]
        if better:
            self.path.append(min(better, key=lambda each: each.score))
        return bool(better)

    def foretold(self, change: Change, trial: Trial, trust: float = 1.0) -> float | None:
        """Return the rise in the criterion that the screens at a trial foretell, if they cover the change.

        With less `trust`, a gain is taken to be larger by that factor, and a loss smaller.
        """
        if not change.tests or not all(each in trial.screens for each in change.tests):
            return None
        study, gain = self.space.study, sum(trial.screens[each] for each in change.tests)
        penalty = change.size * np.log(len(study.subjects))
        if change.tests[0].startswith("random"):  # its fixed effect then counts by subjects, and not by observations
            penalty += np.sign(change.size) * np.log(len(study.subjects) / len(study.observations.value))
        return float(penalty - max(gain / trust, gain * trust))

    def _is_spent(self, change: Change) -> bool:
        """Say whether the change has failed on this structure, or lost by far more than has been gained since."""
        if (last := self.matches.get(change[:3])) is None:
            return False
        if last.trial.status == FAILED:
            return last.parent.candidate.structure == self.now.candidate.structure
        is_structural = change.candidate.structure != self.now.candidate.structure
        return last.loss - (last.parent.criterion - self.now.criterion) > HOPELESS / (2 if is_structural else 4)

    def _promising(self, changes: Iterable[Change], lost: set[tuple[str, str]]) -> list[Change]:
        sure, screened = [], []
        for change in changes:
            rise = self.foretold(change, self.now, TRUST)
            if change.candidate in self.trials:
                sure.append(change)
            elif change[:2] in lost or self._is_spent(change):
                continue
            elif rise is None:
                sure.append(change)
            elif rise < 0:
                screened.append((rise, change))
        return sure + [change for _, change in sorted(screened, key=lambda pair: pair[0])[:MOST_SCREENED]]

    def _improve(self, changes_of: Changes) -> bool:
        """Make changes of one kind for as long as they help, and say whether any did."""
        before, lost = self.now, set[tuple[str, str]]()
        while changes := self._promising(changes_of(self.space, self.now.candidate), lost):
            known, criterion = len(self.trials), self.now.criterion
            trials = self.try_changes(changes)
            lost |= {each[:2] for each, trial in zip(changes, trials, strict=True) if trial.criterion > criterion}
            if not self._move(trials) and len(self.trials) == known:
                break
        return self.now is not before

    def _settle(self, kinds: Sequence[Changes]) -> bool:
        before = self.now
        while [each for each in kinds if self._improve(each)]:
            pass
        return self.now is not before

    def neighbours(
        self, candidate: Candidate, kinds: Sequence[Changes] = (*STRUCTURAL, *STATISTICAL, *LAST)
    ) -> list[Change]:
        return [change for changes_of in kinds for change in changes_of(self.space, candidate)]

    def _two_changes(self) -> bool:
        """Give each close rival the second changes that its own screens favour."""
        now, wanted = self.now, []
        removals = [each for each in self.neighbours(now.candidate, STATISTICAL) if each.size < 0]
        self.try_changes([each for each in removals if not self._is_spent(each)])
        rivals = (self.trials.get(each.candidate) for each in self.neighbours(now.candidate))
        seconds = []
        for rival in (each for each in rivals if each and each.screens and each.criterion < now.criterion + HOPELESS):
            for change in self.neighbours(rival.candidate, STATISTICAL):
                rise = self.foretold(change, rival)
                if rise is not None and rise < 0 and change.candidate not in self.trials and not self._is_spent(change):
                    seconds.append((rival.criterion + rise - now.criterion, rival, change))
        for loss, rival, change in sorted(seconds, key=lambda each: each[0])[:MOST_RIVALS]:
            if loss < NEAR / 2:
                words = f"{rival.change}, and {change.question}: {change.answer}"
                wanted.append((words, change.candidate, rival))
        return self._move([*self.fit(wanted, "two changes at once"), *self.trials.values()])

    def run(self, firsts: Sequence[Candidate], parent: Trial | None = None) -> Trial:
        """Walk from the best of the first candidates, and return the best that is usable."""
        trials = self.fit([("the first model", each, parent) for each in firsts], "the first model")
        first = min(trials, key=lambda each: (each.status == BEHIND, each.score))
        if first.status == FAILED:
            raise InputError(
                f"{self.space.table.origin}: the search needs a first model that converges. {first.reason}"
            )
        self.path.append(first)
        self._settle(STRUCTURAL)
        while True:
            self._settle(STATISTICAL)
            if not (self._settle(STRUCTURAL) or self._two_changes() or self._settle(LAST) or self._is_overturned()):
                return self.now

    def confirmed(self, trials: Sequence[Trial]) -> list[Trial]:
        """Fit these as `fit` would. Their new trials take the place of the old."""
        wanted = [(each.change, each.candidate, each) for each in trials if not each.is_confirmed]
        for _, candidate, _ in wanted:
            del self.trials[candidate]
        for trial in self.fit(wanted, "confirming the best"):
            self.trials[trial.candidate] = replace(trial, is_confirmed=True)
        return [self.trials[each.candidate] for each in trials]

    def _is_overturned(self) -> bool:
        """Confirm the current model. Go to another, and say so, if it is not usable or not the best after all."""
        before = self.now
        (self.path[-1],) = self.confirmed([before])
        while self.now.status != USABLE:
            self.has_fallen_back = True
            if not (usable := [each for each in self.trials.values() if each.status == USABLE]):
                raise InputError(
                    f"{self.space.table.origin}: none of {len(self.trials)} models is usable. Of the best: "
                    f"{self.now.reason} Hold such a parameter with value in a model file, as from magistan new, and "
                    "search from that file."
                )
            (self.path[-1],) = self.confirmed([min(usable, key=lambda each: each.criterion)])
        return self.now.candidate != before.candidate or self._move(self.confirmed(self.near()))

    def near(self) -> list[Trial]:
        """Return the best usable rivals, but for those that only add to the current model a term that it can spare."""
        now = self.now
        near = [
            each
            for each in self.trials.values()
            if each.status == USABLE and each.criterion < now.criterion + NEAR and each.candidate != now.candidate
            and (each.size <= now.size or each.candidate.structure != now.candidate.structure)
        ]  # fmt: skip
        return sorted(near, key=lambda each: each.criterion)[:MOST_NEAR]
