"""The fit of one candidate, as a job of the pool. It is only as exact as the candidate's chance of winning deserves."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc

from magistan.data.table import Table
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.estimators.laplace.fit import conclude, find_mode
from magistan.estimators.laplace.refine import first_accuracy, refine_until_stable
from magistan.initial.effort import limited
from magistan.initial.selection import find_starts
from magistan.initial.settle import settle
from magistan.initial.starts import Start
from magistan.initial.warm import adapted_start, as_parent, by_name
from magistan.kernel.work import OutOfWork, allowance
from magistan.magi.optimise import lift
from magistan.magi.refinement import ROUGH
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.model import Model, working
from magistan.options import Options, Report
from magistan.results.criteria import mixed_penalty
from magistan.results.estimates.confidence import assess
from magistan.results.estimates.quantities import Estimate
from magistan.tolerances import DECISIVE, ODE_TOLERANCE, START_TOLERANCE
from magistan.workflows.search.screens import screens

USABLE, OVERFITTED, UNUSABLE, BEHIND, FAILED = "usable", "overfitted", "unusable", "behind", "failed"
# A candidate's starts are near its optimum, are far from it, or are that optimum, which is to be confirmed.
NEARBY, FAR, FINAL = "nearby", "far", "final"
HOPELESS = 40.0  # in the mixed BIC, a loss that a better fit or other small changes are not expected to overturn
ROUGH_ERROR = 15.0  # in the mixed BIC, which a fit on a rough grid might yet make up
HIGHEST_CORRELATION = 0.98
LEFT_IN_TRANSIT = 0.01  # the share of a dose that the next one may cut off


@lru_cache(1)
def _problem(text: str) -> tuple[Table, dict[str, Any]]:
    given = json.loads(text)
    return Table.from_json(given["table"]), given


class Judged(NamedTuple):
    stage: Stage
    criterion: float
    status: str
    reason: str = ""


def _criterion(stage: Stage) -> float:
    """Return the mixed BIC, less the grid's own error."""
    if not np.isfinite(stage.optimum.at.value):
        return np.inf
    value = stage.optimum.at.log_likelihood + (stage.solver_discrepancy or solver_discrepancy(stage)).gain
    return float(-2 * value + mixed_penalty(stage.marginal.layout, stage.mesh.grid.study))


def _is_in_transit(stage: Stage) -> bool:
    """Say whether doses would still be in the library's chain of transit compartments when the next ones come."""
    system, records = stage.marginal.layout.system, stage.mesh.grid.study.records
    theta = dict(zip(map(str, system.theta), system.natural(stage.optimum.at.phi), strict=True))
    doses = np.flatnonzero(records.route >= 0)
    gaps = np.where(np.diff(records.runs[doses], append=-1) == 0, np.diff(records.time[doses], append=0), np.inf)
    gaps = np.minimum(gaps, np.where(records.steady[doses] > 0, records.steady[doses], np.inf))
    shape, mtt = theta["n"][records.subject[doses]] + 1, theta["mtt"][records.subject[doses]]
    return bool(len(doses) and gammaincc(shape, shape * gaps / mtt).mean() > LEFT_IN_TRANSIT)


def _verdict(stage: Stage, estimates: Sequence[Estimate], has_chain: bool) -> tuple[str, str]:
    """Return whether a fit may win, and if not why. An overfitted one only has a variance that it does not need."""
    layout, vague = stage.marginal.layout, [each.quantity for each in estimates if np.isnan(each.lower)]
    if names := [each.label for each in vague if each.kind == "fixed"]:
        return UNUSABLE, f"The data cannot determine {listed(names)}."
    factor = layout.random_factor(stage.omega)
    unit = factor / (np.linalg.norm(factor, axis=1, keepdims=True) + 1e-300)
    least = min((np.linalg.eigvalsh(unit[own] @ unit[own].T)[0] for own in layout.blocks if len(own) > 1), default=1)
    if least < 1 - HIGHEST_CORRELATION or any(each.kind == "random_correlation" for each in vague):
        return UNUSABLE, "A correlation is at its bound, or undetermined."
    if has_chain and _is_in_transit(stage):
        return UNUSABLE, "A dose would still be in transit at the next one, which this model cannot follow."
    if vague:
        return OVERFITTED, f"The data cannot tell {listed(each.label for each in vague)} from zero."
    return USABLE, ""


