"""`validate` where Laplace is good, where it is poor, and where the chains cannot tell."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import magistan
from magistan.cli.main import main
from tests.support import EXAMPLES

THEOPHYLLINE = str(EXAMPLES / "theophylline.toml")


def test_theophylline_passes(tmp_path):
    plot = tmp_path / "validation.png"
    done = CliRunner().invoke(main, ["validate", THEOPHYLLINE, "--warmup", "200", "--json", "--plot", str(plot)])
    found = json.loads(done.stdout)
    assert (done.exit_code, found["passed"], found["warnings"]) == (0, True, [])
    assert found["verdict"] == "Laplace is adequate here: its estimates, intervals and curves agree with NUTS."
    assert found["laplace"]["notes"][0] == found["nuts"]["notes"][0]  # the priors
    assert len(found["curves"]) == 12
    assert plot.read_bytes().startswith(b"\x89PNG")
    # For a mean of 12 well-measured subjects, Student's interval is 0.94 of that under a flat prior on the SD.
    assert found["parameters"]["ka"]["width_ratio"] == pytest.approx(0.94, abs=0.08)
    assert found["parameters"]["ke"]["width_ratio"] == pytest.approx(1.0, abs=0.06)


def exact_medians(values, noise):
    """Of the mean and the SD of log k, by quadrature, where each value is exp(-k) plus noise."""
    log_k, means, spreads = (np.linspace(-12, 12, 1201), np.linspace(-1.5, 1.5, 121), np.linspace(0.5, 3.5, 121))
    likelihood = norm.pdf(values, np.exp(-np.exp(log_k))[:, None], noise)
    log_density = np.log(norm.pdf(log_k, means[:, None, None], spreads[:, None]) @ likelihood).sum(axis=2)
    log_density += norm.logpdf(means[:, None], 0, 1) + norm.logpdf(spreads, 0, 2.5)
    mass = np.exp(log_density - log_density.max())
    return [
        np.interp(0.5, (np.cumsum(each) - each / 2) / each.sum(), grid)
        for grid, each in ((means, mass.sum(axis=1)), (spreads, mass.sum(axis=0)))
    ]


def test_one_noisy_sample_of_widely_spread_rates_fails():
    """Many subjects have decayed fully or not at all, so their likelihoods are one-sided."""
    random = np.random.default_rng(1)
    values = random.normal(np.exp(-np.exp(random.normal(0, 1.5, 60))), 0.2)
    model = magistan.Model(
        equations={"x": "-k * x"},
        parameters={"k": {"random": True, "prior": "normal(0, 1)"}},
        initial={"x": 1},
        observations={"y": {"of": "x", "sd": 0.2}},
    )
    found = magistan.validate(model, pd.DataFrame({"ID": range(60), "TIME": 1.0, "y": values}), chains=2, draws=2000)
    mean, spread = exact_medians(values, 0.2)
    assert np.log(found.parameters.nuts["k"]) == pytest.approx(mean, abs=0.04)
    assert found.parameters.nuts["sd(k)"] == pytest.approx(spread, rel=0.04)
    assert found.passed is False
    assert found.verdict.startswith("Laplace is not adequate here") and "sd(k)" in found.verdict
    assert found.parameters.laplace["sd(k)"] < 0.8 * spread
    assert "<- differs" in str(found)


def test_unconverged_chains_cannot_tell(tmp_path):
    arguments = ["validate", THEOPHYLLINE, "--warmup", "50", "--draws", "20", "--plot", str(tmp_path / "a.svg")]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 1 and isinstance(done.exception, SystemExit)
    assert done.stdout.splitlines()[-1].startswith("Cannot tell")
    assert "differs" not in done.stdout
    assert "NUTS: There are too few effective draws" in done.stderr


def test_a_plot_that_cannot_be_written_is_refused_before_sampling():
    done = CliRunner().invoke(main, ["validate", "no model.toml", "--plot", "plot.docx"])
    assert done.exit_code == 2
    assert ".png" in done.stderr
