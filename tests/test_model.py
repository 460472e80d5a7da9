"""A model is a value: its sections say which it is, and nothing changes it."""

import pickle
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import magistan
from tests.support import EXAMPLES

STREAM = """$PROBLEM Two kinds of row
$INPUT ID KIND DV
$DATA data.csv IGNORE=@
$PRED
Y = THETA(1) + ETA(1) + EPS(1)
IF (KIND.EQ.2) Y = 2 * THETA(1) + ETA(1) + EPS(2)
$THETA 1
$OMEGA 1
$SIGMA 1 1
$ESTIMATION METHOD=1
"""


def test_models_are_equal_by_their_sections():
    model = magistan.Model.from_file(EXAMPLES / "theophylline.toml")
    sections = tomllib.loads(model.to_toml())
    same = magistan.Model(**dict(reversed(sections.items())), random={})
    assert len({model, same, pickle.loads(pickle.dumps(model))}) == 1
    sections["parameters"]["ke"]["random"] = True
    assert same == model != magistan.Model(**sections)
    assert model != sections


@pytest.mark.parametrize(
    "use",
    [
        lambda model, data: model.fit(data, engine="native"),
        lambda model, data: magistan.compare(model, data, ["laplace", "importance"], engine="native").fits["laplace"],
    ],
)
def test_a_stream_is_changed_neither_by_other_data_nor_by_its_file(use, tmp_path):
    random, subjects = np.random.default_rng(1), np.repeat(range(1, 13), 6)
    data = pd.DataFrame({"ID": subjects, "KIND": [1, 2] * 36})
    data["DV"] = 5 * data.KIND + random.normal(size=13)[subjects] + random.normal(size=72)
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "run.mod").write_text(STREAM)
    model, twin = (magistan.Model.from_file(tmp_path / "run.mod") for _ in range(2))
    (tmp_path / "run.mod").write_text(STREAM.replace("$THETA 1", "$THETA 1 FIX"))

    summary = use(model, data[data.KIND == 1]).summary()
    assert summary.kind.tolist() == ["fixed", "random_sd", "noise"]
    assert model == twin and model.to_toml() == twin.to_toml()
    assert use(model, None).summary().kind.tolist() == ["fixed", "random_sd", "noise", "noise"]


def test_fits_of_one_model_share_its_programs_and_nothing_else():
    data = pd.read_csv(EXAMPLES / "data" / "Theoph.csv")
    studies = [data[data.Subject != left_out] for left_out in range(1, 5)]
    shared, *own = (magistan.Model.from_file(EXAMPLES / "theophylline.toml") for _ in range(5))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda study: shared.fit(study, engine="native"), studies))
    for fit, model, study in zip(together, own, studies, strict=True):
        pd.testing.assert_frame_equal(fit.summary(), model.fit(study, engine="native").summary(), check_exact=True)
    first, second = (shared.fit(study, engine="native")._result.layout.system for study in studies[:2])
    assert first is second
