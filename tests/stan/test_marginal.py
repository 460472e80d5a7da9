"""The marginal Stan program against the native engine."""

import json

import numpy as np
import pytest

import magistan
from benchmarks.trials import oral_study
from magistan.core.numerics import numerics
from magistan.magi.hessian import sensitivity
from magistan.stan import marginal as stan_marginal
from magistan.stan.engines import load_program
from magistan.stan.marginal import marginal_files, optimise_in_stan
from tests.support import EXAMPLES, VARIETY, fit_of, mode_of


def displaced(mode, shift):
    marginal, optimum = mode.stage.marginal, mode.stage.optimum
    at = marginal.move(optimum.at.omega + shift, optimum.at)
    return marginal, at, sensitivity(marginal, at, optimum.curvature)


@pytest.mark.parametrize("name", VARIETY)
def test_stans_density_and_gradient_are_the_native_engines(name):
    study = VARIETY[name]()
    mode = mode_of(study.sections, study.data)
    with numerics():
        marginal, at, slopes = displaced(mode, mode.slopes.directions.sum(axis=1) / 3)
    files = marginal_files(marginal, at, slopes)
    log_density, gradient = load_program("stan", files).log_density(files.start)
    assert log_density == pytest.approx(-at.value, abs=1e-4)
    assert np.abs(gradient).max() > 0.1
    np.testing.assert_allclose(gradient, -at.gradient @ slopes.directions, atol=0.01)


@pytest.mark.parametrize("name", ["theophylline", "indomethacin"])
def test_stans_optimiser_arrives_from_two_standard_errors_away(name):
    spec = magistan.Model.from_file(EXAMPLES / f"{name}.toml")._spec
    mode = mode_of(spec.sections, spec.data.file)
    errors = mode.stage.optimum.errors
    with numerics():
        found = optimise_in_stan("stan", *displaced(mode, 2 * errors))
    assert np.abs((found.at.omega - mode.stage.omega) / errors).max() < 0.05


def test_names_that_stan_reserves_or_cannot_spell_work():
    study = oral_study(0, 6)
    model = magistan.Model(
        equations={"in": "-lambda * in", "target": "lambda * in - dose / real * target * (κ != 'x\"; }')"},
        parameters={"lambda": {"random": True}, "dose": {"random": True}, "real": {"random": True}},
        doses={"into": "in"},
        observations={"*/ model {": {"of": "target / real", "column": "DV"}},
    )
    fit = model.fit(study.data.assign(κ="a"), engine="stan")
    np.testing.assert_allclose(fit.summary().estimate, fit_of(study).summary().estimate, rtol=0.01)


def test_past_the_memory_budget_the_default_engine_is_native_and_says_so(monkeypatch):
    monkeypatch.setattr(stan_marginal, "OPERATION_BYTES", 1e9)
    found = json.dumps(fit_of(oral_study(0, 6), "auto").to_dict())
    assert '"engine": "native"' in found and "budget" in found
