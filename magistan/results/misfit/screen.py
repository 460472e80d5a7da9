"""Score tests of every term at the fit, with false alarms controlled over the whole set."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from magistan.arrays import Floats, Ints
from magistan.core.numerics import numerics
from magistan.data.text.phrases import listed, named
from magistan.magi.smoothing import Quadratic
from magistan.results.misfit.linearised import Linearised, linearise, screened_subjects
from magistan.results.misfit.terms import REMOTE, Term
from magistan.results.result import Result
from magistan.spec.noise import CUSTOM, EVENT
from magistan.spec.previous import copies

LEVEL = 0.05  # the chance of any false alarm
ORDERS = (1, 2, 4, 8, 13, 25)  # how many of the slowest cosines are tested together
# A cosine is tested if this share of its length is left by the effects and the cosines before it. Less is
# mostly the linearisation's own error.
LEFT = 0.01
ROUGHNESS = 0.08  # the linearisation's error, as a share of the evidence. An unnatural term must lead by that


@dataclass(frozen=True)
class Trial:
    term: Term  # whose basis has the amplitude and bandwidth that the linearised model favours
    quadratic: Quadratic
    # The rise in the log marginal likelihood that each kind of column expects, less the term's handicap.
    promises: tuple[float, float]
    p: float  # multiplied by the number of tests


@dataclass(frozen=True)
class Screen:
    trials: tuple[Trial, ...]  # the most promising first
    warnings: tuple[str, ...]

    @property
    def significant(self) -> list[Trial]:
        return [each for each in self.trials if each.p < LEVEL]


def _p_value(columns: Floats, lengths: Floats, residuals: Floats, subject: Ints, allowance: float) -> float:
    """Return Neyman's smooth test of the first few columns, at the best of `ORDERS`, times the number of those.

    Where the subjects' scores scatter more than the model says, as with a wrong residual error, that scatter is used.
    The `allowance` is taken off each statistic.
    """
    vectors, triangle = np.linalg.qr(columns[:, : len(columns)])
    kept = np.flatnonzero(np.abs(triangle.diagonal()) > LEFT * lengths[: len(columns)])
    if not len(kept):
        return 1.0
    if len(kept) < columns.shape[1]:
        vectors = np.linalg.qr(columns[:, kept])[0]
    orders, first = np.unique(np.minimum(ORDERS, len(kept))), np.flatnonzero(np.diff(subject, prepend=-1))
    scores = residuals @ vectors
    fitted = np.cumsum(vectors * scores, axis=1)[:, orders - 1]
    statistics = np.square(fitted).sum(axis=0) + 1e-300
    shares = np.add.reduceat(np.square(fitted), first) / statistics
    misses = np.add.reduceat(fitted * (residuals[:, None] - fitted), first)
    scatter = np.square(misses).sum(axis=0) / statistics / np.maximum(1 - np.square(shares).sum(axis=0), 1e-6)
    return float(chdtrc(orders, np.maximum(statistics - allowance, 0) / np.maximum(scatter, 1)).min() * len(orders))


def _trial(linear: Linearised, at: int) -> Trial:
    """Test one term. A subject's own columns may explain as much by chance as its effects do, and are held to more."""
    term, quadratics, p = linear.terms[at], [], 1.0
    for (residuals, columns, lengths), allowance in ((linear.own, linear.effects), (linear.typical, 0)):
        quadratics.append(Quadratic(residuals @ columns[at], columns[at].T @ columns[at]))
        p = min(p, _p_value(columns[at], lengths[at], residuals, linear.subject, allowance) * len(linear.terms))
    (basis, own), (_, typical) = (each.best(term.basis) for each in quadratics)
    own, typical = (each - term.handicap - ROUGHNESS * each * (term.handicap >= REMOTE) for each in (own, typical))
    return Trial(replace(term, basis=basis), quadratics[0], (own, typical), p)


def _in_order(trials: list[Trial]) -> tuple[Trial, ...]:
    """Take the most promising by each kind of column in turn, since either kind can miss the cause of a gross fault."""
    promises = np.array([each.promises for each in trials])
    places = np.argsort(np.argsort(-promises, axis=0, kind="stable"), axis=0)
    return tuple(trials[at] for at in np.lexsort((-promises.max(axis=1), places.min(axis=1))))


def _obstacle(result: Result) -> str:
    """Say why this fit cannot be screened, if so."""
    system = result.layout.system
    if not result.converged:
        return "the fit did not converge"
    if system.spec.shares or result.layout.shared:
        return f"the screen cannot follow {'the classes of a mixture' if system.spec.shares else 'clusters'}"
    if copies(system.spec):
        return "the screen cannot follow previous() of a state"
    if system.posterior == "paper":
        return "the paper posterior's curves do not obey the equations"
    if all(each.distribution in (EVENT, CUSTOM) for each in system.spec.endpoints):
        return "the screen reads neither events nor a log_likelihood, and the model has no other observation"
    if not system.spec.needs_time:
        return "nothing in the model changes with time"
    return ""


@numerics()
def screen(result: Result) -> Screen:
    """Test each term. A fit that cannot be screened gets no trials, and a warning."""
    if (cause := _obstacle(result)) or not (linear := linearise(result)):
        return Screen((), (f"The equations cannot be screened: {cause or 'nothing in them varies along a curve'}.",))
    trials, warnings = [_trial(linear, at) for at in range(len(linear.terms))], []
    if unread := [each.name for each in result.layout.system.spec.endpoints if each.distribution in (EVENT, CUSTOM)]:
        warnings.append(f"The screen reads neither events nor a log_likelihood, so it leaves out {listed(unread)}.")
    if linear.unsolved:
        warnings.append(
            f"The screen leaves out {named('subject', linear.unsolved)}, for whom a derivative is undefined."
        )
    if (count := len(screened_subjects(result))) < len(result.study.subjects):
        warnings.append(f"The screen used an even spread of {count:,} subjects, to save time and memory.")
    return Screen(_in_order(trials), tuple(warnings))


def p_text(p: float) -> str:
    """Write a p-value. The test's far tail is not to be taken literally."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.1g}"
