"""`design` against PopED's published examples, and its exact information against simulated studies.

python -m benchmarks.design                 PopED's three designs, in a few seconds
python -m benchmarks.design 500 [NAME…]     also so many studies of each of four designs, in about a minute each
"""

import sys
import time

import numpy as np
import pandas as pd

import magistan


def oral(values, random_sd, observation, noise=None, cl="cl", **doses):
    """One compartment with first-order absorption. Each of the `values` is estimated."""
    return magistan.Model(
        equations={"gut": "-ka * gut", "central": f"ka * gut - {cl} / v * central"},
        parameters={name: {"random": name in random_sd} for name in values},
        doses={"into": "gut", **doses},
        observations={"DV": {"of": "central / v", **observation}},
        values={"fixed": values, "random_sd": random_sd} | ({"noise": {"DV": noise}} if noise else {}),
    )


def arm(number, subjects, times, dose=None, limits=None, **columns):
    """The rows of one arm: a dose at time 0, which may be a dictionary of its columns, and then the samples."""
    rows = [] if dose is None else [{"TIME": 0, **(dose if isinstance(dose, dict) else {"AMT": dose})}]
    for at, own in enumerate(times):
        rows.append({"TIME": own} | (dict(zip(("EARLIEST", "LATEST"), limits[at], strict=True)) if limits else {}))
    return pd.DataFrame(rows).assign(ID=number, SUBJECTS=subjects, **columns)


WARFARIN = {"cl": 0.15, "v": 8, "ka": 1}, {"cl": 0.07**0.5, "v": 0.02**0.5, "ka": 0.6**0.5}
TIMES = [0.5, 1, 2, 6, 24, 36, 72, 120]
COMBINED = {"additive": 0.5, "proportional": 0.1}
DAILY = [(0, 10)] * 3 + [(240, 248)] * 2
# The model, the design, PopED 0.7's RSEs (of SDs, so half of its variances'), its gain, and its seconds for that.
POPED = {
    "warfarin": (
        oral(*WARFARIN, {"error": "combined"}, COMBINED),
        arm(1, 32, TIMES, 70, [(0, 120)] * 8),
        [5.096, 3.031, 14.260, 14.88, 18.34, 13.37, 12.82, 16.01], 1.318, 21,
    ),
    "proportional": (
        oral(*WARFARIN, {"error": "proportional"}, {"proportional": 0.1}),
        arm(1, 32, TIMES, 70),
        [4.738, 2.756, 13.926, 12.81, 15.17, 12.89, 5.585], None, None,
    ),
    "repeated": (
        oral(
            {"v": 72.8, "ka": 0.25, "cl": 3.75}, {"v": 0.3, "ka": 0.3, "cl": 0.25},
            {"sd": "sqrt(0.04 * (central / v)^2 + 5e-6)"}, bioavailability=0.9,
        ),
        pd.concat(arm(dose, 20, [1, 2, 8, 240, 245], {"AMT": dose, "II": 24, "ADDL": 10}, DAILY) for dose in (20, 40)),
        [8.215, 10.091, 4.400], 1.350, 27,
    ),
}  # fmt: skip


def _two_groups(ratio, subjects, schedules, **observation):
    """Warfarin, with a clearance that is `ratio` times as large in a second group."""
    model = oral(
        WARFARIN[0] | {"ratio": ratio}, WARFARIN[1], observation | {"error": "combined"}, COMBINED, "cl * ratio^GROUP"
    )
    pairs = [(times, group) for times in schedules for group in (0, 1)]
    return model, pd.concat(arm(at, subjects, times, 70, GROUP=group) for at, (times, group) in enumerate(pairs))


COUNTS = magistan.Model(
    parameters={"base": {"random": True}, "rate": {}, "ratio": {}},
    observations={"DV": {"of": "base * exp(-rate * t) * ratio^(GROUP * (t > 0))", "distribution": "poisson"}},
    values={"fixed": {"base": 4, "rate": 0.05, "ratio": 0.75}, "random_sd": {"base": 0.6}},
)
CHECKED = {
    "rich": _two_groups(1.25, 16, [TIMES]),
    "sparse": _two_groups(1.2, 20, [[0.5, 24], [2, 72], [6, 120]]),
    "censored": _two_groups(1.25, 20, [TIMES], lower_limit=3.5),
    "counts": (COUNTS, pd.concat(arm(group, 30, [0, 4, 8, 12], GROUP=group) for group in (0, 1))),
}


def against_poped():
    for name, (model, design, published, gain, seconds) in POPED.items():
        worst = np.abs(model.design(design).rse[: len(published)] / published - 1).max()
        line = f"{name:13} RSEs within {worst:.3%} of PopED's"
        if gain:
            model.design(design, optimise=True)
            started = time.process_time()
            found, spent = model.design(design, optimise=True).attrs["gain"], time.process_time() - started
            line += f"; gain {found:.4f} in {spent:.2f} s, where PopED's is {gain:.3f} in {seconds} s"
        print(line, flush=True)


def against_simulation(count, names):
    for name in names:
        model, design = CHECKED[name]
        found = model.design(design, information="exact", power="ratio", check=count, jobs=1)
        check, table = found.attrs["check"], found[["rse", "rse_simulated"]]
        print(f"\n{name}: {check['converged']} of {count} converged")
        print(f"power {found.attrs['power']['power']:.1%}, simulated {check['power']:.1%}")
        print(table.assign(**{"off by %": 100 * (table.rse / table.rse_simulated - 1)}).round(1), flush=True)


if __name__ == "__main__":
    against_poped()
    if len(sys.argv) > 1:
        against_simulation(int(sys.argv[1]), sys.argv[2:] or CHECKED)
