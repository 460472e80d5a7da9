"""Where replicates run: on this machine, or on a Dask cluster. Both yield each one as it ends."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from uuid import uuid4

from magistan.errors import InputError
from magistan.studies.trial import FAILED, Plan, Trial
from magistan.studies.worker import Workers
from magistan.version import __version__

_ON_THIS_NODE: dict[str, Workers] = {}  # in a Dask worker, each study's processes


def run_locally(
    plan: Plan, numbers: Sequence[int], time_limit: float | None, jobs: int
) -> Generator[Trial, None, None]:
    workers, threads = Workers(), ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([threads.submit(workers.run, plan, each, time_limit) for each in numbers]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()
        threads.shutdown()


def _run_on_node(study: str, version: str, plan: Plan, number: int, time_limit: float | None) -> Trial:
    if version != __version__:
        raise InputError(f"A Dask worker has magistan {__version__}, and this is {version}. Install one version.")
    return _ON_THIS_NODE.setdefault(study, Workers()).run(plan, number, time_limit)


def _leave_node(study: str) -> None:
    _ON_THIS_NODE.pop(study, Workers()).close()


def run_on_dask(
    plan: Plan, numbers: Sequence[int], time_limit: float | None, scheduler: str, report: Callable[[str], None]
) -> Generator[Trial, None, None]:
    """Dask gives a lost worker's replicates to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'magistan[dask]'") from None
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that `dask scheduler` "
            "prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            report(f"waiting for a worker to join {scheduler}")
        study = uuid4().hex
        futures = {
            client.submit(_run_on_node, study, __version__, plan, number, time_limit): number for number in numbers
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    trial = future.result()
                except distributed.KilledWorker:
                    reason = "Too many Dask workers died while they held it."
                    trial = Trial(futures[future], FAILED, messages=[reason])
                except InputError:
                    raise
                except Exception as error:
                    raise InputError(
                        f"The cluster at {scheduler} stopped serving the study ({type(error).__name__}: "
                        f"{error}). Check that it runs and that each worker has magistan, then run again."
                    ) from None
                yield trial
        finally:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                if client.status == "running":
                    client.cancel(list(futures))
                    client.run(_leave_node, study, on_error="ignore")
