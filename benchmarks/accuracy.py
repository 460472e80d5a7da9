"""How far `laplace` and `importance` are from exact maximum likelihood, on real studies."""

import argparse
import json
from pathlib import Path

import numpy as np

import magistan
from benchmarks.simulated import EXAMPLES


def _distances(fit, exact):
    """Of each estimate, in the reference's standard errors."""
    found = fit.to_dict()
    (found["noise"],) = found["noise"].values() or [{}]
    for kind in ("fixed", "random_sd", "occasion_sd", "noise"):
        for name, entry in exact.get(kind, {}).items():
            own, is_log = found[kind][name]["estimate"], entry["scale"] == "log"
            yield (np.log(own / entry["estimate"]) if is_log else own - entry["estimate"]) / entry["se"]


def _timed(model, method):
    fits = [model.fit(method=method, engine="native") for _ in range(3)]
    return fits[0], np.median([each.seconds for each in fits])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, default=EXAMPLES, help="a folder of model files, named as the studies")
    parser.add_argument("--reference", type=Path, default=EXAMPLES.parent / "tests" / "reference.json")
    arguments = parser.parse_args()
    print("| Study | `laplace` | Its `laplace_error` | `importance` | Its log-likelihood's error | Times as long |")
    print("|---" * 6 + "|")
    for name, exact in json.loads(arguments.reference.read_text()).items():
        if "fixed" in exact and (path := arguments.models / f"{name}.toml").exists():
            model = magistan.Model.from_file(path)
            (rough, short), (fit, long) = (_timed(model, method) for method in ("laplace", "importance"))
            far, near = (max(map(abs, _distances(each, exact))) for each in (rough, fit))
            gap = fit.log_likelihood - exact["log_likelihood"]
            print(f"| {name} | {far:.2f} | {rough.laplace_error:.2f} | {near:.2f} | {gap:+.2f} | {long / short:.1f} |")


if __name__ == "__main__":
    main()
