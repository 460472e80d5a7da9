"""The chance that each regimen meets a target, for each patient or for groups of people."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.dose_limits import check_dosing
from magistan.data.baseline_covariates import read_baseline_covariate
from magistan.data.records.previous import refuse_new_doses
from magistan.data.text.names import bare
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.options import Report
from magistan.results.dosing.metrics import Metrics, solve_for_amount
from magistan.results.dosing.regimens import Administration, History, number_list
from magistan.results.dosing.target import Target, for_occasions, read_target
from magistan.results.estimates.uncertainty import resampled
from magistan.results.prediction.patients import Patients
from magistan.results.prediction.posterior import POINTS
from magistan.results.prediction.subjects import MOST_FAILED, doubts, keep_positive
from magistan.results.prediction.values import PopulationValues
from magistan.results.result import Result
from magistan.results.smooths import beyond_data
from magistan.spec.previous import fed_back

GROUP_DRAWS = 4 * POINTS  # at least, and at least one for each person. They give a probability to about 0.004
AT_ONCE = 16 * POINTS  # draws, which bounds memory
MOST_GROUPS = 100
LIKELY = 0.5
DIGITS = 3  # of a chance. Further ones are noise, by which a huge dose could win over one that is as sure


def fit_doubts(fit: Result) -> list[str]:
    if not (found := doubts(fit)):
        return []
    return [f"{found[0].partition(', so ')[0]}, so these chances take its estimates as known, and may be far off."]


class Regimen(NamedTuple):
    """The chances are that the target is met, that a metric falls short of it, and that one overshoots."""

    amount: float
    interval: float
    probability: float
    short: float
    over: float


@dataclass(frozen=True)
class Attainment:
    patients: Patients
    target: Target
    how: Administration
    amounts: Floats | None  # None if they are solved for
    intervals: Floats
    seed: int
    warnings: list[str]  # which grows as the chances are worked out

    @classmethod
    def of(
        cls, values: PopulationValues, source: Any, text: Any, amounts: Any, intervals: Any, seed: int, **giving: Any
    ) -> "Attainment":
        """`giving` holds the arguments of `Administration.of`."""
        target = read_target(values.layout.with_occasions(1).system, text, column=giving["per"])
        how, intervals = Administration.of(target.system.spec, **giving), number_list("intervals", intervals)
        if (amounts is None) != bool(target.equation):
            raise InputError(
                "A target with == is solved for its amount. Leave out amounts, or give the target as a range."
                if target.equation
                else "There are no amounts to choose from. Give some, as in 250:3000:250, or a target with ==."
            )
        amounts = None if amounts is None else number_list("amounts", amounts)
        if amounts is not None and amounts[0] < 0:
            raise InputError(f"amounts has {amounts[0]:g}. Give amounts of 0 or more.")
        if intervals[0] <= 0 or intervals[0] < how.duration:
            raise InputError(
                f"intervals has {intervals[0]:g}. Give intervals above 0, and no shorter than an infusion."
            )
        layout = replace(values.layout.with_occasions(1), system=target.system)
        patients = Patients.of(replace(values, layout=layout), source, seed)
        warnings = [*patients.warnings, *(fit_doubts(values.fit) if values.fit else ())]
        patients = patients.with_occasions(patients.study.most_occasions + 1)
        own = cls(
            patients, for_occasions(target, patients.values.layout.system), how, amounts, intervals, seed, warnings
        )
        own.warnings.extend(own._cautions())
        return own

    @cached_property
    def history(self) -> History:
        return History.of(self.patients.study, self.patients.columns, self.how)

    def _cautions(self) -> Iterator[str]:
        patients, how, system = self.patients, self.how, self.target.system
        records, columns = patients.study.records, patients.columns
        if how.per is not None and not (self.history.covariates[how.per] > 0).all():
            raise InputError(
                f"{columns.table.origin}: {system.spec.covariates[how.per].column} must be above 0 for per."
            )
        refuse_new_doses(system.spec, [columns.name(at) for role, at in columns.roles.items() if role != "subject"])
        for each in fed_back(system.spec)[:1]:
            yield f"{each.name} keeps the value that each patient's records before the new doses leave it with."
        dosed = self.history.dosed(1.0, self.intervals[0])
        yield from check_dosing(system, dosed, patients.study.subjects, "the new doses", patients.phi[:, None])
        if not how.duration and records.rate[records.route == how.route].any():
            yield "The recorded doses are infusions, but the new ones are given at once. Give them a duration."
        if how.at is None and system.is_timed:
            yield "The equations change with time, so the steady state is that at each patient's last record."
        roles = {at for role, at in columns.roles.items() if role in ("rate", "ii", "duration", "cmt", "ss")}
        for name in dict.fromkeys(each.column for each in system.spec.covariates):
            if "dose" in bare(name) or columns.find(name) in roles:
                yield (
                    f"The model reads the column {name}, which keeps each patient's own value under every regimen. "
                    "If it describes the dose, write last_dose() or the column of amounts in its place."
                )

    def _shares(self, who: Ints, phi: Floats, weights: Floats) -> Floats:
        """Return the amounts, and the weight that is met, short, over and unsolved (5, intervals, amounts)."""
        found, history, target = list[list[float]](), self.history.select(who), self.target
        phi = keep_positive(target.system, np.hstack([self.patients.phi[:, None, who], phi]))[:, 1:]
        for interval in self.intervals:
            own, amounts = Metrics(target, history, phi, interval), self.amounts
            if amounts is None:
                amounts = np.array([solve_for_amount(target, history, self.patients.phi[:, who[0]], interval)])
            for amount, metrics in zip(amounts, own.along(np.nan_to_num(amounts)), strict=True):
                (met, short, over), unsolved = (
                    own.evaluate(target.verdicts, metrics) > 0.5,
                    np.isnan(metrics).any(axis=0),
                )
                missed = ~met & ~unsolved
                if target.equation and len(target.comparisons) == 1:
                    short = own.evaluate(target.function(target.equation.gap), metrics)[0] < 0
                    missed, over = ~unsolved, ~short
                flags = np.array([met & ~unsolved, missed & short, missed & over, unsolved])
                found.append([amount, *flags.reshape(len(flags), -1) @ weights.ravel()])
        return np.reshape(found, (len(self.intervals), -1, 5)).transpose(2, 0, 1)

    def _ranked(self, shares: Floats, who: str) -> list[Regimen]:
        """Return the regimens from the likeliest down. Among equals, less drug and then fewer doses come first."""
        amount, *chances, unsolved = np.where(np.isnan(shares[0]), np.nan, shares).reshape(5, -1)
        if self.target.equation and len(self.target.comparisons) == 1:
            chances[0] = np.full(len(amount), np.nan)
        interval, chances = self.intervals.repeat(shares.shape[2]), list(np.clip(np.round(chances, DIGITS), 0, 1))
        order = np.lexsort((-interval, np.round(amount / interval / np.nanmax([*amount, 1e-300]), 4), -chances[0]))
        if unsolved.max() > MOST_FAILED:
            self.warnings.append(
                f"For {who}, up to {unsolved.max():.0%} of the draws have no steady state or cannot be solved, from "
                f"an amount of {amount[unsolved > MOST_FAILED].min():g} on. They count as missing the target."
            )
        return [Regimen(*row) for row in np.column_stack([amount, interval, *chances])[order].tolist()]

    def _note_extrapolation(self, who: Ints, best: Regimen, name: str) -> None:
        """Warn if the best regimen takes a `smooth(x)` beyond its data, at the most probable parameters."""
        if self.target.system.spec.smooths and np.isfinite(best.amount):
            history = self.history.select(who)
            records, window = history.dosed(best.amount, best.interval), history.start + np.c_[[0, best.interval]]
            found = beyond_data(self.target.system, records, self.patients.phi[:, who], window)
            self.warnings.extend(f"The best regimen for {name}: {each}" for each in found)

    def for_patients(self, report: Report) -> dict[str, list[Regimen]]:
        found, names = {}, self.patients.study.subjects
        for at, name in enumerate(names):
            report(f"patient {at + 1:,} of {len(names):,}")
            phi, weights = self.patients.weighted(at, np.random.default_rng(self.seed))
            if len(weights) > 2 * POINTS:
                phi, weights = phi[:, resampled(weights, 2 * POINTS)], np.full(2 * POINTS, 0.5 / POINTS)
            found[name] = self._ranked(self._shares(np.array([at]), phi[..., None], weights), f"subject {name}")
            self._note_extrapolation(np.array([at]), found[name][0], f"subject {name}")
        self.warnings.extend(self._doubts(found, "subject"))
        return found

    def groups(self, by: Any) -> dict[str, Ints]:
        """Return the people with each value of a column, at their first record."""
        study, columns = self.patients.study, self.patients.columns
        if by is None:
            return {"all": np.arange(len(study.subjects))}
        own = read_baseline_covariate(columns, study, columns.require(str(by), "by"))
        if (codes := own.codes).min() < 0:
            lacking = named("subject", np.array(study.subjects)[codes < 0])
            raise InputError(f"{study.origin}: {own.name} is missing for {lacking}. Give each a group.")
        if not own.is_constant or len(own.levels) > MOST_GROUPS:
            cause = f"has {len(own.levels):,} values" if own.is_constant else "changes within a subject"
            raise InputError(f"{study.origin}: {own.name} {cause}, so it makes no groups. Add a column of groups.")
        return {level: np.flatnonzero(codes == code) for code, level in enumerate(own.levels)}

    def for_groups(self, by: Any, report: Report) -> dict[str, list[Regimen]]:
        if self.target.equation:
            raise InputError("A target with == is solved for each patient. For a group, give a range and amounts.")
        found = {}
        for name, members in self.groups(by).items():
            report(f"group {name}")
            each, random = -(-GROUP_DRAWS // len(members)), np.random.default_rng(self.seed)
            parts = []
            for who in np.array_split(members, -(-each * len(members) // AT_ONCE)):
                phi = self.patients.draw(each, random, who)[1]
                parts.append(self._shares(who, phi, np.full(phi.shape[1:], 1 / (each * len(members)))))
            found[name] = self._ranked(np.vstack([parts[0][:1], np.sum(parts, axis=0)[1:]]), f"group {name}")
            self._note_extrapolation(members, found[name][0], f"group {name}")
        self.warnings.extend(self._doubts(found, "group"))
        return found

    def _doubts(self, found: dict[str, list[Regimen]], noun: str) -> Iterator[str]:
        best, amounts = {name: each[0] for name, each in found.items()}, self.amounts
        if unmet := [name for name, own in found.items() if any(np.isnan(each.amount) for each in own)]:
            yield (
                f"No amount solves the target's equation for {named(noun, unmet)} at some interval. The metric may be "
                "past its value with no dose at all, or may never reach it."
            )
        if unlikely := [name for name, each in best.items() if each.probability < LIKELY]:
            yield (
                f"No regimen is likely to meet the target for {named(noun, unlikely)}: the best has a chance of "
                f"{max(best[name].probability for name in unlikely):.0%} at most. Offer others, take more samples, or "
                "check the target."
            )
        ends = {} if amounts is None or len(amounts) < 2 else {"least": amounts[0] or np.nan, "greatest": amounts[-1]}
        for end, amount in ends.items():
            if edge := [name for name, each in best.items() if each.amount == amount and each.probability > 0]:
                yield (
                    f"The best regimen for {named(noun, edge)} is at the edge of those offered, with the {end} amount. "
                    "One beyond it may be better: widen the amounts."
                )
