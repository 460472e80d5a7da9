"""Real studies against exact maximum likelihood, with no starting values."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest

import magistan
from tests.make_reference import reference_of
from tests.studies import STUDIES, WARFARIN_TRUTH, study
from tests.support import EXAMPLES, SHARED, distance, errors_from, needs_shared, reference

SHIPPED = ["theophylline", "indomethacin", "phenobarbital"]
CASES = [pytest.param(name, marks=[needs_shared] * (name == "warfarin")) for name in STUDIES]
# Laplace's own error, in standard errors and in log-likelihood. It grows as subjects have fewer samples.
RICH, SPARSE = (0.2, 0.8), (0.6, 1.0)


@cache
def fitted(name, engine):
    return magistan.Model(**study(name).sections).fit(study(name).data, engine=engine)


@pytest.mark.parametrize("name", ["theophylline", "indomethacin_censored"])
def test_the_reference_is_what_its_generator_gives(name):
    found, kept = (pd.json_normalize(each(name)).select_dtypes("number") for each in (reference_of, reference))
    pd.testing.assert_frame_equal(found, kept, rtol=0.005)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("engine", "used"), [("native", "native"), ("auto", "stan")])
def test_a_fit_agrees_with_the_reference(name, engine, used):
    found, exact = fitted(name, engine).to_dict(), reference(name)
    assert (found["converged"], found["engine"]) == (True, used)
    assert (found["subjects"], found["observations"]) == (exact["subjects"], exact["observations"])
    allowed, gap = RICH if exact["observations"] > 5 * exact["subjects"] else SPARSE
    assert found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=gap)
    (found["noise"],) = found["noise"].values()
    for kind in ("fixed", "random_sd", "noise"):
        assert found[kind].keys() == exact[kind].keys()
        for key, entry in exact[kind].items():
            own = found[kind][key]
            scale, slope = (np.log, 1 / own["estimate"]) if entry["scale"] == "log" else (float, 1)
            assert abs(scale(own["estimate"]) - scale(entry["estimate"])) < allowed * entry["se"]
            assert own["lower"] < entry["estimate"] < own["upper"]
            if kind == "fixed":
                assert own["se"] * slope == pytest.approx(entry["se"], rel=allowed / 5)


@pytest.mark.parametrize("name", CASES)
def test_the_engines_agree(name):
    stan, native = fitted(name, "auto"), fitted(name, "native")
    assert distance(stan, native) < 0.03
    assert stan.log_likelihood == pytest.approx(native.log_likelihood, abs=0.002)


@needs_shared
def test_two_endpoints_of_warfarin_match_published_fits():
    fit = magistan.Model.from_file(SHARED / "models" / "warfarin_pkpd.toml").fit(engine="native")
    assert fit.converged and fit.laplace_error < 0.7
    for name, published in {"cl": 0.135, "v": 7.75, "kout": 0.052, "e0": 96.6}.items():
        assert fit.summary().estimate[name] == pytest.approx(published, rel=0.01)


def test_two_endpoints_of_simulated_warfarin_recover_the_truth():
    oral, data = study("simulated_warfarin").sections, study("simulated_warfarin").data
    fit = magistan.Model(
        equations=oral["equations"] | {"effect": "kout * (e0 * ec50 / (ec50 + central / v) - effect)"},
        parameters={name: {"random": True} for name in WARFARIN_TRUTH},
        initial={"effect": "e0"},
        doses=oral["doses"],
        observations=oral["observations"] | {"pca": {"of": "effect", "column": "dv", "where": "dvid == 'pca'"}},
    ).fit(data, engine="native")
    assert fit.converged and not fit.warnings
    assert errors_from(fit, WARFARIN_TRUTH).abs().max(skipna=False) < 3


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
