"""A fit for each group."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import magistan
from magistan.data.groups import split_table
from magistan.spec.writer import model_text


def test_groups_from_the_command_line(bolus_sections, bolus_data, run, tmp_path):
    model, data, out = tmp_path / "model.toml", tmp_path / "data.csv", tmp_path / "run"
    model.write_text(model_text(bolus_sections), encoding="utf-8")
    bolus_data.assign(conc=bolus_data.conc * np.where(bolus_data.ARM == "B", 1.2, 1)).to_csv(data, index=False)
    printed = json.loads(run("fit", model, data, "--by", "arm", "--engine", "native", "--out", out, "--json").stdout)
    first, second = (printed["groups"][name]["fixed"]["v"] for name in "AB")
    error = np.hypot(*(np.log(each["upper"] / each["estimate"]) for each in (first, second))) / norm.ppf(0.975)
    share = norm.cdf(np.log(first["estimate"] / second["estimate"]) / error)
    assert printed["greater"]["v"] == pytest.approx({"A>B": share, "B>A": 1 - share})

    groups = magistan.load(out)
    assert groups.to_dict() == printed and groups["A"].to_dict()["subjects"] == 6
    assert "P(A > B)" in str(groups) and groups.summary().loc["B", "v"].estimate == second["estimate"]
    curves = pd.read_csv(io.StringIO(run("predict", out, "--at", 3, "--of", "conc", "--draws", 40).stdout))
    assert curves.group.tolist() == [*"AAAAAABBBBBB"]
    window = ["--of", "conc", "--from", 0, "--to", 6, "--draws", 40, "--json"]
    both = json.loads(run("exposure", out, *window).stdout)
    assert both["groups"]["B"] == json.loads(run("exposure", out, *window, "--group", "B").stdout)
    assert "--group" in run("simulate", out, status=2).stderr


def split(sections, **columns):
    model = magistan.Model(**sections)
    table = model._read(pd.DataFrame({"ID": 1, "WT": 70, "conc": 1, "AMT": [1, 0, 1, 0]} | columns))
    return {name: part.rows for name, part in split_table(model._spec, table, "ARM").items()}


@pytest.mark.parametrize("periods", [{"TIME": [0, 1, 0, 1]}, {"TIME": [0, 1, 100, 101], "EVID": [1, 0, 4, 0]}])
def test_periods_that_stand_alone_are_split(bolus_sections, periods):
    assert split(bolus_sections, ARM=["A", None, "B", None], **periods) == {"A": (1, 2), "B": (3, 4)}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ARM": [*"AABB"]}, r"row 3 \(subject 1\): ARM changes within the subject"),
        ({"ARM": [*"ABAB"]}, "changes within the subject"),
        ({"ARM": "A"}, "has the value A, and a comparison needs"),
        ({"ARM": None}, "missing on every row"),
        ({"ARMS": "A"}, "Did you mean 'ARMS'"),
    ],
)
def test_columns_that_make_no_groups(bolus_sections, columns, message):
    with pytest.raises(magistan.InputError, match=message):
        split(bolus_sections, TIME=[0, 1, 2, 3], **columns)
