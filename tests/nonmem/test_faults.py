"""Streams that once gave a wrong number or a needless refusal, and others of their kinds."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import magistan
from magistan.magi.optimise import bfgs, definite
from magistan.nonmem.translate import translate
from tests.nonmem.bolus import DATA, WITH_DES, sections
from tests.support import ROOT

FAULTS = ROOT / "tests" / "faults"


def fit_of(path, data=None):
    path = FAULTS / path / "run.mod" if isinstance(path, str) else path
    return magistan.Model.from_file(path).fit(data, engine="native").to_dict()


def table_of(path, data=None):
    return magistan.Model.from_file(path)._with_data(data)[1]


@pytest.mark.parametrize(
    ("folder", "index", "value"),
    [
        ("a-initial", 2, 20.62), ("theta-sign", 2, -0.4657), ("time-with-date", 1, 2.172), ("dv-on-dose", 2, 19.59),
        ("ignore-null", 1, 1.904), ("cmt-drop", 1, 1.908), ("clock-time", 1, 2.172), ("labels", 1, 1.904),
    ],
)  # fmt: skip
def test_the_estimate_is_right(folder, index, value):
    assert fit_of(folder)["nonmem"]["theta"][index - 1] == pytest.approx(value, rel=5e-4)


def test_a_depot_that_is_initially_off():
    assert fit_of("stream-initialoff-depot")["nonmem"]["objective"] == pytest.approx(-219.160, abs=0.002)


def test_a_filter_compares_text_and_says_when_that_misses():
    found = fit_of("ignore-text")
    assert found["nonmem"]["objective"] == pytest.approx(-56.09, abs=0.01)
    assert any("FLAG" in each and "meets no row" in each for each in found["warnings"])


def test_a_list_needs_no_commas():
    assert len(magistan.Model.from_file(FAULTS / "ignore-list-without-comma" / "run.mod").fit().residuals()) == 42


def test_a_dataframe_gives_the_fit_of_its_file():
    found = fit_of("dataframe", pd.read_csv(FAULTS / "dataframe" / "data.csv", na_values="."))
    assert found["nonmem"]["theta"][0] == pytest.approx(1.904, rel=5e-4)
    assert any("FOOD is empty" in each for each in found["warnings"])


@pytest.mark.parametrize(
    "folder", ["ignore-null", "ignore-text", "ignore-list-without-comma", "clock-time", "dv-on-dose"]
)
@pytest.mark.parametrize("options", [{"na_values": "."}, {}, {"dtype": str}])
def test_a_dataframe_has_the_cells_of_its_file(folder, options):
    frame = pd.read_csv(FAULTS / folder / "data.csv", **options)
    ours, theirs = (table_of(FAULTS / folder / "run.mod", data) for data in (frame, None))
    assert ours.names == theirs.names
    for a, b in zip(ours.cells, theirs.cells, strict=True):
        assert a == b or list(map(float, a)) == list(map(float, b))


def test_the_refusal_names_the_line():
    with pytest.raises(magistan.InputError, match="line 7: code that rewrites the data item DV"):
        fit_of("icall-block")


def test_a_prior_in_an_included_file_is_read():
    assert list(sections(FAULTS / "include" / "run.mod")["priors"]["fixed"]["mean"].values()) == [5, 15]


def test_no_observations_get_a_message(run, bolus):
    assert "no EPS" in run("import", FAULTS / "no-observations" / "run.mod", status=2).stderr
    with pytest.raises(magistan.InputError, match="has no observations"):
        fit_of(bolus("OCC", "MDV", data=DATA.assign(OCC=1)))


@pytest.mark.parametrize("subjects", [6, 14])
def test_a_model_far_from_its_data_gives_no_traceback(subjects):
    """The stream observes its depot, so that the curvature at the start spans more than a double's digits."""
    data = pd.read_csv(FAULTS / "singular-traceback" / "data.csv", na_values=".")
    found = fit_of("singular-traceback", data[subjects >= data.ID])
    assert found["converged"] or any("converge" in each for each in found["warnings"])


