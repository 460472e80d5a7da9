"""The `stan` engine for any thread but the main one, which runs it in a child process.

stanli makes the tape for Stan's derivatives only on the thread that imports it, and a gradient on another thread kills
the interpreter. It also hears Ctrl-C only on the main thread, so that is the one that imports it.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from magistan.arrays import Floats
from magistan.options import Options
from magistan.stan.chains import Draws, Run
from magistan.stan.engines import Point, StanFailure, StanFiles, load_program

_PROGRESS, _DONE, _FAILED = range(3)
_IDLE: list[Any] = []  # children whose programs are done with


def _send(pipe: IO[bytes], *message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _child() -> Any:
    with suppress(IndexError):
        while (child := _IDLE.pop()).poll() is not None:
            pass
        return child
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )  # fmt: skip
    except OSError as error:
        raise StanFailure(f"its process cannot be started ({error.strerror})") from None


@atexit.register
def _end_idle() -> None:
    while _IDLE:
        with suppress(OSError), _IDLE.pop() as child:
            child.kill()


class Program:
    def __init__(self, files: StanFiles) -> None:
        self._child = _child()
        weakref.finalize(self, _IDLE.append, self._child).atexit = False
        self._ask("load", replace(files, data=dict(files.data)))

    def log_density(self, point: Point) -> tuple[float, Floats]:
        return self._ask("log_density", point)

    def optimise(self, start: Point) -> tuple[Point, float]:
        return self._ask("optimise", start)

    def sample(self, run: Run, names: Sequence[str]) -> Draws:
        sent = replace(run, options=replace(run.options, report=print))  # the user's own may not pickle
        return self._ask("sample", sent, names, report=run.options.report)

    def _ask(self, *request: Any, report: Callable[[str], None] = Options.report) -> Any:
        child = self._child
        try:
            with suppress(BrokenPipeError):  # the child has ended, which the reading finds too
                _send(child.stdin, *request)
            while (answer := pickle.load(child.stdout))[0] == _PROGRESS:
                report(answer[1])
        except BaseException as error:
            child.kill()
            status = child.wait()
            if isinstance(error, EOFError | pickle.UnpicklingError):
                raise StanFailure(f"its process ended with status {status}") from None
            raise
        if answer[0] == _FAILED:
            raise answer[1]
        return answer[1]


def _serve() -> None:
    """Answer the parent's requests until it ends. Like the thread that it serves, the child does not hear Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # so that nothing that Stan prints is taken for an answer

    def answer(kind: int, value: Any) -> None:
        try:
            _send(answers, kind, value)
        except OSError:  # the parent has ended
            os._exit(0)

    program = None
    with suppress(EOFError):
        while True:
            name, first, *rest = pickle.load(sys.stdin.buffer)
            try:
                if name == "load":
                    program = load_program("stan", first)
                elif name == "sample":
                    first = replace(first, options=replace(first.options, report=lambda text: answer(_PROGRESS, text)))
                answer(_DONE, None if name == "load" else getattr(program, name)(first, *rest))
            except Exception as error:
                answer(_FAILED, error)


if __name__ == "__main__":
    _serve()
