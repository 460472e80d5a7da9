"""Table S1: MAGI-ME beside MAGI-MCMC on the simulated growth model, at grids of 21, 41 and 81 points."""

from argparse import Namespace

from common import options, show
from designs import GROWTH, Arm
from scores import GROWTH_HEADER, RUN_HEADER, growth_cells, show_fixed_effects, show_troubles

# As the header has them. The paper's minutes are given in seconds.
PUBLISHED = {
    (21, "laplace"): "2.95 0.082 0.86 0.030 0.0010 0.95 0.28 0.056 0.91 9.10 1.7",
    (21, "nuts"): "2.95 0.083 0.88 0.030 0.0010 0.95 0.29 0.054 0.93 9.17 279",
    (41, "laplace"): "2.98 0.073 0.95 0.030 0.0010 0.95 0.29 0.054 0.92 8.47 5.3",
    (41, "nuts"): "2.98 0.073 0.96 0.030 0.0010 0.95 0.30 0.056 0.95 8.51 2904",
    (81, "laplace"): "2.99 0.071 0.95 0.030 0.0010 0.95 0.29 0.054 0.93 8.29 32",
    (81, "nuts"): "2.99 0.071 0.97 0.030 0.0010 0.95 0.30 0.056 0.95 8.34 29498",
}
PAPER_CHAINS = (2, 100, 250)


def main(arguments):
    few = Namespace(**vars(arguments) | {"replicates": arguments.slow_replicates})
    rows, studies = [], {}
    for grid in (81, None) if arguments.quick else (21, 41, 81, None):
        posterior, chains = ("paper", PAPER_CHAINS) if grid else ("normalised", None)
        for method in ("laplace", "nuts"):
            if grid:
                rows.append([grid, method, "published", *PUBLISHED[grid, method].split()])
            study = Arm(GROWTH, method, posterior, grid, chains).run(arguments)
            studies[f"{method}, `{posterior}`, grid {grid or 'auto'}"] = study
            rows.append([grid or "auto", method, f"`{posterior}`", *growth_cells(study)])
        matched = Arm(GROWTH, "laplace", posterior, grid).run(few)  # on the sampler's data sets only
        rows.append([grid or "auto", "laplace", f"`{posterior}`", *growth_cells(matched)])
    show(__doc__, ["Grid", "Method", "Source", *GROWTH_HEADER, *RUN_HEADER], rows)
    show_fixed_effects({name: study for name, study in studies.items() if name.startswith("laplace")})
    show_troubles(studies)


if __name__ == "__main__":
    main(options(__doc__, replicated=True))
