"""The bootstrap: fits to subjects, or whole clusters of them, that are drawn with replacement."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np

from magistan.arrays import Ints
from magistan.core.clusters import cluster_numbers
from magistan.data.baseline_covariates import read_baseline_covariate
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.estimators.refit import check_method
from magistan.initial.warm import as_parent
from magistan.options import Report, check_whole
from magistan.results.bootstrap import Bootstrap
from magistan.results.diagnostics.evidence import Evidence
from magistan.results.fitted import Fitted
from magistan.workflows.pool.choice import pool_for
from magistan.workflows.pool.jobs import Job
from magistan.workflows.pool.ledger import Ledger
from magistan.workflows.pool.refits import problem_of, run_resamples

JOBS = 100  # at most, which is enough to share out and to resume from, and few enough to send and save quickly
UNINFORMED = (
    "The subjects that were drawn cannot inform {}. Few subjects do: stratify by the column that sets them apart."
)


def _strata(fit: Fitted, column: str | None) -> list[Ints]:
    """Return the clusters of each stratum. Without `[data] cluster`, each subject is a cluster by itself."""
    study = fit.result.study
    cluster, noun = cluster_numbers(study), study.units[:-1]
    if (count := cluster.max() + 1) < 2:
        raise InputError(f"A bootstrap resamples {noun}s, and this fit has one. Use the fit's own intervals.")
    if column is None:
        return [np.arange(count)]
    trait = read_baseline_covariate(fit.columns, study, fit.columns.require(column, "stratify"))
    if lacking := [study.subjects[index] for index in np.flatnonzero(trait.codes < 0)]:
        raise InputError(
            f"{study.origin}: {trait.name} is missing for {named('subject', lacking)}. Give each a stratum."
        )
    codes = trait.codes[np.unique(cluster, return_index=True)[1]]
    if not trait.is_constant or (codes[cluster] != trait.codes).any():
        raise InputError(
            f"{study.origin}: {trait.name} changes within a {noun}, so it makes no strata. Choose another."
        )
    if 2 * len(trait.levels) > count:
        raise InputError(
            f"{study.origin}: {trait.name} has {len(trait.levels)} values among {count} {noun}s, which "
            "leaves little to resample. Stratify by a category."
        )
    return [np.flatnonzero(codes == code) for code in range(len(trait.levels))]


def bootstrap(
    fit: Fitted, samples: int, stratify: str | None, seed: int, jobs: int | None, scheduler: str | None,
    folder: Path | None, report: Report,
) -> tuple[Bootstrap, Ledger]:  # fmt: skip
    """Do the work of `Fit.bootstrap`. The ledger is to be discarded once the result is safe."""
    result, system = fit.result, fit.result.layout.system
    check_whole("samples", samples, 2)
    check_whole("seed", seed, 0)
    check_method(fit.method, system.posterior, "A bootstrap")
    if not result.converged:
        raise InputError("The fit did not converge, so a bootstrap has nowhere to start. Mend the fit first.")
    pool, strata = pool_for(jobs, scheduler, report), _strata(fit, stratify)
    problem = problem_of(system.spec.sections, fit.table, fit.method)
    parent = json.dumps(as_parent(result.layout, result.uncertainty.omega, result.uncertainty.phi, result.study))

    evidence, resamples, failures = Evidence.of(result), {}, defaultdict(list)
    cluster = cluster_numbers(result.study)
    for number in range(1, samples + 1):
        random = np.random.default_rng([seed, number])
        drawn = np.concatenate([random.choice(own, len(own)) for own in strata])
        counts = np.bincount(drawn, minlength=len(drawn))[cluster]
        if unknown := evidence.uninformed(np.arange(len(counts)).repeat(counts).tolist()):
            failures[UNINFORMED.format(listed(unknown))].append(number)
        else:
            resamples[number] = counts.tolist()

    numbers, work = list(resamples), dict[str, Job]()
    size = -(-samples // JOBS)
    for first in range(0, len(numbers), size):
        own = {str(number): resamples[number] for number in numbers[first : first + size]}
        work[f"replicates-{first}"] = Job.of(first, run_resamples, problem=problem, parent=parent, resamples=own)

    ledger = Ledger.within(folder, [problem, parent, int(seed), stratify, samples])
    with pool as run:
        endings = ledger.run(run, work, lambda done: report(f"{done / max(len(work), 1):.0%} of {samples} replicates"))
    values: list[list[float] | None] = [None] * samples
    for name, ending in endings.items():
        for key in work[name].arguments["resamples"]:
            if isinstance(found := ending.failure or ending.value[key], str):
                failures[found].append(int(key))
            else:
                values[int(key) - 1] = found
    return Bootstrap(int(seed), stratify, values, dict(failures), result.study.units), ledger
