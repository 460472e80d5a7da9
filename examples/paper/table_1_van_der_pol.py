"""Table 1: MAGI-ME beside three comparators on the simulated van der Pol model. Cells are mean (RMSE)."""

from argparse import Namespace

import numpy as np
from common import decimals, options, show
from designs import VAN_DER_POL, Arm
from scores import (
    RUN_HEADER,
    as_the_paper_has_them,
    cpu_seconds,
    run_cells,
    show_fixed_effects,
    show_troubles,
    trajectory_mse,
)

ESTIMATES = ["η₁", "η₂", "Σ(1,1)", "Σ(1,2)", "Σ(2,2)"]
# The means of `ESTIMATES`, their RMSEs, the trajectory MSE, and minutes.
PUBLISHED = {
    "laplace": ([0.5790, 0.5897, 0.0091, 0.0092, 0.0094], [0.0284, 0.0216, 0.0026, 0.0025, 0.0025], 0.0002, 4.37),
    "collocation": ([0.5168, 0.5700, 0.0033, 0.0008, 0.0057], [0.0842, 0.0336, 0.0069, 0.0093, 0.0047], 0.0016, 26.31),
    "numerical-map": ([0.6351, 0.6115, 0.0077, 0.0066, 0.0080], [0.3957, 0.1464, 0.0084, 0.0041, 0.0072], 0.0004, 8.90),
    "numerical-mcmc": (
        [7.0298, 2.7333, 0.3928, -0.0143, 0.3142],
        [8.0727, 2.7405, 1.2922, 0.1317, 1.0707],
        0.1065,
        1652.36,
    ),
}
MAGI = {"paper": Arm(VAN_DER_POL, "laplace", "paper", 81), "normalised": Arm(VAN_DER_POL)}
COMPARATORS = (
    Arm(VAN_DER_POL, "collocation", "paper"),
    Arm(VAN_DER_POL, "collocation"),
    Arm(VAN_DER_POL, "numerical-map"),
    Arm(VAN_DER_POL, "numerical-mcmc"),
)


def pairs(means, errors):
    return [f"{decimals(mean, 4)} ({decimals(error, 4)})" for mean, error in zip(means, errors, strict=True)]


def published_row(method):
    means, errors, mse, minutes = PUBLISHED[method]
    return [method, "published", *pairs(means, errors), f"{mse:.4f}", f"{60 * minutes:.0f}"]


def our_row(arm, study):
    table = as_the_paper_has_them(study)
    source = "ours" if arm.method.startswith("numerical") else f"`{arm.posterior}`"
    return [
        arm.method,
        source,
        *pairs(table["mean"], table.rmse),
        decimals(trajectory_mse(study), 5),
        *run_cells(study),
    ]


def losses(study):
    """Smaller is better in each."""
    return np.array([*as_the_paper_has_them(study).rmse, trajectory_mse(study), cpu_seconds(study)])


def wins(ours, theirs):
    names = np.array([*ESTIMATES, "MSE", "time"])[ours < theirs]
    return "all" if len(names) == len(ours) else ", ".join(names) or "none"


def main(arguments):
    few = Namespace(**vars(arguments) | {"replicates": arguments.slow_replicates})
    magi = {arm: arm.run(arguments) for arm in MAGI.values()}
    matched = {arm: arm.run(few) for arm in MAGI.values()}  # on the comparators' data sets only
    comparators = {arm: arm.run(arguments) for arm in COMPARATORS}
    rows = [published_row("laplace"), *(our_row(*each) for each in [*magi.items(), *matched.items()])]
    for method in list(PUBLISHED)[1:]:
        rows += [published_row(method), *(our_row(*each) for each in comparators.items() if each[0].method == method)]
    show(__doc__, ["Method", "Source", *ESTIMATES, "MSE", *RUN_HEADER], rows)

    rows = []
    for arm, study in comparators.items():
        _, errors, mse, minutes = PUBLISHED[arm.method]
        others = [np.array([*errors, mse, 60 * minutes]), *map(losses, matched.values())]
        rows.append([*our_row(arm, study)[:2], *(wins(losses(study), other) for other in others)])
    header = ["Comparator", "Source", "than in the paper", *(f"than MAGI-ME, `{name}`" for name in MAGI)]
    show("Where a comparator does better, by any margin. MAGI-ME is on the same data sets.", header, rows)
    show_fixed_effects({f"`{arm.posterior}`": study for arm, study in magi.items()})
    show_troubles({f"{arm.method}, {arm.posterior}": study for arm, study in (magi | comparators).items()})


if __name__ == "__main__":
    main(options(__doc__, replicated=True))
