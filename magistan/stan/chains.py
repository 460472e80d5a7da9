"""What a run of NUTS is asked for, what it returns, and how its progress is followed, on any engine."""

import io
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass

from magistan.arrays import Floats
from magistan.options import Options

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


class _Listener(io.TextIOBase):
    """Stands in for standard output, where both engines print their progress."""

    def __init__(self, iterations: int, report: Callable[[str], None]) -> None:
        self._iterations, self._report = iterations, report
        self._done: dict[str, int] = {}
        self._lock, self._reporting, self._output = threading.RLock(), False, sys.stdout

    def write(self, text: str) -> int:
        with self._lock:
            if self._reporting:  # the caller's own report prints
                return self._output.write(text)
            if found := _PROGRESS.search(text):
                self._done[found[1]] = int(found[2])
                self._reporting = True
                try:
                    done = sum(self._done.values())
                    self._report(f"sampling: {done:,} of {self._iterations:,} iterations")
                finally:
                    self._reporting = False
        return len(text)


@contextmanager
def following(run: Run) -> Iterator[None]:
    """Turn what Stan prints into calls of the run's `report`."""
    options = run.options
    with redirect_stdout(_Listener(len(run.starts) * (options.warmup + options.draws), options.report)):
        yield
