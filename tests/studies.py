"""The studies that have an exact answer in reference.json: each one's model, data and closed form."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from tests.support import EXAMPLES, SHARED

ORAL = {
    "equations": {"gut": "-ka * gut", "central": "ka * gut - cl / v * central"},
    "parameters": {name: {"random": True} for name in ("ka", "cl", "v")},
    "doses": {"into": "gut"},
}


@dataclass(frozen=True)
class Study:
    sections: dict
    data: pd.DataFrame
    start: dict  # for the exact fit: each parameter, and then the noise term
    # Of one subject's rows: the observed values, and a function from the parameters to their predictions.
    subject: Callable
    by: str = "Subject"


def _example(name):
    sections = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    return sections, pd.read_csv(EXAMPLES / sections["data"].pop("file"))


def oral_curve(dose, time, ka, ke, cl):
    return dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))


def theophylline():
    def subject(rows):
        return rows.conc, lambda ke, ka, cl: oral_curve(rows.Dose.iloc[0], rows.Time.to_numpy(), ka, ke, cl)

    return Study(*_example("theophylline"), {"ke": 0.08, "ka": 1.5, "cl": 0.04, "additive": 0.7}, subject)


def _one_oral_dose(rows):
    seen = rows[(rows.evid == 0) & (rows.dvid == "cp")]
    return seen.dv, lambda ka, cl, v: oral_curve(rows.amt.max(), seen.time.to_numpy(), ka, cl / v, cl)


def _oral_study(data, start):
    observations = {"cp": {"of": "central / v", "column": "dv", "where": "dvid == 'cp'"}}
    return Study(ORAL | {"observations": observations}, data, start, _one_oral_dose, "id")


def theo_sd():
    """Theophylline with dosing records in mg, and every parameter random, so that it has a flip-flop."""
    table = _example("theophylline")[1].rename(columns={"Subject": "id", "Time": "time", "conc": "dv"})
    doses = table.drop_duplicates("id").eval("amt = Dose * Wt").assign(time=0.0, dv=0.0, evid=101)
    data = pd.concat([doses, table.assign(amt=0.0, evid=0)]).sort_values("id", kind="stable").assign(dvid="cp")
    return _oral_study(data.drop(columns="Dose"), {"ka": 1.5, "cl": 3, "v": 30, "additive": 0.7})


def warfarin():
    return _oral_study(pd.read_csv(SHARED / "data" / "warfarin.csv"), {"ka": 0.6, "cl": 0.13, "v": 8, "additive": 1})


WARFARIN_TRUTH = {"ka": 0.6, "cl": 0.135, "v": 7.75, "ec50": 1.2, "kout": 0.052, "e0": 96.6}


def simulated_warfarin():
    """Simulated with the real study's design: an effect shares the column, and most subjects have no early sample."""
    from benchmarks.simulated import Dose, log_normal_subjects, solve

    random, frames = np.random.default_rng(1), []
    spreads = {"ka": 0.65, "cl": 0.28, "v": 0.22, "ec50": 0.4, "kout": 0.1, "e0": 0.05}
    for index, p in log_normal_subjects(WARFARIN_TRUTH, spreads, 32, random)[0].iterrows():

        def slope(x, t, p=p):
            effect = p.kout * (p.e0 * p.ec50 / (p.ec50 + x[1] / p.v) - x[2])
            return np.array([-p.ka * x[0], p.ka * x[0] - p.cl / p.v * x[1], effect])

        times = [0.5, 1, 2, 3, 6, 9, 12] * (index < 13) + [24, 36, 48, 72, 96, 120]
        x = solve(slope, [0, 0, p.e0], times, [Dose(0, 100)])
        frames.append(pd.DataFrame({"id": index, "time": [0], "amt": 100, "dv": 0, "dvid": "cp", "evid": 1}))
        for name, curve, noise in (("cp", x[:, 1] / p.v, 1.0), ("pca", x[:, 2], 4.0)):
            values = random.normal(curve, noise).round(1)
            frames.append(pd.DataFrame({"id": index, "time": times, "amt": 0, "dv": values, "dvid": name, "evid": 0}))
    data = pd.concat(frames).sort_values(["id", "time"], kind="stable")
    return _oral_study(data, {"ka": 0.6, "cl": 0.13, "v": 8, "additive": 1})


def indomethacin(**observation):
    def subject(rows):
        def curve(c0, k10, k12, k21):
            total, time = k10 + k12 + k21, rows.time.to_numpy()
            root = np.sqrt(total**2 - 4 * k10 * k21)
            fast, slow = (total + root) / 2, (total - root) / 2
            return c0 * ((fast - k21) * np.exp(-fast * time) + (k21 - slow) * np.exp(-slow * time)) / root

        return rows.conc, curve

    sections, data = _example("indomethacin")
    sections["observations"]["conc"] |= observation
    return Study(sections, data, {"c0": 2.7, "k10": 0.9, "k12": 0.6, "k21": 0.3, "proportional": 0.2}, subject)


def _boluses(rows, cl, v):
    doses, seen = rows[rows.dose.notna()], rows[rows.conc.notna()]
    since = seen.time.to_numpy()[:, None] - doses.time.to_numpy()
    given = doses.dose.to_numpy() * (seen.index.to_numpy()[:, None] > doses.index.to_numpy())
    return (given * np.exp(-(cl / v)[..., None] * np.maximum(since, 0))).sum(axis=-1) / v


def phenobarbital():
    def subject(rows):
        return rows.conc.dropna(), lambda cl, v: _boluses(rows, cl, v)

    sections, data = _example("phenobarbital")
    return Study(sections, data, {"cl": 0.006, "v": 1.4, "proportional": 0.12}, subject)


def phenobarbital_weight():
    def subject(rows):
        weight, low = rows.Wt.iloc[0], rows.Apgar.iloc[0] < 5

        def curve(cl_kg, v_kg, apgar_effect):
            return _boluses(rows, cl_kg * weight, v_kg * weight * (1 + apgar_effect * low))

        return rows.conc.dropna(), curve

    sections, data = _example("phenobarbital")
    sections["parameters"] = {
        "cl_kg": {"random": True},
        "v_kg": {"random": True},
        "apgar_effect": {"scale": "identity"},
    }
    sections["definitions"] = {"cl": "cl_kg * Wt", "v": "v_kg * Wt * (1 + apgar_effect * (Apgar < 5))"}
    return Study(sections, data, {"cl_kg": 0.005, "v_kg": 1, "apgar_effect": 0.1, "proportional": 0.12}, subject)


STUDIES = {
    "theophylline": theophylline,
    "indomethacin": indomethacin,
    "indomethacin_censored": lambda: indomethacin(lower_limit=0.1),
    "theo_sd": theo_sd,
    "phenobarbital": phenobarbital,
    "phenobarbital_weight": phenobarbital_weight,
    "simulated_warfarin": simulated_warfarin,
    "warfarin": warfarin,  # its data cannot be shipped
}


@cache
def study(name):
    return STUDIES[name]()
