"""Diagnostics and simulations follow the study's own strata, limits, truncation and competing events."""

import json
import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import magistan
from benchmarks import attention as benchmark
from magistan.core.system import System
from magistan.results.diagnostics.evidence import Evidence
from magistan.results.predictive_check import is_logarithm
from magistan.spec.load import build_spec
from tests.support import ROOT

FAULTS = ROOT / "tests" / "faults"


@cache
def fitted(folder, name="model.toml"):
    return magistan.Model.from_file(FAULTS / folder / name).fit(engine="native")


def parts(folder):
    """The sections of a folder's model, and its data."""
    sections = tomllib.loads((FAULTS / folder / "model.toml").read_text(encoding="utf-8"))
    del sections["data"]["file"]
    return sections, pd.read_csv(FAULTS / folder / "data.csv", na_values=".")


def fit(sections, data):
    return magistan.Model(**sections).fit(data, engine="native")


def accusations(fit):
    items = fit.attention()
    return items.item[items["plot"].isin(["goodness", "predictive_check"])].tolist()


@pytest.mark.parametrize("gaps", [False, True])
def test_a_stratum_follows_a_column_that_changes_within_a_subject(gaps):
    sections, data = parts("vpc-by-changing-column")
    data["FOOD"] = data.FOOD.where(data.AMT.notna() | (not gaps))
    check = fit(sections, data).predictive_check(by="FOOD", corrected=False).query("time == 1 and percentile == 50")
    assert check.stratum.tolist() == ["FOOD = fasted", "FOOD = fed"]
    np.testing.assert_allclose(check.observed, [3.56, 7.07], atol=0.006)


def censored_at_18(fit):
    return fit.predictive_check(censored=True).query("statistic == 'censored' and time == 18").iloc[0]


def test_each_study_keeps_its_own_limit():
    found = fitted("vpc-two-limits")
    assert censored_at_18(found).simulated == pytest.approx(0.341, abs=0.02)
    assert not accusations(found)
    data, made = parts("vpc-two-limits")[1], found.simulate()
    real, simulated = (each[each.CENS == 1].groupby("STUDY").DV.agg(set) for each in (data, made))
    assert real.to_dict() == simulated.to_dict()


def test_limits_that_no_column_explains_are_asked_for_and_accuse_nothing():
    sections, data = parts("vpc-two-limits")
    found = fit(sections, data.drop(columns="STUDY").assign(FLAG=data.CENS, WT=50 + data.ID))
    with pytest.warns(magistan.FitWarning, match="DV lower_limit"):
        row = censored_at_18(found)
    late = data[data.TIME == 18]
    assert row.observed == (data.DV[data.CENS == 1].max() >= late.DV).mean()
    assert row.lower < row.observed < row.upper
    with pytest.warns(magistan.FitWarning, match="DV lower_limit"):
        found.simulate()
    (item,) = accusations(found)
    assert "lower_limit" in item


def test_logarithms_are_corrected_by_a_difference():
    check = fitted("pcvpc-of-logged-data", "run.mod").predictive_check().query("time == 2.5 and percentile != 50")
    np.testing.assert_allclose(check.observed, [2.17, 2.68], atol=0.006)


@pytest.mark.parametrize(
    ("of", "expected"),
    [
        ("log(x / v) / log(10)", True),
        ("log(max(x, 1e-9)) - log(v)", True),
        ("ifelse(x > 0, log(x / v), -9)", True),
        ("x / exp(log(v) + 1)", False),
        ("x / v * (1 + 0.1 * log(WT))", False),
    ],
)
def test_what_counts_as_a_logarithm(of, expected):
    spec = build_spec({"equations": {"x": "-x"}, "parameters": {"v": {}}, "observations": {"y": of}})
    assert is_logarithm(spec.endpoints[0].of, System(spec, "normalised")) is expected


def test_truncated_residuals_are_standard_normal():
    found = fitted("m2-residuals")
    residuals, sd = found.residuals(), found.summary().estimate["lognormal(DV)"]
    centre = np.log(residuals.ipred)
    share = stats.truncnorm.cdf(np.log(residuals.observed), (np.log(0.3) - centre) / sd, np.inf, centre, sd)
    np.testing.assert_allclose(residuals.iwres, stats.norm.ppf(share), atol=1e-3)
    assert residuals.groupby("time").cwres.mean().abs().max() < 0.3
    assert residuals.cwres.var() == pytest.approx(1, abs=0.15)
    assert not accusations(found)


