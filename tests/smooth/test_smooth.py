"""`smooth(x)`: how it is read, its prior, its fit, and what is worked out from that."""

import numpy as np
import pandas as pd
import pytest
import sympy

import magistan
from benchmarks.misfit_studies import CURVES, ORAL, design, oral
from magistan.magi.smoothing import Quadratic
from magistan.spec.basis import MARGIN, Basis
from magistan.spec.functions import symbol
from magistan.spec.smooths import section_for
from tests.support import EXAMPLES, distance

SATURABLE = pd.read_csv(EXAMPLES / "data" / "saturable_simulated.csv")


def model(cl="cl * exp(smooth(conc))", **sections):
    return magistan.Model(**ORAL.sections | {"equations": oral(cl)} | sections)


@pytest.fixture(scope="module")
def fit():
    return model().fit(SATURABLE, engine="native")


def test_the_cosines_have_the_matern_covariance():
    basis = Basis(0, 10, None, (0.0,) * 40, amplitude=2, bandwidth=0.1).with_level()
    gaps = np.linspace(0, 2, 9)
    covariance = basis(5 + gaps) @ (basis.spreads**2 * basis(np.array(5.0)))
    matern = 4 * (1 + np.sqrt(3) * gaps) * np.exp(-np.sqrt(3) * gaps)
    # The constant has the weight of a whole cosine, which adds the same to every covariance.
    np.testing.assert_allclose(covariance - covariance[0], matern - matern[0], atol=0.3)


@pytest.mark.parametrize("shift", [None, 0.4])
def test_the_expression_is_the_basis_and_is_constant_far_outside(shift):
    basis, weights = Basis(1, 9, shift, (0.1, -0.2, 0.3), 0.7, 0.4), np.array([1.0, -2.0, 0.5])
    written = basis.written(symbol("x"), ["a", "b", "c"]).xreplace(dict(zip(map(symbol, "abc"), weights, strict=True)))
    x = np.array([-50, basis.at(-MARGIN), 1, 3.3, 9, basis.at(1 + MARGIN), 500])
    values = [float(written.xreplace({symbol("x"): sympy.Float(each)})) for each in x]
    np.testing.assert_allclose(values, basis(x) @ (weights * basis.spreads))
    np.testing.assert_allclose([values[0], values[-1]], [values[1], values[-2]])


def test_the_evidence_is_a_linear_models_marginal_likelihood():
    from scipy.stats import multivariate_normal

    random, x = np.random.default_rng(0), np.linspace(0, 1, 30)
    basis, y = Basis.over(0, 1, x, 6, True), np.sin(4 * x) * 3 + random.normal(size=30)
    best, evidence = Quadratic(y @ basis(x), basis(x).T @ basis(x)).best(basis)
    covariance = np.eye(30) + (best(x) * best.spreads**2) @ best(x).T
    assert evidence == pytest.approx(
        multivariate_normal(cov=covariance).logpdf(y) - multivariate_normal(cov=np.eye(30)).logpdf(y)
    )
    assert evidence > 20


def test_each_call_is_a_function_of_its_own_whatever_its_sign():
    entry = section_for(basis := Basis(-5, 5, None, (0.1, 0.2)))
    spec = magistan.Model(
        parameters={"a": {}}, observations={"y": "a + smooth(-2 * X - t) - smooth (X * (G == 'smooth('))"},
        smooth={"y": entry, "y_2": entry},
    )._spec  # fmt: skip
    assert [each.label for each in spec.smooths] == ["smooth(-2 * X - t) in y", "smooth(X * (G == 'smooth(')) in y_2"]
    values = {"a": 1, "X": 0.5, "t": 2, "G == 'smooth('": 1} | {
        "smooth_y_w1": 1,
        "smooth_y_w2": 2,
        "smooth_y_2_w1": 3,
        "smooth_y_2_w2": 4,
    }
    found = spec.endpoints[0].of.xreplace({symbol(name): sympy.Float(value) for name, value in values.items()})
    first, second = basis(np.array([-3, 0.5])) * basis.spreads
    assert float(found) == pytest.approx(1 + first @ [1, 2] - second @ [3, 4])


@pytest.mark.parametrize(
    ("cl", "sections", "message"),
    [
        ("cl * exp(smooth(t, conc))", {}, r"Write smooth\(x\)"),
        ("cl * exp(smooth(smooth(t)))", {}, "cannot stand inside another"),
        ("cl * exp(smooth(t))", {"smooth": {"cl": {"size": 6}}}, "The choices are: central"),
        ("cl * exp(smooth(t))", {"smooth": {"central": {"size": 99}}}, "from 2 to 40"),
        ("cl * exp(smooth(t))", {"smooth": {"central": {"range": [0, 1]}}}, "some are missing"),
        ("cl * exp(smooth(t))", {"definitions": {"conc": "central / v", "smooth_central": 1}}, "for itself"),
        ("cl", {"doses": {"into": "gut", "lag": "exp(smooth(conc))"}}, "cannot depend on the state"),
    ],
)
def test_a_bad_model_is_refused(cl, sections, message):
    with pytest.raises(magistan.InputError, match=message):
        model(cl, **sections)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: model(values=ORAL.values).simulate(SATURABLE), "unknown until the model has been fitted"),
        (lambda: model("cl * exp(smooth(ONE))").fit(SATURABLE.assign(ONE=1)), "ONE does not vary"),
        (lambda: model().fit(SATURABLE, "nlme"), r"cannot fit smooth\(x\)"),
        (lambda: model().fit(SATURABLE, se="sandwich"), "no sandwich"),
        (lambda: model().fit(SATURABLE.assign(G=SATURABLE.ID % 2), by="G"), "Groups cannot"),
    ],
)
def test_what_it_cannot_do_is_refused(use, message):
    with pytest.raises(magistan.InputError, match=message):
        use()


