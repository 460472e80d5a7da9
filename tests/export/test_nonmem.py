"""An exported control stream, read back, has the model's own likelihood.

`MAGISTAN_SEEDS=100:300 pytest tests/export -k combination` runs further seeds.
"""

import os
import re

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.outcomes import visit_study
from benchmarks.trials import ORAL, oral_study
from tests.combinations.draw import NOISE, SD, Combination
from tests.support import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
FURTHER = os.environ.get("MAGISTAN_SEEDS")
SEEDS = range(*map(int, FURTHER.split(":"))) if FURTHER else (0, 6, 7, 8, 9, 11)  # none of which is refused


def read_back(source, folder):
    """Return the exported stream, and its evaluation at the initial estimates with FOCE's curvature."""
    source.export("nonmem", folder)
    text = (folder / "run.mod").read_text()
    assert text.isascii() and max(map(len, text.splitlines())) <= 160
    evaluating = re.sub(r"METHOD=\w+( \S+).*", r"METHOD=COND\1 MAXEVAL=0", text)
    (folder / "evaluate.mod").write_text(evaluating)
    return text, magistan.Model.from_file(folder / "evaluate.mod").fit(engine="native")


def held(sections, data, folder):
    """Return a model with nothing to estimate, whose data are in a file."""
    data.to_csv(folder / "study.csv", index=False)
    return magistan.Model(**sections | {"data": sections.get("data", {}) | {"file": str(folder / "study.csv")}})


@pytest.mark.parametrize(
    ("name", "routine"),
    [
        ("phenobarbital_weight", "ADVAN1 TRANS2"),
        ("crossover", "ADVAN2 TRANS2"),
        ("indomethacin", "ADVAN3 TRANS1"),
        ("theophylline", "ADVAN13"),  # whose gut loses other amounts than its plasma gains
        ("transit", "ADVAN13"),
        ("mixture", "ADVAN1 TRANS1"),
    ],
)
def test_an_example_reads_back(name, routine, example, tmp_path):
    text, back = read_back(fit := example(name), tmp_path)
    assert f"$SUBROUTINES {routine}" in text
    assert back.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.02)
    stated = float(re.search(r"NONMEM's scale, is (\S+)\.\n", text)[1])
    assert back.to_dict()["nonmem"]["objective"] == pytest.approx(stated, abs=0.04)


def test_a_stream_estimates_what_the_model_does(example, tmp_path):
    (fit := example("phenobarbital_weight")).export("nonmem", tmp_path)
    back = magistan.Model.from_file(tmp_path / "run.mod").fit(engine="native").summary()
    assert back.index[:2].tolist() == fit.summary().index[:2].str.upper().tolist()
    np.testing.assert_allclose(back[["estimate", "se"]], fit.summary()[["estimate", "se"]], rtol=0.01)


@pytest.mark.parametrize("distribution", ["negative_binomial", "ordinal"])
def test_counts_and_categories_read_back(distribution, tmp_path):
    study = visit_study(0, distribution, 20)
    text, back = read_back(fit := fit_of(study), tmp_path)
    assert "$PRED" in text and "-2LL LAPLACE" in text
    assert back.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.02)


TWO = {"central": "-cl * c - q * (c - deep / w)", "deep": "q * (c - deep / w)"}
THREE = TWO | {"central": TWO["central"] + " - k * central + b * third", "third": "k * central - b * third"}