def test_a_curvature_of_any_range_can_be_inverted():
    assert (np.diag(np.linalg.inv(definite(np.full((2, 2), 2.0**80), np.ones(2)))) > 0).all()
    assert np.linalg.matrix_rank(bfgs(np.eye(2), np.array([1.0, 0.0]), np.array([1.0, 2.0**40]))) == 2


def test_maxeval_0_keeps_the_values_and_gives_the_patients_effects():
    fit = magistan.Model.from_file(FAULTS / "maxeval0-refits" / "run.mod").fit()
    omega, found = np.array([[0.15, 0.06], [0.06, 0.1]]), fit.to_dict()["nonmem"]
    assert (found["theta"], found["sigma"]) == ([4.5, 90], [[pytest.approx(0.05)]])
    np.testing.assert_allclose(found["omega"], omega)

    def cost(eta):
        cl, v = np.array([4.5 * (80 / 120) ** 0.8, 90 * 75 / 70]) * np.exp(eta)
        curve = 1500 / v * np.exp(-cl / v * np.array([3, 11.5]))
        return np.sum((np.array([24, 10]) / curve - 1) ** 2 / 0.05 + 2 * np.log(curve)) + eta @ np.linalg.solve(
            omega, eta
        )

    mode = optimize.minimize(cost, np.zeros(2)).x
    np.testing.assert_allclose(fit.subjects()[["ETA_1", "ETA_2"]].to_numpy()[0], mode, atol=1e-3)


@pytest.mark.parametrize(
    ("records", "method", "evaluates"),
    [
        ("PRI=1 METH COND PRINT MAX 0", "laplace", True),
        ("METHOD=1 MAXEVAL=0\n$EST METHOD=1 LAPLACE", "laplace", True),
        ("METHOD=1 MAXEVAL=0\n$EST MAXEVAL=9999", "laplace", False),
        ("METHOD=1\n$EST MAXEVAL=0", "laplace", False),
        ("METHOD=1 MAXEVAL=0\n$EST METHOD=IMP", "importance", False),
        ("METHOD=SAEM\n$EST METHOD=IMP EONLY=1", "importance", False),
        ("METHOD=IMP\n$EST NITER=10", "importance", False),
        ("METHOD=IMP EONLY=1", "importance", True),
        ("METHOD=BAYES BIONLY=1", "importance", True),
        ("METHOD=IMP EONLY=1\n$EST METHOD=1", "laplace", False),
    ],
)
def test_the_steps_run_in_order(records, method, evaluates, bolus):
    found = fit_of(bolus("METHOD=1 INTERACTION", records))
    assert (found["method"], found["nonmem"]["theta"] == [2, 20]) == (method, evaluates)
    assert (found["nonmem"]["omega"][0][0] == pytest.approx(0.1)) == evaluates


def test_a_covariate_search_warns_of_gaps(run):
    folder = FAULTS / "stream-covariate-gaps"
    search = ("covariates", folder / "run.mod", "--on", "CL", "--try", "WT", "--jobs", 1)
    assert "WT is empty" in run(*search).stderr
    filled = run(*search, folder / "filled.csv")
    assert "76.2" in filled.stdout and "WT is empty" not in filled.stderr


@pytest.mark.parametrize("theta", ["0.1", "(-INF, 0.1, INF)"])
def test_a_theta_with_no_bound_may_change_sign(theta, tmp_path):
    text = (FAULTS / "theta-sign" / "run.mod").read_text().replace("(-5,0.1,5)", theta)
    (tmp_path / "run.mod").write_text(text)
    found = fit_of(tmp_path / "run.mod", FAULTS / "theta-sign" / "data.csv")
    assert found["nonmem"]["theta"][1] == pytest.approx(-0.4657, rel=5e-4)


