"""Replicate studies: simulate many data sets from known values, fit each, and score the method."""

import os
from collections.abc import Callable
from dataclasses import asdict
from numbers import Real

from magistan.data.build import build_study
from magistan.data.columns.roles import Columns
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.model import Data, Model
from magistan.options import Options, check_whole
from magistan.results.prediction.arms import with_every_subject
from magistan.results.prediction.simulation import generating_system
from magistan.results.prediction.values import stated_values
from magistan.results.saving.folder import as_folder
from magistan.results.source import Source
from magistan.stan.engines import check_installed
from magistan.workflows.pool.choice import pool_for
from magistan.workflows.pool.jobs import Job
from magistan.workflows.replicates.folder import StudyFolder
from magistan.workflows.replicates.performance import Replicates
from magistan.workflows.replicates.trial import FROM_TRUTH, Plan, Trial, run_trial, trial_of
from magistan.workflows.replicates.truth import estimable_values, with_values

LONGEST_LIMIT = 1e6  # seconds, which every platform's timers can count


def _check_limit(time_limit: object) -> None:
    if time_limit is not None and (
        isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not 0 < float(time_limit) <= LONGEST_LIMIT
    ):
        raise InputError(
            f"time_limit = {time_limit!r} cannot be used. Give the seconds that one fit may take, above 0 "
            f"and up to {LONGEST_LIMIT:,.0f}."
        )


def _simulated_model(source: object, design: "Data | Table") -> tuple[Model, Table, tuple[str, ...]]:
    """Return a model that holds the true values, the design with a subject for each ID, and any warnings."""
    if not isinstance(source, Source):
        raise InputError(
            f"{source!r} is not a Model or a Fit. Read one with magistan.Model.from_file or magistan.load."
        )
    if isinstance(source, Model) and not source._translation:
        model, values = source, None
    else:
        model = Model(**with_values(values := estimable_values(source)))
    if isinstance(design, Table):
        table = design
    else:
        table = source._own_table() if design is None else model._read(design, partial=True)
    columns = Columns(model._spec, table)
    if values and values.check:
        values.check(columns)
    return model, with_every_subject(columns), values.warnings if values else ()


def replicate(
    model: Source,
    design: "Data | Table" = None,
    count: int = 100,
    method: str = Options.method,
    *,
    seed: int = Options.seed,
    folder: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    from_truth: bool = False,
    engine: str = Options.engine,
    posterior: str | None = None,
    chains: int = Options.chains,
    warmup: int = Options.warmup,
    draws: int = Options.draws,
    progress: Callable[[str], None] | None = None,
) -> Replicates:
    """Simulate `count` data sets on a design, and fit each.

    The truth is a model's `[values]`, a control stream's estimates or a fit's. Where the design has a column SUBJECTS,
    each ID is an arm of so many.

    A replicate's data depend on `seed` and its number alone, so two studies with one seed compare their
    methods on the same data. With a `folder`, a second call fits only the replicates that it lacks. They run
    in `jobs` processes, by default one for each core, or on the Dask cluster at the address `scheduler`. A
    fit is stopped after `time_limit` seconds. With `from_truth` it starts at the true values, unless it is a
    mixture's. The other options are those of `Model.fit`.

    >>> known = magistan.Model.from_file("examples/drug_effect.toml")
    >>> print(magistan.replicate(known, count=1, engine="native", jobs=1).summary().truth["cl"])
    4.0
    """
    check_whole("count", count, 1)
    model, table, doubts = _simulated_model(model, design)
    options = Options(method, engine, model._posterior(posterior), seed, jobs, chains, warmup, draws)
    pool = pool_for(jobs, scheduler, report := progress or Options.report)
    _check_limit(time_limit)
    if not scheduler:
        check_installed(engine)
    spec = model._spec
    truth, study = stated_values(generating_system(spec)), build_study(spec, table, design=True)
    choices = {"method": method, "engine": engine, "posterior": options.posterior}
    lengths = {"chains": int(chains), "warmup": int(warmup), "draws": int(draws)}
    start = {FROM_TRUTH: True} if from_truth else {}
    plan = Plan(spec.sections, table.to_json(), choices | lengths | start, int(seed))
    limit = None if time_limit is None else float(time_limit)

    ledger = None if folder is None else StudyFolder(as_folder(folder), plan)
    numbers = range(1, count + 1)
    done: dict[int, Trial] = {n: kept for n in numbers if ledger and (kept := ledger.read(n, limit))}
    if done:
        report(f"{len(done)} of {count} replicates are already in {folder}")
    if missing := [number for number in numbers if number not in done]:
        sent = asdict(plan)
        work = [Job.of(number, run_trial, limit, plan=sent, replicate=number) for number in missing]
        with pool as run:
            for trial in (trial_of(ending, limit) for ending in run(work)):
                if ledger:
                    ledger.keep(trial)
                done[trial.number] = trial
                report(f"{len(done)} of {count}: replicate {trial.number} {trial.status}")
    # The truth has been through the working scales, which leaves it a few digits off what the user typed.
    values = {each: float(f"{value:.12g}") for each, value in truth.values.items()}
    return Replicates(plan, values, [done[number] for number in numbers], (*study.warnings, *doubts))
