"""Jobs in processes on this machine."""

import os
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager

from magistan.options import Report
from magistan.workflows.pool.jobs import Job, JobResult, Pool
from magistan.workflows.pool.worker import Workers


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(processes: int | None, report: Report) -> Iterator[Pool]:
    """Run jobs in local processes, by default one for each core."""
    workers, threads = Workers(report), ThreadPoolExecutor(processes or _cores())

    def run(jobs: Sequence[Job]) -> Generator[JobResult, None, None]:
        for future in as_completed([threads.submit(workers.run, job) for job in jobs]):
            yield future.result()

    try:
        yield run
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()
        threads.shutdown()
