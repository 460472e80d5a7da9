"""Fits from a parent's estimates, as jobs of the pool."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.estimators.refit import refit
from magistan.initial.warm import as_parent
from magistan.model import Model, working
from magistan.options import Options, Report
from magistan.results.estimates import natural_draws


def problem_of(sections: Mapping[str, Any], table: Table, method: str) -> str:
    """As text, which a process that has seen it before need not read again."""
    return json.dumps({"sections": sections, "table": table.to_json(), "method": method})


@lru_cache(1)
def _prepared(problem: str) -> tuple[System, Study, str]:
    given = json.loads(problem)
    options = Options(given["method"])
    with working(options):
        return *Model(**given["sections"])._prepare(Table.from_json(given["table"]), options), given["method"]


def run_refit(
    report: Report, problem: str, parent: Mapping[str, Any] | None, seed: int, subjects: list[int] | None = None
) -> dict[str, Any]:
    """To these `subjects`, each as often as it is named. With all of them, the result can be a parent in its turn."""
    system, study, method = _prepared(problem)
    options = Options(method, "native", seed=seed, parent=parent)
    with working(options):
        found = refit(system, study if subjects is None else study.select(np.array(subjects)), options)
        layout, at = found.stage.marginal.layout, found.stage.optimum.at
        return {
            "failure": found.failure,
            "log_likelihood": found.log_likelihood,
            "estimates": natural_draws(layout, at.omega).tolist(),
            "parent": as_parent(layout, at.omega, at.phi, study) if subjects is None else None,
        }
