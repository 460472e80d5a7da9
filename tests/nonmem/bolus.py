"""A stream of one bolus, with simulated data."""

import numpy as np
import pandas as pd

from magistan.nonmem.translate import translate

BOLUS = """$PROBLEM simulated
$INPUT ID TIME AMT DV WT OCC
$DATA data.csv IGNORE=@
$SUBROUTINES ADVAN1 TRANS2
$PK
CL = THETA(1) * EXP(ETA(1))
V = THETA(2)
S1 = V
$ERROR
Y = F + EPS(1)
$THETA (0, 2) (0, 20)
$OMEGA 0.1
$SIGMA 0.04
$ESTIMATION METHOD=1 INTERACTION
"""
WITH_DES = "ADVAN1 TRANS2", "ADVAN13\n$MODEL COMP=(BLOOD)", "$ERROR", "$DES\nDADT(1) = -CL / V * A(1)\n$ERROR"


def _data():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        [(subject, time) for subject in range(1, 9) for time in (0, 1, 4, 9, 16)], columns=["ID", "TIME"]
    )
    curves = 5 * np.exp(-0.1 * random.lognormal(0, 0.3, 9)[rows.ID] * rows.TIME)
    return rows.assign(
        AMT=np.where(rows.TIME == 0, 100, np.nan),
        DV=(curves + random.normal(0, 0.2, len(rows))).where(rows.TIME > 0).round(3),
        WT=49 + 7 * rows.ID,
        OCC=1 + (rows.TIME > 4),
    )


DATA = _data()


def sections(path):
    return translate(path).spec.sections
