"""Fixed SDs and bounds."""

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.trials import oral_study
from tests.support import distance, errors_from, fit_of, observed

STUDY = oral_study(4, 16)


def having(study=STUDY, **parameters):
    own = study.sections["parameters"]
    return study.changed(parameters={name: keys | parameters.get(name, {}) for name, keys in own.items()})


@pytest.mark.parametrize("correlated", [False, True])
def test_an_sd_fixed_at_its_estimate_changes_only_the_count(correlated):
    study = STUDY.changed(random={"correlated": correlated})
    free = fit_of(study)
    held = fit_of(having(study, cl={"sd": free.summary().estimate["sd(cl)"]}), "stan")
    assert held.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01) and held.converged
    assert held.aic == pytest.approx(free.aic - 2, abs=0.02) and distance(free, held) < 0.05
    assert sorted(magistan.rank([free, held]).parameters) == [len(free.summary()) - 1, len(free.summary())]


def test_a_fixed_sd_is_shown_saved_and_simulated(tmp_path):
    fit_of(having(cl={"sd": 0.6})).save(tmp_path)
    fit = magistan.load(tmp_path)
    assert fit.to_dict()["random_sd"]["cl"] == {"estimate": 0.6, "se": None, "lower": None, "upper": None}
    assert "cl (log scale) 0.6000 - fixed" in " ".join(str(fit).split())
    assert fit.summary().se["cl"] == pytest.approx(fit.summary().estimate["cl"] * 0.6 / 4, rel=0.05)
    auc = fit.exposure("DV", 0, 2000, who="population").iloc[0]
    assert np.log(auc.auc_upper / auc.auc_lower) / 3.92 == pytest.approx(0.6 * np.sqrt(1 + 1 / 16), rel=0.1)
    fit.report(tmp_path / "page.html")
    assert "fixed</td>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_simulated_data_give_back_a_correlation_beside_a_fixed_sd():
    stated = {
        "fixed": {"ka": 1.5, "cl": 3, "v": 30},
        "random_sd": {"ka": 0.5, "cl": 0.3},
        "random_correlation": {"cl,v": 0.7},
        "noise": {"DV": {"additive": 0.2}},
    }
    sections = having(v={"sd": 0.25, "lower": 10}).sections | {"random": {"correlated": ["cl", "v"]}}
    model = magistan.Model(**sections, simulation=stated)
    fit = model.fit(model.simulate(oral_study(0, 150).data), engine="native")
    assert errors_from(fit, stated["fixed"] | {"sd(cl)": 0.3, "cor(cl,v)": 0.7}).abs().max(skipna=False) < 3


@pytest.mark.parametrize("engine", ["native", "stan"])
@pytest.mark.parametrize(
    ("name", "keys", "side"),
    [("cl", {"upper": 2.2}, "upper"), ("v", {"lower": 40, "upper": 90, "scale": "identity"}, "lower")],
)
def test_an_estimate_at_its_bound_is_the_fit_with_that_value(engine, name, keys, side):
    fit = fit_of(having(**{name: keys}), engine)
    held = fit_of(having(**{name: {"value": keys[side], "scale": keys.get("scale", "log")}}))
    assert fit.converged and fit.engine == engine
    assert fit.summary().estimate[name] == pytest.approx(keys[side], rel=1e-9) and np.isnan(fit.summary().se[name])
    assert [each for each in fit.warnings if f"at its bound for {name} ({side} = {keys[side]})" in each]
    assert fit.log_likelihood == pytest.approx(held.log_likelihood, abs=0.01)
    pd.testing.assert_frame_equal(fit.summary().drop(name).iloc[:, 1:3], held.summary().iloc[:, 1:3], rtol=0.02)


def test_a_bound_that_is_not_reached_only_ends_the_interval():
    free = fit_of(STUDY)
    bound = free.summary().estimate["cl"] * 1.03
    fit = fit_of(having(cl={"lower": 0, "upper": bound}))
    assert distance(fit, free) < 0.03 and not fit.warnings and fit.summary().upper["cl"] == pytest.approx(bound)
    assert fit.exposure("DV", 0, 2000, who="typical").auc_lower.min() == pytest.approx(300 / bound, rel=1e-3)


@pytest.mark.parametrize(("keys", "ka"), [({"upper": 0.4}, 0.1), ({"lower": 0.4}, 1.5)])
def test_a_bound_chooses_the_side_of_a_flip_flop(keys, ka):
    fit = fit_of(STUDY.changed(parameters={"ka": keys, "cl": {}, "v": {}}))
    assert fit.summary().estimate["ka"] == pytest.approx(ka, rel=0.3) and not fit.warnings


def test_nuts_draws_from_the_truncated_posterior():
    """With the noise known and one rate to estimate, the posterior is a normal that ends at the bound."""
    times = np.arange(1.0, 11)
    values = np.random.default_rng(0).normal(2 * times, 1)
    best, sd = times @ values / (times @ times), 1 / np.linalg.norm(times)
    model = magistan.Model(
        equations={"x": "rate"},
        parameters={"rate": {"scale": "identity", "upper": best}},
        observations={"DV": {"of": "x", "sd": 1}},
    )
    rate = model.fit(pd.DataFrame({"TIME": times, "DV": values}), "nuts", engine="stan").summary().loc["rate"]
    assert (best - rate.estimate) / sd == pytest.approx(0.674, abs=0.08)
    assert (best - rate.lower) / sd == pytest.approx(2.24, abs=0.25) and rate.upper < best


@pytest.mark.parametrize("engine", ["native", "auto", "stan"])
def test_with_the_whole_population_fixed_the_subjects_are_still_estimated(engine):
    free = fit_of(STUDY)
    known = free.summary().estimate
    keys = {name: {"value": known[name], "sd": known[f"sd({name})"]} for name in ("ka", "cl", "v")}
    fit = fit_of(observed(having(**keys), sd=known["additive(DV)"]), engine)
    assert fit.converged and fit.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)
    np.testing.assert_allclose(fit.subjects().cl, free.subjects().cl, rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"guess": 1, "lower": 2}, "cl.lower: the bound 2 excludes the guess, 1"),
        ({"value": 3, "upper": 2}, "cl.upper: the bound 2 excludes the value, 3"),
        ({"lower": 2, "upper": 2}, "above the lower bound"),
        ({"upper": -1}, "above the lower bound, which is 0"),
        ({"lower": -1}, 'scale = "identity"'),
        ({"scale": "logit", "upper": 2}, "1 or less"),
        ({"scale": "logit", "lower": 1}, "below 1"),
        ({"sd": 0}, "leave out sd and random"),
        ({"sd": 0.2, "random": False}, "random is false"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(keys, words):
    with pytest.raises(magistan.InputError, match=words):
        magistan.Model(**having(cl=keys).sections)


@pytest.mark.parametrize(("keys", "words"), [({"sd": 0.3}, "a fixed SD"), ({"lower": 1}, "bounds")])
def test_the_comparators_refuse_them_by_name(keys, words):
    with pytest.raises(magistan.InputError, match=f"nlme cannot fit {words}"):
        fit_of(having(cl=keys), method="nlme")
