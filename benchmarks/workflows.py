"""The covariate search's rate of success, and the bootstrap's errors and cost, on simulated studies."""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd

import magistan
from benchmarks.trials import oral_study

CANDIDATES, TRUE_EFFECTS = ["WT", "AGE", "CRCL", "ALB", "SEX"], {("cl", "CRCL"), ("v", "SEX")}


def covariate_study(seed, count=100):
    """Clearance goes as CRCL^0.75 and the volume is a third larger in men. The other covariates have no effect."""
    random, subjects = np.random.default_rng([seed, 1]), oral_study(seed, count).subjects
    spreads = {"WT": (70, 0.2), "AGE": (50, 0.25), "CRCL": (90, 0.35), "ALB": (40, 0.1)}
    own = pd.DataFrame({name: random.lognormal(np.log(mid), sd, count).round(1) for name, (mid, sd) in spreads.items()})
    own = own.assign(SEX=random.choice(["F", "M"], count), ID=np.arange(1, count + 1))
    subjects = subjects.assign(cl=subjects.cl * (own.CRCL / 90) ** 0.75, v=subjects.v * (4 / 3) ** (own.SEX == "M"))
    study = oral_study(seed, count, subjects=subjects)
    return replace(study, data=study.data.merge(own))


def search(studies):
    found = []
    for seed in range(1, studies + 1):
        study = covariate_study(seed)
        selected = magistan.Model(**study.sections).covariates(study.data, on="cl,v", columns=CANDIDATES).selected
        found.append(set(zip(selected.parameter, selected.covariate, strict=True)))
        if found[-1] != TRUE_EFFECTS:
            print(f"study {seed}: {sorted(found[-1])}")
    print(f"Exactly the true effects in {found.count(TRUE_EFFECTS)} of {studies} simulated studies")


def bootstrap():
    study, seconds = oral_study(1, 100), []
    for _ in range(4):
        fit = magistan.Model(**study.sections).fit(study.data, engine="native")
        seconds.append(fit.seconds)
    print(f"The first fit took {seconds[0]:.2f} s, and later ones {np.median(seconds[1:]):.2f} s")
    for jobs in (1, 2):
        started = time.perf_counter()
        ratios = fit.bootstrap(200, jobs=jobs).se / fit.summary().se
        print(f"200 replicates, {jobs} at a time: {(time.perf_counter() - started) / np.median(seconds[1:]):.0f} fits")
    print("The bootstrap's standard errors over the Hessian's", ratios.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100, help="for the search")
    arguments = parser.parse_args()
    bootstrap()
    search(arguments.studies)
