"""The fit again, with one of the screen's terms in it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from magistan.arrays import Floats
from magistan.core.schedule import with_layers
from magistan.core.system import System
from magistan.estimators.laplace.refine import first_accuracy
from magistan.estimators.smooths import learn
from magistan.initial.settle import settle
from magistan.initial.starts import Start
from magistan.initial.warm import as_parent, warm_start
from magistan.kernel.work import OutOfWork, allowance
from magistan.magi.smoothing import Quadratic
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.options import Report
from magistan.results.misfit.screen import Trial
from magistan.results.misfit.terms import Term
from magistan.results.result import Result
from magistan.spec.basis import Smooth
from magistan.spec.formula import Formula, exp
from magistan.spec.functions import SINCE_DOSE, symbol
from magistan.spec.model import Parameter
from magistan.tolerances import CONTENDING, START_TOLERANCE

NAME = "(trial)"  # which no user can write
SIZES = (5, 8, 12, 16)  # a refit has the fewest cosines that lose under `LOST` of the screen's evidence
LOST = 1.0
# The refits may have this many cosines in all, each counting for `OVERHEAD` more. Nine cost about one fit.
BUDGET, OVERHEAD = 72, 4
# A refit may take the work of this many evaluations of the fit's own likelihood, or a quarter of a second's if that is
# more. After the third it is half as many. None is begun once `IN_ALL` times as much is spent.
EVALUATIONS, LEAST_WORK, IN_ALL = 1500, 3e6, 2
MOST_TRIED = 16  # trials to choose among
HOPEFUL = 0.5  # the share of the leader's promise that a trial needs to be refitted


@dataclass(frozen=True)
class Refit:
    trial: Trial
    term: Term  # with the basis of this fit
    quadratic: Quadratic
    rise: float  # in the log-likelihood, with the term's coefficients integrated out
    rises: Floats  # (subjects,) in their log-likelihoods, at the most probable coefficients
    converged: bool  # if not, it might have risen further

    def rivals(self, best: "Refit") -> bool:
        """Say whether the data cannot tell this from the best refit: the odds are short, or Vuong's test fails."""
        error = np.sqrt(len(self.rises)) * np.std(best.rises - self.rises)
        return bool(best.rise - self.rise < max(CONTENDING, ndtri(0.95) * error))


def with_term(system: System, term: Term) -> System:
    """Return the system with this term. It acts in the equations and the observations, and on no initial value."""
    spec, name, scale = system.spec, term.target.name, term.target.scale
    smooth = Smooth(NAME, term.against.text, term.against.expression, term.basis)
    change, value = Formula(term.basis.written(smooth.argument, smooth.weights)), Formula(symbol(name))
    equations, endpoints = list(spec.equations), spec.endpoints
    if scale is None:
        equations[spec.states.index(name)] += change.expression
    else:
        scaled = value * exp(change)
        new = {"identity": value + change, "log": scaled, "logit": scaled / (1 - value + scaled)}[scale].expression
        equations = [each.xreplace({symbol(name): new}) for each in equations]
        endpoints = tuple(replace(each, of=each.of.xreplace({symbol(name): new})) for each in endpoints)
    weights = tuple(Parameter(each, "identity") for each in smooth.weights)
    place = sum(not each.effect_on for each in spec.parameters)
    spec = replace(
        spec,
        equations=tuple(equations),
        endpoints=endpoints,
        parameters=(*spec.parameters[:place], *weights, *spec.parameters[place:]),
        smooths=(*spec.smooths, smooth),
        reads_doses=spec.reads_doses or smooth.argument.has(SINCE_DOSE),
    )
    return system.changed(spec=spec)


def _trimmed(trial: Trial) -> Term:
    basis, evidence = trial.term.basis, trial.quadratic.evidence(trial.term.basis)
    smaller = (basis.first(size) for size in SIZES if size < basis.size)
    enough = (each for each in smaller if trial.quadratic.first(each.size).best(each)[1] > evidence - LOST)
    return replace(trial.term, basis=next(enough, basis))


def _leaders(trials: Sequence[Trial]) -> list[tuple[Trial, Term]]:
    """Choose the trials to refit, each with the term that it is to have. After the first two, cheap ones move up."""
    hopeful = [each for each in trials if max(each.promises) >= HOPEFUL * max(trials[0].promises) - CONTENDING]
    pairs, left = [(each, _trimmed(each)) for each in hopeful[:MOST_TRIED] or trials[:1]], BUDGET
    costs, chosen = [term.basis.size + OVERHEAD for _, term in pairs], list[tuple[Trial, Term]]()
    for at in sorted(range(len(pairs)), key=lambda at: max(at - 1, 0) * costs[at]):
        if costs[at] <= left:
            chosen, left = [*chosen, pairs[at]], left - costs[at]
    return chosen


def _subjects_values(stage: Stage) -> Floats:
    """Return each subject's log-likelihood less a constant, with the solver's curves in place of the grid's."""
    return solver_discrepancy(stage).gains - stage.optimum.at.laplace.value


def _refit(start: Start, trial: Trial, term: Term, before: Floats, work: float) -> tuple[Refit | None, float]:
    """Return the refit, or None if it found no sound curves, and the work that it took."""
    system, learned = start.layout.system, None
    with allowance(work) as used, suppress(OutOfWork):
        learned = learn(with_term(system, term), start, system.spec.sections.get("smooth", {}))
    if learned is None or not np.isfinite(rises := _subjects_values(learned.stage) - before).all():
        return None, used.spent
    term, rise = replace(term, basis=learned.bases[-1]), float(rises.sum() + learned.log_occam_factors[-1])
    return Refit(trial, term, learned.quadratics[-1], rise, rises, learned.stage.optimum.converged), used.spent


def refit_leaders(result: Result, trials: Sequence[Trial], report: Report) -> tuple[list[Refit], list[Term]]:
    """Return the refits, the best first, and the terms whose refits did not converge or were never begun.

    Whatever the fit's own method, these and the fit that they are compared with are Laplace's.
    """
    known, study = result.uncertainty, result.study
    layout = replace(result.layout, system=with_layers(result.layout.system, study.records))
    start = warm_start(layout.system, study, as_parent(layout, known.omega, known.phi, study))
    plain = settle(start, first_accuracy(len(study.subjects)), START_TOLERANCE)
    start, before = Start(layout, plain.omega, plain.mesh), _subjects_values(plain)
    with allowance(np.inf) as one:
        plain.marginal.move(plain.omega, plain.optimum.at)
    refits, unfinished, most = list[Refit](), list[Term](), max(EVALUATIONS * one.spent, LEAST_WORK)
    left = IN_ALL * most
    for place, (trial, term) in enumerate(_leaders(trials)):
        work = most if place < 3 else max(most / 2, LEAST_WORK)
        report(f"refitting with {term.label}")
        refit, spent = _refit(start, trial, term, before, work) if left > 0 else (None, 0)
        refits += [refit] if refit else []
        unfinished += [] if refit and refit.converged else [term]
        left -= spent
    return sorted(refits, key=lambda each: each.term.handicap - each.rise), unfinished
