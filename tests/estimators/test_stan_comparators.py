"""The rivals that run in Stan: numerical-map, numerical-mcmc and collocation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import magistan
from benchmarks import trials
from benchmarks.simulated import paper_study
from magistan.core.numerics import numerics
from magistan.estimators.comparators import collocation, numerical_mcmc
from magistan.estimators.comparators.pilot_sampling import Preparation
from magistan.ode.solve import predictions_at
from magistan.options import Options
from magistan.stan.engines import load_program
from tests.support import EXAMPLES, errors_from, fit_of, needs_cmdstan, prepared

RIVALS = ("numerical-map", "numerical-mcmc", "collocation")
SHORT = {"engine": "auto", "chains": 1, "warmup": 100, "draws": 200}


def few(study, count):
    return replace(study, data=study.data[count >= study.data.ID])


@pytest.mark.parametrize("method", RIVALS)
def test_recovers_growth(method):
    study = paper_study("growth", 1)
    fit, laplace = fit_of(study, method=method, **SHORT), fit_of(study).summary()
    own = fit.summary()
    assert fit.engine == "stan"
    assert abs(errors_from(fit, study.truth)["theta"]) < 3
    assert own.estimate["theta"] == pytest.approx(laplace.estimate["theta"], abs=0.4 * laplace.se["theta"])
    assert own.se["theta"] == pytest.approx(laplace.se["theta"], rel=0.3)
    # Each subject's estimates, as predictions and reports use them.
    assert np.corrcoef(fit._result.uncertainty.phi[0], study.subjects.theta)[0, 1] > 0.7


@pytest.mark.parametrize("method", RIVALS)
def test_runs_on_van_der_pol(method):
    study = few(paper_study("van_der_pol", 1), 6)
    fit = fit_of(study, method=method, **SHORT | {"draws": 100})
    truth = study.subjects[:6].mean()
    np.testing.assert_allclose(fit.summary().estimate[truth.index], truth, atol=0.03)  # the SD is 0.1


def test_the_mode_is_that_of_the_joint_density_as_scipy_finds_it():
    random, times = np.random.default_rng(1), np.linspace(0.1, 1, 8)
    values = random.normal(np.exp(-random.lognormal(1, 0.4, (8, 1)) * times), 0.02)
    data = pd.DataFrame({"ID": np.repeat(range(8), 8), "TIME": np.tile(times, 8), "y": values.ravel()})
    model = magistan.Model(
        equations={"x": "-k * x"}, parameters={"k": {"random": True}}, initial={"x": 1}, observations={"y": {"of": "x"}}
    )

    def cost(point):
        mean, spread, noise, own = point[0], np.exp(point[1]), np.exp(point[2]), point[3:]
        density = stats.norm.logpdf(values, np.exp(-np.exp(own)[:, None] * times), noise).sum()
        return -density - stats.norm.logpdf(own, mean, spread).sum() - stats.invwishart.logpdf(spread**2, 2, 0.01)

    fit = model.fit(data, "numerical-map")
    expected = minimize(cost, [1, -1, -4, *np.ones(8)]).x
    assert fit.converged
    assert np.isnan(fit.log_likelihood)
    np.testing.assert_allclose(fit.summary().estimate, np.exp(expected[:3]), rtol=5e-3)
    steps = 1e-4 * np.eye(len(expected))
    hessian = [
        [cost(expected + a + b) - cost(expected + a) - cost(expected + b) + cost(expected) for a in steps]
        for b in steps
    ]
    errors = 1e-4 * np.sqrt(np.diag(np.linalg.inv(hessian)))[:3]
    np.testing.assert_allclose(fit.summary().se / fit.summary().estimate, errors, rtol=0.03)


def test_a_collapsed_variance_gets_a_warning_and_no_intervals():
    fit = magistan.Model.from_file(EXAMPLES / "indomethacin.toml").fit(method="numerical-map")
    assert "underestimates sd(c0)" in fit.warnings[-1]
    assert fit.summary().lower.isna().all()


def test_the_mode_follows_lags_past_sampling_times_and_the_samplers_refuse():
    study = trials.lag_study(1, count=7)
    fit, laplace = fit_of(study, "auto", method="numerical-map"), fit_of(study)
    assert fit.converged
    fixed = fit.summary().query("kind == 'fixed'").estimate.to_dict()
    assert errors_from(laplace, fixed).abs().max() < 0.5
    with pytest.raises(magistan.InputError, match=r"cannot move a dose past another record.*numerical-map"):
        fit_of(study, method="collocation", **SHORT)


def _stiff():
    study = trials.oral_study(1, 4)
    equations = {"fast": "1e5 * (central - fast)"} | study.sections["equations"]
    return study.changed(equations=equations, observations={"DV": {"of": "fast / v"}})


def _heavy_and_censored():
    study = trials.oral_study(1, 5, observation={"df": 5, "lower_limit": 2, "error": "combined"})
    return study.changed(random={"correlated": [["cl", "v"]], "df": 6})


PROGRAMS = {
    "infusions": lambda: trials.infusion_study(1, count=4),
    "steady state": lambda: trials.steady_study(1, count=3),
    "stiff": _stiff,
    "heavy tails, censored": _heavy_and_censored,
    "a switch": lambda: few(paper_study("growth", 1), 5).changed(equations={"x": "-theta * (1 + (t > 0.42)) * x"}),
    "nonlinear": lambda: few(paper_study("van_der_pol", 1), 4),
}


def _preparation(study):
    return Preparation.of(*prepared(study.sections, study.data), Options())


def _log_posterior(ready, point):
    """By `move` and `scatter`, up to a constant, from NumPy alone and with another solver."""
    anchor, model = ready.anchor, ready.model
    layout, omega = anchor.layout, anchor.omega_at(point["move"])
    population, phi = layout.population(omega), anchor.phi_at(omega, point["scatter"])
    z = anchor.effects(omega, phi)
    prediction = predictions_at(layout.system, model.grid.study, phi[:, None])[0]
    total = -model.likelihood.cost(prediction, population.noise).sum()
    total += stats.norm.logpdf(z[population.heavy :]).sum()
    if population.heavy:
        total += stats.multivariate_t(np.zeros(population.heavy), df=population.df).logpdf(z.T).sum()
    total -= 0.5 * np.linalg.slogdet(anchor.information.curvature(population.factor))[1].sum()
    np.testing.assert_allclose(anchor.point(omega, z)["scatter"], point["scatter"], atol=1e-6)
    return total + ready.priors.as_layout(jacobian=True).log_prior(omega)


@pytest.mark.parametrize("name", PROGRAMS)
def test_both_samplers_programs_have_the_posterior_density(name):
    """The collocation program is read at the spline with no defects, which is near the solution."""
    random = np.random.default_rng(1)
    with numerics():
        ready = _preparation(PROGRAMS[name]())
        solver, splines = numerical_mcmc._program(ready)[0], collocation._program(ready, "stan")[0]
        points = [{key: random.normal(0, 0.5, len(own)) for key, own in solver.start.items()} for _ in range(4)]
        expected = np.array([_log_posterior(ready, point) for point in points])
    assert ("ode_bdf" in solver.code) == (name == "stiff")
    assert np.ptp(expected) > 1
    for files, tolerance in ((solver, 0.05), (splines, 0.5)):
        program = load_program("stan", files)
        found = [program.log_density({**files.start, **point})[0] for point in points]
        assert np.ptp(found - expected) < tolerance


def test_the_papers_penalty_tilts_the_rate_as_theory_says():
    """Unnormalised, ∫ (x' + θx)² over a unit of time acts as the prior exp(-θ / 2) on each subject's θ."""
    study = few(paper_study("growth", 1, insert=0), 5)
    with numerics():
        ready = _preparation(study)
        normalised = collocation._program(ready, "stan")[0]
        paper = collocation._program(_preparation(study.changed(settings={"posterior": "paper"})), "stan")[0]
    programs = [load_program("stan", replace(files, data=normalised.data)) for files in (normalised, paper)]
    tilts, rates = [], []
    for shift in (-1.0, 1.0):
        point = {**normalised.start, "scatter": np.full(10, shift)}
        tilts.append(programs[1].log_density(point)[0] - programs[0].log_density(point)[0])
        rates.append(ready.anchor.phi_at(ready.anchor.omega, point["scatter"])[0].sum())
    product = 3 * 0.05  # of the rate and the step, which takes a little off the half
    expected = -(1 / 2 + product / 6) / (1 + product / 2 + product**2 / 12)
    assert np.diff(tilts) / np.diff(rates) == pytest.approx(expected, rel=0.005)


def test_too_few_knots_are_reported():
    fit = fit_of(few(paper_study("van_der_pol", 1, "paper"), 4), method="collocation", **SHORT | {"draws": 20})
    assert "84 knots" in str(fit)
    assert all(any(text in each for each in fit.warnings) for text in ("too few knots", "hidden prior"))


@pytest.mark.parametrize("method", RIVALS)
def test_refuses_the_native_engine_and_shows_its_program(method):
    study = few(paper_study("growth", 1), 4)
    with pytest.raises(magistan.InputError, match="has no native engine"):
        fit_of(study, "native", method=method)
    code = magistan.Model(**study.sections).stan_code(study.data, method)
    assert ("ode_rk45" in code) == (method != "collocation")


@needs_cmdstan
def test_cmdstan_finds_the_same_mode():
    model = magistan.Model.from_file(EXAMPLES / "theophylline.toml")
    compiled, embedded = (model.fit(method="numerical-map", engine=engine) for engine in ("cmdstan", "stan"))
    assert compiled.engine == "cmdstan"
    np.testing.assert_allclose(compiled.summary().estimate, embedded.summary().estimate, rtol=0.01)
