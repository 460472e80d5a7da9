"""Coverage and cost of serial and correlated residuals, known correlations and joint priors, in a nonlinear model.

The studies are simulated. Their errors and effects are drawn here, so that magistan supplies only the curves.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import magistan

TYPICAL, SDS, NOISE = {"vmax": 40.0, "km": 4.0, "v": 30.0}, np.array([0.25, 0.3]), 0.12
CORRELATION_TIME, ALIKE, KNOWN = 2.0, 0.6, 0.5
SECTIONS = {
    "equations": {"central": "-vmax * conc / (km + conc)"},
    "parameters": {"vmax": {"random": True}, "km": {}, "v": {"random": True}},
    "definitions": {"conc": "central / v"},
    "doses": {"into": "central"},
}
PLAIN = {"of": "conc", "error": "lognormal"}
CURVES = magistan.Model(
    **SECTIONS | {"parameters": {}, "definitions": {"conc": "central / v"}},
    observations={"DV": PLAIN},
    values={"noise": {"DV": {"lognormal": 0}}},
)


def study(feature, seed, subjects=40, rows=10):
    """Return the model's sections, its data, and the true values by label."""
    random, times = np.random.default_rng([seed, *feature.encode()]), np.linspace(0, 12, rows + 1)
    truth, sections = TYPICAL | {"sd(vmax)": SDS[0], "sd(v)": SDS[1]}, SECTIONS | {"observations": {"DV": PLAIN}}
    if feature == "priors":  # the truth is drawn from the prior, under which a posterior's intervals cover
        covariance = np.array([[0.01, 0.005], [0.005, 0.02]])
        truth["vmax"], truth["km"] = np.exp(random.multivariate_normal(np.log([40, 4]), covariance))
        prior = {"mean": {"vmax": 40, "km": 4}, "covariance": {"vmax": [0.01], "km": [0.005, 0.02]}}
        sections["priors"] = {"fixed": prior}
    known = KNOWN * (feature == "known")
    effects = random.multivariate_normal([0, 0], np.outer(SDS, SDS) * [[1, known], [known, 1]], subjects)
    own = pd.DataFrame(np.exp(effects) * [truth["vmax"], truth["v"]], columns=["vmax", "v"]).assign(km=truth["km"])
    data = own.assign(ID=own.index).merge(pd.DataFrame({"TIME": times}), how="cross")
    data["AMT"] = (data.TIME == 0) * np.where(data.ID % 2, 300, 900)
    data = CURVES.simulate(data)[["ID", "TIME", "AMT", "DV"]]
    alike = np.exp(-np.abs(times - times[:, None]) / CORRELATION_TIME) if feature == "serial" else np.eye(rows + 1)
    errors, truth["lognormal(DV)"] = random.multivariate_normal(0 * times, alike, subjects).ravel(), NOISE
    if feature == "serial":
        sections["observations"], truth["correlation_time(DV)"] = {"DV": PLAIN | {"serial": True}}, CORRELATION_TIME
    if feature == "correlated":
        others = ALIKE * errors + np.sqrt(1 - ALIKE**2) * random.standard_normal(len(errors))
        data["other"] = (data.DV * np.exp(2 * NOISE * others)).where(random.random(len(errors)) > 0.3)
        sections["observations"] = {"DV": PLAIN, "other": PLAIN | {"correlated": ["DV"]}}
        truth |= {"lognormal(other)": 2 * NOISE, "noise_cor(DV,other)": ALIKE}
    if known:
        sections["random"] = {"fixed": {"vmax,v": known}}
    return sections, data.assign(DV=data.DV * np.exp(NOISE * errors)), pd.Series(truth)


def coverage(feature, studies):
    covered = []
    for seed in range(studies):
        sections, data, truth = study(feature, seed)
        found = magistan.Model(**sections).fit(data, engine="native").summary().loc[truth.index]
        covered.append((found.lower < truth) & (truth < found.upper))
    shares = 100 * pd.DataFrame(covered).mean()
    print(f"{feature}:", ", ".join(f"{label} {share:.1f}" for label, share in shares.items()), flush=True)


def seconds(sections, data):
    def once():
        started = time.process_time()
        assert magistan.Model(**sections).fit(data, engine="native").converged
        return time.process_time() - started

    return min(once(), once())


def cost():
    sections, data, _ = study("serial", 0)
    serial, plain = seconds(sections, data), seconds(sections | {"observations": {"DV": PLAIN}}, data)
    print(f"Serial residuals cost {serial / plain:.2f} plain fits ({serial:.2f} s, {plain:.2f} s).")
    few, many = (seconds(*study("serial", 0, rows=rows)[:2]) for rows in (40, 400))
    print(f"Ten times a subject's rows cost {many / few:.1f} times the time ({many:.2f} s, {few:.2f} s).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=300, help="of each feature; with 0, only the cost is measured")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", magistan.FitWarning)
    cost()
    for each in ("serial", "correlated", "known", "priors") if arguments.studies else ():
        coverage(each, arguments.studies)
