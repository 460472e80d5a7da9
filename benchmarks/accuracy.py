"""How far the Laplace fit is from exact maximum likelihood, on the real studies in tests/reference.json."""

import argparse
import json
from pathlib import Path

import numpy as np

import magistan
from benchmarks.simulated import EXAMPLES


def _worst(found, exact):
    def scaled(entry, scale):
        return np.log(entry["estimate"]) if scale == "log" else entry["estimate"]

    return max(
        abs(scaled(found[name], entry["scale"]) - scaled(entry, entry["scale"])) / entry["se"]
        for name, entry in exact.items()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, default=EXAMPLES, help="a folder of model files, named as the studies")
    folder = parser.parse_args().models
    print("| Study | Samples each | Fixed effects | SDs | Noise | Log-likelihood |\n|---|---|---|---|---|---|")
    for name, exact in json.loads((EXAMPLES.parent / "tests" / "reference.json").read_text()).items():
        if "fixed" in exact and (path := folder / f"{name}.toml").exists():
            found = magistan.Model.from_file(path).fit().to_dict()
            (found["noise"],) = found["noise"].values()
            errors = " | ".join(f"{_worst(found[kind], exact[kind]):.2f}" for kind in ("fixed", "random_sd", "noise"))
            gap = found["log_likelihood"] - exact["log_likelihood"]
            print(f"| {name} | {found['observations'] / found['subjects']:.1f} | {errors} | {gap:+.2f} |")


if __name__ == "__main__":
    main()
