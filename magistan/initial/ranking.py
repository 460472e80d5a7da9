"""Which of several optima is shown: the likeliest, but for the usual side of a flip-flop and the user's guesses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.core.likelihood import Likelihood
from magistan.core.system import to_estimation
from magistan.initial.flip_flop import absorbs_faster, have_same_curves, is_significant, lingering
from magistan.initial.pooled import PooledFit
from magistan.initial.starts import Start
from magistan.magi.optimise import Optimum
from magistan.tolerances import CONTENDING, SAME_OPTIMUM, TIE

VAGUE_ABOVE = 0.7  # in `Layout.sizes`, the standard error of a fixed effect that may have left the range that matters


@dataclass(frozen=True)
class Entrant:
    start: Start
    optimum: Optimum
    pooled: PooledFit  # moved to the optimum

    @property
    def log_likelihood(self) -> float:
        return self.start.log_likelihood

    @property
    def is_doubtful(self) -> bool:
        """Whether it looks like a false optimum, in which some part of the model does nothing."""
        layout = self.start.layout
        return not (
            self.optimum.converged and (self.optimum.errors < VAGUE_ABOVE * layout.steps)[layout.slices[0]].all()
        )

    @property
    def from_guesses(self) -> float:
        """How far it lies from the user's guesses, in any units."""
        layout, total = self.start.layout, 0.0
        for each, own in zip(layout.system.parameters, layout.population(self.start.omega).mean[:, 0], strict=False):
            if each.guess is not None and each.value is None:
                gap = own - to_estimation(each.scale, each.guess)
                total += (2 * gap / (abs(own) + abs(each.guess) + 1e-300) if each.scale == "identity" else gap) ** 2
        return total

    def lies_apart_from(self, other: "Entrant") -> bool:
        """Whether some fixed effect is far outside the other's interval."""
        layout, gap = self.start.layout, np.abs(self.start.omega - other.start.omega)
        return bool((gap > np.maximum(SAME_OPTIMUM * layout.steps, 2 * other.optimum.errors))[layout.slices[0]].any())

    @cached_property
    def lingering(self) -> float:
        return lingering(self.start.mesh.grid, self.optimum.at.phi)

    def has_curves_of(self, other: "Entrant") -> bool:
        at, grid = self.optimum.at, self.start.mesh.grid
        likelihood = Likelihood.of(grid.system.spec, grid.study)
        return have_same_curves(likelihood, at.population.noise, at.readings, other.optimum.at.readings)

    def mirrors(self, other: "Entrant") -> bool:
        """Whether the two are the sides of a flip-flop."""
        swapped = not self.pooled.wide and absorbs_faster(*sorted((self.lingering, other.lingering)))
        return swapped and self.has_curves_of(other)

    def is_preferred_to(self, likelier: "Entrant") -> bool:
        """Whether this is the usual side of a flip-flop, and the data do not speak for the other."""
        if not self.lingering < likelier.lingering:
            return False
        if likelier.log_likelihood - self.log_likelihood < TIE:
            return True
        at, other = self.optimum.at, likelier.optimum.at
        plausible = not is_significant(at.laplace.value - other.laplace.value, other.value - at.value)
        return plausible and self.lies_apart_from(likelier) and self.mirrors(likelier)

    def may_replace(self, usual: "Entrant") -> bool:
        """Whether a guess may choose this instead: if it is as likely, or is a mirror image that is not far behind."""
        behind = usual.log_likelihood - self.log_likelihood
        return behind < TIE or (behind < CONTENDING and self.has_curves_of(usual))


def ranked(entrants: list[Entrant]) -> list[Entrant]:
    """The distinct optima: the one to show, and then the others by likelihood."""
    entrants = sorted(entrants, key=lambda each: -each.log_likelihood)
    preferred = [each for each in entrants[1:] if each.is_preferred_to(entrants[0])]
    best = min(preferred, key=lambda each: each.lingering, default=entrants[0])
    nearer = [each for each in entrants if each.from_guesses < best.from_guesses and each.lies_apart_from(best)]
    best = next((each for each in nearer if each.may_replace(best)), best)
    distinct = [best]
    for each in entrants:
        if all(each.lies_apart_from(other) for other in distinct):
            distinct.append(each)
    return distinct
