"""MAGI-MCMC against plain Stan programs, the reference and itself."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stanli
from click.testing import CliRunner

import magistan
from benchmarks.simulated import paper_study
from benchmarks.trials import lag_study, oral_study
from magistan.cli.main import main
from magistan.core.numerics import numerics
from magistan.estimators.nuts import tuning
from magistan.estimators.nuts.fit import Pilot
from magistan.options import Options
from magistan.results.diagnostics.arviz_versions import effective_size
from magistan.results.estimates.quantities import working_values
from magistan.stan.engines import load_program
from tests.support import EXAMPLES, distance, needs_cmdstan, prepared, reference

THEOPHYLLINE = EXAMPLES / "theophylline.toml"
SHORT = {"chains": 2, "warmup": 60, "draws": 40}


@pytest.fixture(scope="module")
def theophylline():
    return magistan.Model.from_file(THEOPHYLLINE).fit(method="nuts", warmup=200)


def compared(fit):
    """Draws (chains, draws, quantities) of the population on its working scales, then of the subjects."""
    layout, samples = fit._result.layout, fit._result.uncertainty
    own = samples.phi_draws[:, :, layout.random].reshape(*samples.phi_draws.shape[:2], -1)
    return np.concatenate([working_values(layout, samples.omega_draws), own], axis=2)


def plain_draws(name, fit, **data):
    """The priors' numbers are read from what the fit printed."""
    result = fit._result
    labels = [each.quantity.label for each in result.estimates]
    priors = np.tile([0.0, 1.0], (len(labels), 1))
    for text in result.notes[0].removeprefix("Default priors: ").removesuffix(".").split("; "):
        label, _, prior = text.partition(" ~ ")
        if "normal" in prior:
            place = labels.index(label[4:-1] if label.startswith("log(") else label)
            priors[place] = [0.0, *map(float, prior[prior.index("(") + 1 : -1].split(","))][-2:]
    if "cor(rate,capacity)" in labels:  # the program has the second SD where the factor's last entry is
        priors[[4, 5]] = priors[[5, 4]]
    records, observed = result.study.records, result.study.observations
    data |= {
        "S": len(result.study.subjects), "O": len(observed.value), "y": observed.value,
        "subject": records.subject[observed.record] + 1, "time": records.time[observed.record],
        "prior_location": priors[:, 0], "prior_scale": priors[:, 1],
    }  # fmt: skip
    model = stanli.Model(Path(__file__).parent / "plain" / f"{name}.stan", data=data)
    start = np.median(compared(fit), axis=(0, 1))
    found = model.sample(seed=2, warmup=500, samples=1500, inits=start, refresh=0, delta=0.9)
    return found.draws("compared")


def assert_same_posterior(ours, theirs):
    """Means and variances agree within 4 Monte Carlo errors, which are themselves under 0.06 SD."""
    centre, spread = theirs.mean(axis=(0, 1)), theirs.std(axis=(0, 1))
    for power in (1, 2):
        moments = [((draws - centre) / spread) ** power for draws in (ours, theirs)]
        error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_size(each, "mean") for each in moments))
        assert np.abs((moments[0].mean(axis=(0, 1)) - moments[1].mean(axis=(0, 1))) / error).max() < 4
        assert power == 2 or error.max() < 0.06


def test_theophylline_converges_near_exact_maximum_likelihood(theophylline):
    found, exact = theophylline.to_dict(), reference("theophylline")["fixed"]
    assert found["converged"] and not found["warnings"]
    assert found["diagnostics"]["max_r_hat"] < 1.01
    assert found["diagnostics"]["min_ess"] > 400
    assert found["diagnostics"]["divergences"] == 0
    for name, each in exact.items():
        assert abs(np.log(found["fixed"][name]["estimate"] / each["estimate"])) < 0.5 * each["se"]


def test_a_linear_model_has_the_posterior_of_its_closed_form(theophylline):
    study = theophylline._result.study
    dose = study.records.covariates[0, study.observations.record]
    assert_same_posterior(compared(theophylline), plain_draws("oral", theophylline, dose=dose))


def test_a_nonlinear_model_has_the_posterior_of_its_closed_form():
    random, times = np.random.default_rng(3), np.array([0.5, 2, 3.5, 5, 7, 10])
    rate, capacity = np.exp(random.multivariate_normal([0, 3], [[0.06, 0.03], [0.03, 0.09]], 10)).T[..., None]
    curves = capacity / (1 + (capacity / 0.8 - 1) * np.exp(-rate * times))
    values = random.normal(curves, 0.06 * curves).ravel()
    data = pd.DataFrame({"ID": np.repeat(np.arange(10), 6), "TIME": np.tile(times, 10), "y": values})
    fit = magistan.Model(
        equations={"x": "rate * x * (1 - x / capacity)"},
        parameters={"first": {}, "rate": {"random": True}, "capacity": {"random": True}},
        random={"correlated": True},
        initial={"x": "first"},
        observations={"y": {"of": "x", "error": "proportional", "prior": "inverse_gamma(3, 0.05)"}},
    ).fit(data, "nuts", warmup=200)
    assert fit.converged
    assert_same_posterior(compared(fit), plain_draws("logistic", fit))


