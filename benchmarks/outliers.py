"""How often are mistyped values named as outliers, and how often is a row of clean data?"""

import argparse
from dataclasses import replace

import numpy as np

import magistan
from benchmarks import families
from benchmarks.trials import infusion_study, lag_study, oral_study, steady_study


def _oral(count, noisy=None, **observation):
    return lambda seed: oral_study(seed, count, noisy, observation)


def _proportional(curve, random):
    return curve * random.normal(1, 0.12, curve.shape)


def _lognormal(curve, random):
    return random.lognormal(np.log(curve), 0.25)


def _combined(curve, random):
    return random.normal(curve, np.hypot(0.15, 0.1 * curve))


def _thinned(make, samples):
    """Each subject keeps this many samples, at random."""

    def study(seed):
        whole = make(seed)
        kept = whole.data.dropna(subset="DV").groupby("ID").sample(samples, random_state=seed).index
        return replace(whole, data=whole.data[whole.data.DV.isna() | whole.data.index.isin(kept)])

    return study


def _one_subject(seed):
    study = oral_study(seed, 1, _lognormal, {"error": "lognormal"}, np.geomspace(0.25, 24, 20))
    return study.changed(parameters={name: {} for name in study.sections["parameters"]})


def _family(name):
    return lambda seed: getattr(families, name)(np.random.default_rng(seed))


DESIGNS = {
    "additive": _oral(20),
    "proportional": _oral(20, _proportional, error="proportional"),
    "lognormal": _oral(20, _lognormal, error="lognormal"),
    "combined": _oral(20, _combined, error="combined"),
    "censored": _oral(20, _combined, error="combined", lower_limit=1.5),
    "wrong-error": _oral(20, _proportional),
    "four-subjects": _oral(4),
    "one-subject": _one_subject,
    "three-samples": _thinned(_oral(40, _proportional, error="proportional"), 3),
    "two-samples": _thinned(_oral(60), 2),
    "one-sample": _thinned(_oral(100, _lognormal, error="lognormal"), 1),
    "lag": lambda seed: lag_study(seed, 12),
    "steady-state": lambda seed: steady_study(seed, 12),
    "infusions": lambda seed: infusion_study(seed, 8),
    **{name: _family(name) for name in ("two_compartments", "michaelis_menten", "logistic", "epidemic")},
}
SLIPS = {"clean": (), "x100": (100,), "x10": (10,), "/100": (0.01,), "three": (1000, 10, 0.01)}


def mistyped(study, factors, seed):
    """The study with values times these factors, and their rows. They are among its larger half, clear of the noise."""
    data, name = study.data.reset_index(drop=True), next(iter(study.sections["observations"]))
    chosen = np.random.default_rng(seed).choice(data.index[data[name] > data[name].median()], len(factors), False)
    data.loc[chosen, name] *= np.array(factors)
    return replace(study, data=data), set((chosen + 1).tolist())


def named_rows(study):
    fit = magistan.Model(**study.sections).fit(study.data, engine="native")
    return {each["row"] for each in fit.to_dict()["outliers"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10, help="of each design and slip")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--slips", nargs="+", choices=SLIPS, default=list(SLIPS))
    arguments = parser.parse_args()
    seeds, totals = range(arguments.first_seed, arguments.first_seed + arguments.studies), []
    print("Simulated studies in which the rows named are exactly those mistyped (and in which another row is named)")
    print(f"{'':18}", *(f"{slip:>10}" for slip in arguments.slips))

    def show(label, counts):
        print(f"{label:18}", *(f"{f'{right} ({wrong})':>10}" for right, wrong in counts), flush=True)

    for design in arguments.designs:
        counts = np.zeros((len(arguments.slips), 2), int)
        for seed in seeds:
            clean = DESIGNS[design](seed)
            for count, slip in zip(counts, arguments.slips, strict=True):
                study, rows = mistyped(clean, SLIPS[slip], seed)
                found = named_rows(study)
                count += found == rows, bool(found - rows)
        show(design, counts)
        totals.append(counts)
    show(f"of {len(totals) * len(seeds)}", sum(totals))


if __name__ == "__main__":
    main()
