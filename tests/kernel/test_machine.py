"""The interpreter's functions against NumPy and SciPy, and the way that the kernel is called."""

import signal
import threading

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import magistan
from magistan.core.calculus import LocalFunction
from magistan.kernel import library
from magistan.kernel.library import Bundle, call
from magistan.magi.curves import swept_curves
from magistan.ode.solve import predictions_at
from magistan.options import Options
from magistan.spec.formula import Formula, log_cdf
from magistan.spec.functions import Larger, Step
from tests.kernel.random_models import random_case

a, b = sympy.symbols("a b")
ODD = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


def function_of(expression):
    return LocalFunction((expression,), (a, b), ("identity",) * 2, ())


def run(expression, first, second=0.0):
    values = np.array(np.broadcast_arrays(first, second), float)
    return function_of(expression)(values, values[:0], values[:0])[0]


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh"])
def test_functions_are_right_to_rounding(name):
    sizes = np.concatenate([np.geomspace(1e-300, 1e300, 601), np.linspace(0.001, 700, 3001)])
    values = np.concatenate([sizes, -sizes, ODD])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    np.testing.assert_allclose(run(getattr(sympy, name)(a), values), expected, rtol=1e-13, atol=1e-305)


def test_powers_are_numpys():
    base, exponent = np.meshgrid([0, 1e-30, 0.3, 1, 7, 1e20, -2, np.nan], [-3, -0.75, 0, 0.5, 1, 2, 5.5])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(a**b, base.ravel(), exponent.ravel()), (base**exponent).ravel(), rtol=1e-13)


@pytest.mark.parametrize("df", [0, 1, 2.5, 30])
def test_the_log_of_a_distribution_function_holds_far_into_its_tails(df):
    z = np.concatenate([-np.geomspace(1e-3, 1e3, 50), np.linspace(0, 6, 20)])
    exact = stats.t(df) if df else stats.norm
    np.testing.assert_allclose(run(log_cdf(Formula(a), df).expression, z), exact.logcdf(z), rtol=1e-9, atol=1e-14)


expressions = st.recursive(
    st.sampled_from([a, b, a, b, sympy.Float(0.7), sympy.Integer(2)]),
    lambda parts: st.one_of(
        *(st.builds(join, parts, parts) for join in (sympy.Add, sympy.Mul, lambda x, y: x - y, Larger)),
        st.builds(lambda x, y: x / (1 + y**2), parts, parts),
        st.builds(lambda x, y: (1 + x**2) ** sympy.sin(y), parts, parts),
        st.builds(lambda x, y: x * Step(y - 1), parts, parts),
        *(st.builds(each, parts) for each in (sympy.sin, sympy.cos, sympy.tanh, lambda x: sympy.exp(-(x**2)))),
        *(st.builds(lambda x, each=each: each(1 + x**2), parts) for each in (sympy.log, sympy.sqrt)),
        st.builds(lambda x: sympy.tan(sympy.sin(x)), parts),
    ),
    max_leaves=12,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(expressions)
def test_random_expressions_and_their_derivatives(expression):
    point = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 19))
    plain = sympy.lambdify((a, b), expression, [{"Larger": np.maximum, "Step": lambda x: 1.0 * (x > 0)}, "numpy"])
    np.testing.assert_allclose(run(expression, *point), plain(*point), rtol=1e-10, atol=1e-12)
    found = function_of(expression).jacobian(point, point[:0], point[:0])[0]
    for row, nudge in zip(found, 1e-6 * np.eye(2)[..., None], strict=True):
        np.testing.assert_allclose(row, (plain(*(point + nudge)) - plain(*(point - nudge))) / 2e-6, 1e-5, 1e-7)


def test_an_argument_that_is_missing_or_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="refused nonsense"):
        call("nonsense")
    with pytest.raises(ValueError, match="sweep_curves refused"):
        call("sweep_curves", Bundle(jobs=np.arange(3)))
    case = random_case(0, subjects=3)
    grid = case.grid(1)
    with pytest.raises(ValueError, match="refused a number of rows"):
        swept_curves(grid, case.phi[:, :2])


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_call(monkeypatch):
    """The kernel must leave the call that it is in. Python would raise after the call in any case."""
    system, study = long_oscillation()
    endings = []

    def interrupted(*arguments, **options):
        assert threading.current_thread() is not threading.main_thread()  # where Python itself would raise
        if not endings:
            threading.Timer(0.02, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
        endings.append("finished")
        try:
            return call(*arguments, **options)
        except KeyboardInterrupt:
            endings[-1] = "stopped"
            raise

    monkeypatch.setattr(library, "call", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            predictions_at(system, study, np.zeros((1, 8, 1)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert endings == ["stopped"]


def long_oscillation():
    """Return a model and a study that take the solver one call of several seconds."""
    model = magistan.Model(
        equations={"x": "k * y", "y": "-k * sin(x)"},  # a linear one would take no steps
        doses={"into": "x"},
        parameters={"k": {}},
        observations={"DV": {"of": "x"}},
    )
    data = pd.DataFrame({"TIME": 500.0 * np.arange(4000), "DV": [None, 1.0] * 2000, "AMT": [0.1, None] * 2000})
    return model._prepare(model._read(data), Options())
