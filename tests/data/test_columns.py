"""Column roles, subjects and covariates."""

import re

import pytest

from magistan.errors import InputError


@pytest.mark.parametrize("header", ["USUBJID,time,dv", "Subject ID,Time,CONC", "subj,t,conc"])
def test_usual_names(header, study_of):
    assert study_of(f"{header} / 1,2,3").observations.value.tolist() == [3]


def test_a_named_column_is_not_taken_for_a_usual_one(study_of):
    study = study_of("ID,who,TIME,rate / 1,A,1,-2", data={"subject": "WHO"}, conc={"column": "rate"})
    assert (study.subjects, study.observations.value.tolist()) == (("A",), [-2])
    assert study_of("ID,TIME,DV,limit / 1,1,2,9", uses="limit").records.covariates.tolist() == [[9, 9]]


@pytest.mark.parametrize(
    ("ids", "subjects"),
    [
        ("10 9 1.0 007", ("1", "007", "9", "10")),
        ("S10 s3 S2 <b>", ("<b>", "S2", "s3", "S10")),
        ("1.10 1.1 1.0", ("1.0", "1.1", "1.10")),
    ],
)
def test_ids_keep_their_text_in_natural_order(ids, subjects, study_of):
    assert study_of("ID,TIME,DV" + "".join(f" / {name},1,2" for name in ids.split())).subjects == subjects


def test_covariates_carry_forward_and_fill_leading_gaps(study_of):
    study = study_of("ID,TIME,DV,wt / 1,1,1,. / 1,2,1,70 / 1,3,.,71 / 1,4,1,. / 2,1,1,. / 2,2,1,50", uses="WT")
    assert study.records.time.tolist() == [0, 1, 2, 3, 4, 0, 1, 2]
    assert study.records.covariates.tolist() == [[70, 70, 70, 71, 71, 50, 50, 50]]


def test_a_screening_row_gives_its_covariates_and_does_not_move_the_start(study_of):
    study = study_of("ID,TIME,DV,WT / 1,-9,.,69 / 1,-2,.,70 / 1,1,1,. / 1,2,1,72", uses="WT")
    assert study.records.time.tolist() == [0, 1, 2]
    assert study.records.covariates.tolist() == [[70, 70, 72]]


def test_text_covariates(study_of):
    study = study_of("ID,TIME,DV,SEX / 1,1,1,fe\u0301m / 1,2,1,. / 2,1,1,male", uses="SEX == 'fém'")
    assert (study.records.covariates.tolist(), study.warnings) == ([[1, 1, 1, 0, 0]], ())


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("ID,TIME,DV,SEX / 1,1,1,F / 2,1,1,M", {"uses": "SEX == 'f'"}, "never 'f'.*'F', 'M'"),
        ("ID,TIME,DV,SEX / 1,1,1,F / 2,1,1,f", {"uses": "SEX == 'f'"}, "row 2.*letter case"),
        ("ID,TIME,DV / 1,1,1", {"uses": "TIME"}, "Write t"),
        ("ID,TIME,DV / 01,1,1 / 1,1,1", {}, "01 and 1"),
        ("ID,TIME,DV,WT / 1,1,1,-99", {"uses": "WT"}, "-99"),
        ("ID,TIME,DV,DVID / 1,1,1,1 / 1,1,1,2", {}, "several values of DVID"),
        ("ID,TIME,DV,BLQ / 1,1,0,1", {}, "lower_limit"),
        ("ID,TIME,AMT,RATE,DV / 1,0,9,1,. / 1,1,.,2,. / 1,2,.,.,3", {"dosed": True}, "row 3.*RATE"),
    ],
)
def test_what_looks_wrong_is_mentioned(text, model, message, study_of):
    assert re.search(message, " ".join(study_of(text, **model).warnings))


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("ID,TIME,DV / P7,1,1 / P7,.,2", {}, r"row 3 \(subject P7\): TIME is missing"),
        ("ID,TIME,DV / P7,1,1 / ,2,2", {}, "row 3: ID is missing"),
        ("ID,TIME,DV,WT / 1,1,1,7 / P7,1,1,.", {"uses": "WT"}, r"row 3 \(subject P7\): WT is missing on every"),
        ("ID,TIME,DV,WT / 1,1,1,. / 2,1,1,7", {"uses": "WT"}, r"row 2 \(subject 1\): WT is missing on every"),
        ("ID,TIME,DV,SEX / 1,1,1,male", {"uses": "SEX"}, "row 2.*SEX == 'male'"),
        ("ID,TIME,DV,weight / 1,1,1,7", {"uses": "wieght"}, r"\[equations\] gut.*Did you mean 'weight'"),
        ("ID,TIME,DV / 1,1,1", {"uses": "centrl"}, "Did you mean 'central'"),
        ("ID,TIME,DV / 1,1,1e999", {}, "infinite"),
        ("ID,TIME,DV / 1,1,high", {}, "row 2.*'high', which is not a number"),
        ("ID,TIME,DV,DV / 1,1,1,2", {}, "more than one column"),
        ("ID,TIME,time,DV / 1,1,2,2", {}, r"\[data\] time"),
        ("Subject,USUBJID,TIME,DV / 1,A,1,2", {}, r"\[data\] subject"),
        ("who,TIME,DV / A,1,2 / A,2,2 / B,1.1,2 / B,2.1,2", {}, 'no subject column.*subject = "who"'),
        ("who,TIME,DV / A,1,2 / B,1,2 / A,2,2 / B,2,2", {}, 'no subject column.*subject = "who"'),
        ("TIME,DV / 1,2 / 2,2 / 1,3 / 2,3", {}, "no subject column.*The columns are TIME, DV"),
        ("ID,hours,DV / 1,1,2", {"data": {"time": "hour"}}, "Did you mean 'hours'"),
        ("ID,TIME,conk / 1,1,2", {}, "Did you mean 'conk'"),
    ],
)
def test_errors_name_the_place_and_the_remedy(text, model, message, study_of):
    with pytest.raises(InputError, match=f"^study.csv.*{message}"):
        study_of(text, **model)


def test_columns_that_are_not_used_cannot_fail(study_of):
    assert study_of("ID,TIME,DV,x,x,WT / 1,1,1,a,b,heavy").warnings == ()


@pytest.mark.parametrize("rows", ["1,5 / 2,4 / 3,2", "3,2 / 1,5 / 2,4", "1,5 / 1,6 / 2,4 / 2,3"])
def test_one_series_needs_no_subject_column(rows, study_of, arrays):
    study = study_of("TIME,DV / " + rows)
    assert arrays(study) == arrays(study_of(f"ID,TIME,DV / {rows}".replace("/ ", "/ 1,")))
    assert study.warnings == ()
