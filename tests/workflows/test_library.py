"""The library: its parts against closed forms, and its models fitted back to their own simulations."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import magistan
from magistan.workflows.library.new import ABSORPTIONS, NAMED, new
from magistan.workflows.library.parts import EFFECTS, ELIMINATIONS
from tests.support import EXAMPLES, errors_from

HOURS = [0.3, 0.7, 1.2, 2.2, 3.5, 6, 12, 24, 48]
# Each named model's times and doses.
DESIGNS = {
    "tmdd": ([0.1, 1, 3, 7, 14, 21, 35], [1500, 300, 60]),
    "myelosuppression": ([1, 6, 24, 120, 200, 280, 400, 520], [10, 20]),
    "tumour-growth": ([0, 10, 20, 40, 70, 100], []),
    "viral-dynamics": ([0, 0.2, 0.5, 1, 2, 7, 14], []),
    "logistic-growth": ([0, 4, 8, 12, 16, 24, 36], []),
    "epidemic": ([0, 5, 10, 15, 20, 30, 45], []),
}
# Every part is in one of these.
COMPOSED = [
    {"absorption": "none", "compartments": 3},
    {"absorption": "none", "elimination": "mixed", "effect": "direct"},
    {"absorption": "lag"},
    {"absorption": "zero-order", "compartments": 2},
    {"absorption": "sequential"},
    {"absorption": "transit"},
    {"elimination": "saturable"},
    *({"absorption": "none", "effect": each} for each in EFFECTS if each != "direct"),
]


def design(times, doses, subjects=12):
    rows = []
    for subject in range(subjects):
        rows += [{"ID": subject, "TIME": 0, "AMT": doses[subject % len(doses)]}] if doses else []
        rows += [{"ID": subject, "TIME": time} for time in times]
    return pd.DataFrame(rows)


def assert_fits_back(model, planned):
    sections = tomllib.loads(model.to_toml())
    truth = sections.pop("values")["fixed"]
    fit = magistan.Model(**sections).fit(model.simulate(planned), engine="native")
    assert fit.converged and errors_from(fit, truth).abs().max(skipna=False) < 4


@pytest.mark.parametrize("name", NAMED)
def test_a_named_model_fits_back_unaided(name):
    assert_fits_back(new(name), design(*DESIGNS[name]))


@pytest.mark.parametrize("parts", COMPOSED, ids=lambda parts: " ".join(map(str, parts.values())))
def test_a_composed_model_fits_back_unaided(parts):
    assert_fits_back(new(**parts), design([*HOURS, 96], [50, 400]))


def typical_curve(sections, planned):
    values = sections["values"]
    values |= {"random_sd": dict.fromkeys(values["random_sd"], 0), "noise": {"DV": {"additive": 0, "proportional": 0}}}
    return magistan.Model(**sections).simulate(planned).DV.dropna().to_numpy()[-len(HOURS) :]


def test_absorption_agrees_with_the_convolution_of_its_input():
    from scipy import integrate, stats

    def oral(time):
        return (time > 0) * 100 / 30 * 1.2 / 1.1 * (np.exp(-0.1 * time) - np.exp(-1.2 * time))

    def bolus(time):
        return 100 / 30 * np.exp(-0.1 * time)

    def spread(response, delay):
        return lambda time: integrate.quad(lambda s: delay.pdf(s) * response(time - s), 0, min(time, delay.isf(1e-12)))[
            0
        ]

    uniform, chain = stats.uniform(0, 2), stats.gamma(5, scale=1 / 5)
    expected = {
        "none": bolus, "first-order": oral, "lag": lambda time: oral(time - 0.5), "zero-order": spread(bolus, uniform),
        "sequential": spread(oral, uniform), "transit": spread(oral, chain),
    }  # fmt: skip
    assert expected.keys() == ABSORPTIONS.keys()
    on_every_row = pd.DataFrame({"ID": 1, "TIME": HOURS, "Dose": 100, "DV": 1})
    for name, curve in expected.items():
        wanted = list(map(curve, HOURS))
        sections = tomllib.loads(new(absorption=name).to_toml())
        np.testing.assert_allclose(typical_curve(sections, design(HOURS, [100], 1)), wanted, rtol=1e-3, atol=1e-6)
        own = tomllib.loads(new(absorption=name, data=on_every_row).to_toml()) | {"values": sections["values"]}
        np.testing.assert_allclose(typical_curve(own, on_every_row), wanted, rtol=1e-3, atol=1e-6)


def test_the_command_lists_the_library_and_prints_a_file_that_fits(run, tmp_path):
    assert all(name in run("new").stdout for name in (*NAMED, *ABSORPTIONS, *ELIMINATIONS, *EFFECTS))
    printed = run("new", "--absorption", "none", "--data", EXAMPLES / "data" / "Phenobarb.csv").stdout
    assert "# clearance" in printed and "[values]" not in printed
    (path := tmp_path / "model.toml").write_text(printed, encoding="utf-8")
    assert magistan.Model.from_file(path).fit(engine="native").to_dict()["observations"] == 155


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tmd"], "Choose one of: pk, tmdd"),
        (["epidemic", "--compartments", 2], "not composed from parts"),
        (["--compartments", 4], "Give 1, 2 or 3"),
        (["--absorption", "weibull"], "Choose one of: none, first-order"),
        (["--column", "observed=x"], "Give data too"),
        (["--data", EXAMPLES / "data" / "Indometh.csv"], "no column of amounts"),
    ],
)
def test_bad_choices_are_refused(run, arguments, message):
    assert message in run("new", *arguments, status=2).stderr
