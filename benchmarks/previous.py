"""Coverage and transition rates of models that read an earlier row with `previous()`.

The studies are simulated, by the loops here and not by magistan.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import magistan

SIGNED = {"scale": "identity"}
HOURS = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 16])
TRUTH = {"cl": 4.0, "v": 30.0, "base": -2.0, "emax": 3.0, "memory": 1.5, "sd(cl)": 0.3, "sd(base)": 0.8}
TRUTH |= {"lognormal(level)": 0.15}
SECTIONS = {
    "equations": {"central": "-cl * conc"},
    "parameters": {
        "cl": {"random": True},
        "v": {},
        "base": SIGNED | {"random": True},
        "emax": SIGNED,
        "memory": SIGNED,
    },
    "definitions": {"conc": "central / v"},
    "doses": {"into": "central"},
    "observations": {
        "level": {"of": "conc", "error": "lognormal"},
        "nausea": {"of": "base + emax * conc / (5 + conc) + memory * previous(nausea, 0)", "distribution": "bernoulli"},
    },
}


def study(seed, subjects=80):
    """Return concentrations after a bolus, and a side effect that tends to last from one visit to the next."""
    random, rows, last = np.random.default_rng(seed), [], 0
    cl, base = TRUTH["cl"] * random.lognormal(0, 0.3, subjects), random.normal(TRUTH["base"], 0.8, subjects)
    ids = np.arange(subjects)
    dose = np.where(ids % 2, 150, 600)
    for time in HOURS:
        conc = dose / TRUTH["v"] * np.exp(-cl / TRUTH["v"] * time)
        last = 1 * (random.random(subjects) < expit(base + TRUTH["emax"] * conc / (5 + conc) + TRUTH["memory"] * last))
        level = conc * random.lognormal(0, 0.15, subjects)
        rows.append(pd.DataFrame({"ID": ids, "TIME": time, "AMT": 0, "level": level, "nausea": last}))
    return pd.concat([pd.DataFrame({"ID": ids, "TIME": 0.0, "AMT": dose}), *rows]).sort_values(["ID", "TIME"])


def coverage(studies, method):
    truth, model, covered, found = pd.Series(TRUTH), magistan.Model(**SECTIONS), [], []
    for seed in range(studies):
        table = model.fit(study(seed), engine="native", method=method).summary().loc[truth.index]
        covered.append((table.lower < truth) & (truth < table.upper))
        found.append(table.estimate)
    shown = {"truth": truth, "mean": pd.DataFrame(found).mean(), "covered, %": 100 * pd.DataFrame(covered).mean()}
    print(f"{studies} studies, by {method}\n{pd.DataFrame(shown).round(3)}")


def transitions(subjects=20_000):
    values = {"fixed": {name: TRUTH[name] for name in SECTIONS["parameters"]}, "random_sd": {"cl": 0.3, "base": 0.8}}
    model, ours = (
        magistan.Model(**SECTIONS, values=values | {"noise": {"level": {"lognormal": 0.15}}}),
        study(0, subjects),
    )
    for name, data in (("The loop", ours), ("simulate", model.simulate(ours[["ID", "TIME", "AMT"]], seed=1))):
        seen = data[data.AMT == 0]
        rates = seen.nausea.groupby(seen.groupby("ID").nausea.shift().to_numpy()).mean()
        print(f"{name}: the effect starts at {rates[0]:.3f} of visits, and goes on at {rates[1]:.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=300)
    parser.add_argument("--method", default="laplace")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", magistan.FitWarning)
    transitions()
    coverage(arguments.studies, arguments.method)
