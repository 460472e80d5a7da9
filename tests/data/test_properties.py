"""What must hold for any table."""

import contextlib
import json
from decimal import Decimal

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from magistan.data.build import leave_out
from magistan.data.read import read_table
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.spec.model import DataOptions

quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)
tenths = st.integers(0, 30).map(lambda count: Decimal(count) / 10)


def text_of(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@quick
@given(st.lists(st.tuples(st.sampled_from("123"), st.integers(-1, 3), tenths), min_size=1), st.randoms())
def test_the_order_of_plain_rows_does_not_matter(study_of, arrays, rows, random):
    shuffled = random.sample(rows, len(rows))
    assert arrays(study_of(text_of("ID,TIME,DV", rows))) == arrays(study_of(text_of("ID,TIME,DV", shuffled)))


@quick
@given(st.lists(tenths, min_size=1, max_size=8), tenths, tenths.filter(bool), st.integers(1, 12))
def test_addl_equals_its_doses_written_out(study_of, samples, start, interval, added):
    rows = [(1, time, ".", ".", ".", 1) for time in samples]
    short = [*rows, (1, start, 5, interval, added, ".")]
    long = rows + [(1, start + count * interval, 5, ".", ".", ".") for count in range(added + 1)]
    one, other = (study_of(text_of("ID,TIME,AMT,II,ADDL,DV", table), dosed=True) for table in (short, long))
    assert one.records.route.tolist() == other.records.route.tolist()
    np.testing.assert_allclose(one.records.time, other.records.time, rtol=1e-14)
    assert (np.diff(one.records.time) == 0).tolist() == (np.diff(other.records.time) == 0).tolist()


# AMT, EVID, II, ADDL, SS, DV
KINDS = ["5,1,.,.,.,.", "5,4,1,2,.,.", "5,1,1,1,1,.", ".,2,.,.,.,.", ".,3,.,.,.,.", ".,0,.,.,.,.", "5,.,.,.,.,2"]
KINDS += [".,0,.,.,.,2", ".,0,.,.,.,<1", "0,1,.,.,.,."]
histories = st.lists(
    st.tuples(st.sampled_from("123"), tenths, st.sampled_from(KINDS), st.sampled_from(".78")), max_size=25
)


@quick
@given(histories, st.randoms())
def test_any_history_gives_ordered_records_and_a_full_account(study_of, rows, random):
    rows = [(name, -1, KINDS[0], 7) for name in "123"] + sorted(rows, key=lambda row: row[1])
    text = text_of("ID,TIME,AMT,EVID,II,ADDL,SS,DV,WT", [*rows, (1, 9, KINDS[7], 7)])
    whole = study_of(text, dosed=True, uses="WT")
    mask = np.array([False] + [random.random() < 0.5 for _ in whole.observations.record[1:]])
    for study in (whole, leave_out(whole, mask, "a reason")):
        records, account = study.records, study.account
        assert records.reset[np.diff(records.subject, prepend=-1) != 0].all()
        assert (np.diff(records.subject) >= 0).all()
        assert ((np.diff(records.time) >= 0) | records.reset[1:]).all()
        assert (np.diff(study.observations.record) >= 0).all()
        assert set(records.subject[study.observations.record]) == set(range(len(study.subjects)))
        assert np.isfinite(records.covariates).all()
        left_out = sum(map(len, account.left_out.values()))
        assert len(rows) + 1 == account.doses + account.observations + account.other_events + left_out


@quick
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_a_dataframes_numbers_survive_exactly(study_of, values):
    frame = pd.DataFrame({"ID": 1, "TIME": range(len(values)), "DV": values})
    assert study_of(frame).observations.value.tolist() == values
    table = read_table(frame, DataOptions({}))
    assert Table.from_json(json.loads(json.dumps(table.to_json()))) == table


PIECES = [*',,,;\t \n\n"#.-<012', "ID", "TIME", "DV", "AMT", "e9", "NA", "ID,TIME,DV\n", "1,1,1\n"]


@settings(quick, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_gives_a_study_or_an_input_error(study_of, pieces):
    with contextlib.suppress(InputError):
        study_of("".join(pieces))