def test_a_theta_with_no_bound_is_positive_only_where_predpp_needs_that(bolus):
    bounded = fit_of(bolus())
    slope = "S1 = V", "S1 = V\nBETA = THETA(3) * EXP(ETA(2))", "Y = F", "Y = F + BETA", "20)", "20) 1", "0.1", "0.1 0.1"
    found = sections(bolus("(0, 2)", "2", *slope))["parameters"]
    assert (found["CL"], found["BETA"]) == ({"guess": 2, "random": True}, {"scale": "identity", "guess": 1})
    assert fit_of(bolus(*WITH_DES, "(0, 2)", "2"))["nonmem"]["theta"] == pytest.approx(bounded["nonmem"]["theta"], 1e-3)


def test_code_may_read_omega(bolus):
    """THETA(1) is then the mean clearance, where it was the median."""
    plain, mean = (fit_of(bolus("ETA(1))", f"ETA(1){shift})"))["nonmem"] for shift in ("", " - OMEGA(1,1) / 2"))
    assert mean["objective"] == pytest.approx(plain["objective"], abs=1e-3)
    assert mean["theta"][0] == pytest.approx(plain["theta"][0] * np.exp(plain["omega"][0][0] / 2), rel=1e-3)


# Each pair of changes to the stream gives one model.
ALIKE = {
    "labels": ((), ("THETA(1) * EXP(ETA(1))", "THETA(VALCL) * EXP(ETA( ECL ))", "(0, 2)", "VALCL=(0, 2)",
                    "0.1", "ECL=0.1", "EPS(1)", "EPS(ADD)", "$SIGMA", "$SIGMA BLOCK(1) NAMES(ADD)")),
    "names": ((), ("THETA(2)", "THETA(V)", "$THETA", "$THETA NAMES(CL,V) NUMBERPOINTS=3")),
    "a list of labels": ((), ("THETA(2)", "THETA(V)", "$PK", "$ABBR REPLACE THETA(CL, V)=THETA(1 TO 2)\n$PK")),
    "a choice by a column": (
        ("THETA(2)", "THETA(2) * (OCC == 1) + THETA(3) * (OCC == 2)", "20)", "20) (0, 25)"),
        ("THETA(2)", "THETA(OCC_V)", "20)", "20) (0, 25)", "$PK", "$ABBR REPLACE THETA(OCC_V)=THETA(2,3)\n$PK"),
    ),
    "compartments' names": ((), (*WITH_DES, "DADT(1)", "DADT(BLOOD)", "* A(1)", "* A(BLOOD)")),
    "an integer": (("S1 = V", "S1 = V * (1 + (WT > 69))"),
                   ("$PK", "$ABBR DECLARE INTEGER N\n$PK", "S1 = V", "N = WT / 70\nS1 = V * (1 + N)")),
    "short forms": ((), ("$SUBROUTINES ADVAN1 TRANS2", "$SUBS ADV=1 &\n TRAN 2", "IGNORE=@", "IGN '@' NULL=.",
                         "$THETA", "$THE")),
    "an included file": (("S1 = V", "S1 = V / 2"), ("S1 = V", "S1 = V\n$INCLUDE 'halve.txt'")),
    "a dropped column's name": (("S1 = V", "S1 = V / 2"), ("OCC", "OCC=DROP", "S1 = V", "OCC = 2\nS1 = V / OCC")),
    "a dropped RATE": ((), ("OCC", "RATE=DROP", "S1 = V", "S1 = V\nD1 = 3")),
    "L1": ((), ("ID TIME", "L1 TIME", "OCC", "ID")),
    "a block for simulation": ((), ("Y = F + EPS(1)", "Y = F + EPS(1)\nIF (ICALL.EQ.4) DV = 0")),
    "a constant first value": (("S1 = V", "S1 = WT"), ("S1 = V", "IF (A_0FLG.EQ.1) BASE = WT\nS1 = BASE")),
    "one call for a subject": (("S1 = V", "S1 = WT"), ("$PK", "$PK (ONCE PER INDIVIDUAL)", "S1 = V", "S1 = WT")),
}  # fmt: skip


