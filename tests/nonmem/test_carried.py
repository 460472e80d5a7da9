"""Values that a stream carries between records, and compartments that it turns off, against loops over the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import magistan
from magistan import InputError
from magistan.nonmem.translate import translate
from tests.nonmem.bolus import DATA, WITH_DES, sections

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
ONE = DATA[DATA.ID <= 2].assign(WT=lambda rows: rows.WT + rows.TIME)
CURVE = 5 * np.exp(-0.1 * ONE.TIME.to_numpy())
IS_FIRST, IS_OBSERVED = (ONE.TIME == 0).to_numpy(), ONE.DV.notna().to_numpy()


def typical(path):
    """The typical predictions on the observed rows, at the initial estimates."""
    return magistan.Model.from_file(path).simulate(individual=True).pred.dropna().to_numpy()


def before(values, first=0):
    return np.where(IS_FIRST, first, np.roll(values, 1))


@pytest.mark.parametrize(
    ("code", "added"),
    [
        ("IF (NEWIND.NE.2) OLD = 7\nX = OLD\nOLD = WT", before(ONE.WT, 7)),
        ("IF (NEWIND.LE.1) X = WT", ONE.WT - ONE.TIME),
        ("IF (NEWIND.EQ.2) THEN\nX = X + TIME\nELSE\nX = 1\nENDIF", 1 + ONE.groupby("ID").TIME.cumsum()),
        ("IF (NEWIND < 2) X = 0\nIF (MOD(TIME, 3) > X) X = MOD(TIME, 3)", np.minimum(ONE.TIME, 1)),
        ("IF (TIME.LE.4) X = THETA(1) * WT", 2 * (ONE.WT - ONE.TIME + np.minimum(ONE.TIME, 4))),
        ("IF (NEWIND.NE.2) OLD = 0\nX = OLD\nOLD = F", before(CURVE)),
        ("IF (NEWIND.NE.2) X = 0\nIF (TIME.EQ.4) THEN\nX = F\nELSE\nX = X\nENDIF", CURVE[2] * (ONE.TIME >= 4)),
        ("IF (NEWIND.NE.2) THEN\nP = 0\nQ = 0\nENDIF\nX = Q\nQ = P\nP = WT", before(before(ONE.WT))),
    ],
)
def test_a_variable_keeps_what_the_last_record_left(bolus, code, added):
    path = bolus("Y = F + EPS(1)", f"{code}\nY = F + X + EPS(1)", data=ONE)
    np.testing.assert_allclose(typical(path), np.asarray(CURVE + added)[IS_OBSERVED], rtol=1e-6)


def test_an_error_that_is_called_for_observations_only_passes_over_the_doses(bolus):
    changes = "S1 = V", "S1 = V\nIF (NEWIND.NE.2) OLD = 0", "Y = F +", "CALLFL = 0\nX = OLD\nOLD = WT\nY = F + X +"
    expected = CURVE + np.where(ONE.TIME <= 1, 0, before(ONE.WT))
    np.testing.assert_allclose(typical(bolus(*changes, data=ONE)), expected[IS_OBSERVED], rtol=1e-6)


def test_a_pk_that_is_called_once_keeps_the_first_weight_and_error_reads_the_current_one(bolus):
    path = bolus("$PK", "$PK\nCALLFL = 1", "V = THETA(2)", "V = WT", "Y = F", "Y = WT + F", data=ONE)
    first = (ONE.WT - ONE.TIME).to_numpy()
    np.testing.assert_allclose(
        typical(path), (ONE.WT + 100 / first * np.exp(-2 / first * ONE.TIME))[IS_OBSERVED], rtol=1e-6
    )


def test_the_equations_read_the_last_dose_even_where_the_next_record_is_a_later_one(bolus):
    data = pd.DataFrame({"ID": 1, "TIME": [0, 0.5, 24, 24.5], "AMT": [100, 0, 50, 0], "DV": 1, "WT": 1, "OCC": 1})
    pk = "S1 = 1\nF1 = 0\nIF (AMT.GT.0) TDOS = TIME\nIF (AMT.GT.0) PD = AMT"
    des = "0\nIF (T > TDOS) DADT(1) = PD * 48 * EXP(12 * THETA(1) * LOG(48 * (T - TDOS)) - 48 * (T - TDOS) - GAMLN(25))"
    path = bolus(*WITH_DES, "S1 = V", pk, "-CL / V * A(1)", des, data=data)
    # As in NONMEM, the dose at 24 h sets TDOS for the interval that it ends, in which nothing more comes in.
    np.testing.assert_allclose(typical(path), np.array([100, 150]) * gamma.cdf(24, 25), rtol=1e-5)


def test_the_printed_model_gives_the_same_fit(bolus):
    path = bolus("Y = F +", "IF (NEWIND.NE.2) R = 0\nIPRED = F + 0.3 * R\nR = DV * (1 - MDV) - F / 2\nY = IPRED +")
    path.with_suffix(".toml").write_text(magistan.Model.from_file(path).to_toml())
    fits = [magistan.Model.from_file(each).fit(engine="native") for each in (path, path.with_suffix(".toml"))]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("IF (TIME.GT.1) X = WT", "X is read on row 3 .* another subject"),
        ("IF (NEWIND.NE.2) X = 0\nX = X + F", "builds on itself"),
        ("IF (NEWIND.NE.2) X = 0\nIF (F > 3) X = WT", "more than the data choose"),
        ("IF (NEWIND.NE.2) X = 0\nIF (TIME.EQ.4) X = F", "no X = X"),
        ("IF (NEWIND.NE.2) OLD = 0\nX = OLD\nOLD = EPS(1)", "holds an EPS"),
    ],
)
def test_what_cannot_be_carried_is_refused(bolus, code, message):
    with pytest.raises(InputError, match=message):
        translate(bolus("Y = F + EPS(1)", f"{code}\nY = F + X + EPS(1)"))


def test_a_model_time_that_moves_on_by_itself_is_refused(bolus):
    times = "S1 = V\nMTIME(1) = 3\nIF (MNOW.EQ.1) MTIME(1) = MTIME(1) + 3"
    with pytest.raises(InputError, match="MNOW"):
        translate(bolus(*WITH_DES, "S1 = V", times, "* A(1)", "* A(1) * MPAST(1)"))


def test_verbatim_lines_are_passed_over_only_if_they_steer_printing_or_the_solver(bolus):
    common = '"FIRST\n" COMMON /PRCOMG/ IDUM1,IDUM2,IMAX,IDUM4,IDUM5\n" INTEGER IDUM1,IDUM2,IMAX,IDUM4,IDUM5\n'
    plain, made = sections(bolus()), translate(bolus("$PK\n", f'$PK\n{common}" IMAX=100000\n" WRITE(50,*) ID, CL\n'))
    assert made.spec.sections == plain and "verbatim Fortran" in made.spec.text
    for line in ("IMAX = 1", "V = 3", "INTEGER V", "IF (ID > 1) CALL OTHER(V)", "IF (V > 1) V = MAX(1, OPEN(2))"):
        with pytest.raises(InputError, match="line 6: verbatim"):
            translate(bolus("$PK\n", f'$PK\n" {line}\n'))


def rows(*records):
    """One subject's, from TIME, EVID, CMT and AMT."""
    table = pd.DataFrame(records, columns=["TIME", "EVID", "CMT", "AMT"])
    return table.assign(ID=1, DV=1.0 * (table.EVID == 0))[["ID", "TIME", "AMT", "DV", "EVID", "CMT"]]


