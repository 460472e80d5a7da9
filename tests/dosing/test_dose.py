"""Doses and forests against closed forms. The data are simulated."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import magistan
from magistan.results.dosing import metrics
from tests.support import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
CL, V, SD = 5.0, 40.0, 0.3
ONE = pd.DataFrame({"WT": [70]})


def bolus(values=None, cl=None, **sections):
    return magistan.Model(
        **{
            "equations": {"central": "-cl * conc"},
            "parameters": {"cl0": {"random": True} | (cl or {}), "v": {}},
            "definitions": {"cl": "cl0 * (WT / 70)^0.75", "conc": "central / v"},
            "doses": {"into": "central"},
            "observations": {"DV": {"of": "conc", "error": "lognormal"}},
            "values": {"fixed": {"cl0": CL, "v": V}, "random_sd": {"cl0": SD}, "noise": {"DV": {"lognormal": 0.2}}}
            | (values or {}),
        }
        | sections
    )


BOLUS = bolus()


def above(area, amount, sd=SD, cl=CL):
    return norm.cdf(np.log(amount / area / cl) / sd)


def test_a_patient_with_no_samples_is_answered_from_the_population():
    found = BOLUS.dose(ONE, "auc(conc) > 100 and 150 > auc(conc)", [400, 600, 900], [12, 24], steady=True)
    np.testing.assert_allclose(found.short, 1 - above(100, found.amount), atol=0.003)
    np.testing.assert_allclose(found.over, above(150, found.amount), atol=0.003)
    assert (found.amount[0], found.interval[0]) == (600, 24)  # of two that tie, the one with less drug


@pytest.mark.parametrize(
    ("metric", "value"),
    [
        ("auc(conc)", 1 / CL),
        ("average(DV)", 1 / CL / 12),
        ("peak(conc)", peak := 1 / V / (1 - np.exp(-1.5))),
        ("trough(conc)", peak * np.exp(-1.5)),
        ("minimum(central) / v", peak * np.exp(-1.5)),
        ("at(conc, 0)", peak),
        ("at(2 * conc, 4)", 2 * peak * np.exp(-0.5)),
    ],
)
def test_each_metric_at_steady_state(metric, value):
    found = BOLUS.dose(ONE, f"{metric} == {500 * value}", intervals=12, steady=True)
    assert found.amount.item() == pytest.approx(500, rel=1e-4)


def test_the_fraction_above_a_column():
    found = BOLUS.dose(ONE.assign(MIC=2), "fraction_above(conc, 4 * MIC) == 0.5", intervals=12, steady=True)
    assert found.amount.item() == pytest.approx(8 / peak * np.exp(0.75), rel=1e-3)


def test_new_doses_replace_later_ones_and_follow_changing_covariates():
    rows = pd.DataFrame({"TIME": [0, 12, 18, 20], "AMT": [400, 999, 0, 999], "WT": [70, 70, 140, 140]})
    found = BOLUS.dose(rows, "trough(conc) == 3", intervals=12, at=12, per="WT").amount.item()
    assert (400 * np.exp(-1.5) + 70 * found) / V * np.exp(-0.75 * (1 + 2**0.75)) == pytest.approx(3, rel=1e-4)


def test_the_populations_uncertainty_and_a_new_occasion_widen_the_spread():
    values = {"fixed": {"cl0": {"estimate": CL, "se": 0.2 * CL}, "v": V}, "occasion_sd": {"cl0": 0.25}}
    model = bolus(values, {"occasion": True}, data={"occasion": "OCC"})
    found = model.dose(ONE, "auc(conc) > 100", [300, 700], 12, steady=True)
    np.testing.assert_allclose(found.probability, above(100, found.amount, np.linalg.norm([SD, 0.2, 0.25])), atol=0.01)
    same = bolus(
        {"occasion_sd": {"cl0": 0.25}, "covariance": {"cl0": [0.04]}}, {"occasion": True}, data={"occasion": "OCC"}
    )
    pd.testing.assert_frame_equal(same.dose(ONE, "auc(conc) > 100", [300, 700], 12, steady=True), found)


@pytest.mark.parametrize("sample", ["0.9", "<1.5"])
def test_the_posterior_with_uncertain_values_is_that_of_quadrature(sample):
    model = bolus({"covariance": {"cl0": [0.04], "v": [0.01, 0.03]}})
    rows = pd.DataFrame({"TIME": [0, 16], "AMT": [400, None], "DV": [None, sample], "WT": 70})
    a, b = np.meshgrid(*[np.linspace(-2, 2, 1201)] * 2)
    precision = np.linalg.inv([[0.04 + SD**2, 0.01], [0.01, 0.03]])
    cl, v = CL * np.exp(a), V * np.exp(b)
    error = (np.log(float(sample.lstrip("<")) * v / 400) + 16 * cl / v) / 0.2
    weight = np.exp(-0.5 * np.einsum("i...,ij,j...", [a, b], precision, [a, b]))
    weight *= norm.cdf(error) if "<" in sample else norm.pdf(error)
    found = model.dose(rows, "auc(conc) > 100", [500, 700], 12, steady=True)
    right = [weight[amount / cl > 100].sum() / weight.sum() for amount in found.amount]
    np.testing.assert_allclose(found.probability, right, atol=0.015)


def test_groups_pool_their_people(run, tmp_path):
    people = pd.DataFrame({"WT": np.tile([40, 70, 100], 40), "MIC": np.repeat([0.5, 1, 2, 4], 30)})
    each = above(100 * people.MIC, 600, cl=CL * (people.WT / 70) ** 0.75)
    found = BOLUS.dose(people, "auc(conc) / MIC > 100", [600, 1200], 12, steady=True, by="MIC", plot=tmp_path / "a.png")
    own = found[found.amount == 600]
    np.testing.assert_allclose(own.probability, each.reshape(4, -1).mean(axis=1), atol=0.012)
    assert own.group.tolist() == ["0.5", "1", "2", "4"] and (tmp_path / "a.png").stat().st_size > 10_000
    (tmp_path / "model.toml").write_text(BOLUS.to_toml())
    people.to_csv(tmp_path / "people.csv", index=False)
    options = ("--target", "auc(conc) / MIC > 100", "--amounts", 600, "--intervals", 12, "--steady", "--pool", "--json")
    printed = json.loads(run("dose", tmp_path / "model.toml", tmp_path / "people.csv", *options).stdout)
    assert printed["groups"]["all"]["best"]["probability"] == pytest.approx(each.mean(), abs=0.012)


def test_superposition_gives_what_solving_for_every_amount_gives(monkeypatch):
    model = bolus(
        {"fixed": {"cl0": CL, "v": V, "lag": 1}, "random_sd": {"cl0": SD, "lag": 0.5}},
        equations={"gut": "-0.4 * gut", "central": "0.4 * gut - cl * conc"},
        parameters={"cl0": {"random": True}, "v": {}, "lag": {"random": True}},
        doses={"into": "gut", "lag": "lag"},
    )
    rows = pd.DataFrame({"TIME": [0, 5], "AMT": [400, None], "DV": [None, 5], "WT": 70})
    ask = lambda: model.dose(rows, "peak(conc) < 9 and minimum(conc) > 2.5", "0:600:50", 12, at=8)  # noqa: E731
    quick = ask().set_index("amount").sort_index()
    monkeypatch.setattr(metrics.Metrics, "_superposes", False)
    np.testing.assert_allclose(quick.probability, ask().sort_values("amount").probability, atol=0.002)
    assert quick.probability.max() > 0.3


def test_saturable_elimination_and_a_target_on_an_effect():
    model = bolus(equations={"central": "-cl * 10 * conc / (10 + conc)"})
    found = model.dose(ONE, "average(100 * conc / (10 + conc)) == 80", intervals=12, steady=True, duration=12)
    assert found.amount.item() == pytest.approx(0.8 * 10 * CL * 12, rel=1e-3)
    found = model.dose(ONE, "average(conc) > 40", [480], 12, steady=True, duration=12)
    assert "have no steady state" in found.attrs["warnings"][0]
    assert found.probability.item() == pytest.approx(0.5 - norm.cdf(np.log(0.8) / SD), abs=0.03)


@pytest.mark.parametrize(
    ("rows", "amounts", "warning"),
    [
        ({"WT": [70]}, "100:300:100", "No regimen is likely"),
        ({"WT": [70]}, "300:600:100", "at the edge of those offered, with the greatest"),
        ({"WT": [70_000]}, 600, "far from the 70 that the model is centred on"),
        ({"TIME": [0, 2], "AMT": [400, None], "DV": [None, 90], "WT": 70}, 600, "far outside the fitted population"),
        ({"TIME": [0], "AMT": [400], "RATE": 200, "WT": 70}, 600, "The recorded doses are infusions"),
    ],
)
def test_it_says_when_not_to_trust_it(rows, amounts, warning):
    found = BOLUS.dose(pd.DataFrame(rows), "100 < auc(conc) < 200", amounts, 12, steady=True)
    assert any(warning in each for each in found.attrs["warnings"])
    assert not BOLUS.dose(ONE, "100 < auc(conc) < 200", "300:1200:100", 12, steady=True).attrs["warnings"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"patients": pd.DataFrame({"AGE": [3]})}, "'WT'"),
        ({"patients": pd.DataFrame({"WT": [70, None], "ID": [1, 2]})}, "WT"),
        ({"patients": pd.DataFrame({"TIME": [0, 1], "AMT": [9, 0], "CONC": [None, 3], "WT": 70})}, "CONC may be one"),
        ({"patients": pd.DataFrame({"TIME": [1], "AMT": 0, "DV": 3, "WT": 70})}, "Give the doses that came before"),
        ({"target": "conc > 10"}, "not which of its values"),
        ({"target": "auc(conc)"}, "unclear what is wanted"),
        ({"target": "auc(conk) > 1"}, "auc.conk. is of nothing that changes"),
        ({"target": "auc(conc) / MIC > 1"}, "'MIC'"),
        ({"target": "WT > 1"}, "compares no metric"),
        ({"target": "auc(conc) == 1 or peak(conc) < 2"}, "unclear what is wanted"),
        ({"target": "auc(conc) == 1"}, "Leave out amounts"),
        ({"target": "at(conc, 13) > 1"}, "lies past the interval"),
        ({"target": "at(conc) > 1"}, "wrong number of arguments"),
        ({"amounts": "9:1:1"}, "is no range"),
        ({"amounts": None}, "no amounts"),
        ({"intervals": 0}, "intervals above 0"),
        ({"at": 3}, "either at"),
        ({"into": "gut"}, "into = 'gut'"),
        ({"by": "SITE"}, "SITE"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    given = {"patients": ONE, "target": "auc(conc) > 1", "amounts": 100, "intervals": 12, "steady": True}
    with pytest.raises(magistan.InputError, match=message):
        BOLUS.dose(**given | change)


def test_a_guess_is_no_value():
    with pytest.raises(magistan.InputError, match=r"Add|add these to \[values\]: fixed = \{ cl0"):
        bolus({"fixed": {"v": V}}, {"guess": 5}).subjects(ONE)


@pytest.fixture(scope="module")
def weighed():
    return magistan.Model.from_file(EXAMPLES / "phenobarbital_weight.toml").fit(engine="native")


def test_a_forests_interval_follows_from_the_powers_own(weighed, tmp_path):
    found, power = weighed.forest("auc(conc)", 5, 12), weighed.summary().loc["cl_power"]
    assert found.attrs["reference"] == {"Wt": 1.3} and len(found) == 2
    for row in found.itertuples():
        ends = sorted((row.value / 1.3) ** -power[["lower", "upper"]].to_numpy(float))
        assert [row.estimate, row.lower, row.upper] == pytest.approx(
            [(row.value / 1.3) ** -power.estimate, *ends], 1e-4
        )
    weighed.report(tmp_path / "report.html")
    assert "Forest plot of" in (tmp_path / "report.html").read_text()
    assert "far outside the population's range" in weighed.subjects(pd.DataFrame({"Wt": [70]})).attrs["warnings"][0]


def test_a_published_models_forest_is_about_its_own_centres(run):
    options = (
        "--of",
        "auc(conc)",
        "--amount",
        1000,
        "--interval",
        12,
        "--at",
        "CLCR=30,60",
        "--at",
        "DIAL=1",
        "--json",
    )
    found = json.loads(run("forest", EXAMPLES / "vancomycin.toml", *options).stdout)
    assert found["reference"] == {"CLCR": 120, "DIAL": 0, "WT": 70} and found["rows"][0]["lower"] is None
    assert [row["estimate"] for row in found["rows"]] == pytest.approx([4**0.8, 2**0.8, 1 / 0.7], rel=1e-4)


def test_replicates_and_individual_predictions():
    design = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [0, 4, 0, 8], "AMT": [400, 0, 400, 0], "WT": [70, 70, 35, 35]})
    found = BOLUS.simulate(design, replicates=3, individual=True)
    seen = found[found.AMT == 0]
    np.testing.assert_allclose(seen.ipred, 10 * np.exp(-seen.cl / V * seen.TIME), rtol=1e-5)
    np.testing.assert_allclose(seen.pred, 10 * np.exp(-CL * (seen.WT / 70) ** 0.75 / V * seen.TIME), rtol=1e-5)
    assert found.replicate.tolist() == [1] * 4 + [2] * 4 + [3] * 4 and found.cl.nunique() == 6
    pd.testing.assert_series_equal(found.DV[:4], BOLUS.simulate(design).DV)


STREAM = """$PROBLEM A simulated example
$INPUT ID TIME AMT DV SEX
$DATA none.csv
$SUBROUTINES ADVAN1 TRANS2
$PK
IF (SEX.EQ.1) TV = THETA(1)
IF (SEX.EQ.2) TV = THETA(1) * 2
CL = TV * EXP(ETA(1))
V = THETA(2) * EXP(ETA(2))
S1 = V
$ERROR
CONC = A(1) / V
Y = CONC * (1 + EPS(1))
$THETA (0, 3) (0, 30)
$OMEGA BLOCK(2) 0.04 0.01 0.04
$SIGMA 0.04
"""
EXT = """TABLE NO. 1
 ITERATION THETA1 THETA2 SIGMA(1,1) OMEGA(1,1) OMEGA(2,1) OMEGA(2,2) OBJ
 -1000000000 5.0 40.0 0.01 0.09 0.03 0.05 100.0
