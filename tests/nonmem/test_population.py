"""Mixtures, levels, priors, L2 and transformed THETAs in a stream, against model files and closed forms."""

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan import InputError
from magistan.nonmem.translate import translate
from tests.nonmem.bolus import DATA, sections

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
SIGNED = {"scale": "identity"}
RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"ID": np.arange(40).repeat(4) + 1, "TIME": np.tile([0, 0, 1, 1], 40), "KIND": np.tile([1, 2], 80)})
ROWS = ROWS.assign(SITE=(ROWS.ID - 1) // 5, L2=ROWS.TIME)
EFFECTS, ERRORS = RANDOM.normal(size=40)[ROWS.ID - 1], RANDOM.normal(size=160)
MEANS = "$PROB\n$INPUT ID TIME KIND SITE L2 DV\n$DATA data.csv IGNORE=@\n$PRED\n{}\n{}\n$EST METHOD=1 INTER\n"


@pytest.fixture
def means(write_stream):
    """A stream with this code and these further records, whose data are these values."""

    def write(code, records, values, *changes):
        changes = (*changes, *(() if "KIND" in code else ("L2", "DROP")))
        return write_stream(*changes, text=MEANS.format(code, records), data=ROWS.assign(DV=values))

    return write


def fitted(path):
    return magistan.Model.from_file(path).fit(engine="native")


def by_hand(values, **model):
    return magistan.Model(**model).fit(ROWS.assign(DV=values), engine="native")


def test_a_mixture_is_that_of_a_model_file(means):
    values = 8 * (ROWS.ID % 4 == 0) + EFFECTS + ERRORS
    code = "IF (MIXNUM.EQ.1) M = THETA(1)\nIF (MIXNUM.EQ.2) M = THETA(2)\nY = M + ETA(1) + EPS(1)"
    records = (
        "$MIX\nNSPOP = 2\nP(1) = THETA(3)\nP(2) = 1 - P(1)\n$THETA (4, 7) (-9, 1, 4) (0, 0.5, 1)\n$OMEGA 1\n$SIGMA 1"
    )
    fit = fitted(means(code, records, values))
    own = by_hand(
        values,
        parameters={"a": SIGNED | {"random": True}, "rise": {}, "p": {"scale": "logit"}},
        mixture={"high": "p", "low": "1 - p"},
        observations={"DV": "a + rise * high"},
    )
    assert fit.log_likelihood == pytest.approx(own.log_likelihood, abs=1e-3)
    assert fit.to_dict()["nonmem"]["theta"][2] == pytest.approx(0.25, abs=0.005)


def test_a_level_has_the_variances_of_a_nested_analysis(means):
    values = 2 * RANDOM.normal(size=8)[ROWS.SITE] + EFFECTS + ERRORS
    records = "$LEVEL SITE=(2[1])\n$THETA 1\n$OMEGA 1 1\n$SIGMA 1"
    found = fitted(means("Y = THETA(1) + ETA(1) + ETA(2) + EPS(1)", records, values)).to_dict()["nonmem"]
    subject, site = (pd.Series(values).groupby(ROWS[name]).transform("mean") for name in ("ID", "SITE"))
    within, between, above = (np.sum(each**2) for each in (values - subject, subject - site, site - site.mean()))
    assert found["sigma"][0][0] == pytest.approx(within / 120, rel=2e-3)
    expected = (between / 32 - within / 120) / 4, (above / 8 - between / 32) / 20
    assert np.diag(found["omega"]) == pytest.approx(expected, rel=5e-3)


PAIRED = "Y = THETA(1) + EPS(1)\nIF (KIND.EQ.2) Y = THETA(2) + EPS(2)", "$THETA 1 1\n$SIGMA BLOCK(2) 1 0.1 1"


def test_l2_gives_the_covariance_of_the_pairs(means):
    pairs = ERRORS.reshape(-1, 2) @ [[1, 0.8], [0, 1]]
    path = means(*PAIRED, pairs.ravel())
    np.testing.assert_allclose(fitted(path).to_dict()["nonmem"]["sigma"], np.cov(pairs.T, bias=True), rtol=2e-3)
    held = magistan.Model.from_file(means(*PAIRED, ERRORS, "1 0.1 1", "1 -0.9 1")).simulate(replicates=5)
    assert np.corrcoef(held.DV.to_numpy(float).reshape(-1, 2).T)[0, 1] == pytest.approx(-0.9, abs=0.04)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (("EPS(2)", "EPS(2) + EPS(1)"), "share an EPS"),
        (("0.1 1", "0.1 1 FIX"), "is held"),
        (("TIME KIND SITE L2", "L2 KIND TIME DROP"), "rows at one time"),
    ],
)
def test_an_l2_that_is_more_than_a_correlation_at_one_time_is_refused(means, changes, message):
    with pytest.raises(InputError, match=message):
        translate(means(*PAIRED, ERRORS, *changes))


