"""Work that once grew out of bounds. It is counted, and never timed."""

import numpy as np
import pytest

import magistan
from benchmarks.occasions import occasion_study
from benchmarks.trials import tissue_study
from magistan.core.programs import elimination_order
from magistan.estimators.laplace import fit as laplace
from magistan.estimators.laplace import stable_rows
from magistan.ode import solve
from magistan.stan.engines import StanFailure
from magistan.stan.marginal import MEMORY_BUDGET, embedded_memory
from tests.support import ROOT, fit_of

FAULTS = ROOT / "tests" / "faults"


def calls_of(monkeypatch, owner, name):
    """A list that gains the arguments and the result of each call."""
    calls, function = [], getattr(owner, name)

    def noted(*arguments, **options):
        calls.append((arguments, function(*arguments, **options)))
        return calls[-1][1]

    monkeypatch.setattr(owner, name, noted)
    return calls


@pytest.mark.parametrize("blood", [0, 4, 9])
def test_elimination_adds_no_entry_wherever_the_blood_stands(blood):
    entries = {place for tissue in range(10) for place in ((blood, tissue), (tissue, blood), (tissue, tissue))}
    order = elimination_order(range(10), entries)
    assert sorted(pivot.state for pivot in order) == list(range(10))
    assert {(row, column) for _, rows, columns in order for row in rows for column in columns} <= entries


def test_the_order_of_the_equations_changes_neither_the_fit_nor_stans_memory(monkeypatch):
    calls = calls_of(monkeypatch, laplace, "embedded_memory")
    first, last = (fit_of(tissue_study(1, 10, each, effects=3, count=8), "auto") for each in (True, False))
    assert first.engine == last.engine == "stan"
    np.testing.assert_allclose(first.summary().estimate, last.summary().estimate, rtol=1e-3)
    assert calls[0][1] == pytest.approx(calls[1][1], rel=0.02)


def test_stan_checks_a_model_of_22_states_within_its_budget(monkeypatch):
    def stop(engine, marginal, *others):
        assert embedded_memory(marginal) < MEMORY_BUDGET
        raise StanFailure("it was asked")

    monkeypatch.setattr(laplace, "optimise_in_stan", stop)
    assert "it was asked" in str(magistan.Model.from_file(FAULTS / "stan-memory" / "model.toml").fit())


def test_steady_states_that_are_added_need_no_long_run_in(monkeypatch):
    fit = magistan.Model.from_file(FAULTS / "ss2-residuals" / "model.toml").fit(
        FAULTS / "ss2-residuals" / "data.csv", engine="native"
    )
    calls = calls_of(monkeypatch, solve, "build_timeline")
    assert np.isfinite(fit.predict(draws=40).select_dtypes("number").to_numpy()).all()
    assert calls and all(timeline.schedule.cycles.max() == 1 for _, timeline in calls)


def test_the_grid_for_draws_takes_no_more_sweeps_for_more_occasions(monkeypatch):
    calls = calls_of(monkeypatch, stable_rows, "swept_readings")
    assert fit_of(occasion_study(1, 8, ("steady",) * 8)).converged
    assert 0 < len(calls) <= 1 + 2 * 5  # up and down, for three subjects' effects and two occasions'
