"""A process that runs jobs, one for each line of JSON that it is sent.

`multiprocessing` would not serve: its pools cannot stop one task at a time limit, they run the user's script
again unless it has a main guard, and a Dask worker may not start them.
"""

import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from queue import Empty, SimpleQueue

import psutil

from magistan.errors import InputError
from magistan.options import COMPILED, COMPILING, Options, Report
from magistan.workflows.pool.jobs import Job, JobResult

ATTEMPTS = 2  # a process that dies once may have been killed from outside; twice, the fit is to blame
# One order of SymPy's sets and one thread, so that every worker does the same arithmetic.
ENVIRONMENT = {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _kill_descendants(pid: int) -> None:
    """Kill the processes that this one started, such as CmdStan's chains."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


class Worker:
    """The parent's end. An empty answer means that the process has ended."""

    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            text=True,
            process_group=0,  # Ctrl-C is for the parent to handle
        )
        self._answers: SimpleQueue[str] = SimpleQueue()
        self._ready = False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._answers.put(line if line.endswith("\n") else "")
        self._answers.put("")

    def ask(self, job: Job, report: Report) -> str:
        """Run a job, raising `Empty` at its time limit. The clock stands while the process starts or compiles."""
        assert self._process.stdin
        self._ready = self._ready or bool(self._answers.get())
        if not self._ready:
            return ""
        with suppress(OSError):  # it has died, as its answer will show
            print(json.dumps(asdict(job)), file=self._process.stdin, flush=True)
        left, answer = job.time_limit, COMPILED
        while answer.strip() == COMPILED:
            started = time.monotonic()
            answer = self._answers.get(timeout=left)
            left = None if left is None else max(left - (time.monotonic() - started), 0)
            if answer.strip() == COMPILING:
                report(COMPILING)
                answer = self._answers.get()
        return answer

    def kill(self) -> None:
        if self._process.poll() is None:
            _kill_descendants(self._process.pid)
            self._process.kill()

    def close(self) -> str:
        """End the process. Returns its exit code and last words."""
        assert self._process.stdin
        self.kill()
        code = self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()
        with self._log as log:
            log.seek(0)
            words = log.read().decode(errors="replace").strip().splitlines()[-1:]
        return ": ".join([f"exit code {code}", *words])


class Workers:
    """As many processes as there are threads that call `run` at once."""

    def __init__(self, report: Report = Options.report) -> None:
        self._report = report
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Job) -> JobResult:
        for _ in range(ATTEMPTS):
            worker = self._take()
            try:
                answer = worker.ask(job, self._report)
            except Empty:
                self._release(worker, sound=False)
                return JobResult(job.number, failure=f"Stopped after {job.time_limit:g} s.", timed_out=True)
            ending = self._release(worker, sound=bool(answer))
            if answer:
                return JobResult(**json.loads(answer))
        return JobResult(job.number, failure=f"The fit's process died {ATTEMPTS} times ({ending}).")

    def _take(self) -> Worker:
        with self._lock:
            if self._closed:
                raise RuntimeError("The study has ended.")
            worker = self._idle.pop() if self._idle else Worker()
            self._busy.add(worker)
            return worker

    def _release(self, worker: Worker, sound: bool) -> str:
        with self._lock:
            self._busy.remove(worker)
            if sound and not self._closed:
                self._idle.append(worker)
                return ""
        return worker.close()

    def close(self) -> None:
        """End every process. A call of `run` that is under way then fails."""
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            while self._idle:
                self._idle.pop().close()


def _run(job: Job, report: Report) -> JobResult:
    """Run a job. Whatever stops it is its result, and must not cost the study the others."""
    try:
        return JobResult(job.number, pkgutil.resolve_name(job.function)(report, **job.arguments))
    except InputError as error:
        return JobResult(job.number, failure=str(error))
    except Exception as error:
        return JobResult(job.number, failure=f"{type(error).__name__}: {error}")


def serve() -> None:
    """Answer the parent's requests, and stop as soon as the parent does, even in the middle of a fit."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer
    requests: SimpleQueue[str] = SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            requests.put(line)
        _kill_descendants(os.getpid())
        os._exit(0)

    def report(message: str) -> None:
        if message in (COMPILING, COMPILED):
            print(message, file=answers, flush=True)

    threading.Thread(target=listen, daemon=True).start()
    import_module("magistan.model")  # before any job's clock starts
    print("ready", file=answers, flush=True)
    while True:
        ending = _run(Job(**json.loads(requests.get())), report)
        print(json.dumps(asdict(ending)), file=answers, flush=True)


if __name__ == "__main__":
    serve()
