"""Simulated data have the stated distribution, and can be read back."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import magistan
from tests.support import EXAMPLES

LINE = {
    "equations": {"x": "b"},
    "parameters": {"a": {"random": True}, "b": {"random": True, "scale": "identity"}},
    "initial": {"x": "a"},
    "observations": {"y": {"of": "x"}},
}
TRUTH = {"fixed": {"a": 2, "b": 1}, "random_sd": {"a": 0.3, "b": 0.1}, "noise": {"y": {"additive": 0.5}}}


def design(subjects, times=(0, 1)):
    return pd.DataFrame({"ID": np.repeat(range(subjects), len(times)), "TIME": np.tile(times, subjects)})


def simulation(subjects=2000, **sections):
    model = magistan.Model(**LINE | {"simulation": TRUTH} | sections)
    return model._simulate(model._read(design(subjects)), 1)


@pytest.mark.parametrize("correlation", [-0.6, 1])
def test_random_effects_may_be_perfectly_correlated(correlation):
    truth = TRUTH | {"random_correlation": {"b, a": correlation}}
    made = simulation(random={"correlated": True}, simulation=truth)
    assert np.corrcoef(made.phi)[0, 1] == pytest.approx(correlation, abs=0.04 * (correlation < 1) + 1e-12)
    np.testing.assert_allclose([made.phi.mean(1), made.phi.std(1)], [[np.log(2), 1], [0.3, 0.1]], rtol=0.05)
    assert list(made.truth.values.values()) == pytest.approx([2, 1, 0.3, 0.1, correlation, 0.5])


@pytest.mark.parametrize(
    ("endpoint", "noise", "standardised", "distribution"),
    [
        ({"df": 3}, {"additive": 0.5}, lambda y, f: (y - f) / 0.5, stats.t(3)),
        ({"error": "lognormal"}, {"lognormal": 0.4}, lambda y, f: np.log(y / f) / 0.4, stats.norm),
        ({"sd": 0.2}, None, lambda y, f: (y - f) / 0.2, stats.norm),
        (
            {"error": "combined"},
            {"additive": 0.3, "proportional": 0.2},
            lambda y, f: (y - f) / np.hypot(0.3, 0.2 * f),
            stats.norm,
        ),
    ],
)
def test_noise(endpoint, noise, standardised, distribution):
    made = simulation(observations={"y": {"of": "x"} | endpoint}, simulation=TRUTH | {"noise": {"y": noise}})
    curves = (np.exp(made.phi[0])[:, None] + made.phi[1][:, None] * [0, 1]).ravel()
    assert stats.kstest(standardised(made.data.y, curves), distribution.cdf).pvalue > 0.01


def test_student_effects_free_starts_and_fallbacks():
    parameters = {"b": {"random": True, "scale": "identity", "guess": 3}, "c": {"value": 5}}
    truth = {"fixed": {"c": 0.5}, "random_sd": {"b": 1}, "initial": {"x": {"mean": 7, "sd": 2}}}
    made = simulation(
        equations={"x": "b * c"}, parameters=parameters, initial={"x": "free"}, random={"df": 3},
        simulation=truth | {"noise": {"y": {"additive": 0}}},
    )  # fmt: skip
    start, end = made.data.y.to_numpy().reshape(-1, 2).T
    assert stats.kstest(start, stats.norm(7, 2).cdf).pvalue > 0.01
    assert stats.kstest(2 * (end - start), stats.t(3, 3).cdf).pvalue > 0.01


@pytest.mark.parametrize("second", [{}, {"z": {"of": "2 * x", "sd": 1}}])
def test_censored_values_are_read_back_as_censored(second):
    observations = {"y": {"of": "x", "lower_limit": 1.8, "upper_limit": 3.5}} | second
    model = magistan.Model(**LINE | {"observations": observations, "simulation": TRUTH})
    plain = magistan.Model(**LINE | {"observations": {"y": {"of": "x"}} | second, "simulation": TRUTH})
    values = plain.simulate(design(50)).y
    observed = model._simulate(model._read(design(50)), 1).data
    read = magistan.data.build.build_study(model._spec, model._read(observed)).observations
    own = read.endpoint == 0
    np.testing.assert_allclose(read.value[own], values.clip(1.8, 3.5))
    assert read.censored[own].tolist() == (~values.between(1.8, 3.5)).tolist() and read.censored.any()


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({}, r"fixed = \{ a = …, b = … \}; random_sd = \{ a = …, b = … \}; noise = \{ y.additive = … \}"),
        ({"fixed": {"aa": 1}}, "Did you mean 'a'"),
        ({"fixed": {"a": -1}}, "above 0"),
        ({"random_sd": {"a": -1}}, "0 or more"),
        ({"random_correlation": {"a,b": 0.5}}, "one block"),
        ({"noise": {"y": 0.1}}, r"\{ additive = 0.1 \}"),
        ({"initial": {"x": {"mean": 1}}}, "is not a state whose initial value"),
    ],
)
def test_missing_and_wrong_true_values(truth, message):
    with pytest.raises(magistan.InputError, match=message):
        simulation(2, simulation=truth)


def test_impossible_correlations():
    truth = {"random_sd": dict.fromkeys("abc", 1), "random_correlation": {"a,b": 1, "b,c": 0.9}}
    parameters = {name: {"random": True, "guess": 1} for name in "abc"}
    with pytest.raises(magistan.InputError, match="all of these correlations"):
        simulation(2, parameters=parameters, random={"correlated": True}, simulation=TRUTH | truth)


def test_a_fit_simulates_its_own_design_and_keeps_no_real_value(bolus, bolus_data, run, tmp_path):
    made = bolus.simulate(seed=5)
    pd.testing.assert_frame_equal(made.drop(columns="conc"), bolus_data.drop(columns="conc"))
    assert made.conc.notna().tolist() == ((made.TIME > 0) & (made.AMT == 0)).tolist()
    assert not made.conc.dropna().isin(bolus_data.conc).any()
    bolus.save(tmp_path)
    printed = pd.read_csv(io.StringIO(run("simulate", tmp_path, "--seed", 5).stdout))
    np.testing.assert_allclose(printed.conc, made.conc, rtol=1e-9)
    assert {"'=1+1", "007"} < set(printed.ID) and (printed.simulated == 1).all()


def test_an_id_of_a_design_may_be_an_arm_of_several_subjects():
    fit = magistan.Model.from_file(EXAMPLES / "theophylline.toml").fit(engine="native")
    arms = pd.DataFrame({"Subject": ["a", "a", "b"], "SUBJECTS": [3, 3, 2], "Dose": [4, 4, 5], "Time": [1, 2, 1]})
    made = fit.simulate(arms)
    assert made.Subject.tolist() == [1, 1, 2, 2, 3, 3, 4, 5] and made.Dose.tolist() == [4] * 6 + [5] * 2
    assert made.conc.nunique() == 8
