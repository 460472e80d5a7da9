"""The pool that a workflow's options ask for."""

from contextlib import AbstractContextManager

from magistan.errors import InputError
from magistan.options import Report, check_whole
from magistan.workflows.pool.cluster import dask_pool
from magistan.workflows.pool.jobs import Pool
from magistan.workflows.pool.local import local_pool


def pool_for(jobs: int | None, scheduler: str | None, report: Report) -> AbstractContextManager[Pool]:
    """Check the options and return their pool, which starts nothing until it is entered."""
    if jobs is not None:
        check_whole("jobs", jobs, 1)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler = {scheduler!r} cannot be used. Give an address such as tcp://127.0.0.1:8786.")
    if scheduler and jobs:
        raise InputError("jobs counts local processes, and a cluster has its own. Give jobs or scheduler.")
    return dask_pool(scheduler, report) if scheduler else local_pool(jobs, report)
