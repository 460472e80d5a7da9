"""Forward selection and backward elimination, by likelihood ratios."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from magistan.data.table import Table
from magistan.errors import InputError
from magistan.options import Options
from magistan.spec.model import ModelSpec
from magistan.workflows.covariates.effects import Effect, with_effects
from magistan.workflows.pool.jobs import Job, Pool
from magistan.workflows.pool.ledger import Ledger, digest
from magistan.workflows.pool.refits import problem_of, run_refit

FORWARD, BACKWARD = "forward", "backward"
Chosen = frozenset[Effect]


class Test(NamedTuple):
    step: int
    direction: str
    parameter: str
    covariate: str
    form: str
    df: int
    log_likelihood: float  # of the model that was tried
    chi_square: float  # twice what the effect adds to the log-likelihood
    p: float
    chosen: bool  # to be added or removed
    failure: str


@dataclass
class Stepper:
    spec: ModelSpec
    table: Table
    effects: list[Effect]
    options: Options
    pool: Pool
    ledger: Ledger
    chosen: Chosen = frozenset()
    tests: list[Test] = field(default_factory=list)
    fits: dict[Chosen, dict[str, Any]] = field(default_factory=dict)

    def in_order(self, chosen: Chosen) -> list[Effect]:
        return [each for each in self.effects if each in chosen]

    @property
    def parent(self) -> dict[str, Any]:
        """Return the current model's estimates, with a size for every coefficient."""
        parent = self.fits[self.chosen]["parent"]
        sizes = {f"identity({name})": each.size for each in self.effects for name, _ in each.terms}
        return parent | {"sizes": sizes | parent["sizes"]}

    def _run(self, models: Sequence[Chosen], parent: dict[str, Any] | None, doing: str) -> None:
        jobs = {}
        wanted = {digest([[each.label for each in self.in_order(own)], parent is None]): own for own in models}
        for number, (name, own) in enumerate(wanted.items()):
            problem = problem_of(with_effects(self.spec, self.in_order(own)).sections, self.table, self.options.method)
            jobs[name] = Job.of(number, run_refit, problem=problem, parent=parent, seed=self.options.seed)
        endings = self.ledger.run(
            self.pool, jobs, lambda done: self.options.report(f"{doing}: {done} of {len(jobs)} fits")
        )
        self.fits |= {wanted[name]: each.value or {"failure": each.failure} for name, each in endings.items()}

    def _fit(self, models: Sequence[Chosen], doing: str) -> None:
        """Fit from the current model's estimates, and then with no starting values those that fail from there."""
        parent, models = self.parent if self.fits else None, [own for own in models if own not in self.fits]
        self._run(models, parent, doing)
        if parent and (failed := [own for own in models if self.fits[own]["failure"]]):
            self._run(failed, None, f"{doing}, afresh")

    def _step(self, direction: str, level: float) -> bool:
        """Test every effect that could be added or removed, and say whether the model changed."""
        is_forward, number = direction == FORWARD, self.tests[-1].step + 1 if self.tests else 1
        tried = [each for each in self.effects if (each in self.chosen) != is_forward]
        self._fit([self.chosen ^ {each} for each in tried], f"step {number}, {direction}")
        tests, now = [], self.fits[self.chosen]["log_likelihood"]
        for each in tried:
            fit, size = self.fits[self.chosen ^ {each}], len(each.terms)
            value = np.nan if fit["failure"] else fit["log_likelihood"]
            gain = 2 * (value - now if is_forward else now - value)
            figures = size, value, gain, float(chdtrc(size, np.maximum(gain, 0)))
            tests.append(
                Test(number, direction, each.parameter, each.covariate, each.form, *figures, False, fit["failure"])
            )
        passing = [at for at, test in enumerate(tests) if (test.p < level if is_forward else test.p >= level)]
        if passing:
            best = (min if is_forward else max)(passing, key=lambda at: (tests[at].p, -tests[at].chi_square))
            tests[best], self.chosen = tests[best]._replace(chosen=True), self.chosen ^ {tried[best]}
        self.tests += tests
        return bool(passing)

    def run(self, forward: float, backward: float) -> None:
        self._fit([self.chosen], "the base model")
        if failure := self.fits[self.chosen]["failure"]:
            raise InputError(f"{self.spec.origin}: the search needs a base model that converges. {failure}")
        while self._step(FORWARD, forward):
            pass
        while self._step(BACKWARD, backward):
            pass
