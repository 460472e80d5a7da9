"""Replicate studies: their arithmetic, their independence of how they are run, and their failures."""

import json
import os
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest

import magistan
from magistan.workflows.replicates.performance import measures
from tests.workflows.processes import (
    LOCAL,
    cluster_that_loses_a_worker,
    fitters,
    running,
    scheduler_address,
    started,
    wait_for,
)

SECTIONS = {
    "equations": {"x": "-k * x"},
    "parameters": {"k": {"random": True}},
    "initial": {"x": "free"},
    "observations": {"y": {"of": "x"}},
    "simulation": {
        "fixed": {"k": 3},
        "random_sd": {"k": 0.2},
        "initial": {"x": {"mean": 1, "sd": 0.1}},
        "noise": {"y": {"additive": 0.02}},
    },
}
COLUMNS = {"ID": np.arange(1, 7).repeat(8).tolist(), "TIME": np.linspace(0, 1, 8).tolist() * 6}
MODEL, DESIGN, COUNT = magistan.Model(**SECTIONS), pd.DataFrame(COLUMNS), 5
NO_NOISE = SECTIONS["simulation"] | {"noise": {"y": {"additive": 0}}}


def run(count=COUNT, model=MODEL, design=DESIGN, **options):
    return magistan.replicate(model, design, count, **{"engine": "native"} | options)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.estimates(), other.estimates(), check_exact=True)
    ours, theirs = (each.fits().drop(columns=["seconds", "cpu_seconds"]) for each in (study, other))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def study(folder):
    return run(jobs=1, folder=folder)


def test_measures_by_hand():
    estimates = np.array([[1, 2, 3, 6], [1, 1, 4, np.nan], [0, 1, 2.5, np.nan], [3, 3, 4, np.nan]])
    found = measures(2.0, estimates, np.array([1.0, 3, 2, 2]))
    expected = {"mean": 3, "bias": 1, "sd": (14 / 3) ** 0.5, "bias_mcse": (14 / 12) ** 0.5, "rmse": 4.5**0.5}
    expected |= {"fits": 4, "intervals": 3, "coverage": 2 / 3, "mean_se": 2, "floor": 0.5**0.5}
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_monte_carlo_errors_match_the_spread_between_studies():
    estimates = np.random.default_rng(1).normal(0.5, 1, (2000, 100))
    table = pd.DataFrame(measures(0, np.array([x, x**0, x - 1.96, x + 1.96]), x) for x in estimates)
    for name in ("bias", "sd", "rmse", "coverage"):
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.06)


def test_a_replicate_is_the_fit_of_its_seed_scored_against_the_closed_form(study):
    row, estimates = study.fits().loc[3], study.estimates().loc[3]
    fit = MODEL.fit(MODEL.simulate(DESIGN, seed=row.seed), engine="native", seed=row.seed + 1)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(estimates[columns], fit.summary()[columns], rtol=1e-4)

    exact = magistan.Model(**SECTIONS | {"simulation": NO_NOISE}).simulate(DESIGN, seed=row.seed)
    curves = exact.y.to_numpy().reshape(6, 8)
    rates = np.log(curves[:, 0] / curves[:, -1])
    assert estimates.subjects_mean["k"] == pytest.approx(np.exp(np.log(rates).mean()), rel=1e-4)
    fitted = fit.predict(times=DESIGN.TIME.unique(), names=["y"]).estimate
    assert row["trajectory_mse(y)"] == pytest.approx(np.mean((fitted - exact.y) ** 2), rel=1e-3)


def test_the_summary_finds_the_truth(study):
    table = study.summary()
    assert study.counts == {"converged": COUNT, "not converged": 0, "failed": 0, "timed out": 0}
    assert table.truth.to_dict() == {"k": 3, "sd(k)": 0.2, "additive(y)": 0.02}
    assert (table.bias.abs() < 4 * table.bias_mcse).all()
    assert study.fits().seed.is_unique
    assert study.overall()["mean"]["seconds"] == pytest.approx(study.fits().seconds.mean())
    assert f"{COUNT} converged, 0 not converged, 0 failed" in str(study)


def test_results_depend_on_the_seed_alone(study):
    assert_same(run(jobs=2), study)
    assert not fitters(psutil.Process())
    assert run(1, seed=2).estimates().estimate[1, "k"] not in study.estimates().estimate.to_numpy()


def test_a_killed_study_leaves_no_process_and_resumes(study, tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        f"import magistan, pandas\n"
        f"model, design = magistan.Model(**{SECTIONS}), pandas.DataFrame({COLUMNS})\n"
        f"folder = {str(tmp_path / 'study')!r}\n"
        "magistan.replicate(model, design, 1000, engine='native', jobs=1, folder=folder)"
    )
    with started(script) as process:
        wait_for((tmp_path / "study" / "replicate-00003.json").exists)
        children = fitters(process)
    assert children
    wait_for(lambda: not running(children))
    first = json.loads((tmp_path / "study" / "replicate-00001.json").read_text())
    (tmp_path / "study" / "replicate-00002.json").write_text('{"number": 2, "sta')
    resumed = run(folder=tmp_path / "study", jobs=1)
    assert_same(resumed, study)
    assert resumed.fits().seconds[1] == first["seconds"]


