"""How often each kind of 95% interval holds the truth, when noise with heavy tails is fitted as normal."""

import argparse

import numpy as np
import pandas as pd

import magistan
from benchmarks.trials import oral_study

SUBJECTS, DF, NOISE = 100, 4, 0.4


def covered(seed):
    """By parameter and kind of standard error. A missing interval holds nothing."""
    scale = NOISE * np.sqrt((DF - 2) / DF)
    study = oral_study(seed, SUBJECTS, lambda curves, random: curves + scale * random.standard_t(DF, curves.shape))
    model, truth = magistan.Model(**study.sections), pd.Series(study.truth | {"additive(DV)": NOISE})
    tables = {se: model.fit(study.data, engine="native", se=se).summary() for se in ("hessian", "sandwich")}
    return pd.DataFrame({se: (table.lower <= truth) & (truth <= table.upper) for se, table in tables.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    studies = parser.parse_args().studies
    print(f"Percent covered in {studies} simulated studies")
    print((100 * sum(map(covered, range(1, studies + 1))) / studies).round(1))
