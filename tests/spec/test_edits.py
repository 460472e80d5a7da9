"""Edits give a new model, and change only what its reader takes for an expression."""

import copy

import pytest

from magistan.spec.edits import ModelSource
from magistan.spec.functions import symbol
from magistan.spec.load import build_spec


def source(**sections):
    base = {"parameters": {"k": {}, "exp": {}, "e3": {}}, "observations": {"y": "k"}}
    return ModelSource.of(build_spec(base | sections))


@pytest.mark.parametrize(
    ("old", "written", "expected"),
    [
        ("k", " k**2 −k2 ·  k", " new**2 −k2 ·  new"),
        ("k", "k * (ARM == 'k') + (ARM == “k”)", "new * (ARM == 'k') + (ARM == “k”)"),
        ("k", "k\u0301 + k", "k\u0301 + new"),
        ("exp", "exp (exp)", "exp (new)"),
        ("e3", "1.e3 + 1e3 * e3", "1.e3 + 1e3 * new"),
    ],
)
def test_only_the_name_itself_is_replaced(old, written, expected):
    assert source(observations={"y": written}).reading("new", old).sections["observations"] == {"y": expected}


def test_every_expression_is_edited_and_nothing_else():
    def sections(k):
        return {
            "equations": {"unit": f"-{k} * unit", "into": 0},
            "definitions": {"column": f"2 * {k}"},
            "initial": {"unit": k, "into": "free"},
            "solution": {"unit": f"exp(-{k} * t)"},
            "doses": {"into": {"1": "unit", "2": "into"}, "lag": {"unit": k}, "rate": k},
            "observations": {
                "y": {"of": f"unit / {k}", "sd": k, "column": "k", "unit": "k", "where": "k > 0", "lower_limit": "k"},
                "z": {"log_likelihood": f"-{k} * z"},
                "w": {"of": "unit", "sd": "SD of k"},
            },
            "data": {"ignore": "k < 0", "subject": "k"},
        }

    before = source(**sections("k"))
    kept = copy.deepcopy(before)
    assert before.reading("new", "k").sections == source(**sections("new")).sections
    assert before == kept


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("k / (1 + k)", "k / (1 + k) * (1 + WT)"),
        ("k − 1", "(k − 1) * (1 + WT)"),
        ("k > 1", "(k > 1) * (1 + WT)"),
        ("not k", "(not k) * (1 + WT)"),
        (-2, "-2 * (1 + WT)"),
    ],
)
def test_a_factor_multiplies_the_whole_definition(written, expected):
    assert source(definitions={"a": written}).with_factor("a", "1 + WT").sections["definitions"] == {"a": expected}


def test_edits_follow_one_another():
    start = source(data={"file": "a.csv"})
    edited = start.reading("a", "k").with_definition("a", "2 * k").with_entry(("parameters", "b"), {}).reading("b", "k")
    spec = build_spec(edited.with_entry(("data", "file"), None).sections)
    assert spec.endpoints[0].of == 2 * symbol("b") and not spec.covariates and spec.data.file is None
    assert start == source(data={"file": "a.csv"})