def test_a_fit_whose_process_is_killed_is_run_again(study):
    killed = []

    def kill_once(message):
        if not killed:
            killed.extend(fitters(psutil.Process()))
            killed[0].kill()

    assert_same(run(jobs=1, progress=kill_once), study)


def test_an_interruption_ends_the_processes():
    def interrupt(message):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(1000, jobs=1, progress=interrupt)
    assert not fitters(psutil.Process())


def test_a_fit_is_stopped_at_the_time_limit_and_run_again_with_more(tmp_path):
    stopped = run(1, folder=tmp_path, time_limit=1e-3)
    assert stopped.counts["timed out"] == 1
    assert "replicate 1 timed out: Stopped after 0.001 s" in str(stopped)
    assert stopped.summary()["mean"].isna().all()
    assert stopped.overall()["mean"].isna().all()
    assert run(1, folder=tmp_path).counts["converged"] == 1


def test_failures_are_counted_shown_and_left_out():
    """nlme refuses a data set in which a value is censored, and about half have one."""
    limited = magistan.Model(**SECTIONS | {"observations": {"y": {"of": "x", "lower_limit": 0.015}}})
    found = run(model=limited, method="nlme", jobs=1)
    fits = found.fits()
    censored = ["CENS" in limited.simulate(DESIGN, seed=seed) for seed in fits.seed]
    assert 0 < sum(censored) < COUNT
    assert (fits.status == "failed").tolist() == censored
    assert found.summary().fits["k"] == COUNT - sum(censored)
    assert f"{sum(censored)} failed" in str(found)
    assert "cannot fit censored" in str(found)


def test_unconverged_fits_count_only_on_request():
    found = run(1, method="nuts", engine="auto", chains=1, warmup=20, draws=10)
    assert found.counts["not converged"] == 1
    assert found.summary().fits["k"] == 0
    assert found.summary(unconverged=True)["mean"]["k"] == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "differs in its seed"),
        ({"posterior": "paper"}, "differs in its options"),
        ({"design": DESIGN[1:]}, "differs in its design"),
        ({"model": magistan.Model(**SECTIONS | {"simulation": NO_NOISE})}, "differs in its model"),
        ({"model": magistan.Model(**SECTIONS | {"simulation": {}})}, "needs the population's values"),
        ({"model": "model.toml"}, "not a Model"),
        ({"count": 0}, "count = 0"),
        ({"method": "magi"}, "Choose one of"),
        ({"time_limit": 0}, "time_limit = 0"),
        ({"scheduler": 8786}, "Give an address"),
        ({"scheduler": "tcp://127.0.0.1:8786", "jobs": 2}, "jobs or scheduler"),
    ],
)
def test_bad_input(study, folder, change, message):
    with pytest.raises(magistan.InputError, match=message):
        run(folder=folder, **change)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(magistan.InputError, match="holds other files"):
        run(folder=tmp_path)
    with pytest.raises(magistan.InputError, match="cannot be written"):
        run(folder=tmp_path / "notes.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("shadow", "message"),
    [
        ({"magistan.py": "raise ImportError('not installed')"}, "worker .* cannot import magistan"),
        ({"magistan.py": "__version__ = '0.0.1'"}, "worker .* has magistan 0.0.1"),
        ({"distributed-2020.1.dist-info/METADATA": "Name: distributed\nVersion: 2020.1\n"}, "has distributed 2020.1"),
    ],
)
def test_a_worker_without_the_same_libraries_is_named(shadow, message, tmp_path):
    pytest.importorskip("distributed")
    for name, text in shadow.items():
        (tmp_path / "first" / name).parent.mkdir(parents=True)
        (tmp_path / "first" / name).write_text(text)
    file, quiet = tmp_path / "scheduler.json", {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    with started("-m", "dask", "scheduler", *LOCAL, "--port", 0, "--scheduler-file", file, **quiet):
        address, environment = wait_for(lambda: scheduler_address(file)), {"PYTHONPATH": str(tmp_path / "first")}
        command = ["-m", "distributed.cli.dask_worker", address, *LOCAL, "--nthreads", 1, "--no-nanny"]
        with (
            started(*command, env=os.environ | environment, **quiet),
            pytest.raises(magistan.InputError, match=message),
        ):
            run(scheduler=address)


def test_dask_gives_the_same_results_though_a_worker_is_killed(study, tmp_path):
    with cluster_that_loses_a_worker(tmp_path) as (address, kill_one):
        assert_same(run(scheduler=address, progress=kill_one), study)