@pytest.mark.parametrize("posterior", ["normalised", "paper"])
def test_the_growth_design_agrees_with_laplace(posterior):
    study = paper_study("growth", 1, posterior)
    model = magistan.Model(**study.sections)
    fit = model.fit(study.data, "nuts", chains=2, warmup=150, draws=700)
    assert fit.converged
    assert distance(fit, model.fit(study.data, engine="native")) < 0.6


def test_slowly_paced_rows_leave_the_posterior_as_it_is(theophylline, monkeypatch):
    monkeypatch.setattr(tuning, "PACED_ABOVE", 0)
    paced = magistan.Model.from_file(THEOPHYLLINE).fit(method="nuts", warmup=150, seed=2)
    assert "pace" in paced._result.notes[1]
    assert_same_posterior(compared(paced), compared(theophylline))


def test_the_draws_serve_subjects_exposure_and_saved_fits(theophylline, tmp_path):
    exact = reference("theophylline")["exposure_0_24"]["1"]["auc"]
    auc = theophylline.exposure("conc", 0, 24).loc["1"]
    assert [auc.auc_lower, auc.auc, auc.auc_upper] == pytest.approx(
        [exact["lower"], exact["estimate"], exact["upper"]], rel=0.015
    )
    theophylline.save(tmp_path / "run")
    loaded = magistan.load(tmp_path / "run")
    assert loaded.to_dict() == theophylline.to_dict()
    pd.testing.assert_frame_equal(loaded.subjects(), theophylline.subjects())


def test_the_seed_alone_decides_the_draws():
    study = oral_study(1, count=4)
    model, reports = magistan.Model(**study.sections), []
    first = compared(model.fit(study.data, "nuts", seed=5, jobs=1, progress=reports.append, **SHORT))
    assert np.array_equal(first, compared(model.fit(study.data, "nuts", seed=5, jobs=2, **SHORT)))
    assert not np.array_equal(first, compared(model.fit(study.data, "nuts", seed=6, **SHORT)))
    assert "sampling: 200 of 200 iterations" in reports


def test_short_chains_exit_with_1_and_a_remedy():
    arguments = ["fit", str(THEOPHYLLINE), "--method", "nuts", "--warmup", "50", "--draws", "20", "--json"]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 1
    assert json.loads(done.stdout)["converged"] is False
    assert "Raise --draws" in done.stderr


def test_a_lag_passes_samples():
    """The sampled curves are the solver's, on both sides of a sample. So short a run need not mix."""
    study = lag_study(1, count=6)
    fit = magistan.Model(**study.sections).fit(study.data, "nuts", **SHORT)
    assert not any("cannot be trusted" in each for each in fit.warnings)
    lags = np.exp(fit._result.uncertainty.phi_draws[:, :, -1]).reshape(-1, 6)
    assert any(((lags < time).any(axis=0) & (lags > time).any(axis=0)).any() for time in (0.5, 0.75))


def test_no_wall_stands_where_absorption_is_far_faster_than_at_the_mode():
    """Half of the subjects have no sample before 12 hours, so only the prior bounds their absorption."""
    study = oral_study(2, count=12)
    data = study.data[(study.data.ID <= 6) | (study.data.TIME == 0) | (study.data.TIME >= 12)]
    with numerics():
        files = Pilot.of(*prepared(study.sections, data), Options()).files
    program, scatter = load_program("stan", files), np.zeros((3, 12))
    scatter[0, 6:] = 5
    fall = program.log_density(files.start)[0] - program.log_density({**files.start, "scatter": scatter.ravel()})[0]
    assert fall == pytest.approx(6 * 5**2 / 2, rel=0.3)


def test_a_model_without_random_effects_is_sampled():
    study = oral_study(1, count=1).changed(parameters={"ka": {}, "cl": {}, "v": {}})
    model = magistan.Model(**study.sections)
    fit = model.fit(study.data, "nuts", chains=2, warmup=150, draws=400)
    laplace = model.fit(study.data, engine="native").summary()
    assert fit.summary().estimate["cl"] == pytest.approx(laplace.estimate["cl"], abs=0.5 * laplace.se["cl"])


def test_the_native_engine_is_refused():
    with pytest.raises(magistan.InputError, match="no native engine"):
        magistan.Model.from_file(THEOPHYLLINE).fit(method="nuts", engine="native")


def test_a_model_with_known_curves_is_refused():
    study = oral_study(1, count=2).changed(parameters={name: {"value": 2} for name in ("ka", "cl", "v")})
    with pytest.raises(magistan.InputError, match="no curves to sample"):
        magistan.Model(**study.sections).fit(study.data, "nuts")


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(magistan.InputError, match="Lower --draws"):
        magistan.Model.from_file(THEOPHYLLINE).fit(method="nuts", draws=2**30)


@needs_cmdstan
def test_cmdstan_samples_the_same_posterior(theophylline):
    fit = magistan.Model.from_file(THEOPHYLLINE).fit(method="nuts", engine="cmdstan", warmup=200, seed=3)
    assert fit.converged and fit.engine == "cmdstan"
    assert_same_posterior(compared(fit), compared(theophylline))
