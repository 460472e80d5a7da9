"""Control streams against closed forms, and against the model files that mean the same."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import magistan
from benchmarks.outcomes import visit_study
from benchmarks.trials import oral_study
from tests.support import fit_of, observed

ORAL = """$PROBLEM Oral doses
$INPUT ID TIME AMT CONC=DV
$DATA data.csv IGNORE=@
$SUBROUTINES ADVAN2 TRANS2
$PK
MU_1 = LOG(THETA(1))
KA = EXP(MU_1 + ETA(1))
CL = THETA(2) * EXP(ETA(2))
V = THETA(3)
V = V * EXP(ETA(3))
S2 = V
$ERROR
Y = F + EPS(1)
$THETA (0, 1) ; absorption
(0, 2) ; clearance
(0, 20) ; volume
$OMEGA 0.1 0.1 0.1
$SIGMA 1
$ESTIMATION METHOD=1 INTERACTION
"""
STUDY = oral_study(0, 20)


@pytest.fixture
def stream(write_stream):
    return partial(write_stream, text=ORAL, data=STUDY.data)


def fitted(path):
    """The stream's fit, which its printed model file must repeat."""
    model = magistan.Model.from_file(path)
    fit = model.fit(engine="native")
    path.with_suffix(".toml").write_text(model.to_toml(), encoding="utf-8")
    printed = magistan.Model.from_file(path.with_suffix(".toml")).fit(engine="native")
    pd.testing.assert_frame_equal(fit.summary(), printed.summary())
    assert fit.converged
    return fit


def assert_alike(fit, other):
    assert fit.log_likelihood == pytest.approx(other.log_likelihood, abs=0.03)


def test_the_commands_give_nonmems_figures_and_the_comments_names(stream, run):
    path, own = stream(), fit_of(STUDY)
    path.with_suffix(".ext").write_text(
        "TABLE NO. 1\n ITERATION THETA1 THETA2 THETA3 SIGMA(1,1) OMEGA(1,1) OMEGA(2,1) OMEGA(2,2) OMEGA(3,1) "
        f"OMEGA(3,2) OMEGA(3,3) OBJ\n -1000000000 {own.summary().estimate['ka'] + 0.5} 3 30 .16 .2 0 .1 0 0 .04 1\n"
        " -1000000001 0.25 1 1 1 1 1E10 1 1E10 1E10 1 0\n"
    )
    found, estimates = json.loads(run("fit", path, "--json").stdout), own.summary().estimate.to_numpy()
    np.testing.assert_allclose(found["nonmem"]["theta"], estimates[:3], rtol=0.005)
    np.testing.assert_allclose(found["nonmem"]["omega"], np.diag(estimates[3:6] ** 2), rtol=0.01)
    np.testing.assert_allclose(found["nonmem"]["sigma"], [[estimates[6] ** 2]], rtol=0.005)
    assert found["nonmem"]["objective"] == pytest.approx(-2 * own.log_likelihood - 220 * np.log(2 * np.pi), abs=0.03)
    (compared,) = (line for line in run("fit", path).stdout.splitlines() if "THETA1" in line)
    assert float(compared.split()[-1]) == pytest.approx(-2, abs=0.02)
    assert "clearance" in run("import", path).stdout


def test_a_saved_fit_opens_without_its_stream(stream, tmp_path):
    fit = fitted(path := stream())
    fit.save(tmp_path / "fit")
    path.unlink()
    assert magistan.load(tmp_path / "fit").to_dict() == fit.to_dict()


DES = "$SUBROUTINES ADVAN13 TOL=9\n$MODEL COMP=(GUT, DEFDOSE) COMP=(CENTRAL, DEFOBS)"
LINEAR = DES.replace("ADVAN13 TOL=9", "ADVAN5")
CLOSED_FORM = "F0 = 300 / V * KA / (KA - CL / V) * (EXP(-CL / V * TIME) - EXP(-KA * TIME))\nY = F0"
SAME_MODEL = {
    "$DES": (
        "$SUBROUTINES ADVAN2 TRANS2", DES, "$ERROR", "$DES\nDADT(1) = -KA*A(1)\nDADT(2) = KA*A(1) - CL/V*A(2)\n$ERROR",
    ),
    "ADVAN5": ("$SUBROUTINES ADVAN2 TRANS2", LINEAR, "S2 = V", "S2 = V\nK12 = KA\nK20 = CL / V"),
    "amounts": ("S2 = V\n", "", "Y = F", "Y = A(2) / V"),
    "a weight": ("Y = F + ", "W = THETA(4)\nY = F + W * ", "$SIGMA 1", "$SIGMA 1 FIX\n$THETA (0, 1)"),
    "IF blocks": ("S2 = V", "S2 = 1\nIF (ID.GT.0) THEN\nS2 = V\nELSE\nS2 = 2\nENDIF"),
    "repeats": ("(0, 1) ; absorption\n(0, 2) ; clearance", "(0, 1)x2", "0.1 0.1 0.1", "(0.3 SD)x3"),
    "bioavailability": ("S2 = V", "S2 = V / 2\nF1 = 0.5"),
}  # fmt: skip


