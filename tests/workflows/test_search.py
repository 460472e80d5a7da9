"""The search for a model: what it finds, its figures against fits made by hand, and what it refuses."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.data.usual_columns import find_columns
from magistan.workflows.library.new import new
from magistan.workflows.pool.jobs import JobResult
from magistan.workflows.pool.ledger import Ledger
from magistan.workflows.search import fitting
from magistan.workflows.search.changes import covariates, random_effects
from magistan.workflows.search.run import search
from magistan.workflows.search.setup import library_space
from magistan.workflows.search.walk import Walk
from tests.support import EXAMPLES, distance
from tests.workflows.processes import started, wait_for

PHENOBARBITAL = EXAMPLES / "data" / "Phenobarb.csv"
BOLUS = {
    "equations": {"central": "-cl * conc - q * (conc - deep / v2)", "deep": "q * (conc - deep / v2)"},
    "parameters": {"cl_0": {"random": True}, "v": {"random": True}, "q": {}, "v2": {}, "renal": {"scale": "identity"}},
    "definitions": {"conc": "central / v", "cl": "cl_0 * (CRCL / 90)^renal"},
    "doses": {"into": "central"},
    "observations": {"DV": {"of": "conc", "error": "proportional"}},
    "values": {
        "fixed": {"cl_0": 4, "v": 20, "q": 8, "v2": 40, "renal": 0.9},
        "random_sd": {"cl_0": 0.2, "v": 0.3},
        "noise": {"DV": {"proportional": 0.1}},
    },
}


def planned(times, subjects=24):
    random = np.random.default_rng(1)
    own = pd.DataFrame({"ID": range(subjects), "CRCL": random.uniform(30, 150, subjects).round(), "AMT": 100})
    own["SEX"] = random.choice(["F", "M"], subjects)
    rows = [own.assign(TIME=0.0), *(own.assign(TIME=time, AMT=0) for time in times)]
    return pd.concat(rows).sort_values("ID", kind="stable")


@pytest.fixture(scope="module")
def data():
    return magistan.Model(**BOLUS).simulate(planned([0.2, 0.7, 1.5, 3, 6, 12, 24]))


@pytest.fixture(scope="module")
def found(data):
    return search(data, route="iv", jobs=1)


def in_this_process(jobs):
    for job in jobs:
        yield JobResult(job.number, fitting.fit_candidate(print, **job.arguments))


def first_walk(data, route="iv"):
    space, firsts, _ = library_space(find_columns(data), route, None)
    walk = Walk(space, in_this_process, Ledger(None), lambda message: None)
    walk.path += walk.fit([("first", firsts[-1], None)], "")
    return walk


def test_it_finds_the_true_model(found, data):
    assert found.structure == {"absorption": None, "compartments": 2, "elimination": "linear", "effect": None}
    assert ["cl", "CRCL"] in found.selected[["parameter", "covariate"]].values.tolist()
    assert found.fit.bic_mixed < magistan.Model(**BOLUS).fit(data, engine="native").bic_mixed + 0.5
    assert found.candidates.bic_mixed[0] == pytest.approx(found.fit.bic_mixed, abs=0.05)
    assert found.fit.summary().notna().all(axis=None) and "too narrow" in str(found)


def test_a_margin_is_that_of_two_fits_from_scratch(found, data):
    sections = tomllib.loads(found.model.to_toml())
    del sections["parameters"]["v"]["random"]
    margin = magistan.Model(**sections).fit(data, engine="native").bic_mixed - found.fit.bic_mixed
    assert found.decisions.set_index("question").margin["v between subjects"] == pytest.approx(margin, abs=0.5)


def test_a_killed_command_resumes_to_the_same_result_on_two_processes(found, data, run, tmp_path):
    data.to_csv(path := tmp_path / "<b>.csv", index=False)
    command = ["search", path, "--route", "iv", "--out", out := tmp_path / "best"]
    with started("-m", "magistan", *command, "--jobs", 1):
        wait_for(lambda: len(list(out.rglob("*.json"))) > 4)
    printed = json.loads(run(*command, "--jobs", 2, "--json").stdout)
    assert [each["model"] for each in printed["candidates"]] == found.candidates.model.tolist()
    assert printed["selected"] == found.to_dict()["selected"] and "warnings" in printed
    assert distance(magistan.Model.from_file(out / "model.toml").fit(engine="native"), magistan.load(out)) < 0.05
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Decisions" in page and "Goodness of fit" in page and "<b>" not in page
    assert "search.html" in run("report", out).stderr and (out / "search.html").read_text(encoding="utf-8") == page


def test_a_model_file_keeps_its_equations_and_its_words(data, tmp_path):
    text = "# My own words.\n" + new(absorption="none", compartments=2, data=data).to_toml()
    (path := tmp_path / "mine.toml").write_text(text.replace("combined", "additive"), encoding="utf-8")
    own = search(path, data, columns="CRCL", jobs=1)
    written = own.model.to_toml()
    assert own.structure is None and own.selected.parameter.tolist()[:1] == ["cl"]
    assert written.startswith("# My own words.") and "# central volume" in written and '"additive"' not in written


def test_an_effect_gets_its_model():
    model = new(absorption="none", effect="inhibit-production")
    data = model.simulate(
        planned([0.01, 1, 3, 6, 12, 24, 48], 12)[["ID", "TIME", "AMT"]].assign(
            AMT=lambda own: own.AMT * (1 + own.ID % 2 * 4)
        )
    )
    with_effect = search(data, route="iv", effect="effect", jobs=1)
    assert with_effect.structure["effect"] == "inhibit-production"
    assert with_effect.fit.to_dict()["observations"] == 2 * 7 * 12


def test_the_screens_foretell_what_a_fit_gains(data):
    walk = first_walk(data)
    changes = [*covariates(walk.space, walk.now.candidate), *random_effects(walk.space, walk.now.candidate)]
    changes = [each for each in changes if each.size > 0]
    for change, trial in zip(changes, walk.try_changes(changes), strict=True):
        gain, foretold = 2 * (trial.log_likelihood - walk.now.log_likelihood), walk.now.screens[change.tests[0]]
        assert min(foretold, 10) == pytest.approx(min(gain, 10), rel=0.3, abs=0.3)


def test_a_model_with_an_undetermined_parameter_cannot_win(data):
    product = magistan.Model(
        parameters={"a": {"random": True}, "b": {}}, observations={"DV": "a * b * last_dose() * exp(-t / 4)"}
    )
    with pytest.raises(magistan.InputError, match=r"models is usable.*cannot determine"):
        search(product, data, columns=[], jobs=1)


def test_a_start_that_fails_is_tried_afresh(data):
    walk = first_walk(data)
    arguments = walk._arguments(walk.now.candidate, walk.now) | {"kind": fitting.NEARBY}
    arguments["starts"][0]["typical"]["v"] = 800.0  # at which every prediction is zero
    assert fitting.fit_candidate(print, walk._problem, **arguments)["criterion"] == pytest.approx(
        walk.now.criterion, abs=0.3
    )


def test_rows_that_no_model_can_use_are_left_out_of_all():
    space, _, assumed = library_space(find_columns(EXAMPLES / "data" / "Theoph.csv"), None, None)
    assert space.observations["conc"]["where"] == "Time > 0" and len(space.study.observations.value) == 120
    assert None not in space.absorptions and list(space.covariates) == ["Wt"] and "oral" in " ".join(assumed)


def test_the_columns_of_a_long_table_are_found():
    frame = pd.DataFrame({"id": 1, "time": [0, 1, 1], "dose": [5, 0, 0], "y": [0, 2, 3], "dvid": [0, 2, 1], "OCC": 1})
    assert find_columns(frame).observations == {"y": {"column": "y", "where": "dvid == 1"}}
    assert find_columns(frame, effect="dvid == 1").observations["y"]["where"] == "dvid == 2"
    assert find_columns(frame.rename(columns={"y": "x"}), ["observed=x"]).data == {"amount": "dose"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.drop(columns="AMT"), {}, "there are no doses"),
        (lambda data: data.assign(AMT=0), {}, "there are no doses"),
        (lambda data: data.assign(DV=np.nan), {}, "has no observations"),
        (lambda data: data.drop(columns="DV"), {}, "no column of observations"),
        (lambda data: data[data.ID == 1], {}, "has one subject"),
        (lambda data: data.assign(CMT=1 + data.ID % 2), {}, "several compartments"),
        (lambda data: data, {"columns": "CRLC"}, "Did you mean 'CRCL'"),
        (lambda data: data, {"route": "nasal"}, "Choose one of: oral, iv"),
        (lambda data: data, {"effect": "ID < 0"}, "no observation meets"),
        (lambda data: data, {"column": "weight=CRCL"}, "is no role"),
        (lambda data: magistan.Model(**BOLUS), {"route": "iv"}, "from data alone"),
    ],
)
def test_bad_input_is_refused(data, change, options, message):
    with pytest.raises(magistan.InputError, match=message):
        search(change(data), **options)


def test_the_mixed_bic_counts_a_covariates_coefficient_by_subjects():
    model = magistan.Model(
        equations={"central": "-cl / v * central"},
        parameters={"cl_kg": {"random": True}, "v_kg": {"random": True}, "apgar": {"scale": "identity"}},
        definitions={"cl": "cl_kg * Wt", "v": "v_kg * Wt * (1 + apgar * (Apgar < 5))"},
        doses={"into": "central"},
        observations={"conc": {"of": "central / v", "error": "proportional"}},
        data={"amount": "dose"},
    )
    fit = model.fit(PHENOBARBITAL, engine="native")
    assert fit.bic_mixed == pytest.approx(-2 * fit.log_likelihood + 5 * np.log(59) + np.log(155))
    assert fit.bic_mixed == pytest.approx(896.58, abs=0.05)
    sections = model._sections | {"parameters": model._sections["parameters"] | {"v_kg": {}}}
    fewer = magistan.Model(**sections).fit(PHENOBARBITAL, engine="native")
    table = magistan.rank({"both": fit, "fewer": fewer})
    assert table.bic_mixed["fewer"] == pytest.approx(-2 * fewer.log_likelihood + 2 * np.log(59) + 3 * np.log(155))
