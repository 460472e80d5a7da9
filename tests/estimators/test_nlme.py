"""Lindstrom and Bates's algorithm, against R's nlme and against the Laplace fit."""

import shutil
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks import trials
from benchmarks.simulated import paper_study
from tests.support import EXAMPLES, distance, errors_from, fit_of

THEOPHYLLINE = "Dose * ke * ka / (cl * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))"
# Each prints the fixed effects' logarithms, their standard errors, the SDs, the noise and the log-likelihood.
IN_R = {
    "theophylline": """f <- nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
        random = pdDiag(lKa + lCl ~ 1), start = c(-2.4, 0.45, -3.2), control = tight)""",
    "indomethacin": """curve <- function(t, c0, k10, k12, k21) {
          total <- k10 + k12 + k21; a <- (total + sqrt(total^2 - 4 * k10 * k21)) / 2; b <- total - a
          c0 * ((a - k21) * exp(-a * t) + (k21 - b) * exp(-b * t)) / (a - b) }
        f <- nlme(conc ~ curve(time, exp(p1), exp(p2), exp(p3), exp(p4)), Indometh,
          fixed = p1 + p2 + p3 + p4 ~ 1, random = pdDiag(p1 + p2 ~ 1), start = c(1, -0.1, -0.5, -1.1),
          weights = varPower(fixed = 1), control = tight)""",
}


def theophylline(**sections):
    given = tomllib.loads((EXAMPLES / "theophylline.toml").read_text(encoding="utf-8")) | sections
    given["data"] = {"subject": "Subject"}
    return magistan.Model(**given).fit(EXAMPLES / "data" / "Theoph.csv", "nlme")


def test_theophylline_has_the_log_likelihood_of_r():
    fit = theophylline()
    assert (fit.converged, fit.engine, fit.warnings) == (True, "native", [])
    assert fit.log_likelihood == pytest.approx(-177.02, abs=0.01)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("name", IN_R)
def test_agrees_with_r(name):
    script = f"""if (!require(nlme, quietly = TRUE)) quit(status = 77)
        tight <- nlmeControl(tolerance = 1e-6, pnlsTol = 1e-3, maxIter = 200)
        {IN_R[name]}
        cat(fixef(f), sqrt(diag(f$varFix)), as.numeric(VarCorr(f)[, 2]), logLik(f))"""
    run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=False)
    if run.returncode == 77:
        pytest.skip("R's nlme is not installed")
    assert run.returncode == 0, run.stderr
    fit = magistan.Model.from_file(EXAMPLES / f"{name}.toml").fit(method="nlme")
    table = fit.summary()
    fixed, others = table[table.kind == "fixed"], table[table.kind != "fixed"]
    logs, errors, spreads, log_likelihood = np.split(
        np.array(run.stdout.split(), float), [len(fixed), 2 * len(fixed), -1]
    )
    assert np.abs((np.log(fixed.estimate) - logs) / errors).max() < 0.05
    np.testing.assert_allclose(fixed.se / fixed.estimate, errors, rtol=0.01)
    np.testing.assert_allclose(others.estimate, spreads, rtol=0.01)
    assert fit.log_likelihood == pytest.approx(log_likelihood[0], abs=0.02)


def test_recovers_growth_with_free_initial_values():
    study = paper_study("growth", 1)
    fit, laplace = fit_of(study, method="nlme"), fit_of(study)
    assert abs(errors_from(fit, study.truth)["theta"]) < 3
    assert distance(fit, laplace) < 0.15
    assert fit.log_likelihood == pytest.approx(laplace.log_likelihood, abs=0.1)


def _lognormal(curves, random):
    return curves * np.exp(random.normal(0, 0.1, curves.shape))


def _combined(curves, random):
    return random.normal(curves, np.hypot(0.2, 0.08 * curves))