def test_the_first_of_competing_events_ends_follow_up():
    found = fitted("competing-events-simulated")
    made = [found.simulate(seed=seed) for seed in range(10)]
    for each in made:
        happened = each.A + each.B
        assert each.ID.nunique() == 200 and happened.notna().all()
        assert not happened[each.ID.duplicated(keep="last")].any() and happened.max() == 1
    np.testing.assert_allclose(pd.concat(made)[["A", "B"]].sum() / 10, [64, 134], atol=6)
    blank = found.simulate(pd.DataFrame({"ID": range(100), "TIME": 50}))
    assert (blank.groupby("ID")[["A", "B"]].sum().sum(axis=1) == 1).all()


def test_survival_bands_widen_as_a_competing_event_thins_the_study():
    curve = fitted("competing-events-simulated").predictive_check().query("name == 'A'")
    row = curve[curve["count"] <= 20].iloc[0]
    rates = fitted("competing-events-simulated").summary().estimate
    # Greenwood's variance, for constant hazards.
    variance = rates.ha / rates.sum() * np.expm1(rates.sum() * row.time) / 200
    assert row.simulated == pytest.approx(np.exp(-rates.ha * row.time), abs=0.02)
    assert row.upper - row.lower == pytest.approx(3.92 * row.simulated * np.sqrt(variance), rel=0.15)


def test_death_ends_the_other_observations_and_relapse_does_not():
    random, rows = np.random.default_rng(1), []
    for subject in range(150):
        relapse, death, end = *random.exponential([6, 10]), random.uniform(4, 12)
        last = min(death, end)
        rows += [(subject, min(relapse, last), 1, relapse < last), (subject, last, 2, death < end)]
        rows += [(subject, time, 3, random.normal(5)) for time in (0, 3) if time < last]
    data = pd.DataFrame(rows, columns=["ID", "TIME", "DVID", "DV"]).astype(float).sort_values(["ID", "TIME"])
    observations = {
        "relapse": {"of": "a", "distribution": "event", "where": "DVID == 1"},
        "death": {"of": "b", "distribution": "event", "where": "DVID == 2"},
        "marker": {"of": "c", "where": "DVID == 3"},
    }
    made = fit({"parameters": {name: {} for name in "abc"}, "observations": observations}, data).simulate()
    last = made.groupby(["ID", "DVID"]).TIME.max().unstack()
    relapsed, died = (made[each == made.DVID].groupby("ID").DV.max() == 1 for each in (1, 2))
    assert (last[2] == last.max(axis=1)).all()
    assert ((last[1] < last[2]) == relapsed).all() and (relapsed & died).sum() > 15
    # The follow-up of those who died was drawn from the others', and is not the longest.
    assert last[2][~died].mean() == pytest.approx(data.query("DVID == 2 and DV == 0").TIME.mean(), abs=0.5)


def test_the_minimum_and_the_average_cover_the_whole_window(run, tmp_path):
    found = fitted("cmin-not-minimum")
    row, curve = found.exposure("size", 0, 365).iloc[0], found.predict(times=np.linspace(0, 365, 731), names="size")
    assert (row.cmin, row.minimum) == pytest.approx((79.2, 31.0), abs=0.06)
    assert (row.minimum, row.average) == pytest.approx((curve.estimate.min(), curve.estimate.mean()), rel=1e-3)
    assert row.minimum_lower < row.minimum < row.minimum_upper and row.average_se == pytest.approx(row.auc_se / 365)
    found.save(tmp_path)
    command = "exposure", tmp_path, "--of", "size", "--from", 0, "--to", 365
    assert "Cmin is the lowest value after the peak" in (text := run(*command).stdout) and "31.0 (" in text
    assert json.loads(run(*command, "--json").stdout)["subjects"]["1"]["minimum"]["estimate"] == row.minimum
    assert {"minimum", "average_upper"} <= set(run(*command, "--csv").stdout.splitlines()[0].split(","))


def test_a_model_whose_values_are_all_fixed_answers_for_a_patient(tmp_path):
    found = fitted("new-subject-crash")
    patient = found.new_subject(FAULTS / "new-subject-crash" / "data.csv")
    assert not found.warnings and not patient.warnings
    # The posterior's medians, by weighting draws from the population with the closed form's likelihood.
    assert patient.subjects().iloc[0][["cl", "vc"]].tolist() == pytest.approx(_vancomycin_medians(), rel=0.05)
    assert patient.exposure("DV", 0, 12).notna().all(axis=None) and patient.predict().notna().all(axis=None)
    found.report(tmp_path / "report.html")


def _vancomycin_medians():
    means = np.log([4.5 * (80 / 120) ** 0.8, 58.4 * 75 / 70, 38.4])
    cl, vc, vp = np.random.default_rng(0).lognormal(means, [0.383406, 0.714143, 0.531037], (50_000, 3)).T
    total, product = (cl + 6.5) / vc + 6.5 / vp, cl / vc * 6.5 / vp
    rates = total / 2 + np.array([[1], [-1]]) * np.sqrt(total**2 / 4 - product)
    sizes = 1000 / vc * (6.5 / vp - rates) / (rates[::-1] - rates) / rates * np.expm1(1.5 * rates)
    curves = np.array([(sizes * np.exp(-rates * time)).sum(axis=0) for time in (3, 11.5)])
    weights = stats.norm.pdf([[24], [10]], curves, 3.4 + 0.227 * curves).prod(axis=0)
    return [float(np.quantile(each, 0.5, weights=weights, method="inverted_cdf")) for each in (cl, vc)]


