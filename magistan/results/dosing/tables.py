"""Ranked regimens as a DataFrame, as JSON and as text."""

from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.data.study import MODELLED_DURATION, MODELLED_RATE
from magistan.results.dosing.attainment import Attainment, Regimen
from magistan.results.prediction.wide_tables import probability
from magistan.results.text import aligned, counted

if TYPE_CHECKING:
    import pandas as pd

NO_DEVICE = "magistan is not a medical device. A clinician must judge every dose."
SHOWN = 5  # regimens in the text, for each patient or group


def regimen_table(own: Attainment, found: dict[str, list[Regimen]], noun: str) -> "pd.DataFrame":
    """Return a row for each regimen, with each one's best first. `attrs` says what was assumed."""
    import pandas as pd

    rows = [(name, *each, not at) for name, regimens in found.items() for at, each in enumerate(regimens)]
    frame, how, spec = pd.DataFrame(rows, columns=[noun, *Regimen._fields, "best"]), own.how, own.target.system.spec
    timed = {0.0: "at once", MODELLED_DURATION: "over the model's duration", MODELLED_RATE: "at the model's rate"}
    when = "at steady state" if how.at is None else f"from time {how.at:g}"
    per = "" if how.per is None else f" Amounts are per unit of {spec.covariates[how.per].column}."
    given = timed.get(how.duration, f"infused for a time of {how.duration:g}")
    known = "include" if own.patients.values.root.size else "leave out"
    frame.attrs["notes"] = [
        f"The target is {own.target.text}, over one interval {when}.",
        f"Doses go into {spec.routes[how.route].state}, {given}.{per}",
        f"The chances {known} the uncertainty of the population's values.",
        *own.patients.values.notes,
        NO_DEVICE,
    ]
    study = own.patients.study
    samples = np.bincount(study.records.subject[study.observations.record], minlength=len(study.subjects))
    frame.attrs["samples"] = dict(zip(study.subjects, samples.tolist(), strict=True)) if noun == "subject" else {}
    return frame


def _ranked(frame: "pd.DataFrame") -> dict[str, list[Regimen]]:
    found: dict[str, list[Regimen]] = {}
    for name, *row, _ in frame.itertuples(index=False):
        found.setdefault(name, []).append(Regimen(*row))
    return found


def regimen_json(frame: "pd.DataFrame") -> dict[str, Any]:
    """Return what `magistan dose --json` prints. The regimens are in order of interval and amount."""

    def entry(regimen: Regimen) -> dict[str, float | None]:
        return {key: None if np.isnan(value) else value for key, value in regimen._asdict().items()}

    found = {
        name: {"best": entry(own[0]), "regimens": list(map(entry, sorted(own, key=lambda each: each[1::-1])))}
        for name, own in _ranked(frame).items()
    }
    return {f"{frame.columns[0]}s": found, "notes": frame.attrs["notes"], "warnings": frame.attrs["warnings"]}


def regimen_text(frame: "pd.DataFrame") -> str:
    lines, samples = [], frame.attrs["samples"]
    for name, own in _ranked(frame).items():
        basis = f", from {counted(samples[name], 'sample')}" if samples else ""
        rows = [
            ["-" if np.isnan(each.amount) else f"{each.amount:.5g}", f"{each.interval:g}", *map(probability, each[2:])]
            for each in own[:SHOWN]
        ]
        table = aligned([["amount", "interval", "meets the target", "falls short", "overshoots"], *rows], left=0)
        lines += [f"{frame.columns[0].capitalize()} {name}{basis}", *(f"  {line}" for line in table), ""]
    return "\n".join([*lines, *frame.attrs["notes"]])
