"""Real studies against exact maximum likelihood, with no starting values."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest

import magistan
from tests.support import EXAMPLES, SHARED, distance, errors_from, needs_cmdstan, needs_shared, reference

SHIPPED = ["theophylline", "indomethacin", "phenobarbital"]
OTHERS = ["indomethacin_censored", "theo_sd", "phenobarbital_weight", "warfarin"]
CASES = [*SHIPPED, *(pytest.param(name, marks=needs_shared) for name in OTHERS)]


@cache
def fitted(name, engine):
    folder = EXAMPLES if name in SHIPPED else SHARED / "models"
    return magistan.Model.from_file(folder / f"{name}.toml").fit(engine=engine)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("engine", "used"), [("native", "native"), ("auto", "stan")])
def test_a_fit_agrees_with_the_reference(name, engine, used):
    found, exact = fitted(name, engine).to_dict(), reference(name)
    assert (found["converged"], found["engine"]) == (True, used)
    assert (found["subjects"], found["observations"]) == (exact["subjects"], exact["observations"])
    assert found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=2)
    (found["noise"],) = found["noise"].values()
    for kind, allowed in (("fixed", 0.5), ("random_sd", 0.8), ("noise", 0.8)):
        assert found[kind].keys() == exact[kind].keys()
        for key, entry in exact[kind].items():
            own = found[kind][key]
            scale, slope = (np.log, 1 / own["estimate"]) if entry["scale"] == "log" else (float, 1)
            assert abs(scale(own["estimate"]) - scale(entry["estimate"])) < allowed * entry["se"]
            assert own["lower"] < entry["estimate"] < own["upper"]
            if kind == "fixed":
                assert own["se"] * slope == pytest.approx(entry["se"], rel=0.25)


@pytest.mark.parametrize("name", CASES)
def test_the_engines_agree(name):
    stan, native = fitted(name, "auto"), fitted(name, "native")
    assert distance(stan, native) < 0.05
    assert stan.log_likelihood == pytest.approx(native.log_likelihood, abs=0.01)


@needs_cmdstan
def test_cmdstan_gives_the_same_fit():
    fit, native = fitted("theophylline", "cmdstan"), fitted("theophylline", "native")
    assert fit.engine == "cmdstan" and distance(fit, native) < 0.05
    assert fit.log_likelihood == pytest.approx(native.log_likelihood, abs=0.01)


@needs_shared
def test_two_endpoints_of_warfarin_match_published_fits():
    fit = fitted("warfarin_pkpd", "native")
    assert fit.converged and not fit.warnings
    for name, published in {"cl": 0.135, "v": 7.75, "kout": 0.052, "e0": 96.6}.items():
        assert fit.summary().estimate[name] == pytest.approx(published, rel=0.1)


@needs_shared
def test_a_mirror_solution_that_fits_as_well_is_named():
    (warning,) = fitted("theo_sd", "native").warnings
    assert "mirror" in warning and "ka = 0.08" in warning


def changed(name, change):
    sections = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    data = pd.read_csv(EXAMPLES / sections["data"]["file"])
    data.columns = data.columns.str.lower()
    return magistan.Model(**sections).fit(change(data), engine="native")


RATES = {"theophylline": ["ke", "ka", "cl"], "indomethacin": ["k10", "k12", "k21"], "phenobarbital": ["cl"]}
POWERS = {
    "theophylline": {"cl": -1, "additive(conc)": 1},
    "indomethacin": {"c0": 1},
    "phenobarbital": {"cl": -1, "v": -1},
}


def assert_scaled(fit, name, factors):
    expected = fitted(name, "native").summary().estimate
    expected = expected * pd.Series(factors, dtype=float).reindex(expected.index, fill_value=1.0)
    assert errors_from(fit, expected.to_dict()).abs().max(skipna=False) < 0.05


@pytest.mark.parametrize("name", SHIPPED)
def test_time_in_minutes_gives_the_same_fit(name):
    fit = changed(name, lambda data: data.assign(time=60 * data.time))
    assert_scaled(fit, name, dict.fromkeys(RATES[name], 1 / 60))


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_other_units_of_concentration_give_the_same_fit(name, factor):
    fit = changed(name, lambda data: data.assign(conc=factor * data.conc))
    assert_scaled(fit, name, {label: factor**power for label, power in POWERS[name].items()})


@pytest.mark.parametrize("name", ["theophylline", "indomethacin"])
def test_shuffled_rows_and_text_ids_give_the_same_fit(name):
    def change(data):
        return data.assign(subject=[f"pat. {chr(90 - each)}" for each in data.subject]).sample(frac=1, random_state=0)

    assert_scaled(changed(name, change), name, {})
