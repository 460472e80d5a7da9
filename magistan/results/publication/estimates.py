"""`table`: the estimates of one fit or several, as a paper shows them."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.errors import InputError
from magistan.options import check_choice
from magistan.results.estimates.uncertainty import Samples
from magistan.results.fit import Fit
from magistan.results.groups import Groups
from magistan.results.load import load
from magistan.results.prediction.individuals import flagged
from magistan.results.publication import TABLE_FORMATS, formats
from magistan.results.publication.formats import Row, Sheet
from magistan.results.saving.csv_text import csv_text
from magistan.results.saving.folder import replace_file
from magistan.results.text import HEADINGS, estimate_rows, number
from magistan.spec.noise import NORMAL

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = {".md": "markdown", ".tex": "latex", ".docx": "docx", ".csv": "csv"}
FURTHER = {"cv": "CV (%)", "shrinkage": "Shrinkage (%)", "bootstrap": "Bootstrap 95% CI"}
_EXPLAINED = {
    "rse": "RSE is the standard error as a share of the estimate.",
    "cv": "CV is the coefficient of variation, which for an SD on the log scale is sqrt(exp(SD^2) - 1).",
    "shrinkage": "Shrinkage is on the scale of SDs.",
}


def table(fits: Any, to: str | None = None, out: str | os.PathLike[str] | None = None) -> "pd.DataFrame":
    """Tabulate a fit or several for a paper, with RSE, CV%, shrinkage and any bootstrap, and write it to `out`.

    Give fits or their folders: one, a list, or a dictionary of names. `to` is "markdown", "latex", "docx" or "csv", and
    by default follows the ending of `out`. The result has the numbers, and `attrs["text"]` the table unless it is docx.

    >>> found = magistan.table({"one compartment": fit}, out="estimates.docx")
    >>> found[["model", "parameter", "rse"]].round().values[1].tolist()
    ['one compartment', 'ka', 20.0]
    """
    import pandas as pd

    to, named = _format(to, out), dict(_named(fits))
    numbers = {name: _numbers(fit) for name, fit in named.items()}
    frame = pd.concat(numbers, names=["model"]).reset_index()
    frame["converged"] = frame.model.map({name: fit.converged for name, fit in named.items()})
    sheet = _sheet(named, numbers)
    writers: dict[str, Any] = {"markdown": formats.markdown, "latex": formats.latex, "docx": formats.docx}
    content = csv_text(frame) if to == "csv" else writers[to](sheet)
    if out is not None:
        try:
            replace_file(Path(out).expanduser(), content.encode() if isinstance(content, str) else content)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{out} cannot be written ({cause}). Choose another file.") from None
    frame.attrs["text"] = content if isinstance(content, str) else None
    warnings = [f"{name}: {warning}" for name, fit in named.items() for warning in fit.warnings]
    return flagged(frame, warnings + (formats.latex_warnings(sheet) if to == "latex" else []))


def _format(to: str | None, out: Any) -> str:
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"{out!r} is not the name of a file. Give one, such as estimates.docx.")
    by_name = None if out is None else SUFFIXES.get(Path(out).suffix.lower())
    if to is None and out is not None and by_name is None:
        raise InputError(f"The ending of {out} names no format. Give to, or end it with one of: {', '.join(SUFFIXES)}.")
    check_choice("to", to := to or by_name or "markdown", TABLE_FORMATS)
    if by_name not in (None, to):
        raise InputError(f"{out} is the name of a {by_name} file, but the format is {to}. Change one of them.")
    if to == "docx" and out is None:
        raise InputError("A Word table cannot be printed. Name a file with out, such as estimates.docx.")
    return to


def _named(fits: Any) -> Iterator[tuple[str, Fit]]:
    """Yield each fit under its name. A fit by groups gives one for each group."""
    if isinstance(fits, str | Groups) or not isinstance(fits, Iterable):
        fits = [fits]
    if not isinstance(fits, Mapping):
        fits = {fit if isinstance(fit, str | os.PathLike) else f"fit {at}": fit for at, fit in enumerate(fits, 1)}
    if not fits:
        raise InputError("There is no fit to tabulate. Give one or more.")
    for name, given in fits.items():
        fit = load(given) if isinstance(given, str | os.PathLike) else given
        if isinstance(fit, Groups):
            yield from ((f"{name}, " * (len(fits) > 1) + f"{fit.by} = {group}", own) for group, own in fit.items())
        elif isinstance(fit, Fit):
            yield str(name), fit
        else:
            raise InputError(f"{name} is not a fit. Give a fit, or the folder that it was saved in.")


def _numbers(fit: Fit) -> "pd.DataFrame":
    return fit.precision().join(fit.summary().filter(like="bootstrap_"))


def _interval(lower: float, upper: float) -> str:
    return f"{number(lower, 3)} to {number(upper, 3)}" if np.isfinite(lower) else ""


def _cells(fit: Fit, numbers: "pd.DataFrame") -> dict[tuple[str, str], dict[str, str]]:
    """Return each estimate's figures as text, by its kind and its name. Parameters with a `value` are among them."""
    result, found = fit._result, {}
    for each, row in zip(result.shown, numbers.to_dict("records"), strict=True):
        percents = {key: f"{row[key]:.1f}" if np.isfinite(row[key]) else "" for key in _EXPLAINED}
        found[each.quantity.kind, estimate_rows(result, [each])[-1][0].strip()] = percents | {
            "estimate": number(each.estimate, 3),
            "rse": "fixed" if each in result.held else percents["rse"],
            "interval": _interval(each.lower, each.upper),
            "bootstrap": _interval(row.get("bootstrap_lower", np.nan), row.get("bootstrap_upper", np.nan)),
        }
    for parameter in result.layout.system.spec.own_parameters:
        if parameter.value is not None:
            found["fixed", parameter.name] = {"estimate": f"{parameter.value:g}", "rse": "fixed"}
    return found


