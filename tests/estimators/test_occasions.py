"""Between-occasion variability: the fit against closed forms and simulated truths, and what it refuses."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import magistan
from benchmarks.occasions import occasion_study
from magistan.errors import InputError
from tests.support import SHARED, distance, errors_from, fit_of, needs_shared


@pytest.mark.parametrize("reset", [False, True])
def test_the_likelihood_of_a_linear_mixed_model_is_exact(reset):
    """A level that rises at each occasion's own rate, from where the last one left it or from its start."""
    random, occasion, times = np.random.default_rng(0), np.repeat(range(3), 4), np.arange(12.0)
    since = np.clip(times[:, None] - 4 * np.arange(3), 0, 4) * ((occasion[:, None] == range(3)) | (not reset))
    slopes = random.normal(random.normal(2, 0.5, (20, 1)), 0.4, (20, 3))
    values = random.normal(random.normal(10, 2, (20, 1)) + slopes @ since.T, 0.3)
    rows = pd.DataFrame({"ID": np.repeat(range(20), 12), "TIME": np.tile(times, 20), "y": values.ravel(), "EVID": 0})
    rows["visit"] = np.array(["z", "a", "m"])[np.tile(occasion, 20)]
    resets = rows[(rows.TIME % 4 == 0) & reset].assign(EVID=3, y=np.nan)
    fit = magistan.Model(
        equations={"x": "slope"},
        parameters={
            "level": {"scale": "identity", "random": True},
            "slope": {"scale": "identity", "random": True, "occasion": True},
        },
        initial={"x": "level"},
        observations={"y": {"of": "x"}},
        data={"occasion": "visit"},
    ).fit(pd.concat([resets, rows]).sort_index(kind="stable"))
    level, slope, level_sd, slope_sd, occasion_sd, noise = fit.summary().estimate
    spread = slope_sd**2 + occasion_sd**2 * np.eye(3)
    covariance = level_sd**2 + since @ spread @ since.T + noise**2 * np.eye(12)
    mean = level + slope * since.sum(axis=1)
    assert fit.engine == "stan" and fit.laplace_error < 0.01
    assert fit.log_likelihood == pytest.approx(multivariate_normal(mean, covariance).logpdf(values).sum(), abs=0.02)
    table, gain = fit.occasions(), np.linalg.solve(covariance, since @ spread)
    assert table.index[:3].tolist() == [("0", "z"), ("0", "a"), ("0", "m")]
    np.testing.assert_allclose(table.slope, (slope + (values - mean) @ gain).ravel(), atol=2e-3)
    np.testing.assert_allclose(table.slope_se[:3], np.sqrt(np.diag(spread - gain.T @ since @ spread)), rtol=0.1)


@pytest.mark.parametrize("how", ["reset", "steady", "carry"])
def test_simulated_data_give_back_their_truth(how):
    study = occasion_study(3, 60, (how,) * 3, ragged=True)
    fit = fit_of(study)
    assert fit.converged and not fit.warnings
    assert errors_from(fit, study.truth).abs().max(skipna=False) < 3
    table, true = fit.occasions(draws=400), study.subjects.cl.to_numpy()
    assert 0.88 < ((table.cl_lower < true) & (true < table.cl_upper)).mean() < 0.995
    assert set(fit.to_dict()["occasion_sd"]) == {"ka", "cl"} and "Between-occasion SD" in str(fit)


def test_an_effect_on_each_scale_is_one_on_that_scale():
    study = occasion_study(4, 20)

    def fit(share, **parameter):
        parameters = study.sections["parameters"] | {"v": {"value": 24}, "f": parameter | {"occasion": True}}
        return fit_of(study.changed(parameters=parameters, doses={"into": "gut", "bioavailability": share}))

    for scale, share in (("log", "exp(f)"), ("logit", "1 / (1 + exp(-f))")):
        own, written = fit("f", scale=scale), fit(share, scale="identity")
        assert own.log_likelihood == pytest.approx(written.log_likelihood, abs=0.01)
        sds = [each.summary().estimate["occasion_sd(f)"] for each in (own, written)]
        assert sds[0] == pytest.approx(sds[1], rel=0.01)


def test_occasions_are_names_and_time_may_start_again():
    study = occasion_study(5, 12)
    data = study.data.assign(TIME=study.data.TIME - 12 * (study.data.OCC - 1), EVID=study.data.EVID.clip(0, 1))
    data["OCC"] = np.array(["fed", "fasted", "10"])[(data.OCC + data.ID) % 3]
    model = magistan.Model(**study.sections | {"data": {"occasion": "occ", "restart": "occasion"}})
    assert distance(model.fit(data, engine="native"), fit_of(study)) < 0.02


@needs_shared
def test_the_reference_study_agrees_with_quadrature():
    fit = magistan.Model.from_file(SHARED / "models" / "occasions.toml").fit()
    exact = {"ke": 0.19677, "v": 31.66, "sd(ke)": 0.027862, "sd(v)": 0.24372, "lognormal(DV)": 0.091231}
    assert errors_from(fit, exact | {"occasion_sd(ke)": 0.027627, "occasion_sd(v)": 0.19247}).abs().max() < 0.1
    assert fit.log_likelihood == pytest.approx(-508.02, abs=0.1)


def test_one_occasion_each_cannot_tell_the_two_variances_apart():
    fit = fit_of(occasion_study(0, 20, ("reset",)))
    assert fit.summary().se[["occasion_sd(cl)", "sd(cl)"]].isna().all()
    assert any("several occasions" in warning for warning in fit.warnings)


def test_a_mistyped_value_is_named_and_not_taken_for_an_odd_occasion():
    study = occasion_study(6, 20, ("reset", "carry", "reset"))
    study.data.loc[38, "DV"] *= 100
    assert [each["time"] for each in fit_of(study).to_dict()["outliers"]] == [study.data.TIME[38]]


STUDY = occasion_study(0, 3)


@pytest.mark.parametrize(
    ("sections", "data", "options", "message"),
    [
        ({"data": {}}, STUDY.data, {}, "ka.occasion: nothing says which occasion a row belongs to"),
        ({"data": {"occasion": "OCCC"}}, STUDY.data, {}, "[data] occasion names the column 'OCCC'"),
        (
            {},
            STUDY.data.assign(OCC=STUDY.data.OCC.mask(STUDY.data.index == 7)),
            {},
            "(subject 1): the occasion is missing in OCC",
        ),
        ({}, STUDY.data.assign(OCC=np.nan), {}, "the occasion is missing"),
        ({}, STUDY.data, {"posterior": "paper"}, "the paper posterior cannot fit between-occasion variability"),
        *(
            ({}, STUDY.data, {"method": method}, f"the method {method} cannot fit between-occasion variability")
            for method in ("nlme", "numerical-map", "numerical-mcmc", "collocation")
        ),
        ({"simulation": {"occasion_sd": {"v": 0.1}}}, STUDY.data, {}, "'v' is not a parameter with occasion = true"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(sections, data, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        magistan.Model(**STUDY.sections | sections).fit(data, **options)


def test_the_programs_are_the_same_for_any_number_of_occasions():
    studies = occasion_study(0, 8, ("reset",) * 2), occasion_study(0, 8, ("reset", "carry", "carry", "steady"))
    for method in ("laplace", "nuts"):
        assert len({magistan.Model(**each.sections).stan_code(each.data, method) for each in studies}) == 1
