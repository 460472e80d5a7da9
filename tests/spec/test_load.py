import contextlib
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from magistan.errors import InputError
from magistan.spec.functions import symbol
from magistan.spec.load import build_spec
from magistan.spec.model import Free, Parameter, Prior, Route, Settings

ORAL = {
    "equations": {"gut": "-ka * gut", "central": "ka * gut - cl * conc"},
    "parameters": {"ka": {"random": True}, "cl": {"random": True}, "v": {"random": True}, "f": {}},
    "definitions": {"conc": "central / v"},
    "observations": {"conc": {}},
}
FULL = ORAL | {
    "parameters": ORAL["parameters"]
    | {"f": {"scale": "logit", "guess": np.float32(0.5), "value": 0.5, "prior": "student_t(3, -1, 2.5e0)"}},
    "initial": {"gut": "Dose", "central": {"prior": "normal(0, 31.6)"}},
    "observations": {
        "cp": {"of": "conc", "error": "lognormal", "df": 4, "sd": "SD", "where": "v == 1", "lower_limit": 0.1}
    },
    "random": {"correlated": [("v", "cl")], "prior": "inverse_wishart(3, 0.01)", "df": np.int64(5)},
    "doses": {"into": {1: "gut", 2: "central"}, "bioavailability": {1: "f"}, "lag": "LAG"},
    "data": {"file": Path("a.csv"), "subject": "Who", "start": 0, "sheet": "PK", "encoding": "cp1250"},
    "settings": {"posterior": "paper", "nu": 2.5, "neighbours": 5, "tempering": np.False_, "insert": 0},
}


def oral(**sections):
    return build_spec(ORAL | sections)


def test_defaults():
    spec = oral(doses=None)
    assert spec.states == ("gut", "central")
    assert spec.parameters[3] == Parameter("f")
    assert spec.endpoints[0].of == symbol("central") / symbol("v")
    assert spec.endpoints[0].column == "conc"
    assert spec.random.blocks == (("ka",), ("cl",), ("v",))
    assert (spec.initial, spec.routes, spec.covariates, spec.settings) == ({}, (), (), Settings())


def test_every_section():
    spec = build_spec(FULL, folder=Path("study"))
    assert spec.parameters[3] == Parameter("f", "logit", False, False, 0.5, 0.5, Prior("student_t", (3, -1, 2.5)))
    assert spec.initial == {"gut": symbol("Dose"), "central": Free(Prior("normal", (0, 31.6)))}
    assert spec.random.blocks == (("ka",), ("v", "cl"))
    assert spec.routes == (Route("gut", ("1",), symbol("f"), symbol("LAG")), Route("central", ("2",), 1, symbol("LAG")))
    assert [covariate.name for covariate in spec.covariates] == ["Dose", "LAG"]
    assert [covariate.column for covariate in spec.endpoints[0].where.covariates] == ["v"]
    assert (spec.data.file, spec.data.columns, spec.data.start) == (Path("study/a.csv"), {"subject": "Who"}, 0)
    assert spec.settings == Settings(posterior="paper", nu=2.5, neighbours=5, tempering=False, insert=0)


def test_sections_are_a_json_copy_that_gives_the_same_model():
    spec = build_spec(FULL)
    again = build_spec(json.loads(json.dumps(spec.sections, allow_nan=False)))
    assert spec.sections["equations"] is not FULL["equations"]
    for field in dataclasses.fields(spec):
        assert getattr(again, field.name) == getattr(spec, field.name)


def test_short_forms():
    assert oral(observations={"conc": "central / v"}).endpoints == oral().endpoints
    assert oral(observations={"gut": {"df": 3}}).endpoints[0].of == symbol("gut")
    assert oral(initial={"gut": "free", "central": 2}).initial == {"gut": Free(), "central": 2}
    assert oral(random={"correlated": True}).random.blocks == (("ka", "cl", "v"),)
    assert oral(random={"correlated": ["ka", "v"]}).random.blocks == (("ka", "v"), ("cl",))
    assert oral(settings={"posterior": "normalized"}).settings.posterior == "normalised"
    assert oral(doses={"into": "gut", "lag": {"gut": 2}}).routes == (Route("gut", (), 1, 2),)