def _about_fits(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    def criterion(name: str) -> list[str]:
        return [f"{value:.2f}" if np.isfinite(value := getattr(fit, name)) else "" for fit in fits.values()]

    studies = [fit._result.study for fit in fits.values()]
    rows = {
        "Subjects": [f"{len(each.subjects):,}" for each in studies],
        "Observations": [f"{len(each.observations.value):,}" for each in studies],
        "Method": [fit.method for fit in fits.values()],
        "Converged": ["yes" if fit.converged else "NO" for fit in fits.values()],
        "Log-likelihood": criterion("log_likelihood"),
        "AIC": criterion("aic"),
        "BIC": criterion("bic"),
    }
    if all(fit.converged for fit in fits.values()):
        del rows["Converged"]
    return {label: cells for label, cells in rows.items() if any(cells)}


def _sheet(fits: Mapping[str, Fit], numbers: Mapping[str, "pd.DataFrame"]) -> Sheet:
    """One fit has a column for each figure. Several have a column each, with further figures in rows of their own."""
    cells = [_cells(fit, numbers[name]) for name, fit in fits.items()]
    present = {key for own in cells for figures in own.values() for key, text in figures.items() if text}
    titles = {"estimate": "Estimate", "rse": "RSE (%)", "interval": "95% CI"} | FURTHER
    titles = {key: title for key, title in titles.items() if key in present}
    keys, rows = list(dict.fromkeys(key for own in cells for key in own)), []
    endpoints = (each for fit in fits.values() for each in fit._result.layout.system.spec.endpoints if each.terms)
    noise = "Residual error" if all(each.distribution == NORMAL for each in endpoints) else "Observation model"
    for kind, heading in (HEADINGS | {"noise": noise}).items():
        members = [key for key in keys if key[0] == kind]
        rows += [Row(0, [heading])] * bool(members)
        for key in members:
            figures = [own.get(key, {}) for own in cells]
            if len(fits) == 1:
                rows.append(Row(1, [key[1], *(figures[0].get(column, "") for column in titles)]))
                continue
            firsts = [each.get("estimate", "") + (f" ({each['rse']})" if each.get("rse") else "") for each in figures]
            further = (Row(2, [title, *(each.get(own, "") for each in figures)]) for own, title in FURTHER.items())
            rows += [Row(1, [key[1], *firsts]), *(row for row in further if any(row.cells[1:]))]
    rows += [Row(0, ["Fit"]), *(Row(1, [label, *own]) for label, own in _about_fits(fits).items())]
    notes = ["Each estimate has its RSE in % in brackets."] * (len(fits) > 1)
    notes += [sentence for key, sentence in _EXPLAINED.items() if key in present]
    for name, fit in fits.items():
        about = [f"{found.heading}."] if (found := fit._fitted.bootstrap) else []
        about += ["Estimates are posterior medians, with central intervals."] * isinstance(
            fit._result.uncertainty, Samples
        )
        about += ["The model also has a smooth term, which its report shows."] * bool(
            fit._result.layout.system.spec.smooths
        )
        notes += [f"{name}: " * (len(fits) > 1) + each for each in about]
    return Sheet(["Parameter", *(titles.values() if len(fits) == 1 else fits)], rows, notes)
