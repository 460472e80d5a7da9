"""What a run of NUTS is asked for, what it returns, and how its progress is followed, on any engine."""

import io
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any, TextIO, cast

from magistan.arrays import Floats
from magistan.options import Options
from magistan.process_state import SharedSetting

# Stan's names for the sampler's statistics, and ArviZ's.
SAMPLER_STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}
REFRESH = 20  # iterations between a chain's reports
_PROGRESS = re.compile(r"Chain \[(\d+)\].*Iteration:\s*(\d+) /")


@dataclass(frozen=True)
class Run:
    """One chain from each of `starts`. The draws depend on the seed, and never on the number of jobs."""

    starts: Sequence[Mapping[str, Floats]]
    options: Options  # its warm-up, draws, seed, jobs and report
    acceptance: float = 0.8  # Stan's adapt_delta
    metric: str = "diag_e"
    depth: int = 10  # Stan's max_treedepth

    @property
    def jobs(self) -> int:
        return min(len(self.starts), self.options.jobs or os.cpu_count() or 1)


@dataclass(frozen=True)
class Draws:
    values: Mapping[str, Floats]  # each (chains, draws, *its declared shape)
    statistics: Mapping[str, Floats]  # each (chains, draws), under ArviZ's names


class _Output:
    """Stands in for standard output, where both engines print their progress. All other text passes through."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()

    def write(self, text: str) -> int:
        package = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
        if listen := _LISTENERS.get(package):
            listen(text)
            return len(text)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


_LISTENERS: dict[str, Callable[[str], None]] = {}  # by the package that prints
_LISTENING = SharedSetting(lambda: redirect_stdout(cast(TextIO, _Output(sys.stdout))))


@contextmanager
def following(run: Run, package: str) -> Iterator[None]:
    """Turn what a package prints into calls of the run's `report`. A package has one run at a time."""
    options, lock = run.options, threading.Lock()
    done: dict[str, int] = {}
    iterations = len(run.starts) * (options.warmup + options.draws)

    def listen(text: str) -> None:
        if found := _PROGRESS.search(text):
            with lock:
                done[found[1]] = int(found[2])
                options.report(f"sampling: {sum(done.values()):,} of {iterations:,} iterations")

    _LISTENERS[package] = listen
    try:
        with _LISTENING:
            yield
    finally:
        _LISTENERS.pop(package, None)
