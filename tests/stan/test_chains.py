"""Running chains on each engine: starts, progress and Ctrl-C."""

import _thread
import os
import signal

import numpy as np
import psutil
import pytest

from magistan.options import Options
from magistan.stan.chains import SAMPLER_STATISTICS, Run
from magistan.stan.engines import StanFiles, load_program
from tests.support import needs_cmdstan

ENGINES = ["stan", pytest.param("cmdstan", marks=needs_cmdstan)]
# Two modes too far apart for a chain to leave the one that it starts in.
CODE = """
data { int n; }
parameters { vector[n] x; }
model { x ~ normal(x[1] > 0 ? 100 : -100, 1); }
generated quantities { matrix[2, 3] table = [[1, 2, 3], [4, 5, x[1]]]; }
"""


def starts(size):
    return [{"x": np.full(size, side * 100.0)} for side in (1, -1, 1)]


@pytest.mark.parametrize("engine", ENGINES)
def test_each_chain_has_its_own_start_and_a_report_may_print(engine, capsys):
    program = load_program(engine, StanFiles(CODE, {"n": 2}, {}))
    draws = program.sample(Run(starts(2), Options(warmup=100, draws=200, report=print)), ["x", "table"])
    assert draws.values["x"].mean(axis=(1, 2)) == pytest.approx([100, -100, 100], abs=0.5)
    assert not np.array_equal(draws.values["x"][0], draws.values["x"][2])
    assert draws.values["table"][1, 0] == pytest.approx(np.array([[1, 2, 3], [4, 5, draws.values["x"][1, 0, 0]]]))
    assert {name: each.shape for name, each in draws.statistics.items()} == dict.fromkeys(
        SAMPLER_STATISTICS.values(), (3, 200)
    )
    printed = capsys.readouterr().out.splitlines()
    assert printed[-1] == "sampling: 900 of 900 iterations"
    assert all(line.startswith("sampling: ") for line in printed)


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_interrupt_stops_every_chain(engine, interruptible):
    """The signal reaches Python alone, as in a notebook, and the chains would otherwise run for hours."""
    program, reports = load_program(engine, StanFiles(CODE, {"n": 500}, {})), []

    def report(message):
        reports.append(message)
        if len(reports) == 3:
            os.kill(os.getpid(), signal.SIGINT) if os.name == "posix" else _thread.interrupt_main()

    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        program.sample(Run(starts(500), Options(warmup=10**8, draws=10, jobs=2, report=report)), ["x"])
    assert set(psutil.Process().children()) <= set(before)