@pytest.mark.parametrize(
    "prior",
    [
        "$PRIOR NWPRI\n$THETAP 2 FIX\n$THETAPV 0.01 FIX\n$SIGMAP 3 FIX\n$SIGMAPD 40 FIX",
        "$PRIOR NWPRI NTHETA=1 NEPS=1 NTHP=1 NEPP=1 PLEV=0.9\n$THETA 2 FIX 40 FIX\n$OMEGA 0.01 FIX\n$SIGMA 3 FIX",
    ],
)
def test_a_prior_gives_the_conjugate_mode_unless_the_step_leaves_it_out(means, prior):
    values, given = 1 + ERRORS, ("Y = THETA(1) + EPS(1)", f"$THETA (0, 1)\n$SIGMA 1\n{prior}")
    found = fitted(means(*given, values)).to_dict()["nonmem"]
    (mean,), ((variance,),) = found["theta"], found["sigma"]
    assert mean == pytest.approx((values.sum() / variance + 200) / (160 / variance + 100), rel=1e-3)
    assert variance == pytest.approx((np.sum((values - mean) ** 2) + 40 * 3) / 200, rel=1e-3)
    plain = fitted(means(*given, values, "INTER", "INTER NOPRIOR=1")).to_dict()["nonmem"]
    assert plain["theta"] == pytest.approx([values.mean()], rel=1e-3)


BLOCK = "V = THETA(2)", "V = THETA(2) * EXP(ETA(2))", "$OMEGA 0.1", "$OMEGA BLOCK(2) 0.09 0.03 0.04"


@pytest.mark.parametrize(("method", "weight"), [("1", 6), ("BAYES", 9)])
def test_a_blocks_prior_is_centred_as_the_method_has_it(bolus, method, weight):
    prior = "$PRIOR NWPRI\n$OMEGAP BLOCK(2) 0.3 0.06 0.9 FIX\n$OMEGAPD 6 FIX\n$SIGMA"
    (found,) = sections(bolus(*BLOCK, "$SIGMA", prior, "METHOD=1", f"METHOD={method}"))["priors"]["random"]
    assert found["df"] == weight and found["covariance"]["V"] == pytest.approx(np.array([0.06, 0.9]) * 6 / weight)


def test_a_fixed_block_is_a_known_correlation_with_the_likelihood_of_its_cholesky_factor(bolus):
    fit = fitted(path := bolus(*BLOCK, "0.03 0.04", "0.03 0.04 FIX"))
    assert sections(path)["random"] == {"fixed": {"CL,V": 0.5}}
    written = "* EXP(ETA(1))", "* EXP(0.3 * ETA(1))", "V = THETA(2)", "V = THETA(2) * EXP(0.1 * ETA(1) + ETA(2))"
    own = fitted(bolus(*written, "$OMEGA 0.1", "$OMEGA 1 FIX 0.03 FIX"))
    assert fit.log_likelihood == pytest.approx(own.log_likelihood, abs=2e-3)


def test_thetas_are_transformed_on_the_way_in_and_out_with_their_priors(bolus):
    plain = fitted(bolus()).to_dict()["nonmem"]["theta"]
    logged = (
        "THETA(1) *",
        "EXP(THETA(1)) *",
        "$PK",
        "$THI\nTHETA(1:NTHETA - 1) = LOG(THETAI(1:1))\n$THR\nTHETAR(1) = EXP(THETA(1))\n$PK",
    )
    path = bolus(*logged)
    assert fitted(path).to_dict()["nonmem"]["theta"] == pytest.approx(plain, rel=1e-3)
    header = "ITERATION THETA1 THETA2 SIGMA(1,1) OMEGA(1,1) OBJ"
    path.with_suffix(".ext").write_text(f"TABLE NO. 1\n{header}\n-1000000000 4 20 0.04 0.1 0\n")
    found = magistan.Model.from_file(path).simulate(individual=True).pred
    np.testing.assert_allclose(found.dropna(), 5 * np.exp(-0.2 * DATA.TIME[DATA.TIME > 0]), rtol=1e-6)
    prior = (
        "THETAI(1:1))",
        "THETAI(1:1))\nTHETAP = LOG(THETAPI)",
        "$SIGMA",
        "$PRIOR NWPRI\n$THETAP 2\n$THETAPV 0.4\n$SIGMA",
    )
    found = sections(bolus(*logged, *prior))["priors"]["fixed"]
    assert found["mean"] == {"CL": pytest.approx(2)} and found["covariance"] == {"CL": [pytest.approx(0.1)]}


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("$THETAI\nTHETA(1) = THETAI(2)", "made from another"),
        ("$THETAI\nTHETA(3) = 1", "no range"),
        ("$THETAR\nCALL OTHER", "does not set THETAR"),
        ("$PRIOR TNPRI", "TNPRI"),
        ("$PRIOR NWPRI (SIMULATION)", "the condition"),
        ("$PRIOR NWPRI\n$OMEGAP 0.1 FIX", "degrees of freedom for each"),
        ("$THETAP 1 FIX", r"no \$PRIOR"),
        ("$LEVEL WT=(1[1]) OCC=(1[1])", "a second level"),
        ("$LEVEL SITE=(1[1])", "needs a column"),
        ("$MIX\nNSPOP = 2\nP(1) = 0.5", r"no P\(2\)"),
        ("$MIX\nNSPOP = 2\nP(1) = OCC / 3\nP(2) = 1 - P(1)", "OCC, which changes"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(bolus, record, message):
    with pytest.raises(InputError, match=rf"line \d+: .*{message}"):
        translate(bolus("$SIGMA", f"{record}\n$SIGMA"))