def test_one_route_for_each_state():
    spec = oral(doses={"into": {"1": "gut", 3.0: "gut"}, "lag": {"1": 2, "3": 2}})
    assert spec.routes == (Route("gut", ("1", "3"), 1, 2),)


def test_positive_only_bounds_an_identity_parameter():
    spec = oral(parameters={"a": {"positive": True}, "b": {"positive": True, "scale": "identity"}})
    assert [parameter.positive for parameter in spec.parameters] == [False, True]


def parameter(**keys):
    return {"parameters": {"k": keys}}


def endpoint(**keys):
    return {"observations": {"conc": keys}}


MISTAKES = [
    ({"equation": {}}, "[equation]", "Did you mean 'equations'"),
    ({"equations": ["x"]}, "[equations]", "a table"),
    ({"equations": {"x": True}}, "[equations] x", "an expression"),
    ({"equations": {"x": abs}}, "[equations] x", "type"),
    ({"equations": {"dx/dt": "1"}}, "[equations] dx/dt", "cannot be a name"),
    ({"observations": None}, "[observations]", "missing or empty"),
    *[({"parameters": {name: {}}}, f"[parameters] {name}", "reserved")
      for name in ("t", "pi", "and", "or", "not")],
    ({"parameters": {"gut": {}}}, "[parameters] gut", "declared twice"),
    ({"definitions": {"ka": "1"}}, "[definitions] ka", "declared twice"),
    ({"parameters": {"k": 1.5}}, "[parameters] k", "guess"),
    (parameter(randon=True), "[parameters] k.randon", "Did you mean 'random'"),
    (parameter(random="yes"), "[parameters] k.random", "true or false"),
    (parameter(scale="logitt"), "[parameters] k.scale", "Did you mean 'logit'"),
    (parameter(guess=0), "[parameters] k.guess", "log scale"),
    (parameter(guess=True), "[parameters] k.guess", "a number"),
    (parameter(guess=float("nan")), "[parameters] k.guess", "finite"),
    (parameter(guess=10**400), "[parameters] k.guess", "finite"),
    (parameter(value=1, scale="logit"), "[parameters] k.value", "between 0 and 1"),
    (parameter(value=-1, scale="identity", positive=True), "[parameters] k.value", "above 0"),
    (parameter(prior="norml(0, 1)"), "[parameters] k.prior", "Did you mean 'normal'"),
    (parameter(prior="normal(0)"), "[parameters] k.prior", "normal(location, scale)"),
    (parameter(prior="normal(0, inf)"), "[parameters] k.prior", "finite"),
    (parameter(prior="normal(0, 0)"), "[parameters] k.prior", "scale above 0"),
    ({"initial": {"gutt": 1}}, "[initial] gutt", "Did you mean 'gut'"),
    ({"initial": {"gut": "conc"}}, "[initial] gut", "the state 'central'"),
    ({"initial": {"gut": {"prior": "cauchy(0, 1)"}}}, "[initial] gut.prior", "normal"),
    ({"initial": {"gut": "free"}, "parameters": {"free": {}}}, "[initial] gut", "ambiguous"),
    ({"observations": {"centrl": {}}}, "[observations] centrl", "Did you mean 'central'"),
    (endpoint(error="proportinal"), "[observations] conc.error", "Did you mean 'proportional'"),
    (endpoint(df=0), "[observations] conc.df", "above 0"),
    (endpoint(sd=-1), "[observations] conc.sd", "above 0"),
    (endpoint(sd=1, error="combined"), "[observations] conc.sd", "both terms"),
    (endpoint(sd=1, prior="inverse_gamma(1, 1)"), "[observations] conc.prior", "no term of its own"),
    (endpoint(prior="normal(0, 1)"), "[observations] conc.prior", "inverse_gamma"),
    (endpoint(lower_limit=2, upper_limit=2), "[observations] conc.lower_limit", "below upper_limit"),
    (endpoint(lower_limit="0.1"), "[observations] conc.lower_limit", "without quotes"),
    (endpoint(lower_limit=0, error="lognormal"), "[observations] conc.lower_limit", "above 0"),
    (endpoint(where="dvid = 1"), "[observations] conc.where", "=="),
    ({"random": {"correlated": [["cl", "f"]]}}, "[random] correlated", "'f' is not random"),
    ({"random": {"correlated": [["cl", "kaa"]]}}, "[random] correlated", "Did you mean 'ka'"),
    ({"random": {"correlated": [["cl", "v"], ["v", "ka"]]}}, "[random] correlated", "twice"),
    ({"random": {"correlated": "cl"}}, "[random] correlated", "list of blocks"),
    ({"random": {"correlated": True, "prior": "inverse_wishart(2, 1)"}}, "[random] prior", "df above 2"),
    ({"doses": {"lag": 1}}, "[doses] into", "Name a state"),
    ({"doses": {"into": "gat"}}, "[doses] into", "Did you mean 'gut'"),
    ({"doses": {"into": {"1": "gut", "1.0": "central"}}}, "[doses] into.1.0", "twice"),
    ({"doses": {"into": "gut", "lag": "t"}}, "[doses] lag", "time"),
    ({"doses": {"into": "gut", "lag": -1}}, "[doses] lag", "0 or more"),
    ({"doses": {"into": "gut", "bioavailability": "conc"}}, "[doses] bioavailability", "'central'"),
    ({"doses": {"into": "gut", "lag": {"central": 1}}}, "[doses] lag.central", "not a state or CMT"),
    ({"doses": {"into": {1: "gut", 2: "gut"}, "lag": {1: 1}}}, "[doses] lag.1", "share one lag"),
    ({"doses": {"into": {1: "gut", 2: "gut"}, "lag": {1: 1, 2: 2}}}, "[doses] lag.2", "share one lag"),
    ({"data": {"subjects": "ID"}}, "[data] subjects", "Did you mean 'subject'"),
    ({"data": {"file": "data\new.csv"}}, "[data] file", "forward slashes"),
    ({"data": {"decimal": ";"}}, "[data] decimal", '","'),
    ({"data": {"encoding": "klingon"}}, "[data] encoding", "utf-8"),
    ({"settings": {"nu": 2}}, "[settings] nu", "above 2"),
    ({"settings": {"neighbours": 0}}, "[settings] neighbours", "1 or more"),
    ({"settings": {"neighbors": 3}}, "[settings] neighbors", "Did you mean 'neighbours'"),
    ({"settings": {"insert": -1}}, "[settings] insert", "0 or more"),
    ({"settings": {"insert": 1.5}}, "[settings] insert", "whole number"),
    ({"settings": {"bandwidth": "wide"}}, "[settings] bandwidth", "likelihood, error"),
]  # fmt: skip


@pytest.mark.parametrize(("sections", "place", "cause"), MISTAKES, ids=[place for _, place, _ in MISTAKES])
def test_mistakes(sections, place, cause):
    with pytest.raises(InputError) as error:
        build_spec(ORAL | sections, "oral.toml")
    assert str(error.value).startswith(f"oral.toml: {place}: ")
    assert cause in str(error.value)


def paths(table):
    for key, value in table.items():
        yield (key,)
        if isinstance(value, dict):
            yield from ((key, *rest) for rest in paths(value))


def replaced(table, path, value):
    return table | {path[0]: replaced(table[path[0]], path[1:], value) if path[1:] else value}


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.sampled_from(list(paths(FULL))),
    st.sampled_from([None, True, 0, -1, 1e300, "", " ", "gut", "?", "\0", [], [[]], [1], {}, {"": {}}, b"a"]),
)
def test_any_value_anywhere_gives_a_model_or_an_input_error(path, value):
    with contextlib.suppress(InputError):
        build_spec(replaced(FULL, path, value))
