"""The search for starting values: batches of candidates are fitted to a pool, and the distinct optima are kept."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.core.classes import in_every_class
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.dimensional_analysis import CANDIDATES_EACH, LAGS, Draw, TrialValues, draw_trial_values
from magistan.initial.effort import SEARCH_WORK, Effort
from magistan.initial.pooled import FIRM, GROWTH, Pool, PooledFit, sample_of
from magistan.kernel.library import LANES
from magistan.spec.noise import COUNTS, EVENT, NORMAL
from magistan.tolerances import CONTENDING, DECISIVE

POOLED_SUBJECTS = 4  # few enough to be cheap, and enough that no one subject decides
COARSE_OUTCOMES = 10  # times as many, where an observation is not continuous and says far less
ROOM = 3  # optima from a batch other than the first, or with wide slack, since each costs a mixed-effects fit


def _distinct(fits: list[PooledFit], behind: float = np.inf) -> list[PooledFit]:
    """Likeliest first, down to this far `behind` it."""
    kept: list[PooledFit] = []
    for fit in sorted(fits, key=lambda fit: -fit.score):
        if not kept or (fit.score >= kept[0].score - behind and not any(fit.is_near(other) for other in kept)):
            kept.append(fit)
    return kept


@dataclass(frozen=True)
class Search:
    system: System
    study: Study
    effort: Effort

    @cached_property
    def _copied(self) -> Study:
        return in_every_class(self.system.spec, self.study)

    def unknown(self, draw: Draw) -> int:
        return sum(draw.given(parameter) is None for parameter in self.system.parameters)

    def _pool(self, size: int = 1) -> Pool:
        if any(each.distribution != NORMAL for each in self.system.spec.endpoints):
            size *= COARSE_OUTCOMES
        return Pool(self.system, in_every_class(self.system.spec, sample_of(self.study, size * POOLED_SUBJECTS)))

    def _starts(self, pool: Pool, draw: Draw) -> TrialValues | None:
        """The most promising candidates, or None if they predict nothing."""
        unknown, batches = self.unknown(draw), []
        for lag in LAGS if self.system.lag_parameters else LAGS[:1]:
            drawn = draw_trial_values(
                self.system, self._copied, CANDIDATES_EACH * max(unknown, 1), replace(draw, lag=lag)
            )
            if best := pool.screen(drawn, unknown + 2 if unknown else 1):
                batches.append(best)
        return replace(batches[0], phi=np.hstack([each.phi for each in batches])) if batches else None

    def _optima(self, pool: Pool, starts: TrialValues | None, room: int, slack: bool = True) -> list[PooledFit]:
        if starts is None or not starts.phi.shape[1]:
            return []
        fits, wide = _distinct(pool.fits(starts))[:LANES], []
        # The pool takes differences between subjects for noise, so only a decisive lead counts.
        fits = _distinct(pool.settled(fits), DECISIVE)[:room] if fits else []
        if slack:
            with self.effort.optional(SEARCH_WORK / 2):
                wide = _distinct(pool.wide_fits(starts), CONTENDING)[:ROOM]
        return [next((other for other in wide if fit.is_near(other)), fit) for fit in fits] + [
            other for other in wide if not any(fit.is_near(other) for fit in fits)
        ]

    def unaided(self) -> list[PooledFit]:
        """The pooled optima that are worth a mixed-effects fit, likeliest first."""
        self.effort.tell("fitting pooled subjects")
        pool, draw = self._pool(), Draw(guessed=False)
        return self._optima(pool, self._starts(pool, draw), max(self.unknown(draw), 2))

    def further(self, number: int, tried: list[PooledFit]) -> list[PooledFit]:
        """Other optima than those `tried`, from fresh candidates on a larger pool: with a firm prior, and a loose."""
        self.effort.tell(f"fitting pooled subjects, batch {number + 1}")
        pool, fits = self._pool(GROWTH), list[PooledFit]()
        with self.effort.optional():
            starts = self._starts(pool, Draw(guessed=False, seed=number))
            fits += self._optima(replace(pool, width=FIRM), starts, ROOM, slack=False)
            fits += self._optima(pool, starts, ROOM)
        return [
            fit for at, fit in enumerate(fits)
            if not any(fit.wide == other.wide and fit.is_near(other) for other in tried + fits[:at])
        ]  # fmt: skip

    def guessed(self) -> list[PooledFit]:
        """The guesses as they are, with the other parameters fitted to the pool; then where the pool leads them."""
        self.effort.tell("fitting pooled subjects from the guesses")
        pool, draw = self._pool(), Draw()
        starts = self._starts(pool, draw)
        if starts is None or not starts.phi.shape[1]:
            return []
        held = self._optima(replace(pool, holds_guesses=True), starts, ROOM, slack=False)
        freed = self._optima(pool, starts, ROOM)
        return held + [fit for fit in freed if fit.wide or not any(fit.is_near(other) for other in held)]

    def equivalents(self, fit: PooledFit, known: list[PooledFit], renamed: bool) -> list[PooledFit]:
        """Return a fit's mirror images that are not `known`, and perhaps its `renamed` twins, by fitting its curve."""
        self.effort.tell("looking for a mirror image")
        pool = self._pool().predicting(fit.phi)
        starts = self._starts(pool, Draw(guessed=False))
        found = _distinct(pool.fits(starts)) if starts and starts.phi.shape[1] else []
        fresh = [each for each in found if pool.is_close(each) and not any(map(each.is_near, known))]
        own, *others = pool.typical([fit, *fresh])
        pairs = zip(fresh, others, strict=True)
        return [each for each, other in pairs if other.may_mirror(own) or (renamed and other.renames(own))]

    def refusal(self) -> InputError:
        """Why no optimum was found."""
        origin = self.system.spec.origin
        if self._starts(self._pool(), Draw()) is None:
            return InputError(
                f"{origin}: every prediction is zero, whatever the parameters, since nothing enters the states. "
                "Give [initial] values, or [doses] into and the column of amounts as [data] amount."
            )
        for endpoint in self.system.spec.endpoints:
            if endpoint.distribution in (EVENT, *COUNTS):
                return InputError(
                    f"{origin}: the {'hazard' if endpoint.distribution == EVENT else 'mean'} of {endpoint.name} is "
                    "negative or undefined at every starting value, or another prediction is undefined. Write it so "
                    "that it is positive, as with exp(…), or give the parameters a guess."
                )
        return InputError(
            f"{origin}: the equations give no finite prediction at any starting value. Look for a division by zero or "
            "the logarithm of zero, perhaps of a state that starts at its default of 0 or of a column, and correct "
            "[initial] or give the parameters a guess."
        )