@pytest.mark.parametrize(
    ("equations", "routine"),
    [
        (TWO | {"central": "k * gut" + TWO["central"], "gut": "-k * gut"}, "ADVAN4 TRANS4"),
        (THREE, "ADVAN11 TRANS1"),
        ({"gut": "-k * gut", "deep": "k * gut - b * deep", "central": "b * deep - cl * c"}, "ADVAN5"),
        ({"central": "-(cl - b) * c"}, "ADVAN13"),  # whose rate might be negative
        ({"central": "b - cl * c"}, "ADVAN13"),
        ({"central": "-cl * c * ifelse(t < 3 or (c > 50 and not k > 1), 1, max(b, 0.1, erf(k)))"}, "ADVAN13"),
    ],
)
def test_each_routine_has_the_same_equations(equations, routine, tmp_path):
    values = {"q": 2, "w": 50, "k": 0.9, "b": 0.4}
    sections = {
        "equations": equations,
        "definitions": {"c": "central / v"},
        "parameters": {"cl": {"value": 3, "sd": 0.3}, "v": {"value": 30, "sd": 0.2}},
        "doses": {"into": "gut" if "gut" in equations else "central"},
        "observations": {"DV": {"of": "c", "sd": 2}},
    }
    sections["parameters"] |= {
        name: {"value": x} for name, x in values.items() if re.search(rf"\b{name}\b", str(equations))
    }
    text, back = read_back(model := held(sections, oral_study(0, 3).data, tmp_path), tmp_path)
    assert f"$SUBROUTINES {routine}" in text
    assert back.log_likelihood == pytest.approx(model.fit(engine="native").log_likelihood, abs=0.02)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_combination_of_doses_reads_back(seed, tmp_path):
    drawn = Combination.of(seed)
    sections, spreads = dict(drawn.sections), {"random": "sd", "occasion": "occasion_sd"}
    sections["parameters"] = {
        name: {"value": drawn.typical[name]} | {spreads[key]: SD for key in keys if key in spreads}
        for name, keys in sections["parameters"].items()
    }
    level = sections["observations"]["level"] | {"sd": NOISE, "error": drawn.error.replace("combined", "proportional")}
    sections["observations"] = sections["observations"] | {"level": level}
    sections["data"] = sections["data"] | {"covariates": {"WT": drawn.rule.replace("linear", "previous")}}
    data = drawn.data if "lag" not in drawn.sources and "rate" not in drawn.sources else drawn.data.assign(FED=1)
    try:
        _, back = read_back(model := held(sections, data, tmp_path), tmp_path)
    except magistan.InputError as error:
        if FURTHER and "the export to NONMEM cannot express" in str(error):
            pytest.skip(str(error))
        raise
    expected = model.fit(engine="native").log_likelihood
    assert back.log_likelihood == pytest.approx(expected, abs=0.1, rel=1e-3)


def test_text_is_compared_inside_conditions(tmp_path):
    study = oral_study(0, 4).data.assign(SEX=lambda data: np.where(data.ID % 2, "F", "M"))
    factor = "ifelse(SEX == 'F', 1.5, 1) + (SEX != 'F' and t > 5) + 0.3 * (not SEX == 'M' or ID == 2)"
    sections = ORAL | {
        "parameters": {"ka": {"value": 1.5}, "cl": {"value": 3, "sd": 0.2}, "v": {"value": 30}},
        "observations": {"DV": {"of": f"central / v * ({factor})", "sd": 2}},
    }
    _, back = read_back(model := held(sections, study, tmp_path), tmp_path)
    assert back.log_likelihood == pytest.approx(model.fit(engine="native").log_likelihood, abs=0.02)


def test_names_that_nonmem_has_or_cannot_read_are_changed(tmp_path):
    study = oral_study(0, 3).data.assign(SEX="F\n$THETA 1", ID=lambda data: "s" + data.ID.astype(str))
    sections = {
        "equations": {"gut": "-α * gut", "central": "α * gut - K * central"},
        "parameters": {name: {"value": x, "sd": 0.2} for name, x in {"α": 1.5, "K": 0.1, "k": 30, "F1": 2}.items()},
        "doses": {"into": "gut"},
        "observations": {
            "y\n$ERROR &": {"of": "central / k * F1 / 2^(SEX == 'F\n$THETA 1')", "sd": 0.5, "column": "DV"}
        },
    }
    text, back = read_back(model := held(sections, study, tmp_path), tmp_path)
    assert "F1_ is F1" in text and "K_ is k" in text and text.count("\n$ERROR") == 1
    assert back.log_likelihood == pytest.approx(model.fit(engine="native").log_likelihood, abs=0.02)
    assert pd.read_csv(tmp_path / "run.csv").ID.unique().tolist() == [1, 2, 3]
