"""Endpoints, censoring, designs and leaving observations out."""

from math import inf, nan

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from magistan.data.build import leave_out
from magistan.errors import InputError

WIDE = {"a": {"of": "gut"}, "b": {"of": "central"}}
LONG = {"a": {"of": "gut", "where": "kind == 'a'"}, "b": {"of": "central", "where": "kind == 'b'"}}


def test_two_endpoints_at_one_time_are_both_used(study_of):
    wide = study_of("ID,TIME,a,b / 1,1,2,3 / 1,2,.,4", observations=WIDE)
    long = study_of("ID,TIME,kind,DV / 1,1,a,2 / 1,1,b,3 / 1,2,b,4", observations=LONG)
    for study in (wide, long):
        assert study.observations.endpoint.tolist() == [0, 1, 1]
        assert study.observations.value.tolist() == [2, 3, 4]
        assert study.records.time[study.observations.record].tolist() == [1, 1, 2]
    assert (wide.account.observations, long.account.observations) == (2, 3)


@pytest.mark.parametrize(
    ("where", "values"),
    [("CMT == 2", [2]), ("CMT != 2 and TIME <= 1", [1]), ("max(CMT, TIME) > 2 or abs(CMT) < 2", [1, 3])],
)
def test_conditions(where, values, study_of):
    study = study_of("ID,TIME,CMT,DV / 1,1,1,1 / 1,2,2,2 / 1,3,3,3", conc={"where": where})
    assert study.observations.value.tolist() == values


def test_a_row_of_no_endpoint_is_left_out_but_its_covariates_count(study_of):
    text = "ID,TIME,kind,DV,WT / 1,1,a,2,70 / 1,2,c,high,71 / 1,3,a,4,. / 1,4,.,5,."
    study = study_of(text, conc={"where": "kind == 'a'"}, uses="WT")
    assert study.records.covariates.tolist() == [[70, 70, 71, 71]]
    assert study.account.left_out == {"no endpoint's `where` selects it": (3, 5)}
    assert "row 5" in study.warnings[0]


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        ("0.05,.,.", {"lower_limit": 0.1}, (0.1, -inf, 0.1)),
        ("0.1,.,.", {"lower_limit": 0.1}, (0.1, nan, nan)),
        ("101,.,.", {"upper_limit": 100}, (100, 100, inf)),
        ("100,.,.", {"upper_limit": 100}, (100, nan, nan)),
        ("0,.,.", {"lower_limit": "LLOQ", "error": "lognormal"}, (0.25, -inf, 0.25)),
        ("<0.1,.,.", {}, (0.1, -inf, 0.1)),
        ("> 100,.,.", {}, (100, 100, inf)),
        ("BLQ,.,.", {"lower_limit": 0.1}, (0.1, -inf, 0.1)),
        ("bql,.,.", {"lower_limit": "LLOQ"}, (0.25, -inf, 0.25)),
        ("<LLOQ,1,.", {"lower_limit": 0.1}, (0.1, -inf, 0.1)),
        (">ULOQ,.,.", {"upper_limit": 9}, (9, 9, inf)),
        ("2,1,.", {}, (2, -inf, 2)),
        ("2,1,0", {}, (2, 0, 2)),
        ("2,1,0", {"error": "lognormal"}, (2, -inf, 2)),
        ("2,-1,5", {}, (2, 2, 5)),
        (".,1,.", {"lower_limit": 0.1}, (0.1, -inf, 0.1)),
        ("2,0,-Inf", {}, (2, nan, nan)),
        ("2,0,3", {"lower_limit": "LIMIT"}, (3, -inf, 3)),
    ],
)
def test_censoring(cells, keys, expected, study_of):
    study = study_of(f"ID,TIME,LLOQ,DV,CENS,LIMIT / 1,1,0.25,{cells}", conc=keys)
    seen = study.observations
    assert_array_equal(np.concatenate([seen.value, seen.lower, seen.upper]), expected)
    assert seen.censored.sum() == study.account.censored == (not np.isnan(expected[1]))


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        ("BLQ,.,.", {}, "a lower_limit"),
        (".,1,.", {}, "limit is not known"),
        ("2,0,0", {}, "M2"),
        ("2,1,3", {}, "no room"),
        ("2,2,.", {}, "CENS = 2"),
        ("<2,-1,.", {}, "opposite limit"),
        ("0,.,.", {"error": "lognormal"}, "positive lower_limit"),
        ("2,.,0", {"sd": "LIMIT"}, "not positive"),
        ("2,.,.", {"sd": "LIMIT"}, "missing"),
    ],
)
def test_values_that_are_refused(cells, keys, message, study_of):
    with pytest.raises(InputError, match=rf"row 2 \(subject 1\).*{message}"):
        study_of(f"ID,TIME,DV,CENS,LIMIT / 1,1,{cells}", conc=keys)


