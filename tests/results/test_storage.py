"""Saved fits: the same answers anywhere, and no way to lose a fit or a user's file."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.damage import damage
from benchmarks.fuzzing import READ, REFUSED
from magistan.results.bootstrap import Bootstrap
from magistan.results.estimates.uncertainty import Samples
from magistan.results.saving.csv_text import csv_text
from magistan.results.saving.storage import save
from magistan.workflows.pool.jobs import Job, JobResult
from magistan.workflows.pool.ledger import Ledger
from tests.support import EXAMPLES

SAVED = Path(__file__).parent / "saved"


def answers(fit):
    tables = [fit.subjects(draws=50), fit.predict(30, draws=50), fit.exposure("conc", 0, 24, 9, draws=50)]
    return "".join([repr(fit), json.dumps(fit.to_dict()), *(csv_text(table, digits=17) for table in tables)])


def test_a_moved_fit_gives_the_same_answers_in_a_new_process(bolus, tmp_path):
    assert bolus.to_dict()["rows"]["left_out"]
    bolus.save(tmp_path / "first")
    moved = shutil.move(tmp_path / "first", tmp_path / "another place")
    code = (
        "import sys, magistan; from tests.results.test_storage import answers; "
        "sys.stdout.buffer.write(answers(magistan.load(sys.argv[1])).encode())"
    )
    child = subprocess.run([sys.executable, "-c", code, moved], capture_output=True, check=True, cwd=EXAMPLES.parent)
    assert child.stdout.decode() == answers(bolus)


def test_a_samplers_draws_are_saved(bolus, tmp_path):
    omega, phi = bolus._result.uncertainty.draw(400, np.random.default_rng(1), np.arange(12))
    statistics = {"diverging": np.zeros((2, 200), bool)}
    samples = Samples(omega.reshape(2, 200, -1), phi.transpose(1, 0, 2).reshape(2, 200, 2, 12), statistics)
    diagnostics = {"max_r_hat": 1.001, "divergences": 0}
    result = replace(bolus._result, uncertainty=samples, log_likelihood=np.nan, diagnostics=diagnostics)
    fit = magistan.Fit(result, bolus._fitted.table, "nuts", 7, 1.0)
    fit.save(tmp_path)
    loaded = magistan.load(tmp_path)
    assert answers(loaded) == answers(fit) and loaded._result.uncertainty.statistics["diverging"].dtype == bool
    np.testing.assert_allclose(loaded.residuals().ipred, bolus.residuals().ipred, rtol=0.03)
    assert magistan.Groups("arm", {"a": fit, "b": loaded}).greater["v"]["a>b"] == pytest.approx(0.5, abs=0.01)


def test_a_fit_saved_in_format_1_still_opens():
    """The folder was written once, by `magistan fit examples/theophylline.toml --out`.

    Never write it again.
    """
    fit = magistan.load(SAVED / "format-1")
    assert fit.summary().estimate["ka"] == pytest.approx(1.619, abs=0.002)
    first = fit.exposure("conc", 0, 24, subjects=1).iloc[0]
    assert (first.cmax, first.auc) == pytest.approx((10.33, 125.3), rel=0.002)
    assert (first.auc_lower, first.auc_upper) == pytest.approx((116, 135), rel=0.01)
    assert "model {" in fit._result.program


def test_saving_again_keeps_the_users_files_and_drops_the_old_report(bolus, theophylline, tmp_path):
    bolus.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "report.html").write_text('<meta name="generator" content="magistan 0.1">')
    (warning,) = theophylline.save(tmp_path)
    assert "report.html was of the earlier fit, so it has been removed" in warning
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".npz", ".txt"]
    pd.testing.assert_frame_equal(magistan.load(tmp_path).summary(), theophylline.summary())


@pytest.mark.parametrize("survives", range(4))
def test_a_full_disk_or_a_kill_leaves_a_whole_fit(bolus, theophylline, tmp_path, monkeypatch, survives):
    """A copy of the folder at each flush is what a kill at that moment would leave."""
    folder, calls, flush = tmp_path / "run", [], os.fsync
    bolus.save(folder)

    def failing(handle):
        calls.append(shutil.copytree(folder, tmp_path / f"killed{len(calls)}"))
        if len(calls) > survives:
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(handle)

    before = sorted(folder.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        try:
            theophylline.save(folder)
            expected = theophylline
        except magistan.InputError as error:
            assert "No space left" in str(error) and sorted(folder.iterdir()) == before
            expected = bolus
    assert magistan.load(folder).to_dict() == expected.to_dict()
    assert magistan.load(calls[-1]).to_dict() == expected.to_dict()
    for killed in calls:
        theophylline.save(killed)
        assert not list(killed.glob(".magistan-*"))


def test_a_save_leaves_the_draft_of_one_that_is_under_way(bolus, theophylline, tmp_path, monkeypatch):
    flush, seen = os.fsync, []

    def interrupted(handle):
        monkeypatch.setattr(os, "fsync", flush)
        bolus.save(tmp_path)
        seen.extend(tmp_path.glob(".magistan-*"))

    monkeypatch.setattr(os, "fsync", interrupted)
    theophylline.save(tmp_path)
    assert len(seen) == 1 and not seen[0].exists()
    assert magistan.load(tmp_path).to_dict() == theophylline.to_dict()


@pytest.mark.parametrize("content", [("thesis.tex", "years"), ("fit.json", '{"mine": 1}'), ("fit.json", "[")])
def test_another_folder_is_refused_before_fitting(run, theophylline, tmp_path, content):
    (tmp_path / content[0]).write_text(content[1])
    assert "Choose a" in run("fit", "no-such-model.toml", "--out", tmp_path, status=2).stderr
    assert "is not a folder" in run("fit", "none.toml", "--out", tmp_path / content[0] / "x", status=2).stderr
    with pytest.raises(magistan.InputError):
        theophylline.save(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [content]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "format 2 by a newer magistan"),
        ('"10.5"', '"10.6"', "not the ones that its estimates are for"),
        ('"ke": {}', '"ke": {"scale": "identity"}', "not the ones that its estimates are for"),
        ('"seed": 1', '"seed": -1', "fits[0].seed cannot be -1"),
        ('"by": null', '"by": {}', "by cannot be {}"),
        ('"by": null', '"by": "arm"', "not one for each group"),
        ('"converged": true', '"converged": "false"', "converged cannot be 'false'"),
        ('"name": "ka"', '"name": "kb"', "its estimates are not its model's"),
        ('"estimates"', '"guesses"', "damaged"),
        ('"arrays": "arrays-', '"arrays": "../arrays-', "damaged"),
    ],
)
def test_an_altered_fit_is_refused(run, theophylline, tmp_path, old, new, message):
    theophylline.save(tmp_path)
    text = (tmp_path / "fit.json").read_text()
    assert old in text
    (tmp_path / "fit.json").write_text(text.replace(old, new))
    assert message in run("predict", tmp_path, status=2).stderr


def test_a_cut_or_absent_file_is_named(theophylline, tmp_path):
    with pytest.raises(magistan.InputError, match="no such folder"):
        magistan.load(tmp_path / "absent")
    theophylline.save(tmp_path)
    arrays = next(tmp_path.glob("*.npz"))
    arrays.write_bytes(arrays.read_bytes()[:-10])
    with pytest.raises(magistan.InputError, match="is not as it was written"):
        magistan.load(tmp_path)


@pytest.mark.skipif(not hasattr(signal, "SIGPROF"), reason="the time limit needs SIGPROF")
def test_a_damaged_value_is_refused_or_does_no_harm():
    """`python -m benchmarks.damage` tries every damage, and this every seventh."""
    found = dict(damage(SAVED / "format-1", step=7))
    assert {what: error for what, error in found.items() if error not in (READ, REFUSED)} == {}
    assert set(found.values()) == {READ, REFUSED}


def test_a_damaged_step_of_a_killed_workflow_is_run_again(tmp_path):
    jobs, ran = {f"job-{number}": Job.of(number, answers) for number in range(3)}, []

    def pool(wanted):
        ran.append([job.number for job in wanted])
        return [JobResult(job.number, {"estimate": 1.25}) for job in wanted]

    Ledger(tmp_path).run(pool, jobs, print)
    (tmp_path / "job-0.json").write_text('{"x": 1}')
    (tmp_path / "job-1.json").write_text((tmp_path / "job-1.json").read_text().replace("1.25", "7.25"))
    assert [each.value for each in Ledger(tmp_path).run(pool, jobs, print).values()] == [{"estimate": 1.25}] * 3
    assert ran == [[0, 1, 2], [0, 1]]


def test_a_bootstrap_keeps_the_report_and_says_that_it_is_out_of_date(run, tmp_path):
    run("fit", EXAMPLES / "theophylline.toml", "--engine", "native", "--out", tmp_path)
    (tmp_path / "report.html").write_text('<meta name="generator" content="magistan 0.1">')
    assert magistan.load(tmp_path).save(tmp_path) == []
    said = run("bootstrap", tmp_path, "--samples", 2, "--jobs", 1, status=1).stderr
    assert "report.html is kept, but its bootstrap is out of date" in said
    assert {"report.html", "records.csv", "subjects.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_all_that_saving_again_removes_is_named(bolus, theophylline, tmp_path):
    resampled = replace(bolus._fitted, bootstrap=Bootstrap(1, None, [None], {"it failed": [1]}))
    save({None: resampled}, None, tmp_path, {"model.toml": "found", "records.csv": "old", "theophylline.toml": "its"})
    said = " ".join(theophylline.save(tmp_path))
    assert all(each in said for each in ("model.toml was of", "records.csv was of", "The bootstrap that was saved"))
    assert [path.name for path in tmp_path.glob("*.toml")] == ["theophylline.toml"]  # the model that was fitted


def test_stancode_names_an_edited_file_that_it_replaces(run, tmp_path):
    arguments = ("stancode", EXAMPLES / "indomethacin.toml", "--out", tmp_path)
    (tmp_path / "model.stan").write_text(run(*arguments).stdout + "// mine", encoding="utf-8")
    assert (
        run(*arguments).stderr == f"Warning: {tmp_path / 'model.stan'} held something else, which has been replaced.\n"
    )
