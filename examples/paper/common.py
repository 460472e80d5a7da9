"""What the scripts share: their options, and tables in Markdown."""

import argparse
from pathlib import Path

import numpy as np

POSTERIORS = ("paper", "normalised")


def options(description, replicated=False, indinavir=False):
    """The command line. A script that runs replicate studies is `replicated`."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--quick", action="store_true", help="a tiny run, which shows only that the script works")
    add("--results", type=Path, default=Path("paper-results"), help="the folder for replicates and figures")
    add("--seed", type=int, default=1, help="of the simulated data")
    if replicated:
        add("--replicates", type=int, default=100, help="data sets for laplace and nlme")
        add("--slow-replicates", type=int, default=10, help="data sets for the samplers and numerical-map")
        add("--chains", type=int, nargs=3, metavar=("CHAINS", "WARMUP", "DRAWS"), help="for the samplers")
        add("--time-limit", type=float, default=300, help="seconds for one fit")
        add("--jobs", type=int, help="local processes; by default one for each core")
        add("--scheduler", help="a Dask scheduler's address, in place of local processes")
    if indinavir:
        add("--bandwidth", choices=("error", "likelihood"), default="error", help="under the paper posterior")
    arguments = parser.parse_args()
    if arguments.quick:
        print("Quick mode: these figures show only that the script works.\n")
        arguments.results /= "quick"
        arguments.replicates, arguments.slow_replicates = 1, 1
    return arguments


def show(title, header, rows):
    """Print a table. A row that is shorter than the header ends in empty cells."""
    lines = [header, ["---"] * len(header), *([*row, *[""] * (len(header) - len(row))] for row in rows)]
    print(f"{title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n")


def decimals(value, places):
    return f"{value:.{places}f}" if np.isfinite(value) else "-"


def save(figure, arguments, name):
    arguments.results.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := arguments.results / f"{name}.png", dpi=120)
    print(f"Wrote {path}")
