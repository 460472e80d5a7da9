"""Table S2: MAGI-ME beside nlme on the simulated growth model."""

from common import options, show
from designs import GROWTH, Arm
from scores import GROWTH_HEADER, RUN_HEADER, growth_cells, show_troubles

PUBLISHED = {
    "MAGI-ME, published": "2.99 0.071 0.95 0.030 0.0010 0.95 0.29 0.054 0.93 8.30",
    "nlme, published": "3.00 0.071 0.93 0.030 0.0010 0.95 0.28 0.055 0.91 8.17",
}
ARMS = {
    "MAGI-ME, `paper`, grid 81": Arm(GROWTH, "laplace", "paper", 81),
    "MAGI-ME, `normalised`": Arm(GROWTH),
    "nlme": Arm(GROWTH, "nlme"),
}


def main(arguments):
    studies = {name: arm.run(arguments) for name, arm in ARMS.items()}
    rows = [[name, *cells.split()] for name, cells in PUBLISHED.items()]
    rows += [[name, *growth_cells(study)] for name, study in studies.items()]
    show(__doc__, ["Method", *GROWTH_HEADER, *RUN_HEADER], sorted(rows, key=lambda row: "nlme" in row[0]))
    show_troubles(studies)


if __name__ == "__main__":
    main(options(__doc__, replicated=True))
