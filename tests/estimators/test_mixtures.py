"""Mixtures: against a closed form, from fit to dose, and what is refused."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, poisson

import magistan
from benchmarks.levels import mixture_study, plain_study
from tests.support import EXAMPLES, errors_from, fit_of

SECTIONS = tomllib.loads((EXAMPLES / "mixture.toml").read_text(encoding="utf-8")) | {"data": {}}
DATA = pd.read_csv(EXAMPLES / "data" / "mixture_simulated.csv", na_values=".")
# Exact maximum likelihood, from the closed form: each estimate and its standard error.
EXACT = {
    "ke": (0.20021, 0.00462),
    "v": (30.022, 30.022 * 0.0314),
    "ratio": (0.48042, 0.48042 * 0.0462),
    "share": (0.34485, 0.0493),
    "sd(ke)": (0.029858, 0.029858 * 0.127),
    "sd(v)": (0.32752, 0.32752 * 0.0702),
    "lognormal(DV)": (0.10643, 0.10643 * 0.0604),
}
VALUES = {
    "fixed": {"ke": 0.2, "v": 30, "ratio": 0.5, "share": 0.3},
    "random_sd": {"ke": 0.03, "v": 0.3},
    "noise": {"DV": {"lognormal": 0.1}},
}
STATED = {"ke": 0.2, "v": 30, "ratio": 0.5, "share": 0.3, "sd(ke)": 0.03, "sd(v)": 0.3, "lognormal(DV)": 0.1}


def model(**changes):
    return magistan.Model(**SECTIONS | changes)


@cache
def fitted(method="laplace", engine="native"):
    return model().fit(DATA, method, engine=engine)


def log_densities(p, rows):
    """Of one subject's samples and each class. The logarithm of the curve is linear in both random effects."""
    time, logs, found = rows.TIME[rows.AMT == 0].to_numpy(float), np.log(rows.DV[rows.AMT == 0].to_numpy()), []
    for ratio, share in ((p["ratio"], p["share"]), (1, 1 - p["share"])):
        covariance = np.outer(time, time) * (ratio * p["sd(ke)"]) ** 2 + p["sd(v)"] ** 2
        covariance += np.eye(len(time)) * p["lognormal(DV)"] ** 2
        normal = multivariate_normal(np.log(500 / p["v"]) - p["ke"] * ratio * time, covariance)
        found.append(np.log(share) + normal.logpdf(logs) - logs.sum())
    return np.array(found)


@pytest.mark.parametrize(("method", "engine"), [("laplace", "native"), ("laplace", "stan"), ("importance", "native")])
def test_the_fit_is_the_closed_forms(method, engine):
    fit, (estimate, se) = fitted(method, engine), np.array(list(EXACT.values())).T
    table = fit.summary().loc[list(EXACT)]
    assert fit.converged and not fit.warnings and fit.engine == engine
    assert np.abs((table.estimate - estimate) / se).max() < 0.1
    np.testing.assert_allclose(table.se, se, rtol=0.03)
    each = np.array([log_densities(table.estimate, rows) for _, rows in DATA.groupby("ID")])
    assert fit.log_likelihood == pytest.approx(logsumexp(each, axis=1).sum(), abs=0.1)
    np.testing.assert_allclose(fit.subjects(draws=40)[["p_poor", "p_usual"]], softmax(each, axis=1), atol=0.01)


def test_nuts_gives_the_probabilities_and_is_saved(tmp_path):
    data = DATA[DATA.ID <= 30]
    known = {name: {**SECTIONS["parameters"][name], "value": STATED[name]} for name in ("ke", "v", "ratio")}
    known |= {name: known[name] | {"sd": STATED[f"sd({name})"]} for name in ("ke", "v")}
    own = model(
        parameters=known | {"share": {"scale": "logit", "prior": "normal(0, 1)"}},
        observations={"DV": SECTIONS["observations"]["DV"] | {"sd": 0.1}},
        settings={"insert": 4},
    )
    own.fit(data, "nuts", chains=1, warmup=100, draws=400).save(tmp_path / "fit")
    known = magistan.load(tmp_path / "fit")._result.uncertainty
    each = np.array([log_densities(STATED | {"share": 0.5}, rows) for _, rows in data.groupby("ID")])
    logits = np.linspace(-4, 4, 200)
    joint = each + np.stack([logits, 0 * logits], axis=1)[:, None] - np.logaddexp(0, logits)[:, None, None]
    weights = softmax(logsumexp(joint, axis=2).sum(axis=1) - logits**2 / 2)
    assert known.omega_draws.mean() == pytest.approx(weights @ logits, abs=0.1)
    np.testing.assert_allclose(known.chances[0], weights @ softmax(joint, axis=2)[..., 0], atol=0.04)
    np.testing.assert_allclose(known.phi_draws[0, :, known.class_rows[0]].mean(axis=0), known.chances[0], atol=0.1)


