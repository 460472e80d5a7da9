"""The processor time of whole commands, with their imports and child processes, beside that of an earlier release."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import tomlkit

from benchmarks.trials import oral_study

ROOT = Path(__file__).resolve().parents[1]
THEOPHYLLINE, PHENOBARBITAL = (ROOT / "examples" / f"{name}.toml" for name in ("theophylline", "phenobarbital"))
NATIVE = ("--engine", "native")
WARM_FIT = """
import sys, time, timeit, magistan
fit = lambda: magistan.Model.from_file(sys.argv[1]).fit(engine="native")
print(min(timeit.repeat(fit, "gc.enable()", time.process_time, repeat=8, number=1)))
"""


def run(package, folder, *arguments):
    """Run Python in `folder` with the magistan that is in `package`. Return its processor seconds and its output."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled once, not at every start
    output = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output


def command(*arguments):
    return lambda package, folder: run(package, folder, "-m", "magistan", *arguments)[0]


def warm_fit(package, folder):
    return float(run(package, folder, "-c", WARM_FIT, THEOPHYLLINE)[1])


def large_fit(package, folder):
    study = oral_study(1, 2000)
    study.data.to_csv(folder / "oral.csv", index=False)
    (folder / "oral.toml").write_text(tomlkit.dumps(study.sections), encoding="utf-8")
    return command("fit", "oral.toml", "oral.csv", *NATIVE, "--out", "oral")(package, folder)


def large_report(package, folder):
    if not (folder / "oral").exists():
        large_fit(package, folder)
    return command("report", "oral")(package, folder)


def small_report(package, folder):
    command("fit", THEOPHYLLINE, *NATIVE, "--out", "theophylline")(package, folder)
    return command("report", "theophylline")(package, folder)


def bootstrap(package, folder):
    command("fit", PHENOBARBITAL, *NATIVE, "--out", "phenobarbital")(package, folder)
    return command("bootstrap", "phenobarbital", "--samples", "1000", "--jobs", "1")(package, folder)


# Each part's work, and how many times faster than the release it should be. The first is held against pandas instead.
PARTS = {
    "start": ("`fit` on theophylline", command("fit", THEOPHYLLINE, *NATIVE), None),
    "fit": ("That fit without imports", warm_fit, 2.4),  # which is half the time of nlme
    "out": ("`fit --out` on 2,000 simulated subjects", large_fit, 5),
    "report": ("`report` on those", large_report, 2),
    "small-report": ("`report` on theophylline", small_report, 2),
    "bootstrap": ("A bootstrap of 1,000 on phenobarbital", bootstrap, 4),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("released", type=Path, help="the folder that holds the release's built package `magistan`")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3, help="of which the quickest counts")
    arguments = parser.parse_args()
    print("| Work | Now | Released | Ratio | Target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as other:
        sides = (ROOT, Path(own)), (arguments.released.resolve(), Path(other))
        for title, measure, target in map(PARTS.get, arguments.parts):
            rounds = [
                [*(measure(*side) for side in sides), 0 if target else run(*sides[0], "-c", "import pandas")[0]]
                for _ in range(arguments.repeats)
            ]
            now, before, pandas = map(min, zip(*rounds, strict=True))
            ratio = f"{before / now:.2f} times faster" + ("" if target else f", {now / pandas:.2f} of `import pandas`")
            goal = f"{target} times faster" if target else "at most 2 of `import pandas`"
            is_met = before / now >= target if target else now <= 2 * pandas
            print(
                f"| {title} | {now:.3g} s | {before:.3g} s | {ratio} | {goal}{' **missed**' * (not is_met)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
