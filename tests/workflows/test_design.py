"""`design`, against PopED's figures, closed forms and simulated studies."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import magistan
from benchmarks.design import CHECKED, POPED, TIMES, WARFARIN, arm, oral
from magistan.cli.main import main
from tests.support import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
MODEL, DESIGN = POPED["warfarin"][:2]
LINE = {
    "parameters": {"level": {"scale": "identity", "random": True}, "effect": {"scale": "identity"}},
    "observations": {"y": {"of": "level + effect * GROUP"}},
    "values": {"fixed": {"level": 500, "effect": 80}, "random_sd": {"level": 100}, "noise": {"y": {"additive": 200}}},
}
GROUPS = pd.concat(arm(group, 30, [1, 2, 3, 4], GROUP=group) for group in (0, 1))


def changed(sections, **observation):
    (name, keys), *_ = sections["observations"].items()
    return sections | {"observations": {name: keys | observation}}


@pytest.mark.parametrize("name", POPED)
def test_errors_and_gains_are_popeds(name):
    model, design, published, gain, _ = POPED[name]
    np.testing.assert_allclose(model.design(design).rse[: len(published)], published, rtol=1e-3)
    assert gain is None or model.design(design, optimise=True).attrs["gain"] >= gain


@pytest.mark.parametrize(("information", "tolerance"), [("linear", 1e-4), ("exact", 0.05)])
def test_a_linear_model_has_the_textbooks_errors_shrinkage_and_power(information, tolerance):
    found = magistan.Model(**LINE).design(GROUPS, information=information, power="effect")
    of_mean = 100**2 + 200**2 / 4
    of_variance = np.sqrt(2 * of_mean**2 / 60 + 2 * 200**4 / 16 / 180)
    errors = [np.sqrt(of_mean / 30), np.sqrt(of_mean / 15), of_variance / 200, 200 / np.sqrt(360)]
    np.testing.assert_allclose(found.se, errors, rtol=tolerance)
    assert found.shrinkage["sd(level)"] == pytest.approx(100 - 100 * np.sqrt(100**2 / of_mean), rel=2 * tolerance)
    z, power = 80 / errors[1], found.attrs["power"]
    assert power["power"] == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, z**2), abs=tolerance)
    assert power["subjects"] == pytest.approx(np.ceil(60 * 7.8489 / z**2), rel=2 * tolerance)


def test_serial_residuals_have_the_errors_of_generalised_least_squares():
    noise = {"y": {"additive": 200, "correlation_time": 2}}
    model = magistan.Model(**changed(LINE, serial=True) | {"values": LINE["values"] | {"noise": noise}})
    covariance = 100**2 + 200**2 * np.exp(-np.abs(np.subtract.outer(range(4), range(4))) / 2)
    assert model.design(GROUPS).se["effect"] == pytest.approx((15 * np.linalg.inv(covariance).sum()) ** -0.5, rel=0.04)
    with pytest.raises(magistan.InputError, match="optimise cannot serve the correlated residuals of y"):
        model.design(GROUPS.assign(EARLIEST=0, LATEST=5), optimise=True)


def test_a_value_that_depends_on_the_one_before_has_an_autoregressions_error():
    observations = {"y": {"of": "memory * previous(y, 0)", "sd": 1}}
    sections = {"parameters": {"memory": {"scale": "identity"}}, "values": {"fixed": {"memory": 0.5}}}
    found = magistan.Model(**sections, observations=observations).design(arm(1, 40, [1, 2, 3]))
    assert found.se["memory"] == pytest.approx((40 * (1 + 1.25)) ** -0.5, rel=0.05)


def test_clusters_are_refused_by_name():
    parameters = LINE["parameters"] | {"level": LINE["parameters"]["level"] | {"cluster": True}}
    values = LINE["values"] | {"cluster_sd": {"level": 50}}
    model = magistan.Model(**LINE | {"parameters": parameters, "values": values, "data": {"cluster": "GROUP"}})
    with pytest.raises(magistan.InputError, match="cluster = true"):
        model.design(GROUPS)


def test_censoring_at_the_mean_has_tobits_information():
    sections = {"parameters": {"level": {}}, "values": {"fixed": {"level": 10}}}
    model = magistan.Model(**sections, observations={"y": {"of": "level", "sd": 2, "lower_limit": 10}})
    assert model.design(arm(1, 25, [1, 2, 3, 4])).se["level"] == pytest.approx(0.2 / (0.5 + 1 / np.pi) ** 0.5, rel=0.03)
    assert "limit of quantification" in model.design(arm(1, 25, [1]), information="linear").attrs["warnings"][0]


def test_counts_move_to_the_known_optimum():
    observations = {"y": {"of": "base * exp(-rate * t)", "distribution": "poisson"}}
    values = {"fixed": {"base": 20, "rate": 0.5}}
    model = magistan.Model(parameters={"base": {}, "rate": {}}, observations=observations, values=values)
    found = model.design(arm(1, 10, [1, 2], limits=[(0, 20)] * 2), optimise=True)
    assert [each["time"] for each in found.attrs["samples"]] == pytest.approx([0, 2 / 0.5], abs=0.1)
    assert found.rse["base"] == pytest.approx(100 / np.sqrt(200), rel=0.04)
    assert found.attrs["gain"] == pytest.approx(np.log(16) - 2 + 1.5, abs=0.15)


def test_classes_that_are_far_apart_have_a_binomial_share():
    model = magistan.Model(
        parameters={"level": {"random": True}, "ratio": {}, "share": {"scale": "logit"}},
        mixture={"high": "share", "low": "1 - share"},
        observations={"y": {"of": "level * ratio^high", "error": "lognormal"}},
        values={"fixed": {"level": 1, "ratio": 20, "share": 0.3}, "random_sd": {"level": 0.2}}
        | {"noise": {"y": {"lognormal": 0.1}}},
    )
    found = model.design(arm(1, 100, [1, 2]))
    assert found.se["share"] == pytest.approx(np.sqrt(0.3 * 0.7 / 100), rel=0.04)
    assert found.rse["ratio"] == pytest.approx(100 * np.sqrt(0.045 / 30 + 0.045 / 70), rel=0.05)


def test_occasions_have_the_errors_of_a_nested_analysis_of_variance():
    parameters = LINE["parameters"] | {"level": LINE["parameters"]["level"] | {"occasion": True}}
    values = LINE["values"] | {"occasion_sd": {"level": 150}}
    model = magistan.Model(**LINE | {"parameters": parameters, "values": values, "data": {"occasion": "OCC"}})
    design = arm(1, 30, [1, 2, 3, 4], OCC=[1, 1, 2, 2], GROUP=[0, 0, 1, 1])
    assert model.design(design).se["effect"] == pytest.approx(np.sqrt(2 * (150**2 + 200**2 / 2) / 30), rel=1e-4)


def test_a_fixed_effect_in_the_noise_alone_is_determined_by_it():
    parameters, values = LINE["parameters"] | {"size": {}}, {"random_sd": {"level": 100}}
    values["fixed"] = LINE["values"]["fixed"] | {"size": 200}
    model = magistan.Model(**changed(LINE, sd="1 * size") | {"parameters": parameters, "values": values})
    assert model.design(GROUPS).se["size"] == pytest.approx(200 / np.sqrt(360), rel=1e-4)


@pytest.mark.parametrize("information", ["linear", "exact"])
def test_what_the_design_cannot_determine_is_named_and_spoils_nothing_else(information):
    noise = {"error": "lognormal"}, {"lognormal": 0.1}
    model = oral(WARFARIN[0] | {"f": 0.8}, WARFARIN[1], *noise, bioavailability="f")
    found = model.design(arm(1, 32, TIMES, 70), information=information)
    assert found.attrs["undetermined"] == ["cl", "v", "f"] and "cannot determine cl, v, f" in found.attrs["warnings"][0]
    assert found.rse["ka"] == pytest.approx(oral(*WARFARIN, *noise).design(DESIGN).rse["ka"], rel=0.06)


def test_windows_keep_the_efficiency_and_a_dropped_sample_costs_what_is_said():
    def efficiency(design):
        """A design that is optimised again gains what it lacks."""
        return np.exp(-MODEL.design(design, optimise=True).attrs["gain"] / 8)

    found = MODEL.design(DESIGN, optimise=True)
    best, samples = pd.DataFrame(found.attrs["design"]), pd.DataFrame(found.attrs["samples"])
    assert samples.time.tolist() == pytest.approx([0.66, *[5.77] * 4, *[101.9] * 3], rel=0.03)
    assert samples.was.tolist() == TIMES and efficiency(best) == pytest.approx(1, abs=1e-4)
    low, high = np.transpose(samples.window.tolist())
    inside = [efficiency(best.assign(TIME=[0, *np.random.default_rng(seed).uniform(low, high)])) for seed in range(4)]
    assert min(inside) > 0.94 and np.mean(inside) < 0.99
    # With no random effects and one parameter, the information is a sum over samples.
    sections = {"parameters": {"slope": {}}, "values": {"fixed": {"slope": 2}}}
    line = magistan.Model(**sections, observations={"y": {"of": "slope * t", "sd": 1}})
    found = line.design(arm(1, 5, [1, 1], limits=[(1, 1), (0, 3)]), optimise=True).attrs["samples"]
    assert [(each["time"], each["lost_without"]) for each in found] == [
        pytest.approx(x, 1e-3) for x in [(1, 10), (3, 90)]
    ]


def test_a_sample_that_carries_a_change_of_covariate_is_not_moved_silently():
    model = oral(*WARFARIN, {"error": "lognormal"}, {"lognormal": 0.1}, cl="cl * CRCL")
    with pytest.raises(magistan.InputError, match="changes a covariate"):
        model.design(DESIGN.assign(CRCL=[1, 1, 1, 1, 1, 1, 3, 3, 3]), optimise=True)


def test_simulated_studies_have_the_predicted_spread_and_power():
    model, design = CHECKED["counts"]
    found = model.design(design, power="ratio", check=50, jobs=1)
    assert found.attrs["check"]["converged"] == 50 and found.attrs["power"]["null"] == 1
    np.testing.assert_allclose(found.rse, found.rse_simulated, rtol=0.3)  # three Monte Carlo errors
    assert found.attrs["check"]["power"] == pytest.approx(found.attrs["power"]["power"], abs=0.2)


def test_a_fit_and_a_stream_are_sources():
    fit = magistan.Model.from_file(EXAMPLES / "theophylline.toml").fit(engine="native")
    found = fit.design(EXAMPLES / "data" / "Theoph.csv")
    np.testing.assert_allclose(found.rse, fit.precision().rse, rtol=0.1)
    assert (found.rse_lower <= found.rse).all() and found.rse_upper["ka"] > 1.15 * found.rse["ka"]
    study = magistan.replicate(fit, count=1, engine="native", jobs=1)
    np.testing.assert_allclose(study.summary().truth, fit.summary().estimate, rtol=1e-6)
    stream = magistan.Model.from_file(EXAMPLES / "run1.mod").design(arm(1, 20, [1, 4, 12], 100))
    typed = oral(
        {"ka": 1, "cl": 5, "v": 50}, {"cl": 0.1**0.5, "v": 0.1**0.5}, {"error": "proportional"}, {"proportional": 0.2}
    )
    np.testing.assert_allclose(stream.rse, typed.design(arm(1, 20, [1, 4, 12], 100)).rse, rtol=1e-6)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (DESIGN.assign(SUBJECTS=2.5), {}, "a whole number"),
        (DESIGN.assign(SUBJECTS=range(1, 10)), {}, "differs from the arm's earlier rows"),
        (DESIGN[:1], {}, "arm 1 has no sample"),
        (DESIGN.drop(columns="LATEST"), {"optimise": True}, "needs both EARLIEST and LATEST"),
        (DESIGN.assign(LATEST=100), {"optimise": True}, "120 is outside the limits"),
        (arm(1, 5, TIMES, 70), {"optimise": True}, "no sample that may move"),
        (DESIGN, {"out": "best.csv"}, "needs optimise"),
        (DESIGN, {"power": "CL"}, "not a fixed effect"),
        (DESIGN, {"information": "fo"}, "linear, exact"),
        (DESIGN, {"check": 1}, "from 2"),
    ],
)
def test_bad_input_is_refused(design, options, message):
    with pytest.raises(magistan.InputError, match=message):
        MODEL.design(design, **options)


def test_the_linear_information_refuses_counts():
    with pytest.raises(magistan.InputError, match="cannot serve the distribution of DV"):
        CHECKED["counts"][0].design(CHECKED["counts"][1], information="linear")


def test_the_command_writes_a_design_that_it_reads_back(tmp_path):
    model, given, best, plot = (str(tmp_path / name) for name in ("model.toml", "given.csv", "best.csv", "plot.png"))
    (tmp_path / "model.toml").write_text(MODEL.to_toml())
    DESIGN.to_csv(given, index=False)

    def run(*arguments):
        return json.loads(CliRunner().invoke(main, ["design", model, *arguments, "--json"]).stdout)

    first, again = run(given, "--optimise", "--out", best, "--plot", plot), run(best)
    assert first["gain"] > 1.318 and first["rse_before"]["noise"]["DV"]["additive"] == pytest.approx(12.82, abs=0.01)
    assert again["rse"]["fixed"] == pytest.approx(first["rse"]["fixed"]) and again["warnings"] == []
    assert (tmp_path / "plot.png").stat().st_size > 10_000
