"""A folder with a file for each finished job, from which a killed workflow resumes."""

import hashlib
import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from magistan.errors import InputError
from magistan.results.saving.folder import PROGRESS, replace_file
from magistan.version import __version__
from magistan.workflows.pool.jobs import Job, JobResult, Pool


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


class Ledger:
    """With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    @classmethod
    def within(cls, folder: Path | None, plan: Any) -> "Ledger":
        """Open a hidden ledger in a fit's folder, which only a run with the same plan finds."""
        return cls(folder and folder / f"{PROGRESS}{digest([plan, __version__])}")

    def read(self, name: str) -> Any:
        """Read a job's result, or return None if its file is missing or damaged."""
        try:
            return self._folder and json.loads((self._folder / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None

    def keep(self, name: str, value: Any) -> None:
        try:
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
                replace_file(self._folder / f"{name}.json", json.dumps(value).encode())
        except OSError as error:
            raise InputError(f"{self._folder} cannot be written ({error.strerror}). Choose another folder.") from None

    def run(self, pool: Pool, jobs: Mapping[str, Job], tell: Callable[[int], None]) -> dict[str, JobResult]:
        """Run the jobs that the ledger lacks, and `tell` how many of all are done.

        A failure may be the machine's fault, so it is not kept, and the next run tries again.
        """
        done = {}
        for name, job in jobs.items():
            match self.read(name):
                case {"value": value, "digest": saved} if saved == digest(value):  # a damaged one is run again
                    done[name] = JobResult(job.number, value)
        names = {job.number: name for name, job in jobs.items() if name not in done}
        tell(len(done))
        for ending in pool([jobs[name] for name in names.values()]):
            if not ending.failure:
                self.keep(names[ending.number], {"value": ending.value, "digest": digest(ending.value)})
            done[names[ending.number]] = ending
            tell(len(done))
        return {name: done[name] for name in jobs}

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
