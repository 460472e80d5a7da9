"""Fits that several test files read. None of them changes one."""

import numpy as np
import pandas as pd
import pytest

import magistan
from tests.support import EXAMPLES


@pytest.fixture(scope="session")
def theophylline():
    return magistan.Model.from_file(EXAMPLES / "theophylline.toml").fit(engine="native")


@pytest.fixture(scope="session")
def bolus_sections():
    return {
        "equations": {"central": "-k * central"},
        "parameters": {"cl_kg": {"random": True}, "v": {"random": True}},
        "definitions": {"cl": "cl_kg * WT", "k": "cl / v"},
        "doses": {"into": "central"},
        "observations": {"conc": {"of": "central / v", "error": "lognormal"}},
        "simulation": {
            "fixed": {"cl_kg": 0.02, "v": 10},
            "random_sd": {"cl_kg": 0.3, "v": 0.2},
            "noise": {"conc": {"lognormal": 0.1}},
        },
    }


@pytest.fixture(scope="session")
def bolus_data(bolus_sections):
    """Simulated. Each subject has a sample before its dose, which log-normal noise cannot explain."""
    names = ["<script>", "=1+1", "$x^$", "007", "患者", *(f"S{number}" for number in range(1, 8))]
    rows = [
        {"ID": name, "TIME": time, "AMT": amount, "WT": 50 + 4 * index, "ARM": "AB"[index % 2]}
        for index, name in enumerate(names)
        for time, amount in [(0, 0), (0, 100), (1, 0), (3, 0), (6, 0), (12, 0), (12, 100), (14, 0), (24, 0)]
    ]
    data = magistan.Model(**bolus_sections).simulate(pd.DataFrame(rows), seed=3)
    return data.assign(conc=np.where((data.TIME == 0) & (data.AMT == 0), 0.01, data.conc))


@pytest.fixture(scope="session")
def bolus(bolus_sections, bolus_data):
    return magistan.Model(**bolus_sections).fit(bolus_data, engine="native")
