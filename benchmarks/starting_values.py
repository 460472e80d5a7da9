"""Does a fit with no starting values reach the likelihood that a start at the truth reaches?"""

import argparse
import json
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import magistan
from benchmarks.designs import DIFFICULTIES, Design
from benchmarks.families import FAMILIES
from magistan.core.numerics import numerics
from magistan.estimators.laplace.fit import conclude, find_mode
from magistan.initial.pooled import PooledFit
from magistan.initial.starts import individual_start
from magistan.options import Options

WITHIN = 0.1
LONGEST = 60  # processor seconds, after which a fit is stopped and has failed
STOPPED = SimpleNamespace(log_likelihood=np.nan, converged=False, warnings=[f"It was stopped after {LONGEST} s."])


def limited(fit):
    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, LONGEST)
    try:
        return fit()
    except TimeoutError:
        return STOPPED
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def study_of(kind, seed, difficulty=None):
    return FAMILIES[kind](np.random.default_rng([seed, *kind.encode()]), Design.of(seed, difficulty))


def from_truth(study):
    """The result of a fit that starts at the true fixed effects. Unlike a `guess`, that leaves the search out."""
    model = magistan.Model(**study.sections)
    with numerics():
        system, prepared = model._prepare(model._read(study.data), Options())
        phi = np.log([study.truth[parameter.name] for parameter in system.parameters])
        start = individual_start(system, prepared, PooledFit(phi, np.ones(len(phi)), False, 0.0))
        return conclude(find_mode([start]), "native")


def trial(kind, seed, difficulty=None):
    study, started = study_of(kind, seed, difficulty), time.process_time()
    unaided = limited(lambda: magistan.Model(**study.sections).fit(study.data, engine="native"))
    seconds, helped = time.process_time() - started, limited(lambda: from_truth(study))
    return {
        "family": kind, "seed": seed, "difficulty": difficulty or "none", "seconds": seconds,
        "warnings": unaided.warnings,
        "unaided": unaided.log_likelihood, "converged": unaided.converged,
        "truth": helped.log_likelihood, "truth_converged": helped.converged,
    }  # fmt: skip


def summarise(trials):
    """The table by family, and then each failure. A fit that does not converge has failed, whatever it reaches."""
    trials = trials.assign(succeeded=trials.converged & ~(trials.unaided < trials.truth - WITHIN))
    print("| Family | Fits | Succeed | Median seconds | Longest |\n|---|---|---|---|---|")
    for kind, own in [*trials.groupby("family", sort=False), *trials.groupby("difficulty"), ("all", trials)]:
        print(
            f"| `{kind}` | {len(own)} | {own.succeeded.sum()} | {own.seconds.median():.2f} | {own.seconds.max():.1f} |"
        )
    print(f"\nThe start at the truth did not converge in {(~trials.truth_converged).sum()}.")
    for each in trials[~trials.succeeded].itertuples():
        state = "converged" if each.converged else "not converged"
        print(
            f"{each.family} {each.seed}, {each.difficulty}: {each.unaided - each.truth:+.2f}, {state}",
            *each.warnings,
            sep="\n    ",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=40, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=5000, help="the search was tuned on seeds below 5000")
    parser.add_argument("--kinds", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--log", type=Path, help="a file with a line for each fit, from which a run resumes")
    arguments = parser.parse_args()
    log, seeds = arguments.log, range(arguments.first_seed, arguments.first_seed + arguments.studies)
    lines = log.read_text(encoding="utf-8").splitlines() if log and log.exists() else []
    done = {(each["family"], each["seed"]): each for each in map(json.loads, lines)}
    wanted = [(kind, seed) for seed in seeds for kind in arguments.kinds]
    for key in wanted:
        if key not in done:
            done[key] = trial(*key, DIFFICULTIES[key[1] // 4 % len(DIFFICULTIES)])
            if log:
                with log.open("a", encoding="utf-8") as file:
                    print(json.dumps(done[key]), file=file)
    summarise(pd.DataFrame([done[key] for key in wanted]))


if __name__ == "__main__":
    main()
