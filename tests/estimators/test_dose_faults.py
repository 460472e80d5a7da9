"""Doses and curves that are easy to get wrong, each against its right value."""

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.core.event_times import Timings
from tests.support import ROOT

FAULTS = ROOT / "tests" / "faults"
DECAY = {
    "equations": {"a": "-k * a"},
    "parameters": {"k": {}},
    "doses": {"into": "a"},
    "observations": {"DV": {"of": "a"}},
    "simulation": {"fixed": {"k": 0.1}, "noise": {"DV": {"additive": 1e-12}}},
}


def model_of(folder, name="model.toml"):
    return magistan.Model.from_file(FAULTS / folder / name)


def simulated(sections, rows):
    return magistan.Model(**sections).simulate(pd.DataFrame(rows).assign(ID=1)).DV.dropna().to_numpy(float)


@pytest.mark.parametrize("name", ["model.toml", "run.mod"])
def test_an_estimated_duration_takes_the_bioavailability_of_its_own_record(name):
    """The values are the closed form's maximum likelihood."""
    estimates = model_of("duration-bioavailability", name).fit().summary().estimate.to_numpy()
    assert estimates[:3] == pytest.approx([4.0166, 20.014, 2.3023], rel=1e-3)
    assert estimates[-1] == pytest.approx(0.0447, rel=0.02)


def test_the_closing_check_sees_a_fault_in_the_stretched_segments(monkeypatch):
    monkeypatch.setattr(Timings, "read", [])
    fit = model_of("duration-bioavailability").fit(engine="native")
    assert not fit.converged and any("departs from a numerical solution" in each for each in fit.warnings)


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_an_added_steady_state_has_the_covariates_of_its_own_record(method, tmp_path):
    fit = model_of("ss2-covariate", "run.mod").fit(method=method)
    assert fit.summary().estimate[["CL", "V"]].tolist() == pytest.approx([1, 20], rel=1e-3)
    fit.save(tmp_path / "fit")
    found = magistan.load(tmp_path / "fit").residuals()
    assert found.ipred.iloc[3] == pytest.approx(6.03988, rel=1e-3)


def test_an_added_steady_state_does_not_double_a_baseline():
    sections = DECAY | {"equations": {"a": "2 * k - k * WT * a"}}
    doses = {"AMT": 1e-9, "II": 12, "WT": 1}
    rows = [doses | {"TIME": 0, "SS": 1}, doses | {"TIME": 6, "SS": 2, "WT": 2}, {"TIME": 6, "WT": 2}]
    assert simulated(sections, rows) == pytest.approx([2], rel=1e-4)


def test_a_dose_from_addl_has_the_effect_of_the_occasion_that_it_opens():
    model, folder = model_of("occasion-effect-with-addl"), FAULTS / "occasion-effect-with-addl"
    added, written = (model.fit(folder / name, engine="native") for name in ("data.csv", "written-out.csv"))
    np.testing.assert_allclose(added.summary().estimate, written.summary().estimate, rtol=1e-6)
    assert added.summary().estimate.iloc[2] == pytest.approx(0.399, abs=0.001) and not added.warnings


def test_several_added_doses_between_two_occasions_get_a_warning():
    data = pd.read_csv(FAULTS / "occasion-effect-with-addl" / "data.csv", na_values=".")
    fit = model_of("occasion-effect-with-addl").fit(data[data.OCC != 2], engine="native")
    assert any("ADDL" in each and "unclear" in each for each in fit.warnings)


@pytest.mark.parametrize(("time", "rate"), [(0, 1e8), (2000, 99999999), (2000, 1e6), (-50, 1e300), (1e6, 1e7)])
def test_a_very_short_infusion_gives_its_whole_dose(time, rate):
    rows = [{"TIME": time, "AMT": 1, "RATE": rate}, {"TIME": time + 5}]
    assert simulated(DECAY, rows) == pytest.approx([np.exp(-0.5)], rel=1e-4)


@pytest.mark.parametrize("key", ["lag", "duration", "bioavailability"])
def test_a_negative_timing_is_refused_if_known_and_warned_of_if_estimated(key):
    rows = [{"TIME": 0, "AMT": 1, "X": -1}, {"TIME": 5, "X": -1}]
    with pytest.raises(magistan.InputError, match=f"{key} comes to -1"):
        simulated(DECAY | {"doses": {"into": "a", key: "X"}}, rows)
    with pytest.warns(magistan.FitWarning, match=f"{key} comes out negative for subject 1"):
        simulated(DECAY | {"doses": {"into": "a", key: "k * X"}}, rows)


def test_a_fit_and_its_forecasts_warn_of_a_negative_bioavailability():
    times = np.arange(1.0, 9)
    values = -0.5 * np.exp(-0.1 * times) + np.random.default_rng(0).normal(0, 0.01, 8)
    data = pd.DataFrame({"ID": 1, "TIME": [0, *times], "AMT": [1, *[np.nan] * 8], "DV": [np.nan, *values]})
    sections = {"parameters": {"k": {}, "f": {"scale": "identity"}}, "doses": {"into": "a", "bioavailability": "f"}}
    fit = magistan.Model(**DECAY | sections).fit(data, engine="native")
    assert any("bioavailability comes out negative" in each for each in fit.warnings)
    with pytest.warns(magistan.FitWarning, match="bioavailability comes out negative"):
        fit.predict(draws=40)


def test_cells_regrow_from_a_fall_of_many_decades():
    assert float(model_of("regrowth").simulate().DV.iloc[1]) == pytest.approx(6.144, rel=1e-3)


@pytest.mark.parametrize("kill", [0.1, 0.5])
def test_hidden_states_that_feed_each_other_regrow_too(kill):
    """Both decay at the rate `kill` × drug, and their sum grows at 0.5."""
    loss = f"{kill} * drug"
    sections = DECAY | {
        "equations": {"drug": "-2 * k * drug", "a": f"1.5 * b - (1 + {loss}) * a", "b": f"1.5 * a - (1 + {loss}) * b"},
        "initial": {"a": 1, "b": 1},
        "doses": {"into": "drug"},
    }
    end = 1200 * kill
    assert simulated(sections, [{"TIME": 0, "AMT": 120}, {"TIME": end}]) == pytest.approx([1], rel=1e-3)
