"""Which of several optima is shown: the likeliest, but for the usual side of a flip-flop and the user's guesses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats
from magistan.initial.equivalence import Typical, have_same_curves, is_significant
from magistan.initial.pooled import PooledFit
from magistan.initial.starts import Start
from magistan.magi.optimise import Stop, damped_step
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.tolerances import CONTENDING, DECISIVE, SAME_OPTIMUM, TIE

SAME_CHANCES = 0.02  # the mean difference in the subjects' probabilities, under which two classes are the same


@dataclass(frozen=True)
class Candidate:
    """A start, fitted as a mixed-effects model as far as its `stage` says."""

    stage: Stage
    origin: PooledFit

    @cached_property
    def grid_error(self) -> float:
        """Return what the solver's curves would add to the log-likelihood. A poor grid can flatter a fit."""
        finite = np.isfinite(self.stage.optimum.at.value)
        return float(np.nan_to_num(solver_discrepancy(self.stage).gains.sum(), nan=-np.inf)) if finite else 0.0

    @property
    def log_likelihood(self) -> float:
        return self.grid_error - self.stage.optimum.at.value

    @property
    def is_finished(self) -> bool:
        return self.stage.optimum.stop not in (Stop.OUT_OF_STEPS, Stop.OUT_OF_WORK)

    @property
    def ceiling(self) -> float:
        """Return what it may yet reach: with the grid's error either way, and four times the rise that it promises."""
        optimum = self.stage.optimum
        if not np.isfinite(self.log_likelihood):
            return -np.inf
        step = damped_step(self.stage.marginal.layout, optimum.at, optimum.curvature)
        # A rough grid's error adds up over the subjects. Much more than that says that the curves are wild.
        most = max(DECISIVE, self.stage.marginal.problem.subjects)
        return self.log_likelihood + min(abs(self.grid_error), most) - 2 * float(optimum.at.gradient @ step)

    @property
    def is_doubtful(self) -> bool:
        """Return whether it looks like a false optimum: part of the model does nothing, or two rates have merged."""
        layout, optimum = self.stage.marginal.layout, self.stage.optimum
        is_firm = optimum.converged and (optimum.errors < SAME_OPTIMUM * layout.steps)[layout.slices[0]].all()
        return self.stage.is_poor or not is_firm or self.typical.is_near_fold

    @cached_property
    def typical(self) -> Typical:
        return Typical(self.stage.mesh.grid, np.median(self.stage.optimum.at.phi, axis=1))

    @property
    def pooled(self) -> PooledFit:
        """Return its origin, moved to the optimum."""
        effects = np.flatnonzero([bool(each.effect_on) for each in self.stage.marginal.layout.system.parameters])
        return replace(self.origin, phi=np.delete(self.typical.phi, effects))

    def start(self, shown: "Candidate") -> Start:
        stage = self.stage
        return Start(
            stage.marginal.layout,
            stage.omega,
            stage.mesh,
            self.log_likelihood,
            self.mirrors(shown),
            relabels=self.relabels(shown),
        )

    def distance(self, wanted: Floats) -> float:
        """Return how far it lies from the fixed effects that are `wanted`, in any units. Those may be NaN."""
        layout = self.stage.marginal.layout
        own = self.stage.optimum.at.population.mean[layout.fixed, 0]
        is_identity = np.array(layout.system.scales)[layout.fixed] == "identity"
        return float(np.nansum(((own - wanted) / np.where(is_identity, (np.abs(own) + np.abs(wanted)) / 2, 1)) ** 2))

    def lies_apart_from(self, other: "Candidate") -> bool:
        """Return whether some fixed effect is far outside the other's interval."""
        layout, gap = self.stage.marginal.layout, np.abs(self.stage.omega - other.stage.omega)
        return bool(
            (gap > np.maximum(SAME_OPTIMUM * layout.steps, 2 * other.stage.optimum.errors))[layout.slices[0]].any()
        )

    def mirrors(self, other: "Candidate") -> bool:
        """Return whether the two are the sides of a flip-flop."""
        at, likelihood = self.stage.optimum.at, self.stage.marginal.problem.likelihood
        return (
            self is not other
            and have_same_curves(likelihood, at.population.noise, at.readings, other.stage.optimum.at.readings)
            and self.typical.mirrors(other.typical)
        )

    def has_swapped_rates_of(self, other: "Candidate") -> bool:
        """Return whether it is an optimum on the other's far side of a flip-flop, however well it fits."""
        return self.stage.optimum.converged and self.typical.mirrors(other.typical)

    def ties(self, other: "Candidate") -> bool:
        return abs(self.log_likelihood - other.log_likelihood) < 2 * TIE

    def is_same_as(self, other: "Candidate") -> bool:
        if self.relabels(other):
            return False
        if self.ties(other) and self.typical.renames(other.typical):
            return True
        is_near = abs(self.log_likelihood - other.log_likelihood) < CONTENDING or not self.is_finished
        return is_near and not self.lies_apart_from(other) and not self.mirrors(other)

    def is_preferred_to(self, likelier: "Candidate") -> bool:
        """Return whether this is the usual side of a flip-flop, and the data do not speak for the other."""
        if not (self.mirrors(likelier) and self.typical.absorption > likelier.typical.absorption):
            return False
        leads = self.stage.marginal.problem.units.total(self.stage.optimum.at.values - likelier.stage.optimum.at.values)
        return self.ties(likelier) or not is_significant(leads, self.log_likelihood - likelier.log_likelihood)

    @property
    def members(self) -> list[float]:
        """Return the number of subjects in each class of a mixture."""
        return self.stage.optimum.at.chances.reshape(-1, self.stage.marginal.problem.copies).sum(axis=0).tolist()

    @property
    def may_lack_a_class(self) -> bool:
        """Return whether it is a mixture with a class that seems to add little."""
        classes, at = self.stage.marginal.classes, self.stage.optimum.at
        return bool(classes and classes.rough_gains(at.population.mean, at.chances).min() < CONTENDING)

    def relabels(self, other: "Candidate") -> bool:
        """Return whether it has the same classes as the other, under other names."""
        own, others = (each.stage.optimum.at.chances.reshape(-1, len(self.members)) for each in (self, other))
        is_same = np.abs(own - others).mean() < SAME_CHANCES
        return self.ties(other) and not is_same and np.abs(np.sort(own) - np.sort(others)).mean() < SAME_CHANCES

    def may_replace(self, usual: "Candidate") -> bool:
        """Return whether a guess may choose this instead: if it is as likely, or is a mirror image not far behind."""
        return self.ties(usual) or (self.log_likelihood > usual.log_likelihood - CONTENDING and self.mirrors(usual))


def ranked(candidates: list[Candidate], wanted: Floats) -> list[Candidate]:
    """Return the distinct optima: the one to show, and then the others by likelihood."""
    if len(candidates) == 1:
        return candidates
    leader, *others = candidates = sorted(candidates, key=lambda each: -each.log_likelihood)
    preferred = [each for each in others if each.is_preferred_to(leader)]
    best = max(preferred, key=lambda each: each.typical.absorption, default=leader)
    best = min([best, *(each for each in candidates if each.relabels(best))], key=lambda each: each.members)
    nearer = [
        each for each in candidates if each.distance(wanted) < best.distance(wanted) and each.lies_apart_from(best)
    ]
    distinct = [next((each for each in nearer if each.may_replace(best)), best)]
    for each in candidates:
        if not any(each is other or each.is_same_as(other) for other in distinct):
            distinct.append(each)
    return distinct
