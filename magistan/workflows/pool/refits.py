"""Fits from a parent's estimates, as jobs of the pool."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from magistan.core.classes import copies
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.estimators.laplace.fit import find_mode
from magistan.estimators.refit import refit, reweighted
from magistan.initial.equivalence import Typical
from magistan.initial.warm import as_parent, warm_start
from magistan.magi.stage import Stage
from magistan.model import Model, working
from magistan.options import Options, Report
from magistan.results.estimates.quantities import natural_draws

CROSSED = (
    "The estimates crossed to the mirror image, which swaps absorption and elimination (flip-flop). The intervals "
    "cover only the solution shown."
)


def problem_of(sections: Mapping[str, Any], table: Table, method: str) -> str:
    """Write a refit's problem as text, which a process that has seen it before need not read again."""
    return json.dumps({"sections": sections, "table": table.to_json(), "method": method})


@lru_cache(1)
def _prepared(problem: str) -> tuple[System, Study, str]:
    given = json.loads(problem)
    options = Options(given["method"])
    with working(options):
        return *Model(**given["sections"])._prepare(Table.from_json(given["table"]), options), given["method"]


def run_refit(report: Report, problem: str, parent: Mapping[str, Any] | None, seed: int) -> dict[str, Any]:
    """Fit all the subjects. The result can be a parent in its turn."""
    system, study, method = _prepared(problem)
    options = Options(method, "native", seed=seed, parent=parent)
    with working(options):
        found = refit(system, study, options)
        layout, at = found.stage.marginal.layout, found.stage.optimum.at
        return {
            "failure": found.failure,
            "log_likelihood": found.log_likelihood,
            "estimates": natural_draws(layout, at.omega).tolist(),
            "parent": as_parent(layout, at.omega, at.phi, found.stage.mesh.grid.study),
        }


@lru_cache(1)
def _parents_stage(problem: str, parent: str) -> Stage:
    system, study, _ = _prepared(problem)
    return find_mode([warm_start(system, study, json.loads(parent))]).stage


def run_resamples(report: Report, problem: str, parent: str, resamples: dict[str, list[int]]) -> dict[str, Any]:
    """Fit resamples, which say how often each subject is drawn. Return each one's estimates, or why it has none."""
    system, study, method = _prepared(problem)
    found: dict[str, Any] = {}
    with working(Options(method)):
        whole = _parents_stage(problem, parent)
        layout, is_plain = whole.marginal.layout, method == "laplace" and system.spec.settings.curvature != "observed"
        side = Typical(whole.mesh.grid, whole.optimum.at.population.mean[:, 0])
        for number, counts in resamples.items():
            omega, failure = reweighted(whole, np.repeat(counts, copies(system.spec)) * 1.0) if is_plain else None, ""
            if omega is None:
                options = Options(method, "native", seed=int(number), parent=json.loads(parent))
                try:
                    own = refit(system, study.select(np.arange(len(counts)).repeat(counts)), options)
                except InputError as error:
                    found[number] = str(error)
                    continue
                omega, failure = own.stage.omega, own.failure
                if not failure and side.mirrors(Typical(side.grid, layout.population(omega).mean[:, 0])):
                    failure = CROSSED
            found[number] = failure or natural_draws(layout, omega).tolist()
    return found
