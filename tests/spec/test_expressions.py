import contextlib
import math
import operator
import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from magistan.errors import InputError
from magistan.spec.functions import Larger, Step, symbol
from magistan.spec.load import build_spec
from magistan.spec.model import Covariate

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
POINT = {"x": 0.75, "y": -1.5, "t": 2.0}
ALLOWED = (
    sympy.Symbol, sympy.Rational, sympy.Float, sympy.Add, sympy.Mul, sympy.Pow, sympy.exp, sympy.log,
    sympy.sin, sympy.cos, sympy.tan, sympy.tanh, Step, Larger,
)  # fmt: skip


def model(text, **definitions):
    return build_spec({"equations": {"x": text}, "definitions": definitions, "observations": {"x": {}}})


def expression(text, **definitions):
    return model(text, **definitions).equations[0]


def value(text):
    built = expression(text)
    assert all(isinstance(part, ALLOWED) for part in sympy.preorder_traversal(built))
    return float(built.xreplace({symbol(name): sympy.Float(number) for name, number in POINT.items()}))


def nest(pattern, times):
    text = "x"
    for _ in range(times):
        text = pattern.replace("@", text)
    return text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512), ("-2^2", -4), ("2^-1", 0.5), ("2 * x^2", 1.125), ("2**3 * 2", 16), ("2^-1 * 4", 2),
        ("8 / 4 / 2", 1), ("8 - 4 - 2", 2), ("8 / 4 * 2", 4), ("2 * -x", -1.5), ("- -x", 0.75), ("+x", 0.75),
        ("1e-3 + .5 + 2. + 1E+2 + 007", 109.501), ("cos(pi)", -1), ("x +\n\t y", -0.75), (3, 3),
        ("y < x < t", 1), ("y < t < x", 0), ("t >= 2", 1), ("t > 2", 0), ("t <= 2", 1), ("t == 2", 1),
        ("t != 2", 0), ("not t > 3", 1), ("not y", 0), ("x and y", 1), ("x or y", 1), ("1 or 0 and 0", 1),
        ("not 0 and 0", 0), ("1 + 1 == 2", 1), ("3 / 10 == 0.3", 1), ("min(x, y, t)", -1.5),
        ("max(x, y, t, 1)", 2), ("abs(y)", 1.5), ("sqrt(4 * y^2)", 3), ("(1 / x)^0.5", 0.75**-0.5),
        ("(y^2)^x", 2.25**0.75), ("y^2.0", 2.25), ("2\u00a0×\u00a0x − 1", 0.5), ("x ≤ 1", 1),
    ],
)  # fmt: skip
def test_known_values(text, expected):
    assert value(text) == pytest.approx(expected)


BINARY = {
    "({} + {})": operator.add, "({} - {})": operator.sub, "({} * {})": operator.mul,
    "({} / (1 + {}^2))": lambda a, b: a / (1 + b**2),
    "((1 + {}^2)^sin({}))": lambda a, b: (1 + a**2) ** math.sin(b),
    "min({}, {})": min, "max({}, {})": max, "({} < {} + 0.0137)": lambda a, b: a < b + 0.0137,
    "({} >= {} + 0.0137)": lambda a, b: a >= b + 0.0137,
    "({} > 0.0137 and {} > 0.0137)": lambda a, b: a > 0.0137 and b > 0.0137,
    "({} > 0.0137 or not {} > 0.0137)": lambda a, b: a > 0.0137 or not b > 0.0137,
}  # fmt: skip
UNARY = {
    "(-{})": operator.neg, "abs({})": abs, "tanh({})": math.tanh, "cos({})": math.cos,
    "exp(sin({}))": lambda a: math.exp(math.sin(a)), "log(1 + {}^2)": lambda a: math.log(1 + a**2),
    "sqrt({}^2)": abs,
}  # fmt: skip


def combine(table, *operands):
    def join(pattern, *pairs):
        return pattern.format(*(text for text, _ in pairs)), table[pattern](*(number for _, number in pairs))

    return st.builds(join, st.sampled_from(list(table)), *operands)


@seeded
@given(
    st.recursive(
        st.sampled_from([*POINT.items(), ("0", 0), ("3", 3), ("0.3", 0.3), ("2.5e0", 2.5)]),
        lambda inner: combine(BINARY, inner, inner) | combine(UNARY, inner),
        max_leaves=8,
    )
)
def test_random_expressions_against_direct_evaluation(case):
    text, expected = case
    assert value(text) == pytest.approx(float(expected), rel=1e-9, abs=1e-9)


@seeded
@given(st.lists(st.sampled_from([*"xy01+-*/^(),<'.", "==", " not ", " or ", "'a'", "log(", "min("]), max_size=8))
def test_any_text_gives_an_expression_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        assert all(isinstance(part, ALLOWED) for part in sympy.preorder_traversal(expression("".join(pieces))))


@pytest.mark.parametrize(
    "name", ["lambda", "in", "E", "I", "S", "gamma", "None", "if", "real", "exp", "α", "µ_1", "体重", "_k"]
)
def test_users_names_are_their_own(name):
    spec = build_spec({"equations": {"x": f"-{name} * x"}, "parameters": {name: {}}, "observations": {"x": {}}})
    assert spec.equations == (-symbol(name) * symbol("x"),)
    assert spec.covariates == ()


