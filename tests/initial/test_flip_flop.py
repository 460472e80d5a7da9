"""Which side of a flip-flop is shown."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import magistan
from magistan.initial.equivalence import is_significant
from tests.studies import ORAL, oral_curve
from tests.support import errors_from


@pytest.mark.parametrize("seed", range(20))
def test_the_test_is_students_on_the_subjects_leads(seed):
    leads = np.random.default_rng(seed).normal(0.6, 1, 10)
    assert is_significant(leads, leads.sum()) == (stats.ttest_1samp(leads, 0).pvalue < 0.05)


@pytest.mark.parametrize("ka", [1.5, 0.05])
def test_enough_subjects_tell_slow_absorption_from_fast(ka):
    random, times = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 4, 8, 16, 24, 48])
    truth = {"ka": ka, "cl": 10.0, "v": 100 if ka > 1 else 10}
    rate, cl, v = np.exp(random.normal(np.log(list(truth.values())), 0.3, (100, 3))).T[..., None]
    values = oral_curve(100, times, rate, cl / v, cl) * random.normal(1, 0.1, (100, len(times)))
    samples = pd.DataFrame({"ID": np.repeat(range(100), len(times)), "TIME": np.tile(times, 100), "DV": values.ravel()})
    data = pd.concat([pd.DataFrame({"ID": range(100), "TIME": 0, "AMT": 100}), samples])
    model = magistan.Model(**ORAL, observations={"DV": {"of": "central / v", "error": "proportional"}})
    assert errors_from(model.fit(data, engine="native"), truth).abs().max(skipna=False) < 3
