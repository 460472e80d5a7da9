"""Simulated studies with between-occasion variability, and how a fit's time grows with the number of occasions."""

import time

import numpy as np
import pandas as pd

import magistan
from benchmarks.simulated import Simulated, log_normal_subjects, parameters
from benchmarks.trials import ORAL, SPREADS, TYPICAL

BY_OCCASION = {"ka": 0.3, "cl": 0.2}
DOSE, INTERVAL, NOISE = 300.0, 12.0, 0.1
SAMPLES = np.array([0.3, 1, 2, 4, 7, 11.5])


def _after(p, gut, central, since):
    """Both amounts, from these."""
    ke = p["cl"] / p["v"]
    absorbed = gut * p["ka"] / (p["ka"] - ke) * (np.exp(-ke * since) - np.exp(-p["ka"] * since))
    return gut * np.exp(-p["ka"] * since), central * np.exp(-ke * since) + absorbed


def occasion_curves(each, opening):
    """One subject's concentrations (occasions, samples), from each occasion's parameters and how it opens."""
    gut, central, curves = 0.0, 0.0, []
    for p, how in zip(each, opening, strict=True):
        if how != "carry":
            gut = central = 0.0
        for _ in range(400 if how == "steady" else 0):
            gut, central = _after(p, gut + DOSE, central, INTERVAL)
        curves.append(_after(p, gut + DOSE, central, SAMPLES)[1] / p["v"])
        gut, central = _after(p, gut + DOSE, central, INTERVAL)
    return np.array(curves)


def occasion_study(seed, count=30, opening=("reset",) * 3, ragged=False):
    """An oral dose on each occasion, after a `reset`, at `steady` state, or on top of the drug that they `carry` over.

    With `ragged`, some subjects leave early. The study's `subjects` has a row for each occasion.
    """
    random = np.random.default_rng(seed)
    subjects, truth = log_normal_subjects(TYPICAL, SPREADS, count, random)
    rows, drawn = [], {}
    for subject, own in enumerate(subjects.to_dict("records"), 1):
        had = opening[: len(opening) - ragged * (subject % len(opening))]
        each = [{name: own[name] * np.exp(random.normal(0, BY_OCCASION.get(name, 0))) for name in own} for _ in had]
        for occasion, (how, curve) in enumerate(zip(had, occasion_curves(each, had), strict=True)):
            start, steady, drawn[subject, occasion + 1] = occasion * INTERVAL, how == "steady", each[occasion]
            rows.append(
                (subject, occasion + 1, start, 4 if how == "reset" else 1, DOSE, int(steady), steady * INTERVAL, np.nan)
            )
            values = curve * np.exp(random.normal(0, NOISE, len(curve)))
            rows += [
                (subject, occasion + 1, at, 0, 0, 0, 0, value)
                for at, value in zip(start + SAMPLES, values, strict=True)
            ]
    sections = ORAL | {
        "parameters": {
            name: keys | {"occasion": name in BY_OCCASION} for name, keys in parameters(TYPICAL, SPREADS).items()
        },
        "observations": {"DV": {"of": "central / v", "error": "lognormal"}},
        "data": {"occasion": "OCC"},
    }
    truth |= {f"occasion_sd({name})": sd for name, sd in BY_OCCASION.items()} | {"lognormal(DV)": NOISE}
    data = pd.DataFrame(rows, columns=["ID", "OCC", "TIME", "EVID", "AMT", "SS", "II", "DV"])
    return Simulated(sections, data, truth, pd.DataFrame.from_dict(drawn, orient="index"))


def _seconds(study, engine):
    started = time.process_time()
    fit = magistan.Model(**study.sections).fit(study.data, engine=engine)
    assert fit.converged, fit.warnings
    return time.process_time() - started


def main(subjects=100, counts=(2, 8, 32), repeats=3):
    print("| Occasions open with | Engine |", " | ".join(f"{count} occasions" for count in counts), "|")
    print("|---" * (2 + len(counts)) + "|")
    for how, engine in (("reset", "native"), ("reset", "stan"), ("steady", "native"), ("carry", "native")):
        studies = [occasion_study(1, subjects, (how,) * count) for count in counts]
        times = np.median([[_seconds(study, engine) for study in studies] for _ in range(repeats)], axis=0)
        print(f"| {how} | `{engine}` |", " | ".join(f"{each:.3g} s" for each in times), "|", flush=True)


if __name__ == "__main__":
    main()
