"""A quick set of the mutated inputs of `benchmarks/fuzzing.py`."""

import signal

import pytest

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
