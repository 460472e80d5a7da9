"""A quick set of the mutated inputs of `benchmarks/fuzzing.py`."""

import signal

import pandas as pd
import pytest

import magistan
from benchmarks.fuzzing import READ, REFUSED, TARGETS, fuzz, outcome

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGPROF"), reason="the time limit needs SIGPROF")


@pytest.mark.parametrize("target", TARGETS)
def test_a_mutated_input_is_read_or_refused(target):
    found = dict(fuzz(target, range(60)))
    assert {seed: what for seed, what in found.items() if what not in (READ, REFUSED)} == {}
    assert set(found.values()) == {READ, REFUSED}


def test_another_error_and_a_hang_are_failures():
    def endless(_):
        while True:
            pass

    assert outcome(int, "x").startswith("ValueError")
    assert outcome(endless, None, patience=0.05).startswith("Hang")


def test_times_too_small_to_divide_by_give_no_overflow():
    model = magistan.Model(
        equations={"x": "-k * x"}, parameters={"k": {}, "v": {}}, doses={"into": "x"},
        observations={"DV": {"of": "x / v", "error": "lognormal"}},
    )  # fmt: skip
    data = pd.DataFrame({"TIME": 5e-324, "AMT": [1, None, None], "DV": [None, 2, 1]})
    assert outcome(lambda frame: model.fit(frame, engine="native"), data) in (READ, REFUSED)
