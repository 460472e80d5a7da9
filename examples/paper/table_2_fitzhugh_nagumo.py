"""Table 2: MAGI-ME on the simulated FitzHugh-Nagumo model. Cells are mean ± SD across data sets."""

from common import decimals, options, show
from designs import FITZHUGH_NAGUMO, Arm
from scores import RUN_HEADER, as_the_paper_has_them, run_cells, show_fixed_effects, show_troubles, trajectory_mse

PUBLISHED = {
    "η₁": (0.1991, 0.0106),
    "η₂": (0.2368, 0.0182),
    "η₃": (2.9020, 0.1170),
    "Σ(1,1)": (0.0029, 0.0006),
    "Σ(1,2)": (0.0037, 0.0009),
    "Σ(1,3)": (0.0310, 0.0067),
    "Σ(2,2)": (0.0062, 0.0014),
    "Σ(2,3)": (0.0416, 0.0094),
    "Σ(3,3)": (0.3378, 0.0735),
}
ARMS = {
    "`paper`": Arm(FITZHUGH_NAGUMO, "laplace", "paper", 81),
    "`normalised`": Arm(FITZHUGH_NAGUMO),
    "`normalised`, no prior on Σ": Arm(FITZHUGH_NAGUMO, covariance_prior=False),
}


def main(arguments):
    studies = {name: arm.run(arguments) for name, arm in ARMS.items()}
    tables, rows = list(map(as_the_paper_has_them, studies.values())), []
    for label, published in PUBLISHED.items():
        pairs = [published, *(table.loc[label, ["mean", "sd"]] for table in tables)]
        cells = [f"{decimals(mean, 4)} ± {decimals(sd, 4)}" for mean, sd in pairs]
        rows.append([label, f"{tables[0].truth[label]:.4g}", *cells])
    runs = [[decimals(trajectory_mse(study), 5), *run_cells(study)] for study in studies.values()]
    rows += [[name, "", "", *cells] for name, *cells in zip(["MSE", *RUN_HEADER], *runs, strict=True)]
    show(__doc__, ["Parameter", "Truth", "Published", *studies], rows)
    show_fixed_effects(studies)
    show_troubles(studies)


if __name__ == "__main__":
    main(options(__doc__, replicated=True))
