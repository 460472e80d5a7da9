"""Does a fit with no starting values reach the likelihood that a start at the truth reaches?"""

import argparse

import numpy as np

import magistan
from benchmarks.families import FAMILIES

WITHIN = 0.1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=5, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    reached = []
    print(f"{'simulated study':22}{'unaided':>11}{'from truth':>12}{'seconds':>9}")
    for kind in arguments.kinds:
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.studies):
            study = FAMILIES[kind](np.random.default_rng(seed))
            told = {name: keys | {"guess": study.truth[name]} for name, keys in study.sections["parameters"].items()}
            unaided, helped = (
                magistan.Model(**each.sections).fit(each.data, engine="native")
                for each in (study, study.changed(parameters=told))
            )
            # A start at the truth that fails is no standard to have reached.
            reached.append(
                unaided.converged and helped.converged and unaided.log_likelihood > helped.log_likelihood - WITHIN
            )
            print(
                f"{f'{kind} {seed}':22}{unaided.log_likelihood:11.2f}{helped.log_likelihood:12.2f}"
                f"{unaided.seconds:9.1f}  {'' if reached[-1] else 'MISSED'}",
                *(warning[:70] for warning in unaided.warnings),
                flush=True,
            )
    print(f"{sum(reached)} of {len(reached)} are within {WITHIN} of the start at the truth.")


if __name__ == "__main__":
    main()
