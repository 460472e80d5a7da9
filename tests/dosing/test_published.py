"""posologyr's two worked examples, whose figures an independent closed form confirms."""

import json

import numpy as np
import pandas as pd
import pytest

import magistan
from tests.support import EXAMPLES

MODEL, PATIENT = EXAMPLES / "vancomycin.toml", EXAMPLES / "data" / "vancomycin_patient.csv"
VANCOMYCIN, RANGE = magistan.Model.from_file(MODEL), "400 <= auc(conc) <= 600"
pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")


def test_the_most_probable_parameters_and_their_exposure(run):
    found = json.loads(run("subjects", MODEL, "--patients", PATIENT, "--json").stdout)
    own = {name: each["estimate"] for name, each in found["subjects"]["1"].items()}
    assert [own["cl"], own["vc"], own["vp"]] == pytest.approx([2.9912, 62.087, 40.891], rel=1e-3)
    assert not found["warnings"]
    areas = [VANCOMYCIN.exposure("conc", at, at + 24, patients=PATIENT).auc.item() for at in (0, 24)]
    assert areas == pytest.approx([337.90, 325.31], rel=1e-3)


def test_an_equation_is_solved_for_the_amount(run):
    found = run(
        "dose", MODEL, PATIENT, "--target", "auc(conc) == 400", "--intervals", 24, "--at", 48, "--duration", 2, "--json"
    )
    best = json.loads(found.stdout)["subjects"]["1"]["best"]
    assert best["amount"] == pytest.approx(1411.6, rel=1e-3) and best["probability"] is None
    assert best["short"] + best["over"] == pytest.approx(1)
    steady = VANCOMYCIN.dose(PATIENT, "auc(conc) == 400", intervals=24, steady=True, duration=2)
    assert steady.amount.item() == pytest.approx(1196.5, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("when", "amounts", "right"),
    [
        ({"at": 48}, "1500:2500:250", [0.461, 0.561, 0.596, 0.573, 0.512]),
        ({"steady": True}, "1000:2000:250", [0.286, 0.446, 0.473, 0.390, 0.273]),
    ],
)
def test_the_probabilities_are_the_exact_posteriors(when, amounts, right, seed):
    found = VANCOMYCIN.dose(PATIENT, RANGE, amounts, 24, duration=2, seed=seed, **when)
    assert found.sort_values("amount").probability.tolist() == pytest.approx(right, abs=0.01)
    assert found.best.tolist() == [True] + [False] * 4 and found.index[found.probability.argmax()] == 0
    assert (found.probability + found.short + found.over).tolist() == pytest.approx([1] * 5, abs=0.002)


def test_amikacin():
    names, matrix = ["cl0", "vc0", "vp", "q"], np.zeros((4, 4))
    matrix[np.tril_indices(4)] = [0.1, 0.01, 0.05, 0.01, 0.02, 0.2, -0.06, 0.004, 0.003, 0.08]
    sds, typical = np.sqrt(matrix.diagonal()), [4.3, 15.9, 21.4, 12.1]
    model = magistan.Model(
        equations={"central": "-cl * conc - q * (conc - outer / vp)", "outer": "q * (conc - outer / vp)"},
        parameters={name: {"random": True} for name in names},
        definitions={
            "cl": "cl0 * (CLCR / 82)^0.7",
            "vc": "vc0 * (TBW / 78)^0.9 * (PF / 169)^0.4",
            "conc": "central / vc",
        },
        random={"correlated": True},
        doses={"into": "central"},
        observations={"DV": {"of": "conc", "error": "summed"}},
        values={
            "fixed": dict(zip(names, typical, strict=True)),
            "random_sd": dict(zip(names, sds, strict=True)),
            "random_correlation": {
                f"{names[a]},{names[b]}": matrix[a, b] / sds[a] / sds[b] for a in range(4) for b in range(a)
            },
            "noise": {"DV": {"additive": 0.2, "proportional": 0.1}},
        },
    )
    rows = {"TIME": [0, 1, 6], "AMT": [2000, None, None], "DUR": [0.5, None, None], "DV": [None, 58, 14]}
    patient = pd.DataFrame(rows).assign(CLCR=50, TBW=62, PF=169)
    effects = np.log(model.subjects(patient)[names].to_numpy()[0] / typical)
    assert effects == pytest.approx([0.44995, 0.27306, 0.70616, -0.13884], abs=5e-4)
    found = model.dose(patient, "at(conc, 1) == 80", intervals=24, at=34, duration=0.5)
    assert found.amount.item() == pytest.approx(2447.9, rel=1e-3)