@pytest.mark.parametrize("equations", [(), WITH_DES])
def test_urine_is_what_was_eliminated_while_the_output_compartment_was_on(bolus, equations):
    collections = [(1, 2, 2, 0), (3, 0, 2, 0), (4, 0, -2, 0), (4, 0, 1, 0), (6, 2, 2, 0), (9, 0, -2, 0), (9, 2, 2, 0)]
    data = rows((0, 1, 1, 100), *collections, (12, 4, 1, 100), (14, 2, 2, 0), (15, 0, 2, 0))
    path = bolus(*equations, "WT OCC", "EVID CMT", "S1 = V", "S1 = V\nF0 = 0.4\nS2 = 2", data=data)
    start, end = np.array([[1, 1, 6, 2], [3, 4, 9, 3]])
    urine = 20 * (np.exp(-0.1 * start) - np.exp(-0.1 * end))
    np.testing.assert_allclose(typical(path), np.insert(urine, 2, 5 * np.exp(-0.4)), rtol=1e-6)


def test_a_depot_that_is_turned_off_is_empty_until_its_next_dose(bolus):
    data = rows((0, 1, 1, 100), (1, 2, -1, 0), (3, 0, 2, 0), (5, 1, 1, 50), (6, 0, 2, 0), (7, 4, 1, 10), (8, 0, 2, 0))
    changes = "ADVAN1", "ADVAN2", "WT OCC", "EVID CMT", "S1 = V", "KA = 1"
    hour = (np.exp(-0.1) - np.exp(-1)) / 0.9
    expected = hour * np.array([100 * np.exp(-0.2), 100 * np.exp(-0.5) + 50, 10])
    np.testing.assert_allclose(typical(bolus(*changes, data=data)), expected, rtol=1e-6)
    with pytest.raises(InputError, match="doses may still be coming in"):
        translate(bolus(*changes, "KA = 1", "KA = 1\nALAG1 = 2", data=data))
