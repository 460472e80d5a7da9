"""With no starting values, a fit reaches what a start at the truth reaches."""

import pytest

from benchmarks.designs import UNDOSED, WRONG
from benchmarks.families import FAMILIES
from benchmarks.starting_values import WITHIN, trial

HARD = {
    "a sample holds the shared lag back": ("oral_lag", 128),
    "a sample holds the end of an infusion back": ("zero_order", 116),
    "the best lag is a sample's time, at steady state": ("oral_lag", 118),
    "the descent outruns its grid": ("michaelis_menten", 106),
    "a step of the run-in to steady state leaps a pole": ("oral_saturable", 4019),
    "a nonlinear model's flip-flop is inexact": ("oral_saturable", 5033),
}


@pytest.mark.parametrize(("kind", "seed"), [*((kind, 0) for kind in FAMILIES), *HARD.values()], ids=[*FAMILIES, *HARD])
def test_no_starting_values_are_needed(kind, seed):
    found = trial(kind, seed)
    assert found["converged"] and found["truth_converged"]
    assert found["unaided"] > found["truth"] - WITHIN


@pytest.mark.parametrize(("kind", "seed"), [("target_mediated", 3012), ("glucose_insulin", 3014)])
def test_an_undosed_subject_may_have_a_state_that_is_zero_but_for_rounding(kind, seed):
    found = trial(kind, seed, UNDOSED)
    assert found["converged"] and found["unaided"] == pytest.approx(found["truth"], abs=WITHIN)


@pytest.mark.parametrize("study", [("oral_two_compartments", 4024, WRONG), ("metabolite", 4015, UNDOSED)])
def test_the_search_goes_on_from_an_optimum_where_absorption_merges_with_another_rate(study):
    found = trial(*study)
    assert found["converged"] and found["unaided"] == pytest.approx(found["truth"], abs=WITHIN)
