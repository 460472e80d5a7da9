"""`[data] ignore` and `drop`."""

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.errors import InputError
from tests.support import EXAMPLES

TEXT = "ID,TIME,AMT,DV,FLAG,NOTE / 1,0,5,.,.,. / 1,1,.,3,0,ok / 1,2,.,900,.,. / 1,3,.,lost,1,bad"
TEXT += " / 2,0,5,.,1,. / 2,1,.,2,0,ok"


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("FLAG == 1", (5, 6)),
        ("FLAG != 0", (5, 6)),
        ("FLAG", (5, 6)),
        ("DV > 100 or FLAG == 1", (4, 5, 6)),
        ("NOTE == 'bad' or DV == 900", (4, 5)),
        ("NOTE != 'ok'", (5,)),
        ("id == 1 and 1 < TIME <= 3", (4, 5)),
        ("not (TIME < 3 and FLAG < 1)", (5, 6)),
    ],
)
def test_ignored_rows_are_counted_and_are_as_if_absent(condition, rows, study_of, arrays):
    study = study_of(TEXT, dosed=True, data={"ignore": condition})
    rest = [line for at, line in enumerate(TEXT.split(" / "), 1) if at not in rows]
    assert arrays(study) == arrays(study_of(" / ".join(rest), dosed=True))
    assert (study.account.read, study.account.left_out) == (6, {"[data] ignore": rows})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"ignore": "FLAGG == 1"}, r"\[data\] ignore names the column 'FLAGG'.*Did you mean 'FLAG'"),
        ({"ignore": "DV > 100"}, "row 5: DV is 'lost'.*DV == 'lost'"),
        ({"ignore": "ID > 0"}, "every row meets"),
        ({"ignore": 3}, "a condition on columns"),
        ({"drop": ["FLAGG"]}, r"\[data\] drop names the column 'FLAGG'"),
        ({"drop": ["amt"]}, "drop leaves out AMT"),
        ({"drop": [1]}, "a list of columns"),
    ],
)
def test_mistakes_are_named(data, message, study_of):
    with pytest.raises(InputError, match=message):
        study_of(TEXT, dosed=True, data=data)


@pytest.mark.parametrize(("name", "cell"), [("SS", 99), ("MDV", 100), ("EVID", 9), ("RATE", "fast"), ("CENS", 7)])
def test_a_refused_column_can_be_dropped(name, cell, study_of, arrays):
    text = f"ID,TIME,AMT,DV,{name} / 1,0,5,.,{cell} / 1,1,.,3,{cell}"
    with pytest.raises(InputError, match=rf'drop = \["{name}"\]'):
        study_of(text, dosed=True)
    dropped = study_of(text, dosed=True, data={"drop": [name.lower()]})
    assert arrays(dropped) == arrays(study_of("ID,TIME,AMT,DV / 1,0,5,. / 1,1,.,3", dosed=True))


def test_they_hold_for_saved_fits_simulations_and_new_subjects_but_not_for_regimens(tmp_path):
    data = pd.read_csv(EXAMPLES / "data" / "Phenobarb.csv")
    sections = {
        "equations": {"central": "-cl / v * central"},
        "parameters": {"cl": {"random": True}, "v": {"random": True}},
        "doses": {"into": "central"},
        "observations": {"conc": "central / v"},
    }
    model = magistan.Model(**sections, data={"amount": "dose", "ignore": "Subject > 20 or SS == 98", "drop": ["SS"]})
    model.fit(data.assign(SS=99), engine="native").save(tmp_path)
    fit = magistan.load(tmp_path)
    clean = magistan.Model(**sections, data={"amount": "dose"}).fit(data[data.Subject <= 20], engine="native")
    pd.testing.assert_frame_equal(fit.summary(), clean.summary())
    simulated = fit.simulate(seed=1)
    np.testing.assert_array_equal(simulated.conc, clean.simulate(seed=1).conc)
    assert model.fit(simulated, engine="native").converged

    asked = {"doses": pd.DataFrame({"time": [0], "dose": 5, "SS": 1, "II": 12}), "times": 6, "draws": 40}
    pd.testing.assert_frame_equal(fit.predict(**asked), clean.predict(**asked))
    patient = fit.new_subject(
        pd.DataFrame({"time": [0, 2, 9], "dose": [25, 0, 0], "conc": [0, 17, 1], "SS": [99, 99, 98]})
    )
    assert "row 3: left out by [data] ignore" in patient.warnings[0]
