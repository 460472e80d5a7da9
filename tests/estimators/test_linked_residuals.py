"""Serial residuals, and residuals that are correlated between observations. Laplace is exact in these cases."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import magistan
from tests.support import SHARED, needs_shared

FOLDER = Path(__file__).parents[1] / "simulated"
EXACT = json.loads((FOLDER / "linked_residuals.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")


def model_of(name):
    return magistan.Model.from_file((SHARED / "models" if name == "ovary" else FOLDER) / f"{name}.toml")


@cache
def fitted(name, engine="native", method="laplace"):
    return model_of(name).fit(method=method, engine=engine)


@pytest.mark.parametrize("how", [("native", "laplace"), ("stan", "laplace"), ("native", "importance")])
@pytest.mark.parametrize("name", ["serial", "paired", pytest.param("ovary", marks=needs_shared)])
def test_a_fit_is_the_exact_one(name, how):
    found, exact = fitted(name, *how).to_dict(), EXACT[name]
    assert found["converged"] and not found["warnings"] and found["observations"] == exact["observations"]
    assert found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=0.1)
    found["noise"], found["saliva_noise"] = next(iter(found["noise"].values())), found["noise"].get("saliva")
    for kind, entries in exact.items():
        for key, entry in entries.items() if isinstance(entries, dict) else ():
            own = found[kind][key]
            scale, slope = (np.log, 1 / own["estimate"]) if entry["scale"] == "log" else (float, 1)
            assert abs(scale(own["estimate"]) - scale(entry["estimate"])) < 0.1 * entry["se"]
            assert own["se"] * slope == pytest.approx(entry["se"], rel=0.1)


@pytest.mark.parametrize("name", ["serial", "paired"])
def test_residuals_are_white_and_simulations_are_not(name, tmp_path):
    fitted(name).save(tmp_path / "fit")
    fit = magistan.load(tmp_path / "fit")
    assert fit.to_dict() == fitted(name).to_dict() and not any("Successive" in each for each in fit.attention().item)
    for column in ("cwres", "npde"):
        values = fit.residuals()[column]
        assert abs(values.autocorr()) < 0.15 and values.std() == pytest.approx(1, abs=0.1)
    made, estimate = fit.simulate(replicates=20, individual=True).query("EVID == 0"), fit.summary().estimate
    if name == "paired":
        found = np.log(made.DV / made.ipred_DV).corr(np.log(made.saliva / made.ipred_saliva))
        assert found == pytest.approx(estimate["noise_cor(DV,saliva)"], abs=0.03)
    else:
        errors, gap = np.log(made.DV / made.ipred) / estimate["lognormal(DV)"], made.TIME.diff()
        products = (errors * errors.shift())[gap > 0]
        assert products.mean() == pytest.approx(
            np.exp(-gap[gap > 0] / estimate["correlation_time(DV)"]).mean(), abs=0.04
        )


def test_attention_sees_serial_correlation_that_the_model_lacks():
    sections = model_of("serial")._sections | {"observations": {"DV": {"of": "central / v", "error": "lognormal"}}}
    fit = magistan.Model(**sections).fit(FOLDER / "serial.csv", engine="native")
    assert any("Successive residuals of DV" in each for each in fit.attention().item)


def line(observations, values):
    values = {"fixed": {"a": 1}, "random_sd": {"a": 0.5}} | values
    return magistan.Model(
        parameters={"a": {"scale": "identity", "random": True}}, observations=observations, values=values
    )


def test_three_observations_with_gaps_have_the_joint_normal_density():
    names, sds, pairs = ["x", "y", "z"], [0.3, 0.4, 0.5], {"x,y": 0.6, "y,z": -0.4, "x,z": 0.2}
    model = line(
        {name: {"of": "a", "correlated": names[:at]} for at, name in enumerate(names)},
        {"noise": {name: {"additive": sd} for name, sd in zip(names, sds, strict=True)}, "noise_correlation": pairs},
    )
    data = model.simulate(pd.DataFrame({"ID": np.repeat(range(40), 3), "TIME": [0, 1, 2] * 40}))
    data[names] = data[names].where(np.random.default_rng(0).random((120, 3)) > 0.25)
    fit = model.fit(data, engine="native")
    found = fit.summary().estimate
    noise = np.array([[1 if a == b else found[f"noise_cor({min(a, b)},{max(a, b)})"] for a in names] for b in names])
    noise *= np.outer(*[[found[f"additive({name})"] for name in names]] * 2)
    whole, total = np.kron(np.eye(3), noise) + found["sd(a)"] ** 2, 0
    for values in data[names].to_numpy().reshape(40, 9):
        seen = ~np.isnan(values)
        total += multivariate_normal.logpdf(values[seen] - found["a"], cov=whole[seen][:, seen])
    assert fit.log_likelihood == pytest.approx(total, abs=1e-3)


def test_a_patients_close_samples_count_for_little_more_than_one():
    model = line({"y": {"of": "a", "serial": True}}, {"noise": {"y": {"additive": 0.5, "correlation_time": 2}}})
    found = model.subjects(pd.DataFrame({"TIME": [0, 0.2], "y": [2, 2]}))
    precision = 4 + 2 / (0.25 * (1 + np.exp(-0.1)))
    assert (found.a.item(), found.a_se.item()) == pytest.approx((2 - 4 / precision, precision**-0.5), rel=0.02)


@pytest.mark.parametrize(
    ("observations", "values", "message"),
    [
        ({"y": {"of": "exp(a)", "distribution": "poisson", "serial": True}}, [1, 2], "serial: this belongs to"),
        ({"y": {"of": "a", "serial": True, "df": 4}}, [1, 2], "cannot be combined with df"),
        ({"y": {"of": "a", "serial": True}}, [1, "<2"], "row 2: y is censored"),
        ({"y": {"of": "a", "correlated": ["x"]}}, [1, 2], "'x' is not another observation"),
        ({"y": {"of": "a", "serial": True}, "x": {"of": "a", "correlated": ["y"]}}, [1, 2], "combined with serial"),
    ],
)
def test_what_cannot_work_is_refused_by_name(observations, values, message):
    with pytest.raises(magistan.InputError, match=message):
        line(observations, {}).fit(pd.DataFrame({"ID": 1, "TIME": [0, 1], "y": values}))


def test_nuts_and_the_comparators():
    fit = model_of("paired").fit(method="nuts", chains=1, warmup=100, draws=200)
    assert fit.summary().estimate["noise_cor(DV,saliva)"] == pytest.approx(0.70, abs=0.04)
    with pytest.raises(magistan.InputError, match="cannot fit serial or correlated residuals"):
        model_of("serial").fit(method="nlme")
