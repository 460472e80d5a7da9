"""`misfit`: its sensitivities, its tests, and what it says."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import magistan
from benchmarks.misfit_studies import BLAMELESS, ORAL, PLANTED, RIGHT, SINGLE, oral
from magistan.cli.main import main
from magistan.core.numerics import numerics
from magistan.magi.adjoint import responses
from magistan.magi.curves import swept_curves, swept_readings
from magistan.results.misfit.screen import _p_value, screen
from magistan.workflows.misfit import refits
from magistan.workflows.misfit.findings import _course
from tests.support import EXAMPLES, VARIETY, errors_from, fit_of, mode_of


def fitted(case, seed=1):
    return case.model.fit(case.data(seed), engine="native")


@pytest.mark.parametrize("name", ["lag", "nonlinear", "occasions", "free initial values"])
def test_the_adjoint_gives_the_predictions_derivatives(name):
    study = VARIETY[name]()
    stage = mode_of(study.sections, study.data).stage
    grid, phi = stage.mesh.grid, stage.optimum.at.phi
    with numerics():
        found = np.vstack([each.by_phi for each in responses(grid, phi, swept_curves(grid, phi))])
        nudged = [swept_readings(grid, phi[:, None] + step * np.eye(len(phi))[..., None]) for step in (1e-5, -1e-5)]
    np.testing.assert_allclose(
        found.T, (nudged[0].prediction - nudged[1].prediction) / 2e-5, atol=1e-4 * np.abs(found).max()
    )


def test_an_inputs_effect_is_the_closed_form():
    """A unit input to x' = -k x adds (1 - exp(-k t)) / k."""
    time = np.array([1.0, 2, 4, 8])
    sections = {"equations": {"x": "-k * x"}, "parameters": {"k": {}}, "initial": {"x": 1}, "observations": {"y": "x"}}
    data = pd.DataFrame({"ID": 1, "TIME": time, "y": np.exp(-0.3 * time) + np.array([0.01, -0.01, 0.01, -0.01])})
    stage = mode_of(sections, data).stage
    grid, phi, k = stage.mesh.grid, stage.optimum.at.phi, np.exp(stage.omega[0])
    (own,) = responses(grid, phi, swept_curves(grid, phi))
    np.testing.assert_allclose(own.by_input[0].sum(axis=1), -np.expm1(-k * time) / k, rtol=1e-3)


@pytest.mark.parametrize(("shared", "least"), [(0, 0.005), (1.5, 0)])
def test_the_test_keeps_its_level_even_if_subjects_share_errors(shared, least):
    random, subject = np.random.default_rng(0), np.arange(30).repeat(8)
    columns = np.cos(np.outer(np.tile(np.arange(8) + 0.5, 30), np.arange(1, 6)) * np.pi / 8)
    errors = random.normal(size=(400, 240)) + shared * random.normal(size=(400, 30))[:, subject] * columns[:, 0]
    p = np.array([_p_value(columns, np.ones(5), each, subject, 0) for each in errors])
    assert least <= (p < 0.05).mean() < 0.06


@pytest.mark.parametrize(
    ("name", "words", "form", "truth"),
    [
        ("a rhythm in clearance", "cl goes up and down with time", "a rhythm", {"cl_period": 24, "cl_size": 0.35}),
        ("saturable loss of effect", "kout falls as effect rises", "saturation", {"kout_half": 50}),
        (
            "FitzHugh-Nagumo, a square",
            "The equation of V lacks a term that falls and then rises",
            "a power",
            {"V_size": 0.4},
        ),
    ],
)
def test_a_planted_fault_is_named_and_its_lines_mend_the_model(name, words, form, truth):
    case = PLANTED[name]
    first = fitted(case).misfit().iloc[0]
    assert f"{first.parameter} {first.against}" in case.right and first.text.startswith(words) and first.form == form
    lines = tomllib.loads(first.lines)
    sections = {key: case.sections.get(key, {}) | lines.get(key, {}) for key in case.sections | lines}
    mended = magistan.Model(**sections).fit(case.data(1), engine="native")
    assert errors_from(mended, truth).abs().max(skipna=False) < 3 and mended.misfit().empty


def test_a_held_parameter_is_tried_too():
    case = ORAL.changed(design=SINGLE, equations=oral("cl * (0.5 + t / 12)"))
    held = case.sections["parameters"] | {"cl": {"value": 3}}
    fit = magistan.Model(**case.sections | {"parameters": held}).fit(case.data(1), engine="native")
    assert any(each.term.label == "cl against t" for each in screen(fit._result).significant)


@pytest.mark.parametrize(
    "case", [RIGHT["sparse"], BLAMELESS["additive for proportional"], BLAMELESS["skewed clearance"]]
)
def test_right_equations_are_not_blamed(case):
    assert sum(bool(screen(fitted(case, seed)._result).significant) for seed in range(4)) <= 1


def test_explanations_that_are_one_are_both_given(tmp_path):
    """In one compartment after a bolus, a rate that rises with time is one that falls with the amount."""
    time, random = np.tile(np.arange(1.0, 11), 6), np.random.default_rng(0)
    y = 10 * np.exp(-0.1 * time - 0.02 * time**2 + random.normal(0, 0.05, 60))
    model = magistan.Model(
        equations={"x": "-k * x"},
        parameters={"k": {}},
        initial={"x": 10},
        observations={"y": {"of": "x", "error": "lognormal"}},
    )
    fit = model.fit(pd.DataFrame({"ID": np.arange(6).repeat(10), "TIME": time, "y": y}), engine="native")
    fit.save(folder := str(tmp_path / "fit"))
    printed = json.loads(CliRunner().invoke(main, ["misfit", folder, "--json", "--plot", f"{folder}.png"]).stdout)
    assert {(each["parameter"], each["against"]) for each in printed["findings"]} >= {("k", "t"), ("k", "x")}
    assert set(printed["findings"][0]["curve"][0]) == {"x", "estimate", "lower", "upper"} and printed["warnings"] == []
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    assert "cannot tell that from" in CliRunner().invoke(main, ["misfit", folder]).stdout
    assert fit.attention().item[0].startswith("The equations miss something")


def test_a_refit_that_is_cut_short_is_named(monkeypatch):
    monkeypatch.setattr(refits, "LEAST_WORK", 0)
    monkeypatch.setattr(refits, "EVALUATIONS", 5)
    with pytest.warns(magistan.FitWarning, match="did not finish for cl against t"):
        fitted(PLANTED["induced clearance"]).misfit()


def test_a_missing_covariate_is_pointed_out():
    with pytest.warns(magistan.FitWarning, match="go with Wt, which the model does not read"):
        magistan.Model.from_file(EXAMPLES / "phenobarbital.toml").fit(engine="native").misfit()


@pytest.mark.parametrize(("name", "cause"), [("clusters", "clusters"), ("repeated events", "neither events")])
def test_a_fit_that_cannot_be_screened_is_refused(name, cause):
    with pytest.raises(magistan.InputError, match=f"cannot be screened: .*{cause}"):
        fit_of(VARIETY[name]()).misfit()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([0, 1, 2, 1.9, 3], "rises"),
        ([3, 2, 0, 1, 2], "falls and then rises"),
        ([0, 2, 0, 2, 0], "goes up and down"),
        ([0, 1, 2, 3, 1.5], "rises"),
    ],
)
def test_only_clear_turns_are_put_into_words(values, words):
    errors = np.array([0.05, 0.05, 0.05, 0.05, 0.6])
    assert _course(np.array(values, float), np.diag(errors**2)) == words
