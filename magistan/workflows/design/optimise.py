"""The D-optimal sampling times, by exchanging one sample at a time for the best of a grid of candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats, Ints, offsets
from magistan.errors import InputError
from magistan.options import Report
from magistan.workflows.design.linear import Linearised, arm_moments, moments_of
from magistan.workflows.design.precision import gain, scaled, scales
from magistan.workflows.design.samples import Design

EVEN_TIMES, EARLY_TIMES, NEAR_TIMES = 33, 8, 21  # candidates: across the limits, after a dose, and about the best
MOST_DOSES = 4  # inside one sample's limits, after which candidates are laid
STARTS, MOST_EXCHANGES = 6, 150  # fewer starts are tried if one pass over the samples in each would take more
MOST_PASSES, WORTHWHILE = 30, 1e-4  # the gain in the log-determinant for which a sample moves
KEPT = 0.95  # the D-efficiency that samples anywhere in their windows keep, in 95% of `TRIALS`
TRIALS, NARROWING = 100, 0.75  # the factor on what each sample may lose, until they do
SAME_INFORMATION = 0.01  # in the log-determinant, between a design and its samples among the other candidates


class Optimised(NamedTuple):
    """Arrays are (rows of the first design's table,), with NaN for a row that is no sample or that has no window."""

    design: Design
    time: Floats
    windows: Floats  # (2, rows)
    lost_without: Floats  # the share of D-efficiency
    went: Ints  # the row's place in the new design's table


def _rounded(times: Floats, spacing: Floats | float) -> Floats:
    """Round to about a tenth of the spacing, so that a time is as short to write as it can be."""
    digits = np.broadcast_to(np.ceil(-np.log10(np.asarray(spacing) / 3)), times.shape).astype(int)
    return np.array([round(time, each) for time, each in zip(times.tolist(), digits.tolist(), strict=True)])


def _first_times(low: float, high: float, doses: Floats) -> Floats:
    """Return even times, and closer ones after the earliest time and after some doses, where curves are steep."""
    starts = np.unique([low, *doses[(low <= doses) & (doses < high)]])
    lengths, some = np.diff(starts, append=high), np.unique(np.linspace(0, len(starts) - 1, MOST_DOSES).round())
    times = [_rounded(np.linspace(low, high, EVEN_TIMES), (high - low) / EVEN_TIMES), starts[some.astype(int)]]
    for at in some.astype(int):
        gaps = lengths[at] * np.geomspace(0.002, 0.1 if len(starts) == 1 else 0.9, EARLY_TIMES)
        times.append(_rounded(starts[at] + gaps, gaps / 3))
    return np.clip(np.concatenate([[low, high], *times]), low, high)


def _near_times(times: Floats, best: int) -> Floats:
    low, high = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
    return np.clip(_rounded(np.linspace(low, high, NEAR_TIMES), (high - low) / NEAR_TIMES), low, high)


@dataclass
class _Exchange:
    """A choice is each free sample's place among its candidates."""

    model: Linearised
    sizes: Ints  # (arms,)
    arm: Ints  # (free samples,)
    held: Floats  # (arms, points, terms, terms) the moments of the samples that do not move
    times: Sequence[Floats]  # each free sample's candidates, in order
    terms: Sequence[Floats]  # each one's (points, candidates, observations, terms)

    def __post_init__(self) -> None:
        self._steps = scales(self.model.values)

    @classmethod
    def of(cls, model: Linearised, design: Design, free: Ints, times: Sequence[Floats]) -> "_Exchange":
        """Solve the equations once, on a design that has every candidate."""
        times, rest = [np.unique(each) for each in times], np.setdiff1d(np.arange(len(design.columns)), free)
        edges = offsets(np.array([len(each) for each in times]))
        every, went = design.at_times(
            np.append(free.repeat(np.diff(edges)), rest), np.concatenate([*times, design.place.time[rest]])
        )
        terms, source = model.terms(every), np.argsort(went)[every.position]
        order = np.argsort(source, kind="stable")
        own = np.split(terms[:, order], np.searchsorted(source[order], edges[1:]), axis=1)
        counts = np.bincount(source, minlength=edges[-1])[: edges[-1]]
        if (counts != np.bincount(design.position)[free].repeat(np.diff(edges))).any():
            raise InputError(
                f"{design.study.origin}: a sample's limits reach times that no `where` selects. Narrow them."
            )
        shaped = [each.reshape(len(terms), len(at), -1, terms.shape[2]) for each, at in zip(own, times, strict=False)]
        held = arm_moments(every, terms * (source >= edges[-1])[:, None])
        return cls(model, design.sizes, design.place.subject[free], held, times, shaped)

    def choice_at(self, times: Floats) -> Ints:
        return np.array([np.abs(own - time).argmin() for own, time in zip(self.times, times, strict=True)])

    def times_at(self, choice: Ints) -> Floats:
        return np.array([own[at] for own, at in zip(self.times, choice, strict=True)])

    def criterion(self, information: Floats) -> Floats:
        return np.linalg.slogdet(scaled(information, self._steps))[1]

    def _arm(self, arm: int, choice: Ints) -> Floats:
        """Return an arm's moments, for a choice (free samples, ...)."""
        own = [self.terms[each][:, choice[each]] for each in np.flatnonzero(self.arm == arm).tolist()]
        return self.held[arm] + (moments_of(np.concatenate(own, axis=-2)) if own else 0)

    def information(self, choice: Ints) -> Floats:
        return sum(size * self.model.information(self._arm(arm, choice)) for arm, size in enumerate(self.sizes))  # type: ignore[return-value]

    def tried(self, sample: int, choice: Ints, total: Floats) -> Floats:
        """Return the study's information with this sample at each of its candidates, from the `total` of the choice."""
        arm, each = self.arm[sample], moments_of(self.terms[sample])
        own = self.sizes[arm] * self.model.information(self._arm(arm, choice) - each[choice[sample]] + each)
        return total - own[choice[sample]] + own

    def climb(self, choice: Ints) -> tuple[float, Ints]:
        """Exchange until no single sample can do better, and return the criterion with the choice."""
        choice, total, settled = choice.copy(), self.information(choice), 0
        for turn in range(MOST_PASSES * len(choice)):
            every = self.tried(sample := turn % len(choice), choice, total)
            values = self.criterion(every)
            if values.max() > values[choice[sample]] + WORTHWHILE:
                choice[sample], total, settled = values.argmax(), every[values.argmax()], 0
            if (settled := settled + 1) == len(choice):
                break
        return float(self.criterion(total)), choice

    def gathered(self, choice: Ints, group: Ints) -> Ints:
        """Return the choice with neighbours among these samples, which have the same candidates, at one time."""
        for _ in group[1:]:
            taken, merged = np.unique(choice[group]), [choice]
            for low, high in pairwise(taken):
                moved = np.isin(np.arange(len(choice)), group) & np.isin(choice, [low, high])
                merged += [
                    np.where(moved, at, choice) for at in np.unique(np.linspace(low, high, 5).round().astype(int))
                ]
            values = self.criterion(self.information(np.transpose(merged)))
            if not values[1:].max(initial=-np.inf) > values[0] - WORTHWHILE:
                break
            choice = merged[1 + values[1:].argmax()]
        return choice

    def windows(self, choice: Ints, random: np.random.Generator) -> Floats:
        """Return windows (2, free samples) in which each sample loses equally little, and all together keep `KEPT`."""
        total, allowed = self.information(choice), -len(self._steps) * np.log(KEPT)
        best, shares, limit = self.criterion(total), random.random((len(choice), TRIALS)), allowed
        losses = [best - self.criterion(self.tried(sample, choice, total)) for sample in range(len(choice))]
        while True:
            ends, drawn = [], []
            for times, loss, at, share in zip(self.times, losses, choice, shares, strict=True):
                walls = np.flatnonzero(np.concatenate([[True], loss > limit, [True]])) - 1
                ends.append(times[[walls[walls < at].max() + 1, walls[walls > at].min() - 1]])
                drawn.append(np.abs(times[:, None] - ends[-1][0] - share * np.ptp(ends[-1])).argmin(axis=0))
            lost = np.quantile(best - self.criterion(self.information(np.array(drawn))), KEPT)
            if lost <= allowed or (limit := limit * NARROWING) < WORTHWHILE**2:
                return np.transpose(ends)


def _lost_without(model: Linearised, design: Design) -> Floats:
    """Return the share of D-efficiency that is lost without each row of the table."""
    lost = np.full(len(design.columns), np.nan)
    moments = arm_moments(design, terms := model.terms(design))
    each = design.sizes[:, None, None] * model.information(moments)
    total = each.sum(axis=0)
    for row in np.unique(design.position):
        arm = design.place.subject[row]
        fewer = design.sizes[arm] * model.information(moments[arm] - moments_of(terms[:, design.position == row]))
        change = gain(model.values, total, total - each[arm] + fewer)
        lost[row] = 1.0 if np.isnan(change) else -np.expm1(change / len(total))
    return lost


def _check_independent(exchange: _Exchange, choice: Ints, design: Design) -> None:
    among, alone = (exchange.criterion(each) for each in (exchange.information(choice), exchange.model.total(design)))
    if not abs(among - alone) < SAME_INFORMATION:
        raise InputError(
            f"{design.study.origin}: moving a sample changes the other samples' predictions, since its row also "
            "changes a covariate or an occasion. Give such a change a row of its own, and keep each sample's limits to "
            "one side of it."
        )


def optimise(model: Linearised, design: Design, seed: int, report: Report) -> Optimised:
    (free, limits), records, random = design.limits(), design.study.records, np.random.default_rng(seed)
    time, arms = design.place.time.copy(), design.place.subject[free]
    times = [
        np.append(_first_times(low, high, records.time[(records.subject == arm) & (records.route >= 0)]), own)
        for low, high, arm, own in zip(*limits, arms, time[free], strict=True)
    ]
    exchange = _Exchange.of(model, design, free, times)
    starts = [exchange.choice_at(time[free])]
    _check_independent(exchange, starts[0], design)
    count = np.clip(MOST_EXCHANGES // len(free), 1, STARTS)
    starts += list(random.integers([len(each) for each in exchange.times], size=(count - 1, len(free))))
    found = []
    for number, start in enumerate(starts, 1):
        report(f"moving the samples, from start {number} of {len(starts)}")
        found.append(exchange.climb(start))
    choice = next(own for value, own in found if value > max(each[0] for each in found) - WORTHWHILE)

    groups, near = design.alike(free), list(map(_near_times, exchange.times, choice))
    for group in groups:
        shared = np.concatenate([each for sample in group for each in (near[sample], exchange.times[sample])])
        for sample in group:
            times[sample] = shared
    finer = _Exchange.of(model, design, free, times)
    choice = finer.climb(finer.choice_at(exchange.times_at(choice)))[1]
    for group in groups:  # which keep their order, and are taken together if that costs nothing
        choice[group[np.argsort(time[free][group], kind="stable")]] = np.sort(finer.gathered(choice, group)[group])
    time[free], windows = finer.times_at(choice), np.full((2, len(time)), np.nan)
    best, went = design.at_times(np.arange(len(time)), time)
    _check_independent(finer, choice, best)
    windows[:, free] = finer.windows(choice, random)
    return Optimised(best, time, windows, _lost_without(model, best)[went], went)
