"""How often subjects' 95% intervals hold the truth, over simulated oral studies with the paper's design.

Run as `python -m benchmarks.coverage`. The truth comes from the closed form, and shares no code with magistan.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import magistan
from benchmarks.simulated import log_normal_subjects, parameters

SUBJECTS, DOSE = 16, 400.0
TIMES = np.array([0, 0.5, 1, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
FORECAST = 18.0
# The paper's estimates for its first treatment, with its spreads as log-normal ones. The noise is a tenth of
# the typical peak.
TYPICAL, SPREADS, NOISE = {"ke": 0.3, "ka": 1.0, "cl": 22.45}, {"ka": 0.5, "cl": 0.26}, 0.3
TARGET = (0.92, 0.98)

MODEL = {
    "equations": {"gut": "-ka * gut", "plasma": "ka * ke / cl * gut - ke * plasma"},
    "parameters": parameters(TYPICAL, SPREADS),
    "initial": {"gut": DOSE},
    "observations": {"conc": {"of": "plasma"}},
}


def concentration(time, ke, ka, cl):
    return DOSE * ke * ka / cl / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))


def true_exposure(ke, ka, cl):
    """Over the sampled 12 hours, and at the forecast's time."""
    end = TIMES[-1]
    remaining = (ka * np.exp(-ke * end) - ke * np.exp(-ka * end)) / (ka - ke)
    return {
        "cmax": concentration(np.minimum(np.log(ka / ke) / (ka - ke), end), ke, ka, cl),
        "auc": DOSE / cl * (1 - remaining),
        "at 18 h": concentration(FORECAST, ke, ka, cl),
    }


def simulate(seed):
    """A study's data, and its subjects' true parameters."""
    random = np.random.default_rng(seed)
    subjects, _ = log_normal_subjects(TYPICAL, SPREADS, SUBJECTS, random)
    values = random.normal(concentration(TIMES, *subjects.to_numpy().T[..., None]), NOISE)
    ids = np.repeat(np.arange(SUBJECTS), len(TIMES))
    return pd.DataFrame({"ID": ids, "TIME": np.tile(TIMES, SUBJECTS), "conc": values.ravel()}), subjects


def covered(seed, engine, method):
    """The share of one study's subjects whose interval holds the truth. A missing interval holds nothing."""
    data, subjects = simulate(seed)
    fit = magistan.Model(**MODEL).fit(data, method, engine=engine, seed=seed)
    exposure, forecast = fit.exposure("conc", 0, TIMES[-1]), fit.predict(times=FORECAST, names="conc")
    intervals = {name: exposure[[f"{name}_lower", f"{name}_upper"]] for name in ("cmax", "auc")}
    intervals["at 18 h"] = forecast[["lower", "upper"]]
    shares = {}
    for name, truth in true_exposure(*subjects.to_numpy().T).items():
        lower, upper = intervals[name].to_numpy().T
        shares[name] = np.mean((lower <= truth) & (truth <= upper))
    return shares | {"converged": fit.converged}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--method", default="laplace")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.studies)
    shares = pd.DataFrame([covered(seed, options.engine, options.method) for seed in seeds])
    print(f"{shares.pop('converged').sum()} of {len(shares)} simulated studies converged")
    # A study's subjects share the error in the population, so the standard error is over studies.
    for name, column in shares.items():
        print(f"{name:8} {column.mean():.1%} covered (standard error {column.sem():.1%})")
    return int(not shares.mean().between(*TARGET).all())


if __name__ == "__main__":
    sys.exit(main())