@pytest.mark.parametrize(
    ("values", "declared", "expected"),
    [
        ([101, 102, 103], [], True),
        ([1.1, 1.2, 2.1], [], True),
        (range(101, 109), [], False),
        (range(101, 109), ["study"], True),
    ],
)
def test_which_columns_are_categories(values, declared, expected):
    sections, data = parts("study-codes-as-power")
    sections["data"] = {"categories": declared}
    data["STUDY"] = np.resize(values, 100)[data.ID]
    (trait,) = fit(sections, data)._fitted.traits
    assert trait.is_category == expected


def test_a_few_subjects_weights_are_no_category():
    sections, data = parts("study-codes-as-power")
    (trait,) = fit(sections, data[data.ID <= 5].assign(STUDY=1, WT=60 + 3 * data.ID))._fitted.traits
    assert not trait.is_category


def test_study_codes_are_tested_as_a_category():
    search = magistan.Model.from_file(FAULTS / "study-codes-as-power" / "model.toml").covariates(
        on="cl", columns="STUDY", jobs=1
    )
    test = search.steps.iloc[0]
    assert (test.form, test.df) == ("factor", 2) and test.p == pytest.approx(6e-9, rel=0.2)


def test_replicates_without_the_rare_category_are_named_and_left_out():
    data = parts("bootstrap-absent-level")[1]
    poor = np.flatnonzero(data.groupby("ID").POOR.first())
    found = magistan.Model.from_file(FAULTS / "bootstrap-absent-level" / "model.toml").fit(engine="native")
    with pytest.warns(magistan.FitWarning) as caught:
        table = found.bootstrap(100, jobs=1)
    count = data.ID.nunique()
    drawn = [np.random.default_rng([1, number]).choice(count, count) for number in range(1, 101)]
    lacking = [not np.isin(poor, each).any() for each in drawn]
    assert [each is None for each in table.attrs["replicates"]] == lacking and sum(lacking) == 11
    assert "cannot inform poor" in str(caught[0].message) and "89 of 100" in str(found)


def test_what_else_a_resample_can_lack():
    """Subject 0 alone is of the reference level, has the second observation, and has the highest grade."""
    random, subject = np.random.default_rng(0), np.arange(40) // 4
    data = pd.DataFrame({"ID": subject, "TIME": np.arange(40) % 4, "y": random.normal(5, 1, 40), "X": subject > 0})
    data = data.assign(z=data.y.where(subject == 0) + random.normal(size=40), grade=[2, 1, 0, 2] + [0, 1] * 18)
    observations = {"y": "a * b^X", "z": "a", "grade": {"of": "0", "distribution": "ordinal"}}
    found = fit({"parameters": {"a": {}, "b": {}}, "observations": observations}, data.astype(float))
    evidence = Evidence.of(found._result)
    assert evidence.uninformed([0, 0, 1]) == []
    assert evidence.uninformed([1, 2, 3]) == ["a", "b", "additive(z)", "cut_2(grade)"]


@pytest.mark.parametrize(
    ("design", "seed"), [("two-samples", 1), ("truncated-student", 4), ("300-subjects", 0), ("dropout", 0)]
)
def test_a_true_model_is_not_accused(design, seed):
    """Residuals at the subjects' modes, or linearised about them, drift or fan out in each of these studies."""
    assert benchmark.accusations(design, seed) == []


@pytest.mark.parametrize("design", ["truncated", "competing-events", "dropout", "poisson", "additive-censored"])
def test_a_false_model_is(design):
    assert benchmark.accusations(design, 0, is_false=True)


def test_simulated_measurements_stop_at_dropout_as_the_real_ones_do():
    found = fit(*benchmark.dropout(np.random.default_rng(0), False, count=300))
    late = found.predictive_check(corrected=False).query("name == 'marker' and time == 10 and percentile == 50").iloc[0]
    assert late.lower < late.observed < late.upper < 11  # the median of all, had none left, would be 12


def test_variation_between_occasions_needs_a_subject_with_two():
    sections, data = benchmark.crossover(np.random.default_rng(0), False)
    evidence = Evidence.of(fit(sections, data[(data.PERIOD == 1) | (data.ID <= 2)])._result)
    assert evidence.uninformed(list(range(2, 24))) == ["occasion_sd(cl)"]
    assert evidence.uninformed(list(range(1, 24))) == []
