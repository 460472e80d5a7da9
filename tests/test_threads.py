"""Fits from several Python threads give what they give alone, and leave the process as they found it."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import magistan
from magistan.options import Options
from magistan.process_state import ignoring_warnings
from magistan.stan.chains import Run
from magistan.stan.engines import StanFailure, StanFiles, load_program
from tests.support import EXAMPLES

FITS = """
from concurrent.futures import ThreadPoolExecutor
import magistan

def fit(name):
    found = magistan.Model.from_file(f"{name}.toml").fit()
    assert found.engine == "stan" and found.converged
    return found.summary().to_csv() + found.exposure("conc", 0, 8, draws=40).to_csv()

names = ["theophylline", "indomethacin"]
with ThreadPoolExecutor(3) as pool:
    first = list(pool.map(fit, names * 2))
    second = pool.map(fit, names)
    alone = list(map(fit, names))
assert first == alone * 2 and list(second) == alone
"""


def test_default_fits_in_several_threads_equal_those_in_one():
    """This has a process of its own, since the fault that it guards against is a crash."""
    child = subprocess.run([sys.executable, "-c", FITS], cwd=EXAMPLES, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr


def test_samplers_in_two_threads_report_their_own_progress_and_let_others_print(capsys):
    code = "parameters { vector[1] x; } model { x ~ normal(0, 1); target += gamma_lcdf(exp(x[1]) | 2, 3); }"
    meeting, before = threading.Barrier(3, timeout=30), sys.stdout

    def sample(draws, together=True):
        reports = []

        def report(message):
            if together and not reports:
                meeting.wait(), meeting.wait()
            reports.append(message)

        run = Run([{"x": np.zeros(1)}] * 2, Options(warmup=50, draws=draws, jobs=2, report=report))
        values = load_program("stan", StanFiles(code, {}, {})).sample(run, ["x"]).values["x"]
        assert {message.split(" of ")[1] for message in reports} == {f"{2 * (50 + draws)} iterations"}
        return values.tolist()

    with ThreadPoolExecutor(2) as pool:
        other = pool.submit(sample, 400)
        pool.submit(lambda: (meeting.wait(), print("mine"), meeting.wait()))
        sample(50)
        assert other.result() == sample(400, together=False)
    assert sys.stdout is before and capsys.readouterr().out == "mine\n"


def overlap(setting, look):
    """Return what a second thread sees in a setting, after a first that entered before it has left."""
    entered, left = threading.Event(), threading.Event()

    def second():
        with setting():
            entered.set()
            left.wait()
            return look()

    with ThreadPoolExecutor(1) as pool:
        with setting():
            seen = pool.submit(second)
            entered.wait(0.2)
        left.set()
        return seen.result()


def test_the_limit_on_blas_threads_is_lifted_when_the_last_fit_ends():
    code = """
import threading
from threadpoolctl import threadpool_info
from magistan.core.numerics import numerics

def work(entered, leave):
    with numerics():
        entered.set(), leave.wait()

limits = lambda: {each["filepath"]: each["num_threads"] for each in threadpool_info()}
before, threads = limits(), []
for _ in range(2):
    events = threading.Event(), threading.Event()
    threads.append((threading.Thread(target=work, args=events), events[1]))
    threads[-1][0].start(), events[0].wait()
for thread, leave in threads:
    leave.set(), thread.join()
assert limits() == before
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_a_child_that_dies_is_a_failure_of_stan_and_the_next_program_gets_another():
    def work():
        files = StanFiles("parameters { vector[1] x; } model { target += -(x[1] - 3)^2; }", {}, {})
        program = load_program("stan", files)
        program._child.kill()
        with pytest.raises(StanFailure, match="its process ended"):
            program.optimise({"x": np.zeros(1)})
        del program
        with pytest.raises(StanFailure, match="yntax"):
            load_program("stan", StanFiles("no program", {}, {}))
        return load_program("stan", files).optimise({"x": np.zeros(1)})[0]["x"]

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == pytest.approx([3])


def test_no_warning_filter_is_left_behind():
    before = list(warnings.filters)
    assert overlap(partial(ignoring_warnings, "noise"), lambda: len(warnings.filters)) == len(before) + 1
    assert warnings.filters == before


def test_reading_a_file_hides_no_warning_of_another_fit(tmp_path, monkeypatch):
    import pandas as pd

    read, data = pd.read_parquet, pd.read_csv(EXAMPLES / "data" / "Theoph.csv")
    data.to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(pd, "read_parquet", lambda file: warnings.warn("a", magistan.FitWarning, 1) or read(file))
    with pytest.warns(magistan.FitWarning):
        magistan.Model.from_file(EXAMPLES / "theophylline.toml")._read(tmp_path / "data.parquet")