def test_the_band_holds_the_true_curve_which_has_mean_zero(fit):
    table, seen = fit.smooths(), fit.residuals().ipred
    truth = np.log1p(seen / 5).mean() - np.log1p(table.x / 5)
    assert fit.converged and not fit.warnings
    assert ((table.lower < truth) & (truth < table.upper)).mean() > 0.85 and (table.upper - table.lower).median() < 0.3
    assert abs(np.interp(seen, table.x, table.estimate).mean()) < 0.005


def test_the_criteria_count_effective_parameters_and_the_tables_hide_the_weights(fit):
    effective = fit.to_dict()["smooth"]["central"]["effective_parameters"]
    assert 2 < effective < 5 and fit.aic == pytest.approx(2 * (7 + effective - fit.log_likelihood))
    assert fit.bic - fit.aic == pytest.approx((7 + effective) * (np.log(264) - 2))
    assert "smooth_" not in str([fit, fit.to_dict(), fit.subjects(draws=50).columns, fit.correlation()])


def test_a_saved_fit_keeps_its_curve_and_its_report_shows_it(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = magistan.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.smooths(), fit.smooths())
    np.testing.assert_allclose(loaded.plot("smooth").axes[0].lines[1].get_ydata(), fit.smooths().estimate)
    loaded.report(tmp_path / "report.html")
    assert "The curve of each smooth term" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_forecasts_and_doses_warn_only_beyond_the_data(fit):
    def forecast(amount):
        return fit.predict(24, pd.DataFrame({"TIME": [0], "AMT": [amount]}), subjects=[1], draws=50)

    def dose(amount):
        return fit.dose(pd.DataFrame({"ID": [1]}), "trough(conc) > 1", [amount], 12, at=0)

    for ask in (forecast, dose):
        assert ask(300).attrs["warnings"] == []
        with pytest.warns(magistan.FitWarning, match="conc reaches .* cover only 0 to 19"):
            ask(1500)


def test_forecasts_carry_the_curves_uncertainty():
    """With nothing else to estimate but a level, a prediction's band is the curve's own."""
    x, random = np.linspace(0, 10, 60), np.random.default_rng(1)
    data = pd.DataFrame({"ID": 1, "TIME": x, "y": np.sin(x / 2) + random.normal(0, 0.2, 60)})
    fit = magistan.Model(parameters={"a": {"scale": "identity"}}, observations={"y": "a + smooth(t)"}).fit(
        data, engine="native"
    )
    curve = fit.smooths().iloc[[0, 20, 40]]
    forecast, level = fit.predict(times=curve.x, names="y", draws=4000), fit.summary().loc["a"]
    widths = np.hypot(curve.upper - curve.lower, level.upper - level.lower)
    np.testing.assert_allclose(forecast.upper - forecast.lower, widths, rtol=0.08, equal_nan=False)


def test_it_goes_flat_where_the_truth_is_and_costs_no_precision():
    curve = CURVES["flat in concentration"]
    data = curve.case.data(1)
    free, plain = (each.fit(data, engine="native") for each in (curve.model, curve.case.model))
    assert free.smooths().estimate.abs().max() < 0.05 and free.aic < plain.aic + 1.5
    np.testing.assert_allclose(free.summary().se, plain.summary().se, rtol=0.05)


def test_a_function_of_a_covariate_keeps_a_given_bandwidth():
    table = design(40, [1, 4, 12, 24], [0]).assign(AGE=lambda table: 20 + 1.5 * table.ID)
    data = ORAL.changed(design=table, equations=oral("cl * exp(-((AGE - 50) / 30)^2)")).data(1)
    fit = model("cl * exp(smooth(AGE))", smooth={"central": {"size": 6, "bandwidth": 0.7}}).fit(data, engine="native")
    values = fit.smooths().estimate
    assert fit.to_dict()["smooth"]["central"]["bandwidth"] == 0.7 and values[20] > 0.3 + max(values[0], values[40])
    with pytest.warns(magistan.FitWarning):
        forest = fit.forest("auc(conc)", 100, 24, {"AGE": [50, 95]})
    assert forest.estimate[1] > 1.2 and any("AGE reaches 95" in each for each in forest.attrs["warnings"])


def test_stan_finds_the_same_optimum_and_nuts_the_same_curve():
    x, random = np.tile(np.linspace(0.5, 8, 12), 8), np.random.default_rng(0)
    subject = np.arange(8).repeat(12)
    y = 10 * np.exp(random.normal(0, 0.2, 8)[subject] - 0.1 * x - 0.03 * x**2 + random.normal(0, 0.05, 96))
    own = magistan.Model(
        equations={"x": "-k * exp(smooth(t)) * x"}, initial={"x": "first"}, smooth={"x": {"size": 4}},
        parameters={"k": {}, "first": {"random": True}}, observations={"y": {"of": "x", "error": "lognormal"}},
    )  # fmt: skip
    data = pd.DataFrame({"ID": subject, "TIME": x, "y": y})
    native, stan = own.fit(data, engine="native"), own.fit(data, engine="stan")
    assert distance(stan, native) < 0.05 and stan.log_likelihood == pytest.approx(native.log_likelihood, abs=0.05)
    sampled, curve = own.fit(data, "nuts", chains=2, warmup=200, draws=700, jobs=1).smooths(), native.smooths()
    assert ((sampled.estimate - curve.estimate).abs() / (curve.upper - curve.lower)).max() < 0.15
    np.testing.assert_allclose(sampled.upper - sampled.lower, curve.upper - curve.lower, rtol=0.3)
