"""A subject in pieces against the same subject whole, with one entry of φ for each of its occasions."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.occasions import occasion_study
from magistan.core.likelihood import Likelihood
from magistan.core.numerics import numerics
from magistan.magi.exact import Proposal, draws_of
from magistan.magi.marginal import Marginal
from magistan.magi.modes import approximate
from magistan.magi.occasion_blocks import OccasionBlocks
from magistan.magi.refinement import coarse_grid
from tests.support import mode_of, prepared


def pieces_of(study, data=None):
    system, built = prepared(study.sections, study.data if data is None else data)
    grid = coarse_grid(system, built, np.zeros((len(system.theta), len(built.subjects))))
    pieces = OccasionBlocks.of(grid, Likelihood.of(system.spec, built))
    return pieces.first.tolist(), pieces.count.tolist()


def test_a_piece_ends_where_the_states_are_emptied_and_no_occasion_goes_on():
    study = occasion_study(0, 1, ("reset", "carry", "steady", "reset", "reset"))
    data = study.data
    assert pieces_of(study) == ([0, 2, 3, 4], [2, 1, 1, 1])
    assert pieces_of(study, data.replace({"OCC": {4: 3}})) == ([0, 2, 3], [2, 1, 1])
    assert pieces_of(study, data.replace({"OCC": {4: 2}})) == ([0, 3], [3, 1])


def test_a_reset_that_still_has_the_last_occasions_name_joins_nothing():
    study = occasion_study(0, 1)
    resets = study.data[study.data.EVID == 4].assign(EVID=3, AMT=0, OCC=[1, 1, 2])
    data = study.data.replace({"EVID": {4: 1}}).reindex([*resets.index, *study.data.index])
    data.iloc[:3] = resets
    assert pieces_of(study, data.sort_index(kind="stable")) == ([0, 1, 2], [1, 1, 1])


def mixed():
    study = occasion_study(1, 7, ("reset", "carry", "steady", "reset"), ragged=True)
    return study.changed(random={"df": 6, "correlated": [["cl", "v"]]})


def with_free_start():
    study = occasion_study(2, 6, ragged=True)
    parameters = {"ka": {"occasion": True}, "cl": {}, "v": {"value": 30, "occasion": True}}
    return study.changed(parameters=parameters, initial={"central": {"prior": "normal(0, 2)"}})


@pytest.mark.parametrize("make", [mixed, with_free_start])
def test_the_pieces_give_what_the_whole_subject_does(make):
    study = make()
    mode = mode_of(study.sections, study.data)
    marginal, layout, size = mode.stage.marginal, mode.stage.marginal.layout, len(mode.stage.optimum.at.phi)
    whole = replace(marginal.problem)
    vars(whole)["pieces"] = None
    with numerics():
        at = marginal.move(mode.stage.omega + mode.slopes.directions.sum(axis=1) / 3, mode.stage.optimum.at)
        modes, dense = approximate(whole, at.population, replace(at.modes, z=0.9 * at.modes.z), 1e-10)
        fisher = marginal.fisher(at)
    assert len(marginal.problem.pieces.first) > len(dense.value)
    np.testing.assert_allclose(at.laplace.value, dense.value, atol=1e-5)
    np.testing.assert_allclose(at.modes.z, modes.z, atol=1e-4)
    own = np.setdiff1d(range(size), layout.by_occasion[0])
    for name, rows in (("covariance", range(size)), ("about_mean", own)):
        ours, theirs = (each[np.ix_(rows, rows)] for each in (getattr(at, name), getattr(dense, name)))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4 * np.abs(theirs).max())

    # Fisher's information about a covariance Σ is half the trace of M ∂Σ M ∂Σ.
    entries = range(layout.size)[layout.slices[1]]
    factors = [layout.population(at.omega + np.eye(layout.size)[entry]).factor for entry in entries]
    halves = [(factor - at.population.factor) @ at.population.factor.T for factor in factors]
    moved = np.array([dense.about_mean[:size, :size].T @ (half + half.T) for half in halves])
    exact = 0.5 * np.einsum("aspq,bsqp->ab", moved, moved)
    joined = at.joined.fisher(*layout.entries, at.chances)[0]
    np.testing.assert_allclose(joined, exact[-len(joined) :], rtol=5e-3, atol=1e-4 * exact.max())
    assert (np.diag(fisher)[entries] > 0.99 * np.diag(exact)).all()


@pytest.mark.parametrize("make", [mixed, with_free_start])
def test_draws_of_the_pieces_weigh_and_score_as_the_whole_subjects_do(make):
    study = make()
    stage = mode_of(study.sections, study.data).stage
    marginal, at = stage.marginal, stage.optimum.at
    whole = Marginal(replace(marginal.problem), marginal.layout)
    vars(whole.problem)["pieces"] = None
    whole.by_subject = marginal.by_subject  # the same proposal
    proposal = Proposal.first(np.array([1, 2, 3, 5]), at.population, 32, seed=0)
    with numerics():
        (ours,), (theirs,) = (draws_of(each, at, proposal) for each in (marginal, whole))
    assert np.isfinite(theirs.log_weights).mean() > 0.9
    np.testing.assert_allclose(ours.log_weights, theirs.log_weights, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(ours.score, theirs.score, rtol=1e-8, atol=1e-8)
