"""NUTS with its default settings on the example studies and the paper's simulated designs."""

import argparse
import json
import time
from importlib import import_module

import numpy as np

import magistan
from benchmarks.simulated import EXAMPLES, PAPER_DESIGNS, paper_study
from magistan.options import POSTERIORS

REAL = ("theophylline", "indomethacin", "phenobarbital")
CASES = (*REAL, *(f"{design}:{posterior}" for design in PAPER_DESIGNS for posterior in POSTERIORS))


def from_reference(name, fit):
    """The largest distance of a fixed effect from exact maximum likelihood, in its standard errors."""
    exact = json.loads((EXAMPLES.parent / "tests" / "reference.json").read_text(encoding="utf-8"))[name]
    medians = fit.summary().estimate
    return max(abs(np.log(medians[key] / each["estimate"])) / each["se"] for key, each in exact["fixed"].items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    import_module("magistan.estimators.nuts.convergence")  # so that importing ArviZ is not timed

    print(f"{'study':28}{'R-hat':>7}{'bulk ESS':>10}{'divergent':>11}{'CPU s':>7}{'ESS/s':>7}{'SE off':>8}  settings")
    for case in arguments.cases:
        name, _, posterior = case.partition(":")
        study = paper_study(name, arguments.seed, posterior) if posterior else None
        model = magistan.Model(**study.sections) if study else magistan.Model.from_file(EXAMPLES / f"{name}.toml")
        started = time.process_time()
        fit = model.fit(study and study.data, "nuts", seed=arguments.seed, jobs=arguments.jobs)
        seconds, report = time.process_time() - started, fit.to_dict()
        found = report["diagnostics"]
        notes = [note for note in report["notes"] if not note.startswith("Default priors")]
        distance = "" if study else f"{from_reference(name, fit):.2f}"
        print(
            f"{case:28}{found['max_r_hat']:7.3f}{found['min_ess']:10.0f}{found['divergences']:11}"
            f"{seconds:7.0f}{found['min_ess'] / seconds:7.0f}{distance:>8}  {' '.join(notes)}",
            *fit.warnings,
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
