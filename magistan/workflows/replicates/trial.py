"""One replicate: simulate a data set, fit it, and score the fit against the truth."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from magistan.data.build import build_study
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.initial.warm import as_parent
from magistan.model import Model
from magistan.ode.solve import predictions_at
from magistan.options import Options, Report
from magistan.results.prediction.simulation import Simulation
from magistan.results.prediction.subjects import STATISTICS
from magistan.results.result import Result
from magistan.workflows.pool.jobs import JobResult
from magistan.workflows.replicates.truth import with_levels_of, with_sizes

CONVERGED, NOT_CONVERGED, FAILED, TIMED_OUT = STATUSES = ("converged", "not converged", "failed", "timed out")
FROM_TRUTH = "from_truth"  # among a plan's options, the one that is not the fit's


@dataclass(frozen=True)
class Plan:
    """All that decides a study's results, in plain JSON types so that it can be saved and sent."""

    model: Mapping[str, Any]  # its sections
    design: Mapping[str, Any]  # as `Table.to_json` gives it
    options: Mapping[str, Any]  # of `Model.fit`
    seed: int

    def seed_of(self, number: int) -> int:
        """Return the seed of a replicate's data. Its fit has the next, so that the two share no random numbers."""
        return int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0] % (2**31 - 1))


@dataclass(frozen=True)
class Trial:
    """What one replicate gave."""

    number: int  # from 1
    status: str  # one of `STATUSES`
    seconds: float = np.nan  # of the fit, or the limit that it reached
    cpu_seconds: float = np.nan
    estimates: Mapping[str, list[float]] = field(default_factory=dict)  # by label, the `STATISTICS`
    subjects_means: Mapping[str, float] = field(default_factory=dict)  # of the true random parameters
    trajectory_mse: Mapping[str, float] = field(default_factory=dict)  # by observation
    messages: list[str] = field(default_factory=list)  # the fit's warnings, or why there is no fit


def _subjects_means(made: Simulation) -> dict[str, float]:
    """Return what the fixed effects' estimates would be if every subject's parameters were known."""
    system = made.truth.layout.system
    means = system.natural(made.phi.mean(axis=1))
    return {
        each.name: float(mean)
        for each, mean in zip(system.parameters, means, strict=False)
        if each.random and each.value is None
    }


def _trajectory_mse(made: Simulation, result: Result) -> dict[str, float]:
    """Compute the paper's trajectory MSE: both curves come from a solver, and each subject has the same weight."""
    study, system = result.study, result.layout.system
    place = {name: index for index, name in enumerate(made.study.subjects)}
    true_phi = made.phi[:, None, [place[name] for name in study.subjects]]
    true = predictions_at(made.truth.layout.system, study, true_phi)[0]
    squares = (predictions_at(system, study, result.uncertainty.phi[:, None])[0] - true) ** 2
    subject, errors = study.records.subject[study.observations.record], {}
    for index, endpoint in enumerate(system.spec.endpoints):
        own = study.observations.endpoint == index
        _, member, counts = np.unique(subject[own], return_inverse=True, return_counts=True)
        errors[endpoint.name] = float(np.mean(np.bincount(member, squares[own]) / counts))
    return errors


def _true_start(made: Simulation, study: Study) -> dict[str, Any]:
    """Return the true values as the estimates of a parent fit, with the subjects' own."""
    layout = with_levels_of(with_sizes(made.truth, made.study.most_occasions).layout, study)
    return as_parent(layout, made.truth.omega, made.phi, made.study)


def _cpu_seconds() -> float:
    """Return the processor time so far, including CmdStan's."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _trial(plan: Plan, number: int, report: Report) -> Trial:
    model, seed = Model(**plan.model), plan.seed_of(number)
    made = model._simulate(Table.from_json(plan.design), seed)
    table, started = model._read(made.data, partial=True), _cpu_seconds()
    options = dict(plan.options)
    is_started = options.pop(FROM_TRUTH, False) and not model._spec.shares  # a mixture must find its subjects' classes
    parent = _true_start(made, build_study(model._spec, table)) if is_started else None
    fit = model._fit(table, Options(**options, seed=seed + 1, jobs=1, report=report, parent=parent))
    return Trial(
        number,
        CONVERGED if fit.converged else NOT_CONVERGED,
        fit.seconds,
        _cpu_seconds() - started,
        {each.quantity.label: [float(getattr(each, name)) for name in STATISTICS] for each in fit._result.estimates},
        _subjects_means(made),
        _trajectory_mse(made, fit._result),
        fit.warnings,
    )


def run_trial(report: Report, plan: Mapping[str, Any], replicate: int) -> dict[str, Any]:
    """Simulate and fit one replicate, as a job of the pool."""
    return asdict(_trial(Plan(**plan), replicate, report))


def trial_of(ending: JobResult, time_limit: float | None) -> Trial:
    if ending.timed_out:
        return Trial(ending.number, TIMED_OUT, time_limit or np.nan, messages=[ending.failure])
    return Trial(ending.number, FAILED, messages=[ending.failure]) if ending.failure else Trial(**ending.value)