@pytest.mark.parametrize("name", ALIKE)
def test_two_ways_to_write_one_stream(name, bolus, tmp_path):
    (tmp_path / "halve.txt").write_text("S1 = S1 / 2")
    first, second = (fit_of(bolus(*changes, "=1 INTER", "=1 MAX=0 INTER"))["nonmem"] for changes in ALIKE[name])
    assert second["objective"] == pytest.approx(first["objective"], rel=1e-5)
    assert second["theta"] == first["theta"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (("S1 = V", "IF (ICALL.LE.1) WT = 70"), "line 8: code that rewrites the data item WT"),
        (("S1 = V", "IF (ICALL.GT.1) THEN\nELSE\nWT = 70\nENDIF"), "line 10: code that rewrites"),
        (("Y = F", "DV = LOG(DV)\nY = F"), "line 10: code that rewrites the data item DV"),
        (("S1 = V", "ETA(1) = 0"), r"line 8: code that sets ETA"),
        (("S1 = V", "A_O(1) = 5"), r"line 8: A_O\(…\) is not an array"),
        (("S1 = V", "A_0(2) = 5"), "line 8: .* no compartment"),
        (("Y = F", "A_0(1) = 5\nY = F"), r"line 10: .* outside \$PK"),
        (("S1 = V", "IF (A_0FLG.EQ.1) BASE = OCC\nS1 = BASE"), "line 8: .* OCC, which changes on row 5"),
        (("S1 = V", "IF (A_0FLG.EQ.0) S1 = V"), "line 8: .* every record but the first"),
        (("$ERROR", "$ERROR (ONCE PER IR)", "Y = F", "Y = F * WT"), r"line 9: calling \$ERROR once"),
        (("S1 = V", "S1 = INT(V)"), "line 8: INT of anything but data"),
        (("OCC", "OCC=DROP", "S1 = V", "S1 = OCC"), r"line 8: reading OCC, which \$INPUT drops"),
        (("OCC", "F1"), "line 2: the column F1"),
        (("$ERROR", "$DES\nDADT(1) = 0\n$ERROR"), r"line 9: \$DES has no place"),
        (("$ERROR", "$PRED"), r"line 5: \$PK has no place"),
        (("ADVAN1 TRANS2\n$PK", "CONTR=own.f90\n$PRED", "$ERROR", ""), "line 4: CONTR"),
        (("$PROBLEM", "PRIOR NWPRI\n$PROBLEM"), "line 1: .* belongs to no record"),
        (("S1 = V", "INCLUDE absent.txt"), "line 8: .* names no file"),
        (("$PROBLEM", "INCLUDE run1.mod\n$PROBLEM"), "line 1: .* cannot include another"),
        (("IGNORE=@", "IGNORE=(WT.GT.70"), "line 3"),
        (("IGNORE=@", "IGNORE=(WT.EQ.70.AND.OCC.EQ.1)"), "line 3: .* no list of comparisons"),
        (("IGNORE=@", "IGNORE=(WT.EQ.70OCC.EQ.1)"), "line 3: .* no list of comparisons"),
        (("IGNORE=@", "IGNORE=@ WIDE (6F5.0)"), "line 3: WIDE .* takes no value"),
        (("INTERACTION", "LAPLACE=0"), "line 14: LAPLACE .* takes no value"),
        (("$THETA", "$THETA FIX"), "line 11: FIX must follow"),
        (("20)", "20\n30"), "line 11: a bracket is never closed"),
        (("0.1", "DIAGONAL(2) 0.1"), "line 12: .* a value for each"),
        (("=1 INTER", "=CHAIN FILE=old.ext\n$EST METHOD=1 MAXEVAL=0 INTER"), "line 14: .* CHAIN"),
        ((*WITH_DES, "S1 = V", "SC = V"), r"line 9: SC with \$MODEL"),
        ((*WITH_DES, "(BLOOD)", "(BLOOD INITIALOFF)", "= -CL", "= 1 - CL"), "line 5: INITIALOFF"),
    ],
)
def test_what_would_go_unread_is_refused(changes, message, bolus):
    with pytest.raises(magistan.InputError, match=message):
        translate(bolus(*changes))