@pytest.mark.parametrize("name", SAME_MODEL)
def test_ways_to_write_one_model(name, stream):
    assert_alike(fitted(stream(*SAME_MODEL[name])), fit_of(STUDY))


def test_pred(stream):
    changes = "$SUBROUTINES ADVAN2 TRANS2\n$PK", "$PRED", "S2 = V\n$ERROR\nY = F", CLOSED_FORM, "AMT", "DROP"
    assert_alike(fitted(stream(*changes, data=STUDY.data.dropna(subset="DV"))), fit_of(STUDY))


def test_a_block_and_combined_noise(stream):
    study = oral_study(0, 20, lambda curves, random: random.normal(curves, np.hypot(0.2, 0.1 * curves)))
    changes = "0.1 0.1 0.1", "0.1\n$OMEGA BLOCK(2) VALUES(0.1, 0.01)", "F + EPS(1)", "F * (1 + EPS(1)) + EPS(2)"
    fit = fitted(stream(*changes, "$SIGMA 1", "$SIGMA 0.1 1", data=study.data))
    assert_alike(fit, fit_of(observed(study, error="combined").changed(random={"correlated": [["cl", "v"]]})))


def test_logarithms_of_the_data(stream):
    study = oral_study(0, 20, lambda curves, random: random.lognormal(np.log(curves), 0.1), {"error": "lognormal"})
    fit = fitted(stream("Y = F", "Y = LOG(F)", data=study.data.assign(DV=np.log(study.data.DV))))
    assert fit.log_likelihood == pytest.approx(fit_of(study).log_likelihood + np.log(study.data.DV).sum(), abs=0.03)


def test_m3(stream):
    code = (
        "W = THETA(4)\nIF (CONC.GT.2) THEN\nF_FLAG = 0\nY = F + W*EPS(1)\nELSE\nF_FLAG = 1\nY = PHI((2 - F)/W)\nENDIF"
    )
    fit = fitted(
        stream("Y = F + EPS(1)", code, "$SIGMA 1", "$SIGMA 1 FIX\n$THETA (0, 1)", "METHOD=1 INTERACTION", "METHOD=IMP")
    )
    assert fit.method == "importance"
    assert_alike(fit, fit_of(observed(STUDY, lower_limit=2), method="importance"))


def test_a_likelihood_of_the_users_own(stream):
    study = visit_study(0, "bernoulli")
    text = (
        "$PROB\n$INPUT ID TIME TRT DV\n$DATA data.csv IGNORE=@\n$PRED\n"
        "P = 1/(1 + EXP(-THETA(1) - THETA(2)*TRT - ETA(1)))\n"
        "Y = DV*P + (1 - DV)*(1 - P)\n$THETA 0.1 0.1\n$OMEGA 1\n$EST METHOD=COND LAPLACE LIKE"
    )
    assert_alike(fitted(stream(text=text, data=study.data)), fit_of(study))


def test_same_blocks_are_effects_between_occasions(stream):
    second = oral_study(1, 20, subjects=STUDY.subjects.assign(cl=STUDY.subjects.cl * np.geomspace(0.7, 1.4, 20)))
    data = pd.concat([STUDY.data.assign(OCC=1), second.data.assign(OCC=2)]).sort_values("ID", kind="stable")
    data["EVID"] = 4 * data.AMT.notna()
    changes = (
        "CONC=DV",
        "DV OCC EVID",
        "ETA(2))",
        "ETA(2) + IOV)",
        "$PK",
        "$PK\nIOV = ETA(4)\nIF (OCC.EQ.2) IOV = ETA(5)",
    )
    fit = fitted(stream(*changes, "$SIGMA", "$OMEGA BLOCK(1) 0.1\n$OMEGA BLOCK(1) SAME\n$SIGMA", data=data))
    parameters = STUDY.sections["parameters"] | {"cl": {"random": True, "occasion": True}}
    own = fit_of(replace(STUDY, data=data).changed(parameters=parameters, data={"occasion": "OCC"}))
    assert_alike(fit, own)
    expected = [own.summary().estimate["occasion_sd(cl)"] ** 2] * 2
    np.testing.assert_allclose(np.diag(fit.to_dict()["nonmem"]["omega"])[3:], expected, rtol=0.02)


def test_nonmems_rules_for_the_data(stream):
    """A returning ID is a new subject, and IGNORE and ACCEPT choose rows."""
    data, kept = STUDY.data.assign(ID=STUDY.data.ID % 2), replace(STUDY, data=STUDY.data[STUDY.data.TIME <= 12])
    for choice in ("IGNORE=(TIME.GT.12)", "ACCEPT=(TIME.LE.12)"):
        assert_alike(fitted(stream("IGNORE=@", f"IGNORE=@ {choice}", data=data)), fit_of(kept))


def test_semicolons_are_named(stream, tmp_path):
    path = stream()
    STUDY.data.to_csv(tmp_path / "data.csv", index=False, sep=";")
    with pytest.raises(magistan.InputError, match=r"row 2.*semicolons"):
        magistan.Model.from_file(path).fit()


