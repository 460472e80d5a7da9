"""Jobs on a Dask cluster, each in a process of its own under one of the cluster's workers."""

import pkgutil
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any
from uuid import uuid4

from magistan.errors import InputError
from magistan.options import Report
from magistan.process_state import ignoring_warnings
from magistan.version import __version__
from magistan.workflows.pool.jobs import Job, JobResult, Pool
from magistan.workflows.pool.worker import Workers

_ON_THIS_NODE: dict[str, Workers] = {}  # in a Dask worker, each study's processes


def run_on_node(study: str, job: dict[str, Any]) -> dict[str, Any]:
    return asdict(_ON_THIS_NODE.setdefault(study, Workers()).run(Job(**job)))


def _task() -> Callable[..., Any]:
    """Make a local function, which Dask sends whole. One sent by name would kill a worker without magistan."""
    module, version = __name__, __version__

    def run(study: str, job: dict[str, Any]) -> Any:
        if pkgutil.resolve_name("magistan:__version__") != version:
            raise ImportError("another magistan")
        return pkgutil.resolve_name(f"{module}:run_on_node")(study, job)

    return run


def _leave_node(study: str) -> None:
    _ON_THIS_NODE.pop(study, Workers()).close()


def _check(client: Any) -> None:
    """Refuse a cluster unless its scheduler and workers have this Dask, and its workers this magistan."""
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
    for worker, version in client.run(pkgutil.resolve_name, "magistan:__version__", on_error="return").items():
        if version != __version__:
            has = f"has magistan {version}" if isinstance(version, str) else f"cannot import magistan ({version})"
            raise InputError(
                f"The Dask worker {worker} {has}. Install magistan {__version__} there, and start it again."
            )


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'magistan[dask]'") from None
    try:
        with ignoring_warnings(category=distributed.versions.VersionMismatchWarning):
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


@contextmanager
def dask_pool(scheduler: str, report: Report) -> Iterator[Pool]:
    """Run jobs on a Dask cluster, which gives a lost worker's jobs to the others."""
    with _connected(scheduler) as client:
        from distributed import KilledWorker, as_completed

        if not client.nthreads():
            report(f"waiting for a worker to join {scheduler}")
            client.wait_for_workers(1)
        _check(client)
        study, task, futures = uuid4().hex, _task(), dict[Any, Job]()

        def run(jobs: Sequence[Job]) -> Generator[JobResult, None, None]:
            futures.clear()
            futures.update({client.submit(task, study, asdict(job)): job for job in jobs})
            for future in as_completed(futures, loop=client.loop):
                try:
                    yield JobResult(**future.result())
                except KilledWorker:
                    yield JobResult(futures[future].number, failure="Too many Dask workers died while they held it.")
                except ImportError:  # on a worker that has joined since
                    _check(client)
                    raise

        try:
            yield run
        finally:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                if client.status == "running":
                    client.cancel(list(futures))
                    client.run(_leave_node, study, on_error="ignore")