def test_a_saved_fit_draws_from_every_class_and_is_reported(tmp_path):
    fitted().save(tmp_path / "fit", tables=True)
    fit = magistan.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(fit.subjects(draws=40), fitted().subjects(draws=40))
    drawn = fit.to_arviz().posterior["class(poor)"].mean(("chain", "draw"))
    np.testing.assert_allclose(drawn, pd.read_csv(tmp_path / "fit" / "subjects.csv").p_poor, atol=1e-3)
    assert fit.attention().empty and abs(fit.residuals().npde.std() - 1) < 0.05
    fit.report(tmp_path / "report.html")
    assert "p_poor" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_bootstrap_agrees_with_the_standard_errors():
    fit = model().fit(DATA, engine="native")
    np.testing.assert_allclose(fit.bootstrap(60, jobs=1).se, fit.summary().se, rtol=0.3)


def test_a_patients_classes_and_dose_are_the_closed_forms():
    rows = pd.DataFrame({"ID": 1, "TIME": [0, 1, 6], "AMT": [500, 0, 0], "DV": [np.nan, 15, 7.2]})
    stated, chance = model(values=VALUES), softmax(log_densities(STATED, rows))[0]
    assert 0.2 < chance < 0.8
    patients = pd.concat([rows, rows[:1].assign(ID=2)])
    np.testing.assert_allclose(stated.subjects(patients).p_poor, [chance, 0.3], atol=0.005)
    with pytest.warns(magistan.FitWarning):
        doses = stated.dose(patients, "poor * peak(DV) > 0", [500], 12, steady=True)
    np.testing.assert_allclose(doses.probability, [chance, 0.3], atol=0.01)


def test_simulated_classes_follow_the_covariates():
    design = pd.DataFrame({"ID": np.arange(4000).repeat(2), "TIME": [0, 4] * 4000, "AMT": [500, 0] * 4000})
    design["SEX"] = design.ID % 2
    stated = model(mixture={"poor": "share * (1 + SEX)", "usual": "1 - share * (1 + SEX)"}, values=VALUES)
    made = stated.simulate(design, individual=True)
    np.testing.assert_allclose(made.groupby("SEX").poor.mean(), [0.3, 0.6], atol=0.03)
    typical = made.groupby("SEX").pred.mean()  # of the larger class
    np.testing.assert_allclose(typical, 500 / 30 * np.exp([-0.8, -0.4]), rtol=1e-4)
    with pytest.raises(magistan.InputError, match=r"shares in \[mixture\] are negative"):
        stated.simulate(design.assign(SEX=3))


def test_shares_that_depend_on_a_covariate_are_recovered():
    study = mixture_study(3, 150, slope=0.05)
    fit = fit_of(study)
    assert fit.converged and errors_from(fit, study.truth).abs().max(skipna=False) < 3
    assert ((fit.subjects(draws=40).p_poor.to_numpy() > 0.5) == study.subjects.poor).mean() > 0.9


def test_three_classes_need_no_starting_values():
    random = np.random.default_rng(0)
    level = random.choice([1.0, 3.0, 9.0], 150, p=[0.15, 0.6, 0.25]) * np.exp(random.normal(0, 0.15, 150))
    data = pd.DataFrame(
        {"ID": np.arange(150).repeat(3), "TIME": [1, 2, 3] * 150, "y": random.normal(level.repeat(3), 0.3)}
    )
    fit = magistan.Model(
        parameters={"m": {"random": True}, "down": {"upper": 1}, "up": {"lower": 1}, "a": {}, "b": {}},
        mixture={"low": "a", "middle": "1 - a - b", "high": "b"},
        observations={"y": "m * down^low * up^high"},
    ).fit(data, engine="native")
    assert fit.converged and not fit.warnings
    assert errors_from(fit, {"m": 3, "down": 1 / 3, "up": 3, "a": 0.15, "b": 0.25}).abs().max(skipna=False) < 3


def test_classes_that_differ_in_volume_too_end_on_the_right_side_of_the_flip_flop():
    study = mixture_study(1, 100, 0.5)
    larger = study.data.DV / 2 ** study.subjects.poor.to_numpy()[study.data.ID - 1]
    fit = magistan.Model(
        **study.sections
        | {
            "parameters": study.sections["parameters"] | {"wider": {}},
            "equations": {"gut": "-ka * gut", "central": "ka * gut - cl * ratio^poor / (v * wider^poor) * central"},
            "observations": {"DV": {"of": "central / (v * wider^poor)", "error": "lognormal"}},
        }
    ).fit(study.data.assign(DV=larger), engine="native")
    assert errors_from(fit, {"ka": 1.5, "v": 30}).abs().max(skipna=False) < 3