K, K12, K21, K13, K31, V, KA = 0.2, 0.5, 0.3, 0.1, 0.05, 10.0, 1.5
CL, Q, V2, Q3, V3 = K * V, K12 * V, K12 * V / K21, K13 * V, K13 * V / K31


def rates(peripherals):
    flows = np.array([[-K, K21, K31], [K12, -K21, 0], [K13, 0, -K31]])[: peripherals + 1, : peripherals + 1]
    flows[0, 0] -= flows[1:, 0].sum()
    return flows


ALPHA, BETA = np.sort(-np.linalg.eigvals(rates(1)))[::-1]
THREE = dict(zip(("ALPHA", "BETA", "GAMMA"), np.sort(-np.linalg.eigvals(rates(2)))[::-1], strict=True))
HYBRID = {"ALPHA": ALPHA, "BETA": BETA}
LIBRARY = {
    (1, 1): {"K": K}, (1, 2): {"CL": CL, "V": V},
    (2, 1): {"K": K}, (2, 2): {"CL": CL, "V": V},
    (3, 1): {"K": K, "K12": K12, "K21": K21}, (4, 1): {"K": K, "K23": K12, "K32": K21},
    (3, 3): {"CL": CL, "V": V, "Q": Q, "VSS": V + V2}, (4, 3): {"CL": CL, "V": V, "Q": Q, "VSS": V + V2},
    (3, 4): {"CL": CL, "V1": V, "Q": Q, "V2": V2}, (4, 4): {"CL": CL, "V2": V, "Q": Q, "V3": V2},
    (3, 5): HYBRID | {"AOB": (ALPHA - K21) / (K21 - BETA)}, (4, 5): HYBRID | {"AOB": (ALPHA - K21) / (K21 - BETA)},
    (3, 6): HYBRID | {"K21": K21}, (4, 6): HYBRID | {"K32": K21},
    (11, 1): {"K": K, "K12": K12, "K21": K21, "K13": K13, "K31": K31},
    (12, 1): {"K": K, "K23": K12, "K32": K21, "K24": K13, "K42": K31},
    (11, 4): {"CL": CL, "V1": V, "Q2": Q, "V2": V2, "Q3": Q3, "V3": V3},
    (12, 4): {"CL": CL, "V2": V, "Q3": Q, "V3": V2, "Q4": Q3, "V4": V3},
    (11, 6): THREE | {"K21": K21, "K31": K31}, (12, 6): THREE | {"K32": K21, "K42": K31},
    (10, 1): {"VM": K * 1e9, "KM": 1e9},
}  # fmt: skip


@pytest.mark.parametrize(("advan", "trans"), LIBRARY)
def test_the_library_of_compartments(advan, trans, stream):
    is_oral, times = advan in (2, 4, 12), np.geomspace(0.3, 30, 8)
    flows = rates({3: 1, 4: 1, 11: 2, 12: 2}.get(advan, 0))
    if is_oral:
        flows = np.pad(flows, (1, 0))
        flows[:2, 0] = -KA, KA
    amounts = np.array([100 * expm(flows * time)[int(is_oral), 0] for time in times])
    data = pd.DataFrame({"ID": 1, "TIME": [0, *times], "AMT": [100, *0 * times], "DV": [0, *amounts + 0.1]})
    code = "\n".join(f"{name} = {value:.12g}" for name, value in (LIBRARY[advan, trans] | {"KA": KA}).items())
    text = (
        f"$PROB\n$INPUT ID TIME AMT DV\n$DATA data.csv IGNORE=@\n$SUB ADVAN{advan} TRANS{trans}\n$PK\n{code}\n"
        "$ERROR\nY = F + THETA(1) + EPS(1)\n$THETA 1\n$SIGMA 1 FIX\n$EST"
    )
    np.testing.assert_allclose(fitted(stream(text=text, data=data)).residuals().ipred, amounts + 0.1, atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (("$ERROR", "$MIX\nNSPOP=2\n$ERROR"), r"line 12.*\$MIX"),
        (("$THETA", "$PRIOR NWPRI\n$THETA"), r"line 14.*\$PRIOR"),
        (("S2 = V", '"  CALL OTHER\nS2 = V'), "line 11.*[Vv]erbatim"),
        (("S2 = V", "IF (TIME.GT.1) LAST = TIME\nS2 = V + LAST"), "LAST"),
        (("S2 = V", "S2 = V +"), "line 11.*cannot be read"),
        (("S2 = V", "S2 = __import__('os')"), "line 11"),
        (("S2 = V", "IF (ID.GT.0) THEN\nS2 = V"), "line 11.*never closed"),
        (("TRANS2", "TRANS4"), "ADVAN2 has no TRANS4"),
        (("(0, 2)", "(3, 2)"), "line 15.*outside its bounds"),
        (("(0, 2)", "(0, 2)x99999999"), "line 15"),
        (("$SIGMA 1", "$SIGMA 1\n" + "; padding\n" * 500_000), "200,000 bytes"),
    ],
)
def test_what_is_not_supported_is_refused_by_line_and_name(changes, message, stream):
    with pytest.raises(magistan.InputError, match=message):
        magistan.Model.from_file(stream(*changes)).fit()
