"""How often `magistan search` finds the true model of a simulated study, how long it takes, and its public examples."""

import argparse
import json
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import magistan
from benchmarks.search_studies import simulated

FIRST_SEED = 2001  # the search was tuned on lower seeds
SCALED_SEED = 1001  # of the study that is timed at two sizes
# Each public study's file, the search's options, and a model of it that was written by hand.
PUBLIC = {
    "theo_sd": ("theo_sd.csv", {}, "theo_sd"),
    "warfarin": ("warfarin.csv", {}, "warfarin"),
    "warfarin_pkpd": ("warfarin.csv", {"effect": "dvid == 'pca'"}, "warfarin_pkpd"),
    "phenobarbital": ("pheno.dta", {}, "phenobarbital_weight"),
    "quinidine": ("quinidine.csv", {}, "quinidine"),
    "mavoglurant": ("mavoglurant.csv", {}, "mavoglurant"),
    "oral_saturable": ("oral_saturable.csv", {}, "oral_saturable"),
}


def timed_search(data: Any, **options: Any) -> tuple[Any, float]:
    """Return a search on one core, and the processor's seconds in this process and in those that it started."""
    before = sum(os.times()[:4])
    return magistan.search(data, jobs=1, **options), sum(os.times()[:4]) - before


def on_same_rows(sections: dict[str, Any], found: Any, data: Any) -> Any:
    """Fit a model to the rows that a search fitted."""
    theirs = found.model._sections["observations"].values()
    pairs = zip(sections["observations"].items(), theirs, strict=True)
    observations = {name: own | {"where": other.get("where")} for (name, own), other in pairs}
    fit = magistan.Model(**sections | {"observations": observations}).fit(data, engine="native")
    assert fit.to_dict()["observations"] == found.fit.to_dict()["observations"]
    return fit


def one_study(seed: int) -> dict[str, Any]:
    study = simulated(seed)
    truth = {part: getattr(study.structure, part) for part in ("absorption", "compartments", "elimination", "effect")}
    row = {"seed": seed, "design": "rich" if study.is_rich else "sparse", "truth": truth}
    try:
        found, seconds = timed_search(study.data)
    except magistan.InputError as error:
        return row | {"error": str(error), "within_2": False, "structure": False}
    true_fit = on_same_rows(study.sections, found, study.data)
    excess = found.fit.bic_mixed - true_fit.bic_mixed
    return row | {
        "found": found.structure, "excess": excess, "within_2": bool(excess < 2), "structure": found.structure == truth,
        "true_converged": true_fit.converged, "seconds": seconds, "models": len(found.candidates),
    }  # fmt: skip


def studies(count: int, log: Path) -> None:
    """Search simulated studies, keeping a line for each in the `log`, from which a later run goes on."""
    rows = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    for seed in sorted(set(range(FIRST_SEED, FIRST_SEED + count)) - {row["seed"] for row in rows}):
        rows.append(one_study(seed))
        with log.open("a") as file:
            print(json.dumps(rows[-1]), file=file)
    frame = pd.DataFrame(rows)
    figures = {"seed": "count", "within_2": "sum", "structure": "sum", "seconds": "median", "models": "median"}
    print(
        pd.concat([frame, frame.assign(design="all")])
        .groupby("design")
        .agg(figures)
        .rename(columns={"seed": "studies"})
    )


def scaling(seed: int) -> None:
    small, large = (timed_search(simulated(seed, subjects).data)[1] for subjects in (60, 600))
    print(f"60 subjects took {small:.1f} s, and 600 took {large:.1f} s: {large / small:.1f} times as long")


def public(folder: Path, names: list[str]) -> None:
    for name in names or PUBLIC:
        file, options, by_hand = PUBLIC[name]
        data = folder / "data" / file
        found, seconds = timed_search(data, **options)
        other = on_same_rows(magistan.Model.from_file(folder / "models" / f"{by_hand}.toml")._sections, found, data)
        print(f"{name}: mixed BIC {found.fit.bic_mixed:.1f} in {seconds:.0f} s, and {other.bic_mixed:.1f} by hand")
        print(f"  {found.candidates.model[0]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, help="search so many simulated studies")
    parser.add_argument("--log", type=Path, default=Path("search.jsonl"), help="of those studies")
    parser.add_argument("--public", type=Path, metavar="DIR", help="search the studies in DIR/data, beside DIR/models")
    parser.add_argument("names", nargs="*", help="of those public studies; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", magistan.FitWarning)
    if arguments.studies is not None:
        studies(arguments.studies, arguments.log)
    elif arguments.public:
        public(arguments.public, arguments.names)
    else:
        scaling(SCALED_SEED)