STUDIES = {
    "infusions": lambda: trials.infusion_study(2, count=16),
    "lag": lambda: trials.lag_study(1, count=10),
    "steady state": lambda: trials.steady_study(1, count=8),
    "lognormal": lambda: trials.oral_study(1, 12, _lognormal, {"error": "lognormal"}),
    "combined": lambda: trials.oral_study(1, 12, _combined, {"error": "combined"}),
    "known noise, correlated": lambda: trials.oral_study(1, 12, None, {"sd": 0.4}).changed(random={"correlated": True}),
    "no random effects": lambda: trials.oral_study(1, 6).changed(parameters={"ka": {}, "cl": {}, "v": {}}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_is_near_the_laplace_fit(name):
    study = STUDIES[name]()
    fit, laplace = fit_of(study, method="nlme"), fit_of(study)
    assert fit.converged
    assert errors_from(fit, laplace.summary().estimate.to_dict()).abs().max() < 0.5
    assert fit.log_likelihood == pytest.approx(fit_of(study, method="importance").log_likelihood, abs=1.1)


def test_a_given_solution_is_used_and_gives_the_derived_fit():
    fit = theophylline(solution={"plasma": THEOPHYLLINE})
    assert "[solution]" in str(fit)
    assert distance(fit, theophylline()) < 0.01


@pytest.mark.parametrize(
    "solution",
    [
        {"plasma": THEOPHYLLINE.replace("Dose *", "1.001 * Dose *")},
        {"plasma": THEOPHYLLINE, "gut": "Dose * exp(-ke * t)"},
        {"plasma": "log(-1 - t)"},
    ],
)
def test_a_wrong_solution_is_refused(solution):
    with pytest.raises(magistan.InputError, match=rf"\[solution\] {list(solution)[-1]} does not solve"):
        theophylline(solution=solution)


def test_a_solution_that_forgets_later_doses_is_refused():
    study = trials.repeated_study(1, doses=3, count=4)
    single = "300 * ka / (ka - cl / v) * (exp(-cl / v * t) - exp(-ka * t))"
    with pytest.raises(magistan.InputError, match="does not solve the equations"):
        fit_of(study.changed(solution={"central": single}), method="nlme")


def test_a_nonlinear_model_needs_a_solution_and_fits_with_one():
    random, times = np.random.default_rng(1), np.linspace(0, 8, 9)
    curves = 10 / (1 + 9 * np.exp(-random.lognormal(0, 0.2, (12, 1)) * times))
    data = pd.DataFrame(
        {"ID": np.repeat(range(12), 9), "TIME": np.tile(times, 12), "y": random.normal(curves, 0.2).ravel()}
    )
    sections = {
        "equations": {"x": "r * x * (1 - x / k)"},
        "parameters": {"r": {"random": True}, "k": {}},
        "initial": {"x": 1},
        "observations": {"y": {"of": "x"}},
    }
    with pytest.raises(magistan.InputError, match=r"x is not linear.*\[solution\].*numerical-map"):
        magistan.Model(**sections).fit(data, "nlme")
    model = magistan.Model(**sections, solution={"x": "k / (1 + (k - 1) * exp(-r * t))"})
    assert distance(model.fit(data, "nlme"), model.fit(data, engine="native")) < 0.15


@pytest.mark.parametrize(
    ("sections", "feature"),
    [
        ({"observations": {"conc": {"of": "plasma", "df": 4}}}, "Student-t noise"),
        ({"observations": {"conc": {"of": "plasma", "lower_limit": 1}}}, "censored"),
        ({"random": {"df": 4}}, "Student-t random effects"),
    ],
)
def test_refuses_by_name(sections, feature):
    with pytest.raises(magistan.InputError, match=f"cannot fit {feature}.*Use laplace"):
        theophylline(**sections)


def test_says_that_it_leaves_priors_out():
    fit = theophylline(random={"prior": "inverse_wishart(3, 0.01)"})
    assert "leaves out the priors on the random effects' covariance" in fit.warnings[0]


def test_refuses_a_stan_engine():
    with pytest.raises(magistan.InputError, match="runs no Stan program"):
        fit_of(paper_study("growth", 1), engine="stan", method="nlme")
