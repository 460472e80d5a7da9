"""The bootstrap: its figures, their independence of how it is run, and its failures."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.trials import oral_study
from tests.support import fit_of
from tests.workflows.processes import cluster_that_loses_a_worker, started, wait_for

STUDY, SAMPLES = oral_study(1, 100), 100


@pytest.fixture(scope="module")
def undisturbed():
    return fit_of(STUDY).bootstrap(SAMPLES, jobs=1)


def test_its_errors_are_the_hessians_where_the_model_is_right(undisturbed):
    np.testing.assert_allclose(undisturbed.se, fit_of(STUDY).summary().se, rtol=0.25)
    np.testing.assert_allclose(undisturbed.se, np.std(undisturbed.attrs["replicates"], axis=0, ddof=1))


def test_a_killed_command_resumes_and_is_saved_with_the_fit(undisturbed, run, tmp_path):
    fit_of(STUDY).save(tmp_path)
    with started("-m", "magistan", "bootstrap", tmp_path, "--samples", SAMPLES, "--jobs", 1):
        wait_for(lambda: list(tmp_path.rglob("replicates-3.json")))
    assert "bootstrap" not in magistan.load(tmp_path).to_dict()
    found = json.loads(run("bootstrap", tmp_path, "--samples", SAMPLES, "--jobs", 2, "--json").stdout)
    assert (found["samples"], found["converged"]) == (SAMPLES, SAMPLES)
    assert found["fixed"]["cl"] == undisturbed.loc["cl", ["estimate", "se", "lower", "upper"]].to_dict()
    assert not list(tmp_path.rglob("replicates-*"))
    assert magistan.load(tmp_path).summary().bootstrap_se.tolist() == undisturbed.se.tolist()
    run("report", tmp_path)
    assert "95% of replicates" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_dask_gives_the_same_though_a_worker_is_killed(undisturbed, tmp_path):
    with cluster_that_loses_a_worker(tmp_path) as (address, kill_one):
        found = fit_of(STUDY).bootstrap(
            SAMPLES, scheduler=address, progress=lambda text: text[0] == "0" or kill_one(text)
        )
    pd.testing.assert_frame_equal(found, undisturbed, check_exact=True)


def test_strata_keep_their_sizes():
    """The mean of two groups that lie far apart varies only with how many of each are drawn."""
    arm = np.arange(20) % 2
    data = pd.DataFrame(
        {"ID": range(20), "TIME": 0, "ARM": arm, "y": np.random.default_rng(0).normal(5 + 10 * arm, 0.1)}
    )
    fit = magistan.Model(parameters={"mean": {}}, observations={"y": "mean"}).fit(data)
    assert fit.bootstrap(100, jobs=1).se["mean"] == pytest.approx(5 / np.sqrt(20), rel=0.2)
    assert fit.bootstrap(100, "ARM", jobs=1).se["mean"] == pytest.approx(0.1 / np.sqrt(20), rel=0.3)


def test_failures_are_counted_and_reported():
    """One subject alone has the outcome under treatment, so a resample without it is separated."""
    data = pd.DataFrame({"ID": range(40), "TIME": 0, "treated": np.arange(40) % 2, "y": np.arange(40) % 4 == 0})
    fit = magistan.Model(
        parameters={name: {"scale": "identity"} for name in ("level", "effect")},
        observations={"y": {"of": "level + effect * treated", "distribution": "bernoulli"}},
    ).fit(data.assign(y=(data.y | (data.ID == 1)) * 1))
    with pytest.warns(magistan.FitWarning):
        failed = fit.bootstrap(40, jobs=1).attrs["replicates"].count(None)
    assert 8 < failed < 22 and fit.to_dict()["bootstrap"]["converged"] == 40 - failed
    assert f"{40 - failed} of 40 replicates" in str(fit) and any("separation" in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"samples": 1}, "samples"), ({"stratify": "TIME"}, "changes within"), ({"stratify": "SEX"}, "not there")],
)
def test_bad_options(options, message):
    with pytest.raises(magistan.InputError, match=message):
        fit_of(replace(STUDY, data=STUDY.data.head(120))).bootstrap(**options)
