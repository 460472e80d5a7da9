"""A saved fit keeps the study that was fitted, though the rules for reading its table have changed since."""

from dataclasses import replace

import magistan
from magistan.data.build import build_study
from tests.support import ROOT


def records_by_edition(model_file):
    model, table = magistan.Model.from_file(ROOT / "tests" / "faults" / model_file)._with_data(None)
    return [build_study(model._spec, each).records for each in (replace(table, edition=2), table)]


def test_a_stream_of_edition_2_reads_the_time_of_day():
    old, new = records_by_edition("time-with-date/run.mod")
    assert old.covariates[0, 5:9].tolist() == [20, 21, 0, 7]
    assert new.covariates[0, 5:9].tolist() == [12, 13, 16, 23]


def test_an_added_dose_of_edition_2_keeps_its_rows_occasion():
    old, new = records_by_edition("occasion-effect-with-addl/model.toml")
    occasions = [len(set(each.covariates[0, each.route >= 0])) for each in (old, new)]
    assert occasions[0] == 1 < occasions[1]
