"""Simulated studies with a mixture or with clusters: what their fits cost, and how often their intervals cover.

`python -m benchmarks.levels` gives the times, and `python -m benchmarks.levels coverage` the coverage.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import magistan
from benchmarks.simulated import Simulated, log_normal_subjects
from benchmarks.trials import SPREADS, TYPICAL, oral_study

SAMPLES, NOISE = np.array([0.5, 1, 2, 4, 8, 12]), 0.15
RATIO, SHARE = 0.3, 0.3
BY_CLUSTER = {"cl": 0.25, "v": 0.2}


def _study(seed, subjects):
    """An oral dose for each of these subjects, with log-normal residual error."""

    def noisy(curves, _):
        return curves * np.exp(np.random.default_rng([seed, 2]).normal(0, NOISE, curves.shape))

    return oral_study(seed, len(subjects), noisy, {"error": "lognormal"}, SAMPLES, subjects)


def plain_study(seed, count=120):
    return _study(seed, log_normal_subjects(TYPICAL, SPREADS, count, np.random.default_rng(seed))[0])


def mixture_study(seed, count=120, ratio=RATIO, slope=0.0):
    """Poor metabolisers have `ratio` times the clearance. With a `slope`, their share depends on the column AGE."""
    random = np.random.default_rng([seed, 1])
    subjects, age = log_normal_subjects(TYPICAL, SPREADS, count, random)[0], random.uniform(20, 80, count).round()
    poor = random.random(count) < expit(np.log(SHARE / (1 - SHARE)) + slope * (age - 50))
    study = _study(seed, subjects.assign(cl=subjects.cl * ratio**poor))
    shares = {"odds": {}, "slope": {"scale": "identity"}} if slope else {"share": {"scale": "logit"}}
    sections = study.sections | {
        "equations": {"gut": "-ka * gut", "central": "ka * gut - cl * ratio^poor / v * central"},
        "parameters": study.sections["parameters"] | {"ratio": {"upper": 1}} | shares,
        "definitions": {"share": "1 - 1 / (1 + odds * exp(slope * (AGE - 50)))"} if slope else {},
        "mixture": {"poor": "share", "usual": "1 - share"},
    }
    truth = {"odds": SHARE / (1 - SHARE), "slope": slope} if slope else {"share": SHARE}
    truth |= study.truth | {"ratio": ratio, "lognormal(DV)": NOISE}
    return Simulated(sections, study.data.assign(AGE=age[study.data.ID - 1]), truth, subjects.assign(poor=poor))


def cluster_study(seed, clusters=30, size=4):
    """Clearance and volume vary between sites too. The subjects come from each site in turn."""
    random = np.random.default_rng([seed, 1])
    subjects, site = (
        log_normal_subjects(TYPICAL, SPREADS, clusters * size, random)[0],
        np.tile(np.arange(clusters), size),
    )
    for name, sd in BY_CLUSTER.items():
        subjects[name] *= np.exp(random.normal(0, sd, clusters))[site]
    study = _study(seed, subjects)
    parameters = {name: keys | {"cluster": name in BY_CLUSTER} for name, keys in study.sections["parameters"].items()}
    truth = study.truth | {f"cluster_sd({name})": sd for name, sd in BY_CLUSTER.items()} | {"lognormal(DV)": NOISE}
    sections = study.sections | {"parameters": parameters, "data": {"cluster": "SITE"}}
    return Simulated(sections, study.data.assign(SITE=site[study.data.ID - 1]), truth, subjects)


def _seconds(study, engine):
    model, started = magistan.Model(**study.sections), time.process_time()
    fit = model.fit(study.data, engine=engine)
    assert fit.converged, fit.warnings
    return time.process_time() - started


def coverage(make, studies=300, **options):
    """Print the share of 95% intervals that hold the truth. A fit without an interval counts as a miss."""
    held = []
    for seed in range(studies):
        study = make(seed)
        table = magistan.Model(**study.sections).fit(study.data, engine="native", **options).summary()
        held.append({name: table.lower[name] < true < table.upper[name] for name, true in study.truth.items()})
    print(make.__name__, (100 * pd.DataFrame(held).mean()).round(1).to_dict(), flush=True)


def main(repeats=3):
    print("| Engine | Subjects | Plain | Two classes | 30 clusters | 3 clusters |\n|---|---|---|---|---|---|")
    for engine, count in (("native", 120), ("native", 1200), ("stan", 120)):
        studies = plain_study(1, count), mixture_study(1, count), *(cluster_study(1, n, count // n) for n in (30, 3))
        plain, *others = np.min([[_seconds(each, engine) for each in studies] for _ in range(repeats)], axis=0)
        print(f"| `{engine}` | {count:,} | {plain:.2f} s |", *(f"{each / plain:.1f} times |" for each in others))
    studies = cluster_study(1, 8, 50), cluster_study(1, 8, 500)
    small, large = np.min([[_seconds(each, "native") for each in studies] for _ in range(repeats)], axis=0)
    print(f"\nEight clusters of 500 subjects take {large / small:.1f} times as long as eight of 50 ({small:.2f} s).")


if __name__ == "__main__":
    if sys.argv[1:] == ["coverage"]:
        coverage(mixture_study)
        coverage(cluster_study)
    else:
        main()