def test_number_types():
    assert expression("2").is_Integer
    assert expression("123456789012").is_Float
    assert float(expression("0.1234567890123456789")) == 0.1234567890123456789


def test_a_steep_switch_keeps_its_constant_in_the_exponent():
    switch = sympy.lambdify(symbol("t"), expression("1 / (1 + exp(-10 * (t - 100.25)))"), "math")
    assert switch(100.25) == pytest.approx(0.5)


def test_tanh_differentiates_prints_and_pickles():
    built = expression("tanh(-2 * x)")
    slope = sympy.lambdify(symbol("x"), built.diff(symbol("x")), "math")
    assert slope(0.3) == pytest.approx(-2 / math.cosh(0.6) ** 2)
    assert pickle.loads(pickle.dumps(built)) == built


@pytest.mark.parametrize("text", ["sex == 'F'", '"F" == sex', "sex == ‘F’", "sex == “F”", "1 - (sex != 'F')"])
def test_text_comparisons(text):
    spec = model(text)
    assert spec.equations == (symbol("sex == 'F'"),)
    assert spec.covariates == (Covariate("sex == 'F'", "sex", "F", "[equations] x"),)


def test_definitions_in_any_order_and_only_the_covariates_in_use():
    spec = model("-a * x", a="b * 2", b="WT", spare="AGE")
    assert spec.equations == (-2 * symbol("WT") * symbol("x"),)
    assert spec.covariates == (Covariate("WT", "WT", None, "[definitions] b"),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "an expression"), ("x +", "value is missing"), ("(x", "still open"), ("x)", "closes nothing"),
        ("2x", "operator is missing"), ("0,5 * x", "decimals with a point"), ("x = 1", "'=='"),
        ("x & y", "'and'"), ("x[0]", "round brackets"), ("np.exp(x)", "not allowed"), ("x // 2", "missing"),
        ("expp(x)", "Did you mean 'exp'"), ("ln(x)", "Write log"), ("open('f')", "unknown function"),
        ("min(x)", "two or more"), ("log(x, 2)", "Give it one"), ("exp()", "value is missing"),
        ("'a'", "compared with a column"), ("y < 'a'", "compared with a column"), ("y == 'a", "Close the"),
        ("x == 'a'", "number in the model"), ("t == 'a'", "number in the model"), ("1e999", "too large"),
        ("sqrt(-1)", r"sqrt\(-1\)"), ("1 / 0", "divides by zero"), ("x / (y - y)", "divides by zero"),
        ("log(0)", r"log\(0\)"), ("10^10^10", "too large"), ("(-8)^(1/3)", "real"), ("(-2)^x", "real"),
        ("exp(1000)", "too large"), ("1e200 * x * 1e200", "too large"), ("(2 * x)^1e9", "too large"),
        ("exp(x + 1e300)", "too large"), ("0 * log(-1)", "real"), ("1 / zero", "divides by zero"),
        ("sqrt(zero - 1)", "real"),
    ],
)  # fmt: skip
def test_mistakes(text, cause):
    with pytest.raises(InputError, match=rf"^the model: \[equations\] x: .*{cause}"):
        model(text, zero="y - y")


def test_a_cycle_is_shown():
    with pytest.raises(InputError, match=r"a -> b -> c -> a"):
        model("a", a="b + 1", b="2 * c", c="a")


PAST_A_LIMIT = {
    "brackets": ("(" * 10_000 + "x" + ")" * 10_000, {}, "nesting"),
    "signs": ("-" * 10_000 + "x", {}, "nesting"),
    "powers": ("x^" * 10_000 + "x", {}, "nesting"),
    "nots": ("not " * 10_000 + "x", {}, "nesting"),
    "chain": ("d0", {f"d{i}": f"d{i + 1} + 1" for i in range(2000)}, "nesting"),
    "doubling": ("d0", {f"d{i}": f"sin(d{i + 1}) + cos(d{i + 1})" for i in range(100)}, "size"),
    "abs": (nest("abs(@)", 50), {}, "size"),
    "comparisons": (nest("(y < @ < t)", 15), {}, "size"),
    "roots of squares": (nest("sqrt((y + @)^2)", 18), {}, "size"),
    "model": ("x", {"a": "+".join("y" * 5000)} | {f"d{i}": "a" for i in range(30)}, "size"),
    "length": ("x + " * 20_000 + "x", {}, "length"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_limits(case):
    text, definitions, limit = PAST_A_LIMIT[case]
    with pytest.raises(InputError, match=f"limit on {limit} is") as error:
        model(text, **definitions)
    assert len(str(error.value)) < 300


def test_within_the_limits():
    assert len(expression(" + ".join(f"k{i} * x" for i in range(500))).args) == 500
    assert value("max(" + ", ".join(f"{i} * x" for i in range(100)) + ")") == 99 * 0.75
    assert value("(" * 60 + "x" + ")" * 60) == 0.75
    assert expression(nest("tanh(@)", 60)).free_symbols == {symbol("x")}