@pytest.mark.parametrize(
    ("text", "endpoints", "message"),
    [
        ("ID,TIME,a,b / 1,1,2,.", WIDE, "b has no observations"),
        ("ID,TIME,kind,DV / 1,1,a,2 / 1,1,B,2", LONG, "b has no observations.*kind has 'a', 'B'"),
        ("ID,TIME,DV / 1,1,2", WIDE, "no column 'a'.*where"),
        ("ID,TIME,a / 1,1,2", WIDE | {"b": {"of": "gut", "column": "a"}}, "row 2.*a and b both read"),
        ("ID,TIME,a,b,CENS / 1,1,2,3,1", WIDE, "which of the row's measurements"),
    ],
)
def test_endpoints_that_are_refused(text, endpoints, message, study_of):
    with pytest.raises(InputError, match=message):
        study_of(text, observations=endpoints)


def test_known_sd(study_of):
    text = "ID,TIME,DV,se / 1,1,2,0.5 / 1,2,.,. / 1,3,2,0.25"
    assert study_of(text, conc={"sd": "se"}).observations.known_sd.tolist() == [0.5, 0.25]
    assert study_of(text, conc={"sd": 2}).observations.known_sd.tolist() == [2, 2]
    assert np.isnan(study_of(text).observations.known_sd).all()


def test_a_design_needs_no_values(study_of):
    text = "ID,TIME,AMT,kind / 1,0,5,. / 1,1,.,b / 1,2,.,c / 2,0,5,."
    study = study_of(text, design=True, dosed=True, observations=LONG)
    assert (study.subjects, study.observations.endpoint.tolist()) == (("1", "2"), [1])
    study = study_of("ID,TIME,DV,CENS / 1,1,BLQ,1 / 1,2,.,0", design=True, conc={"lower_limit": 1})
    assert_array_equal(study.observations.value, [nan, nan])
    assert not study.observations.censored.any()
    regimen = study_of("ID,TIME,AMT,II,ADDL / 1,0,5,12,2", design=True, dosed=True, observations=LONG)
    assert (regimen.records.time.tolist(), len(regimen.observations.record)) == ([0, 0, 12, 24], 0)


def test_leave_out(study_of, arrays):
    rest = " / B,0,5,. / B,1,.,3"
    study = study_of("ID,TIME,AMT,DV / A,0,.,0 / A,0,5,. / B,0,.,0" + rest, dosed=True)
    assert leave_out(study, np.zeros(3, bool), "no reason") is study
    left = leave_out(study, study.observations.value == 0, "the prediction is zero")
    assert arrays(left) == arrays(study_of("ID,TIME,AMT,DV" + rest, dosed=True))
    assert left.account.left_out == {"the prediction is zero": (2, 4), "the subject has no observations": (3,)}
    assert (left.account.read, left.account.doses, left.account.observations) == (5, 1, 1)
    assert "rows 2, 4 (subjects A, B): left out, because the prediction is zero" in left.warnings[0]
    assert "subject A has no observations" in left.warnings[1]
    with pytest.raises(InputError, match="every observation"):
        leave_out(study, np.ones(3, bool), "the prediction is zero")


def test_a_row_stays_in_use_while_one_of_its_values_does(study_of):
    study = study_of("ID,TIME,a,b / 1,1,<2,3", observations=WIDE)
    account = leave_out(study, study.observations.endpoint == 0, "a reason").account
    assert (account.observations, account.censored, account.left_out) == (1, 0, {})