def _confirmed(start: Start, has_chain: bool) -> Judged:
    """Fit as `fit` does, with the true Hessian and the closing checks."""
    mode = find_mode([start])
    result = conclude(mode, "native")
    if not result.converged:
        return Judged(mode.stage, np.inf, FAILED, result.warnings[0].split(". ")[0].rstrip(".") + ".")
    criterion = -2 * result.log_likelihood + mixed_penalty(result.layout, result.study)
    return Judged(mode.stage, criterion, *_verdict(mode.stage, result.estimates, has_chain))


def _compared(starts: list[Start], bar: float, is_far: bool, has_chain: bool, work: float = np.inf) -> Judged:
    """Fit from the best of these starts, well enough to compare. Fisher's matrix stands in for the Hessian."""
    if is_far:
        stages = []
        for start in starts:  # one that wanders must not use up the work of the others
            with limited(work / (len(starts) + 1)):
                stages.append(settle(start, ROUGH, START_TOLERANCE))
        if not stages:
            raise OutOfWork
        criterion, stage = min(((_criterion(each), each) for each in stages), key=lambda pair: pair[0])
        if np.isfinite(criterion) and criterion > bar + ROUGH_ERROR and stage.optimum.converged:
            return Judged(stage, criterion, BEHIND)
        starts = [Start(stage.marginal.layout, lift(stage.marginal.layout, stage.omega), stage.mesh)]
    if is_far and starts[0].layout.system.has_moving_events:  # a lag may be held back by a sample
        stage = refine_until_stable(starts[0], Options.report)
    else:
        stage = settle(starts[0], first_accuracy(len(starts[0].mesh.cycles)), START_TOLERANCE)
    if not stage.optimum.converged:
        return Judged(stage, _criterion(stage), FAILED, f"The fit did not converge: {stage.optimum.stop.value}.")
    stage = replace(stage, solver_discrepancy=(found := stage.solver_discrepancy or solver_discrepancy(stage)))
    if (criterion := _criterion(stage)) > bar + DECISIVE:
        return Judged(stage, criterion, BEHIND)
    if not found.distances.max() < ODE_TOLERANCE:
        return _confirmed(Start(stage.marginal.layout, stage.omega, stage.mesh), has_chain)
    fisher = stage.marginal.fisher(stage.optimum.at)
    estimates = assess(stage.marginal.layout, stage.omega, fisher, True, fisher).estimates
    return Judged(stage, criterion, *_verdict(stage, estimates, has_chain))


def fit_candidate(
    report: Report, problem: str, sections: Mapping[str, Any], starts: Sequence[Mapping[str, Any]], bar: float | None,
    work: float | None, kind: str, has_chain: bool, coefficients: Mapping[str, Sequence[str]],
) -> dict[str, Any]:  # fmt: skip
    """Fit a candidate that must get under the `bar`, with so much `work` for each attempt.

    It is fitted with no starting values if it fails from these. `has_chain` is for the library's transit compartments.
    """
    (table, given), options, bar = _problem(problem), Options(engine="native"), np.inf if bar is None else bar
    with working(options), allowance(np.inf) as used:
        system, study = Model(**sections)._prepare(table, options)
        if len(study.observations.value) != given["observations"]:
            raise InputError("It gives no density to some rows that the others fit, so it cannot be compared.")
        found, own = [], [adapted_start(system, study, each) for each in starts]
        with limited(work or np.inf):
            if own:
                found.append(
                    _confirmed(own[0], has_chain)
                    if kind == FINAL
                    else _compared(own, bar, kind == FAR, has_chain, work or np.inf)
                )
        if found and kind == NEARBY and found[0].status == FAILED and bar + HOPELESS < found[0].criterion < np.inf:
            found = [found[0]._replace(status=BEHIND, reason="It was given up, far behind.")]
        if not found or found[0].status == FAILED:
            with limited(work or np.inf):
                start = find_starts(system, study)[0]
                found = [_confirmed(start, has_chain) if kind == FINAL else _compared([start], bar, False, has_chain)]
        if not found:
            return {"status": FAILED, "reason": "It took far more work than the others, and was given up."}
        ((stage, criterion, status, reason),) = found
        if status == FAILED:
            return {"status": status, "reason": reason}
        layout, at = stage.marginal.layout, stage.optimum.at
        return {
            "status": status,
            "reason": reason,
            "criterion": criterion,
            "log_likelihood": (mixed_penalty(layout, study) - criterion) / 2,
            "size": layout.size,
            "work": used.spent,
            "values": by_name(layout, at.omega, at.phi, study),
            "parent": as_parent(layout, at.omega, at.phi, study) if kind == FINAL else None,
            "screens": screens(stage, given["designs"], coefficients),
        }