@pytest.mark.parametrize(
    ("option", "left_out"),
    [
        ("IGNORE=(WT.EQ.1)", ["1"]), ("IGNORE(WT=1.0)", ["1.0"]), ("IGN=(WT.EQN.1)", ["1", "1.0"]),
        ("IGNORE=(WT.EQ.0)", ["0"]), ("IGNORE=(WT.EQ..)", [".", ""]), ("IGNORE=(WT.LT.1)", ["0", ".", ""]),
        ("ACCEPT=(WT.NE.0)", ["0"]), ("ACCEPT=(WT.NEN.0, WT 'x')", ["0", ".", ""]),
    ],
)  # fmt: skip
def test_filters(option, left_out, bolus):
    cells = ["1", "1.0", "0", ".", "", "2"]
    table = table_of(bolus("IGNORE=@", f"IGNORE=@ {option}", data=DATA[:6].assign(WT=cells)))
    assert [cell for row, cell in enumerate(cells, 2) if row not in table.rows] == left_out


def test_a_line_of_text_among_the_data_is_refused_unless_a_filter_names_it(bolus):
    data = pd.concat([DATA, pd.DataFrame({"ID": ["```"]})])
    with pytest.raises(magistan.InputError, match="row 42: the row holds no number"):
        table_of(bolus(data=data))
    assert len(table_of(bolus("IGNORE=@", "IGNORE=(ID.EQ.```)", data=data))) == 40


def test_null_gives_the_gaps_their_value(bolus):
    data = DATA.fillna(0).assign(WT=["."] + ["3"] * 39)
    table = table_of(bolus("IGNORE=@", "IGNORE=@ NULL=1", "S1 = V", "S1 = V * WT", data=data))
    assert table.cells[4][:2] == ("1", "3")
    assert "row 2: WT is empty, so NONMEM's rules make it 1" in table.warnings[0]


def test_dates_give_elapsed_time_to_pred_and_to_conditions(bolus):
    hours = DATA.TIME + 20
    dated = DATA.assign(TIME=(hours % 24).astype(str) + ":00", OCC="10-" + (11 + hours // 24).astype(str))
    pred = "$SUBROUTINES ADVAN1 TRANS2\n$PK", "$PRED", "$ERROR\nY = F", "Y = 5 * EXP(-CL / V * TIME)"
    for changes in pred, ("EPS(1)", "EPS(1)\nIF (TIME.GT.5) Y = F + 2 * EPS(1)"):
        changes += "=1 INTER", "=1 MAX=0 INTER"
        plain = fit_of(bolus(*changes))["nonmem"]["objective"]
        assert fit_of(bolus(*changes, "OCC", "DATE=DROP", data=dated))["nonmem"]["objective"] == pytest.approx(plain)


def test_the_traps_of_nonmems_own_rules_get_warnings(bolus):
    assert "column 2 is WT" in table_of(bolus(data=DATA.rename(columns={"WT": "TIME", "TIME": "WT"}))).warnings[0]
    assert "runs backwards" in fit_of(bolus(data=DATA.iloc[[0, 2, 1, *range(3, 40)]]))["warnings"][0]
    assert "$SIMULATION" in fit_of(bolus("$EST", "$SIM (1)\n$EST"))["warnings"][-1]
    for lag in (0, 1):
        warnings = translate(bolus("S1 = V", f"S1 = V\nF1 = 1 / OCC\nALAG1 = {lag}")).stream.warnings
        assert ["bioavailability reads OCC" in each for each in warnings] == [True] * lag
    assert sections(bolus("IGNORE=@", "IGNORE='\"'"))["data"]["comment"] == '"'
