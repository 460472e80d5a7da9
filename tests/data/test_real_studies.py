"""Published studies, from their files unchanged."""

from pathlib import Path

import pandas as pd
import pytest

from magistan.data.build import build_study
from magistan.data.read import read_table
from magistan.spec.load import build_spec, load_spec
from tests import studies

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize(
    ("model", "counts"),  # subjects, rows read, doses, observations, censored
    [
        ("examples/theophylline", (12, 132, 0, 132, 0)),
        ("examples/phenobarbital", (59, 744, 589, 155, 0)),
        ("../shared/models/indomethacin_censored", (6, 66, 0, 66, 11)),
        ("../shared/models/phenobarbital_weight", (59, 744, 589, 155, 0)),
        ("../shared/models/theo_sd", (12, 144, 12, 132, 0)),
        ("../shared/models/warfarin", (32, 515, 32, 251, 0)),
        ("../shared/models/warfarin_pkpd", (32, 515, 32, 483, 0)),
    ],
)
def test_counts_from_the_file_and_the_same_study_from_pandas(model, counts, arrays):
    path = ROOT / f"{model}.toml"
    if not path.exists():
        pytest.skip(f"{model}.toml and its data are not distributed with the package")
    spec = load_spec(path)
    study = build_study(spec, read_table(spec.data.file, spec.data))
    account = study.account
    assert (len(study.subjects), account.read, account.doses, account.observations, account.censored) == counts
    assert study.warnings == ()
    frame = pd.read_csv(spec.data.file, sep="," if spec.data.file.suffix == ".csv" else r"\s+")
    assert arrays(build_study(spec, read_table(frame, spec.data))) == arrays(study)


@pytest.mark.parametrize(
    ("name", "padded"),
    [
        ("indomethacin_censored", False),
        ("phenobarbital_weight", True),
        ("theo_sd", False),
        ("simulated_warfarin", False),
    ],
)
def test_studies_in_the_same_forms_that_can_be_shipped(name, padded, arrays, tmp_path):
    """One is padded with spaces and has 0 for what is missing, one has EVID 101, and one has two kinds of value."""
    source, path = studies.study(name), tmp_path / "study.txt"
    data, spec = source.data.drop(columns="ApgarInd", errors="ignore"), build_spec(source.sections)
    path.write_text(data.fillna(0).to_string(index=False) if padded else data.to_csv(index=False), encoding="utf-8")
    study = build_study(spec, read_table(path, spec.data))
    values = pd.concat([source.subject(rows)[0] for _, rows in data.groupby(source.by)])
    assert study.observations.value.tolist() == values.clip(spec.endpoints[0].lower_limit).tolist()
    assert study.warnings == ()
    assert arrays(build_study(spec, read_table(data, spec.data))) == arrays(study)
