"""`explore`, against closed forms and Phoenix WinNonlin's published tables."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import magistan
from magistan.cli.main import main
from magistan.workflows.explore.exploration import explore
from tests.support import EXAMPLES

THEOPH, INDOMETH = EXAMPLES / "data" / "Theoph.csv", EXAMPLES / "data" / "Indometh.csv"
# Phoenix WinNonlin's results with linear-up log-down areas, from NonCompart's validation (asancpt/NonCompart-tests).
# ruff: noqa: E501
PUBLISHED = {
    THEOPH: {
        "cmax": [10.5, 8.33, 8.2, 8.6, 11.4, 6.44, 7.09, 7.56, 9.03, 10.21, 8, 9.75],
        "tmax": [1.12, 1.92, 1.02, 1.07, 1, 1.15, 3.48, 2.02, 0.63, 3.55, 0.98, 3.52],
        "auc": [147.235, 88.7313, 95.8782, 102.634, 118.179, 71.697, 87.9692, 86.8066, 83.9374, 135.576, 77.8935, 115.22],
        "auc_inf": [214.924, 97.3779, 106.128, 114.216, 136.305, 82.1759, 100.988, 102.153, 97.52, 167.86, 86.9026, 125.832],
        "half_life": [14.3044, 6.65934, 6.76609, 6.98125, 8.00226, 7.895, 7.84667, 8.51004, 8.406, 9.24692, 7.26124, 6.28651],
        "points": [3, 4, 3, 3, 4, 7, 4, 6, 3, 3, 3, 3],
    },
    INDOMETH: {
        "auc": [2.0099, 3.20289, 3.4744, 2.74838, 2.39837, 3.29083],
        "auc_inf": [2.32571, 3.46754, 3.66402, 2.90208, 2.63576, 3.54541],
        "half_life": [4.37813, 2.29306, 1.64295, 1.52191, 2.74245, 1.9607],
        "points": [3, 9, 10, 11, 8, 9],
    },
}  # fmt: skip


def study(curve, times, doses=((0, 100),), subjects=2, **dose_columns):
    rows = [{"TIME": time, "AMT": amount, **dose_columns} for time, amount in doses]
    rows += [{"TIME": time, "DV": curve(time)} for time in times]
    one = pd.DataFrame(rows).sort_values("TIME", kind="stable")
    return pd.concat([one.assign(ID=number + 1) for number in range(subjects)], ignore_index=True)


def oral(time):
    return 10 * 1.5 / 1.4 * (np.exp(-0.1 * time) - np.exp(-1.5 * time))


@pytest.mark.parametrize("path", PUBLISHED, ids=lambda path: path.stem)
def test_figures_are_the_published_ones(path):
    subjects = explore(path).subjects
    for name, values in PUBLISHED[path].items():
        np.testing.assert_allclose(subjects[name], values, rtol=1e-5)
    assert path is INDOMETH or subjects.auc_linear["1"] == pytest.approx(148.92305)


def test_a_bolus_is_exact_from_four_samples():
    found = explore(study(lambda time: 10 * np.exp(-0.2 * time), [1, 3, 8, 12])).subjects.loc["1"]
    assert (found.auc, found.auc_inf, found.half_life) == pytest.approx((50 - 50 * np.exp(-2.4), 50, np.log(2) / 0.2))


def test_an_oral_curve_has_batemans_figures():
    found, peak = explore(study(oral, np.arange(0.05, 48, 0.05))).subjects.loc["1"], np.log(15) / 1.4
    assert (found.cmax, found.auc_inf) == pytest.approx((oral(peak), 100), rel=1e-3)
    assert (found.tmax, found.half_life) == pytest.approx((peak, np.log(2) / 0.1), abs=0.03)


def test_an_infusion_starts_from_zero():
    def curve(time):
        return 25 * -np.expm1(-0.2 * min(time, 2)) * np.exp(-0.2 * max(time - 2, 0))

    found = explore(study(curve, [*np.arange(1, 21) / 10, 4, 8, 12], RATE=50)).subjects.loc["1"]
    assert (found.tmax, found.auc_inf, found.half_life) == pytest.approx((2, 50, np.log(2) / 0.2), rel=1e-4)


def test_each_dose_has_its_own_profile_and_only_the_first_goes_to_infinity():
    def curve(time):
        return 10 * np.exp(-0.2 * time) + 10 * np.exp(-0.2 * (time - 12)) * (time >= 12)

    found = explore(study(curve, [1, 2, 6, 12, 14, 18, 24], [(0, 100), (12, 100)])).profiles.query("subject == '1'")
    assert found.auc.tolist() == pytest.approx([50 * -np.expm1(-1.2), 50 * -np.expm1(-4.8)])
    assert found.start.tolist() == [0, 12] and found.auc_inf.isna().tolist() == [False, True]


def test_values_below_the_limit_count_as_zero_at_first_and_are_left_out_later():
    data = study(oral, [0.5, 1, 2, 4, 8, 12, 24]).astype({"DV": object})
    data.loc[data.TIME.isin([0.5, 24]), "DV"] = "<1"
    found, times = explore(data).subjects.loc["1"], np.array([0.5, 1, 2, 4, 8, 12])
    values = oral(times) * (times > 0.5)
    assert (found.tlast, found.auc_linear) == pytest.approx((12, np.diff(times) @ (values[1:] + values[:-1]) / 2))


def test_the_route_can_be_given():
    guessed, given = explore(INDOMETH), explore(INDOMETH, route="oral")
    assert "intravenous" in guessed.assumed[-1] and (given.subjects.auc < guessed.subjects.auc - 0.2).all()


def test_planted_slips_are_found_and_nothing_else():
    data = pd.read_csv(THEOPH)
    data.loc[17, "conc"] /= 10
    data.loc[30, "conc"] *= 10
    data.loc[36, "conc"] *= 10
    data.loc[50, "conc"] = -99
    data.loc[data.Subject == 9, "conc"] *= 1000
    reasons = explore(data).suspicious.reason
    expected = {1: "before any dose", 18: "under", 31: "over", 37: "over", 51: "missing", 90: "usual height"}
    assert reasons.index.tolist() == list(expected) and all(text in reasons[row] for row, text in expected.items())


def test_sparse_data_have_covariates_and_few_figures():
    found = explore(EXAMPLES / "data" / "Phenobarb.csv")
    assert found.subjects.cmax.count() == 1 and "no non-compartmental figures" in str(found)
    assert found.covariates["values"].to_dict() == {
        "Wt": "1.3 (0.6 to 3.6)", "Apgar": "7 (1 to 10)", "ApgarInd": "< 5: 10, >= 5: 49",
    }  # fmt: skip


def test_a_file_that_lacks_something_gets_a_clear_message():
    assert "has no doses" in explore(INDOMETH).warnings[0]
    assert "only one subject" in explore(study(oral, [1, 2, 4], subjects=1)).warnings[0]
    assert "logarithms" in explore(study(lambda time: np.log(oral(time)), [1, 4, 48])).warnings[0]
    with pytest.raises(magistan.InputError, match="has no observations"):
        explore(study(lambda time: np.nan, [1, 2, 4]))


def test_the_command_writes_a_page_in_which_names_stay_text(tmp_path):
    data = pd.read_csv(THEOPH).rename(columns={"conc": "level", "Wt": "<b>$x^$"})
    data.assign(Subject="=" + data.Subject.astype(str)).to_csv(tmp_path / "data.csv", index=False)
    command = ["explore", str(tmp_path / "data.csv"), "--column", "observed=level", "--out", str(tmp_path), "--json"]
    (tmp_path / "explore.html").write_text("mine")
    assert "not one that magistan wrote" in CliRunner().invoke(main, command).stderr
    (tmp_path / "explore.html").unlink()
    printed = json.loads(CliRunner().invoke(main, command).stdout)
    assert printed["subjects"]["=1"]["cmax"] == 10.5 and printed["warnings"] == []
    page = (tmp_path / "explore.html").read_text(encoding="utf-8")
    assert "<b>" not in page and "&lt;b&gt;" in page and page.count("<img") == 2
    assert pd.read_csv(tmp_path / "noncompartmental.csv").subject[0] == "'=1"
