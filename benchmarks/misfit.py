"""How often `misfit` names a planted fault or invents one, whether `smooth`'s bands hold, and what both cost.

    python -m benchmarks.misfit planted | right | blameless | bands | cost [--studies N] [--log FILE]

`--studies` is the number of each kind. With `--log`, a run that was stopped goes on where it was.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import magistan
from benchmarks.misfit_studies import BLAMELESS, CURVES, PLANTED, RIGHT
from magistan.results.misfit.screen import LEVEL, screen

FIRST_SEED = 1000


def findings(case, seed):
    fit = case.model.fit(case.data(seed), engine="native")
    if not fit.converged:
        return {"unconverged": True}
    found = fit.misfit()
    named = [f"{row.parameter} {row.against}" for row in found.itertuples()]
    return {
        "unconverged": False,
        "screen": min(each["p"] for each in found.attrs["tried"]) < LEVEL,
        "finding": bool(named),
        "first": named[0] if named else "",
        "first is right": bool(named) and named[0] in case.right,
        "one is right": any(each in case.right for each in named),
    }


def band(curve, seed):
    """The truth is centred as the term is: over the observations, at each subject's fitted curve."""
    data = curve.case.data(seed)
    fit = curve.model.fit(data, engine="native")
    if not fit.converged:
        return {"unconverged": True}
    table, seen = fit.smooths(), fit.residuals()[curve.column] if curve.column == "ipred" else data[data.AMT == 0].TIME
    truth = curve.truth(table.x) - curve.truth(seen).mean()
    found = {"unconverged": False, "covered": ((table.lower <= truth) & (truth <= table.upper)).mean()}
    if not curve.case.truth:
        growth = (fit.summary().se / curve.case.model.fit(data, engine="native").summary().se).dropna() - 1
        found |= {f"growth of {name}": value for name, value in growth.items()}
    return found


def cost():
    """Processor time over that of a fit on the native engine. No call can use the programs of an earlier one."""
    PLANTED["induced clearance"].model.fit(PLANTED["induced clearance"].data(0), engine="native").misfit()
    rows = {}
    for name, case in list(PLANTED.items())[::2]:
        data, times = case.data(FIRST_SEED), [time.process_time()]
        fit = magistan.Model(**case.sections).fit(data, engine="native")
        times.append(time.process_time())
        screen(fit._result)
        times.append(time.process_time())
        fit = magistan.Model(**case.sections).fit(data, engine="native")
        times.append(time.process_time())
        fit.misfit()
        first, screening, second, whole = np.diff([*times, time.process_time()])
        rows[name] = {"fit, s": (one := (first + second) / 2), "screen": screening / one, "misfit": whole / one}
    return pd.DataFrame(rows).T


PARTS = {
    "planted": (PLANTED, findings, 5),
    "right": (RIGHT, findings, 100),
    "blameless": (BLAMELESS, findings, 25),
    "bands": (CURVES, band, 34),
}


def studies(part, count, log):
    """Return a row for each study. The kinds take turns, so that a run can be read before it ends."""
    kinds, measure, usual = PARTS[part]
    rows = [json.loads(line) for line in log.read_text().splitlines()] if log and log.exists() else []
    done = {(row["kind"], row["seed"]) for row in rows}
    for seed in range(FIRST_SEED, FIRST_SEED + (usual if count is None else count)):
        for kind in (each for each in kinds if (each, seed) not in done):
            rows.append({"kind": kind, "seed": seed} | measure(kinds[kind], seed))
            if log:
                with log.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    return pd.DataFrame(rows)


def summary(rows):
    """Shares and means. A study whose fit did not converge counts as having no finding."""
    flags = [name for name in ("screen", "finding", "first is right", "one is right") if name in rows]
    rows = rows.assign(**{name: rows[name].eq(True) for name in flags}).drop(columns=["seed", "first"], errors="ignore")
    groups = pd.concat([rows, rows.assign(kind="all")]).groupby("kind", sort=False)
    return groups.mean().assign(studies=groups.size())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*PARTS, "cost"])
    parser.add_argument("--studies", type=int)
    parser.add_argument("--log", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", magistan.FitWarning)
    table = cost() if given.part == "cost" else summary(studies(given.part, given.studies, given.log))
    print(table.to_string(float_format="{:.3f}".format))