def test_a_rare_class_is_found_in_either_tail():
    random = np.random.default_rng(0)
    level = random.normal(0, 1, 200) + 4.5 * (np.arange(200) < 8)
    data = pd.DataFrame(
        {"ID": np.arange(200).repeat(2), "TIME": [1, 2] * 200, "y": random.normal(level.repeat(2), 0.3)}
    )
    for sign in (1, -1):
        fit = magistan.Model(
            parameters={"m": {"scale": "identity", "random": True}, "gap": {}, "share": {"scale": "logit"}},
            mixture={"rare": "share", "usual": "1 - share"},
            observations={"y": f"m + {sign} * gap * rare"},
        ).fit(data.assign(y=sign * data.y), engine="native")
        assert errors_from(fit, {"gap": 4.5, "share": 0.04}).abs().max(skipna=False) < 2


def test_attention_sees_the_two_modes_of_a_mixture_that_was_left_out():
    parameters = {"ke": {"random": True}, "v": {"random": True}}
    fit = model(equations={"central": "-ke * central"}, parameters=parameters, mixture={}).fit(DATA, engine="native")
    (item,) = (each for each in fit.attention().item if "two modes" in each)
    assert "of ke has" in item and "lower" in item


def test_a_class_that_cannot_give_a_subjects_data_has_no_probability():
    random = np.random.default_rng(0)
    counts = random.poisson(0.8 * (random.random((100, 1)) > 0.3), (100, 3))
    fit = magistan.Model(
        parameters={"rate": {}, "share": {"scale": "logit"}},
        mixture={"immune": "share", "prone": "1 - share"},
        observations={"y": {"of": "rate * prone", "distribution": "poisson"}},
    ).fit(pd.DataFrame({"ID": np.arange(100).repeat(3), "TIME": [1, 2, 3] * 100, "y": counts.ravel()}))
    rate, share = fit.summary().estimate
    each = share * ~counts.any(axis=1) + (1 - share) * poisson.pmf(counts, rate).prod(axis=1)
    assert fit.converged and not fit.warnings and fit.log_likelihood == pytest.approx(np.log(each).sum(), abs=1e-3)
    assert (1 - share) * rate == pytest.approx(counts.mean(), rel=1e-3)
    assert fit.subjects(draws=40).p_immune[counts.any(axis=1)].max() < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_is_not_there_is_named(seed):
    fit = magistan.Model(**mixture_study(0, 2).sections).fit(plain_study(seed, 60).data, engine="native")
    assert any("is indistinct" in each or "is empty" in each for each in fit.warnings)


def test_names_that_can_be_swapped_are_settled_by_a_guess():
    free = model(parameters=SECTIONS["parameters"] | {"ratio": {}, "ke": {"random": True}}).fit(DATA, engine="native")
    assert "swaps the names of the classes" in free.warnings[0] and free.summary().estimate["share"] < 0.5
    guessed = model(parameters=SECTIONS["parameters"] | {"ratio": {"guess": 2}, "ke": {"random": True}})
    fit = guessed.fit(DATA, engine="native")
    assert not fit.warnings and fit.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)
    assert fit.summary().estimate["ratio"] * free.summary().estimate["ratio"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("mixture", "message"),
    [
        ({"poor": "1"}, "two classes or more"),
        ({"poor": "share", "usual": "0.7"}, "must add up to 1"),
        ({"poor": 1.5, "usual": -0.5}, "a share from 0 to 1"),
        ({"poor": "v", "usual": "1 - v"}, "'v', which has a random effect"),
        ({"poor": "usual", "usual": "1 - usual"}, "the class 'usual'"),
        ({"poor": "central", "usual": "1 - central"}, "the state 'central'"),
        ({"poor": "share", "ke": "1 - share"}, "declared twice"),
        ({"poor": "share", "a": "(1 - share) / 2", "b": "(1 - share) / 2"}, "nothing sets 'a' apart from 'b'"),
    ],
)
def test_a_mixture_that_means_nothing_is_refused(mixture, message):
    with pytest.raises(magistan.InputError, match=message):
        model(mixture=mixture)


@pytest.mark.parametrize("options", [{"method": "nlme"}, {"method": "collocation"}, {"posterior": "paper"}])
def test_the_comparators_refuse_a_mixture(options):
    with pytest.raises(magistan.InputError, match="cannot fit a mixture"):
        model(parameters=SECTIONS["parameters"] | {"ratio": {}}).fit(DATA, **options)
