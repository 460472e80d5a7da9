"""Simulated studies across the space of `magistan search`, each with the model that made it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import magistan
from magistan.workflows.library.parts import ABSORPTIONS, CLEARANCES, VOLUMES, Structure, compose

HOURS = np.array([0.2, 0.4, 0.7, 1, 1.5, 2, 3, 4.5, 7, 12, 24, 36, 48, 72])
DOSES = (100, 400, 1600)  # a wide range, as in a first study in humans, without which saturation does not show
# The powers of time, amount and volume in each parameter's unit.
UNITS = {
    **dict.fromkeys(("tlag", "dur", "mtt"), (1, 0, 0)), "ka": (-1, 0, 0), "n": (0, 0, 0), "vmax": (-1, 1, 0),
    "km": (0, 1, -1), **dict.fromkeys(("cl", "q", "q3"), (-1, 0, 1)), **dict.fromkeys(VOLUMES, (0, 0, 1)),
}  # fmt: skip


@dataclass(frozen=True)
class Simulated:
    data: pd.DataFrame
    structure: Structure
    sections: dict[str, Any]  # of the true model, whose guesses are the true values
    is_rich: bool


def _typical(structure: Structure, random: np.random.Generator) -> dict[str, float]:
    """Draw values in hours, milligrams and litres, for which each phase of the curve lies among the samples."""

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    v, clearance, km = 40.0, between(3, 6), between(1.5, 5)
    values = {"v": v, "cl": clearance, "vmax": clearance * km * between(2, 4), "km": km, "ka": between(0.8, 2)}
    values |= {"tlag": between(0.3, 0.9), "dur": between(1, 2.5), "mtt": between(0.7, 1.5), "n": between(2, 6)}
    values |= {"q": between(6, 14), "v2": v * between(1, 2.5)}
    if structure.compartments == 3:
        values |= {"q": between(25, 50), "v2": v * between(1, 2), "q3": between(2.5, 5), "v3": v * between(2.5, 5)}
    if structure.elimination == "mixed":
        values |= {"cl": clearance / 2, "km": km / 2, "vmax": values["vmax"] / 3}
    return {name: values[name] for name in structure.parameters}


def _design(random: np.random.Generator, subjects: int, is_rich: bool, is_infused: bool) -> pd.DataFrame:
    rows, doses = [], 1 if is_rich else int(random.choice([1, 3]))
    for subject in range(subjects):
        own = {"ID": subject + 1, "WT": round(70 * np.exp(random.normal(0, 0.2)), 1), "SEX": int(random.integers(2))}
        own |= {"AGE": int(random.integers(20, 80)), "CRCL": round(90 * np.exp(random.normal(0, 0.3)))}
        amount = DOSES[subject % len(DOSES)]
        rows += [own | {"TIME": 24.0 * at, "AMT": amount, "RATE": 2 * amount * is_infused} for at in range(doses)]
        hours = HOURS if is_rich else np.array([random.choice(each) for each in np.split(HOURS[:12], 3)])
        hours = 24 * (doses - 1) + hours * np.exp(random.normal(0, 0.04, len(hours)))
        rows += [own | {"TIME": hour, "AMT": 0, "RATE": 0} for hour in np.sort(hours)]
    return pd.DataFrame(rows)


def simulated(seed: int, subjects: int = 60) -> Simulated:
    """Return a study. Every fourth seed has three samples a subject, and the others have fourteen."""
    random, is_rich = np.random.default_rng(seed), seed % 4 > 0
    structure = Structure(
        list(ABSORPTIONS)[random.integers(len(ABSORPTIONS))],
        int(random.choice([1, 2, 3], p=[0.45, 0.4, 0.15])),
        str(random.choice(["linear", "saturable", "mixed"], p=[0.5, 0.25, 0.25])),
    )
    values, sections = _typical(structure, random), compose(structure)
    time, amount, volume = (
        random.choice([1, 60, 1 / 24]),
        10.0 ** random.integers(-3, 4),
        10.0 ** random.integers(-3, 4),
    )
    values = {name: value * np.prod(np.power([time, amount, volume], UNITS[name])) for name, value in values.items()}
    clearance = "cl" if "cl" in values else "vmax"
    extra = [name for name in ("tlag", "dur", "mtt", "v2", "q") if name in values and random.random() < 0.3]
    sds = {name: random.uniform(0.15, 0.4) for name in (*structure.usually_random, *extra)}
    correlations = {f"{clearance},v": random.uniform(0.4, 0.7)} if random.random() < 0.3 else {}

    factors: dict[str, list[str]] = {name: [] for name in values}
    if random.random() < 0.5:
        for name in values.keys() & {*CLEARANCES, *VOLUMES}:
            factors[name].append("(WT / 70)" + "^0.75" * (name in CLEARANCES))
    for name, coefficient, factor, size in (
        (clearance, "renal", "(CRCL / 90)^renal", random.uniform(0.5, 1)),
        ("v", "female", "exp(female * SEX)", random.uniform(-0.5, -0.25)),
    ):
        if random.random() < 0.4:
            factors[name].append(factor)
            values[coefficient], sections["parameters"][coefficient] = size, {"scale": "identity"}
    typical = {name: f"{name}_typical" if factors.get(name) else name for name in values}
    sections["definitions"] |= {name: " * ".join([typical[name], *own]) for name, own in factors.items() if own}
    sections["parameters"] = {
        typical[name]: keys | {"guess": float(values[name]), "random": name in sds}
        for name, keys in sections["parameters"].items()
    }
    sections["random"] = {"correlated": [[typical[clearance], typical["v"]]]} if correlations else {}

    error, level = (
        str(random.choice(["combined", "proportional", "lognormal", "additive"], p=[0.5, 0.2, 0.2, 0.1])),
        amount / volume,
    )
    noise = {error: random.uniform(0.08, 0.2) * (level if error == "additive" else 1)}
    noise = {"additive": 0.02 * level, "proportional": noise["combined"]} if error == "combined" else noise
    sections["observations"] = {"DV": {"of": "conc", "error": error}}
    design = _design(random, subjects, is_rich, is_infused := structure.absorption is None and random.random() < 0.5)
    design = design.assign(TIME=design.TIME * time, AMT=design.AMT * amount, RATE=design.RATE * amount / time)
    truth = {
        "fixed": {typical[name]: float(value) for name, value in values.items()},
        "random_sd": {typical[name]: sd for name, sd in sds.items()},
        "random_correlation": {f"{typical[clearance]},{typical['v']}": each for each in correlations.values()},
        "noise": {"DV": noise},
    }
    sections = {name: entries for name, entries in sections.items() if entries}
    data = magistan.Model(**sections, simulation=truth).simulate(
        design.drop(columns=["RATE"] * (not is_infused)), seed=seed
    )
    # An assay reports nothing that is a million times under its usual values.
    data = data[(data.AMT > 0) | (data.DV.abs() > 1e-6 * level)].drop(columns="simulated")
    return Simulated(data.reset_index(drop=True), structure, sections, is_rich)