"""


def test_a_stream_says_which_estimates_it_takes(run, tmp_path):
    (stream := tmp_path / "run.mod").write_text(STREAM)
    (patient := tmp_path / "patient.csv").write_text("SEX\n1\n")
    first = run("subjects", stream, "--patients", patient, "--json")
    assert json.loads(first.stdout)["subjects"]["1"]["CL"]["estimate"] == pytest.approx(3)
    assert "initial estimates" in first.stderr
    (tmp_path / "run.ext").write_text(EXT)
    found = magistan.Model.from_file(stream).dose(patient, "auc(CONC) > 100", 600, 12, steady=True)
    assert found.probability.item() == pytest.approx(above(100, 600), abs=0.005)
    assert "the final estimates in run.ext" in " ".join(found.attrs["notes"]) and not found.attrs["warnings"]
    with pytest.raises(magistan.InputError, match="TV is read on row 1"):
        magistan.Model.from_file(stream).subjects(pd.DataFrame({"SEX": [0]}))
    shutil.copy(patient, tmp_path / "run.ext")
    assert "holds no final estimates" in run("subjects", stream, "--patients", patient, status=2).stderr


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_summed_error_is_an_sd_that_is_a_sum(engine):
    summed = bolus(
        {"noise": {"DV": {"additive": 0.3, "proportional": 0.1}}},
        observations={"DV": {"of": "conc", "error": "summed"}},
    )
    rows = [(id, time, 400 * (time == 0), 70) for id in range(30) for time in (0, 1, 4, 8, 16, 24)]
    data = summed.simulate(pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "WT"]))
    written = bolus(
        {"noise": {}},
        parameters={"cl0": {"random": True}, "v": {}, "a": {}, "b": {}},
        observations={"DV": {"of": "conc", "sd": "a + b * conc"}},
    ).fit(data, engine="native")
    fit = summed.fit(data, engine=engine)
    assert fit.log_likelihood == pytest.approx(written.log_likelihood, abs=0.01)
    np.testing.assert_allclose(fit.summary().estimate[-2:], written.summary().estimate[["a", "b"]], rtol=0.01)
