"""Jobs in processes on this machine."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from magistan.options import Report
from magistan.workflows.pool.jobs import Ending, Job
from magistan.workflows.pool.worker import Workers


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Sequence[Job], processes: int | None, report: Report) -> Generator[Ending, None, None]:
    """Each job as it ends. By default there is a process for each core."""
    workers, threads = Workers(report), ThreadPoolExecutor(processes or _cores())
    try:
        for future in as_completed([threads.submit(workers.run, job) for job in jobs]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()
        threads.shutdown()
