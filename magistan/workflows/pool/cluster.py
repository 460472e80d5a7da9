"""Jobs on a Dask cluster, each in a process of its own under one of the cluster's workers."""

import pkgutil
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

from magistan.errors import InputError
from magistan.options import Report
from magistan.version import __version__
from magistan.workflows.pool.jobs import Ending, Job
from magistan.workflows.pool.worker import Workers

LOOK_EVERY = 0.1  # seconds, for jobs that have ended and workers that have joined
_ON_THIS_NODE: dict[str, Workers] = {}  # in a Dask worker, each study's processes


def _run_on_node(study: str, job: Job) -> Ending:
    return _ON_THIS_NODE.setdefault(study, Workers()).run(job)


def _leave_node(study: str) -> None:
    _ON_THIS_NODE.pop(study, Workers()).close()


def _check(client: Any, workers: list[str]) -> None:
    """The scheduler and these workers must have this Dask and this magistan, or jobs would wait for ever."""
    versions = client.get_versions()
    ours = versions["client"]["packages"]["distributed"]
    nodes = {"scheduler": versions["scheduler"]} | {f"worker {at}": each for at, each in versions["workers"].items()}
    for node, each in nodes.items():
        if (theirs := each["packages"]["distributed"]) != ours:
            raise InputError(
                f"The Dask {node} has distributed {theirs}, and this Python has {ours}. Install one version of "
                "dask and distributed on every machine."
            )
    # The question itself must not need magistan.
    question = pkgutil.resolve_name, "magistan:__version__"
    found = {f"worker {at}": each for at, each in client.run(*question, workers=workers, on_error="return").items()}
    try:
        found["scheduler"] = client.run_on_scheduler(*question)
    except ImportError as error:
        found["scheduler"] = error
    for node, version in found.items():
        if version != __version__:
            has = f"has magistan {version}" if isinstance(version, str) else f"cannot import magistan ({version})"
            raise InputError(f"The Dask {node} {has}. Install magistan {__version__} there, and start it again.")


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'magistan[dask]'") from None
    try:
        with warnings.catch_warnings(action="ignore", category=distributed.versions.VersionMismatchWarning):
            client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that `dask scheduler` "
            f"prints, such as tcp://127.0.0.1:8786. It must have distributed {distributed.__version__}, as here."
        ) from None
    with client:
        try:
            yield client
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The cluster at {scheduler} stopped serving the study ({type(error).__name__}: {error}). Check "
                f"that it runs, with this Python and distributed {distributed.__version__}, then run again."
            ) from None


def _ending(future: Any, job: Job) -> Ending:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Ending(job.number, failure="Too many Dask workers died while they held it.")


def run_on_dask(jobs: Sequence[Job], scheduler: str, report: Report) -> Generator[Ending, None, None]:
    """Each job as it ends. Dask gives a lost worker's jobs to the others."""
    with _connected(scheduler) as client:
        study, checked = uuid4().hex, set(client.nthreads())
        _check(client, sorted(checked))
        if not checked:
            report(f"waiting for a worker to join {scheduler}")
        futures = {client.submit(_run_on_node, study, job): job for job in jobs}
        try:
            while futures:
                if joined := set(client.nthreads()) - checked:
                    _check(client, sorted(joined))
                    checked |= joined
                done = [future for future in futures if future.done()]
                for future in done:
                    yield _ending(future, futures.pop(future))
                if not done:
                    time.sleep(LOOK_EVERY)
        finally:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                if client.status == "running":
                    client.cancel(list(futures))
                    client.run(_leave_node, study, on_error="ignore")
