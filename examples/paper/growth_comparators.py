"""Not in the paper: does each comparator recover η on the simulated growth model?"""

from argparse import Namespace

from common import decimals, options, show
from designs import GROWTH, Arm
from scores import RUN_HEADER, run_cells, show_troubles, summary, trajectory_mse

METHODS = ("laplace", "nuts", "nlme", "numerical-map", "numerical-mcmc", "collocation")


def cells(study):
    row, fits = summary(study).loc["theta"], study.estimates().query("parameter == 'theta'")
    errors = (fits.estimate - row.truth).abs() / fits.se
    return [
        f"{decimals(row['mean'], 3)} ({decimals(row.bias_mcse, 3)})",
        decimals(row.rmse, 4),
        f"{(errors < 3).sum()}/{errors.count()}",
        decimals(errors.max(), 2),
        decimals(1e5 * trajectory_mse(study), 2),
        *run_cells(study),
    ]


def main(arguments):
    few = Namespace(**vars(arguments) | {"replicates": arguments.slow_replicates})
    studies = {method: Arm(GROWTH, method).run(few) for method in METHODS}
    header = ["Method", "η (MC error)", "RMSE", "Within 3 SE", "Worst, in SE", "MSE × 10⁵", *RUN_HEADER]
    show(__doc__, header, [[method, *cells(study)] for method, study in studies.items()])
    show_troubles(studies)


if __name__ == "__main__":
    main(options(__doc__, replicated=True))
