"""`explore`: what a data file holds, before it has a model."""

import os
import textwrap
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from magistan.data.baseline_covariates import BaselineCovariate, all_traits
from magistan.data.records.unread_columns import _MISSING_CODES
from magistan.data.text.names import bare
from magistan.data.text.phrases import listed, named
from magistan.data.usual_columns import Named, UsualColumns, find_columns
from magistan.options import check_choice
from magistan.results.diagnostics.effects import association
from magistan.results.text import account_lines, aligned, counted, number
from magistan.workflows.explore.noncompartmental import FEWEST_SAMPLES, Figures, figures_of
from magistan.workflows.explore.profiles import profiles_of
from magistan.workflows.explore.suspicious import findings

LINE_WIDTH = 100
MOST_DOSE_GROUPS, RANGES = 6, 3  # more amounts than the first are gathered into so many ranges
MOST_PRINTED = 10  # suspicious rows
MOST_EXTRAPOLATED = 20  # in %: the usual limit for an AUC to infinity that is to be trusted
LARGEST_LOGARITHM = 20  # of a concentration, in any usual unit
RELATED = 0.7  # covariates that are so strongly correlated can stand in for each other in a model
TITLES = {"cmax": "Cmax", "tmax": "Tmax", "auc": "AUC to last", "auc_inf": "AUC to infinity", "half_life": "half-life"}


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _spread(values: "pd.Series[float]") -> str:
    if (values := values.dropna()).empty:
        return "-"
    ends = f" ({_short(values.min())} to {_short(values.max())})" if values.nunique() > 1 else ""
    return _short(values.median()) + ends


def _plain(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows in JSON's types, with null for a number that is not known."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


class Exploration:
    """The tables `subjects`, `profiles`, `covariates` and `suspicious`, with `assumed` and `warnings`."""

    def __init__(self, found: UsualColumns, route: str | None) -> None:
        self._found, self._profiles = found, profiles_of(found, route)
        self._traits = all_traits(found.columns, found.study)
        self.assumed = [*found.assumed, *([] if route else self._routes())]
        self.warnings = [*found.study.warnings, *self._cautions()]

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """Return the non-compartmental figures of each dose that is followed by enough samples."""
        rows = [(each.subject, each.start, each.dose, *own) for each in self._profiles if (own := figures_of(each))]
        kinds = dict.fromkeys(["start", "dose", *Figures._fields], float) | {"points": int}
        return pd.DataFrame(rows, columns=["subject", *kinds]).astype(kinds)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Return each subject's first row of `profiles`, or NaN if it has none."""
        first = self.profiles.drop_duplicates("subject").set_index("subject")
        return first.reindex(pd.Index(self._found.study.subjects, name="subject"))

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """Return a row for each column that tells subjects apart, from each subject's first value."""
        rows = [
            (
                each.name,
                "category" if each.is_category else "number",
                self._values(each),
                int((each.labels == "").sum()),
                not each.is_constant,
            )
            for each in self._traits
        ]
        return pd.DataFrame(rows, columns=["covariate", "kind", "values", "missing", "changes"]).set_index("covariate")

    @cached_property
    def suspicious(self) -> pd.DataFrame:
        """Return the samples that look like slips, under their row numbers in the file."""
        study, rows = self._found.study, []
        for samples, reason in findings(self._found, self._profiles):
            for record, value in zip(
                study.observations.record[samples], study.observations.value[samples], strict=True
            ):
                subject, time = study.subjects[study.records.subject[record]], study.records.time[record]
                rows.append((int(study.records.row[record]), subject, time, value, reason))
        frame = pd.DataFrame(rows, columns=["row", "subject", "time", "value", "reason"])
        return frame.drop_duplicates("row").set_index("row").sort_index()

    @staticmethod
    def _values(trait: BaselineCovariate) -> str:
        if not trait.is_category:
            return _spread(pd.Series(trait.numbers))
        return ", ".join(f"{level}: {count}" for level in trait.levels if (count := (trait.labels == level).sum()))

    def _routes(self) -> list[str]:
        routes = {each.compartment: each.is_bolus for each in self._profiles if each.duration == 0 and figures_of(each)}
        return [
            f"Doses{f' into {name}' * (len(routes) > 1)} were taken as "
            + ("intravenous, since the curves fall from the start." if is_bolus else "absorbed, as oral doses are.")
            for name, is_bolus in routes.items()
        ]

    def _cautions(self) -> list[str]:
        found, origin, cautions = self._found, self._found.table.origin, []
        if not (found.has_dose_rows or found.dose_column):
            cautions.append(
                f"{origin} has no doses, so the figures count from time 0. If a column holds the doses, call it AMT "
                "or name it with --column amount=NAME."
            )
        if len(found.study.subjects) == 1:
            cautions.append(
                f"{origin} has only one subject, so it says nothing of how subjects differ. If a column tells "
                "subjects apart, call it ID or name it with --column subject=NAME."
            )
        name, values = next(iter(found.observations.values()))["column"], found.study.observations.value
        is_narrow = values.min() < 0 and np.abs(values).max() < LARGEST_LOGARITHM
        if is_narrow or bare(name).startswith(("log", "ln", "ldv")):
            cautions.append(
                f"{origin}: {name} may hold logarithms, to judge by its name or its negative values. The "
                "non-compartmental figures take it for concentrations, so undo any logarithm first."
            )
        cautions += [
            f"{origin}: {each.name} has a value such as -99, which is used as it is. Write . for a gap."
            for each in self._traits
            if each.least in _MISSING_CODES
        ]
        return cautions

    def _read(self) -> list[str]:
        found, study = self._found, self._found.study
        roles = {role: found.columns.name(at) for role, at in found.columns.roles.items()}
        roles |= {"amount": found.dose_column} if found.dose_column else {}
        roles |= {"occasion": found.data["occasion"]} if "occasion" in found.data else {}
        roles["observed"] = next(iter(found.observations.values()))["column"]
        samples = pd.Series(np.bincount(study.records.subject[study.observations.record]))
        return [
            f"{counted(len(study.subjects), 'subject')}, {counted(samples.sum(), 'observation')}: "
            f"{_spread(samples)} for each",
            "Columns: " + ", ".join(f"{role} = {name}" for role, name in roles.items()),
            *account_lines(study.account),
        ]

    @cached_property
    def _dose_edges(self) -> np.ndarray:
        """Return the least and the greatest amount (groups, 2) of each group of doses."""
        amounts = np.unique([*self.profiles.dose, *self._course_doses.values()])
        amounts = amounts[np.isfinite(amounts)]
        if len(amounts) <= MOST_DOSE_GROUPS:
            return np.column_stack([amounts, amounts])
        parts = np.split(amounts, np.searchsorted(amounts, np.geomspace(amounts[0], amounts[-1], RANGES + 1)[1:-1]))
        return np.array([(each[0], each[-1]) for each in parts if len(each)])

    @cached_property
    def _course_doses(self) -> dict[int, float]:
        """Return the first dose that a sample follows, between each reset and the next."""
        study = self._found.study
        course = np.cumsum(study.records.reset)[study.observations.record]
        return {int(course[each.sample[0]]): each.dose for each in reversed(self._profiles)}

    def _dose_label(self, dose: float) -> str:
        if np.isnan(dose):
            return "no dose"
        low, high = self._dose_edges[np.searchsorted(self._dose_edges[:, 1], dose)]
        return f"{low:g}" if low == high else f"{low:g} to {high:g}"

    def _by_dose(self) -> list[list[str]]:
        profiles = self.profiles.sort_values("dose")
        rows = [
            [label, str(len(own)), *(_spread(own[name]) for name in TITLES)]
            for label, own in profiles.groupby(profiles.dose.map(self._dose_label), sort=False)
        ]
        return [["dose", "profiles", *TITLES.values()], *rows]

    def _figure_notes(self) -> list[str]:
        subjects, notes = self.subjects, []
        if len(lacking := subjects.index[subjects.cmax.isna()]):
            who = "any subject" if len(lacking) == len(subjects) else named("subject", lacking)
            notes.append(
                f"There are no non-compartmental figures for {who}. They need {FEWEST_SAMPLES} samples that found "
                "drug between one dose and the next, and none above the limit of quantification."
            )
        if len(far := self.profiles.subject[self.profiles.extrapolated > MOST_EXTRAPOLATED]):
            notes.append(
                f"Over {MOST_EXTRAPOLATED}% of the AUC to infinity is extrapolated for {named('subject', far)}."
            )
        return notes

    def _covariate_rows(self) -> list[list[str]]:
        rows = [
            [str(name), row["values"], str(row.missing), "yes" if row.changes else "no"]
            for name, row in self.covariates.iterrows()
        ]
        return [["covariate", "median (range), or subjects", "missing", "changes over time"], *rows]

    def _covariate_notes(self) -> list[str]:
        pairs = [(a.name, b.name, *association(a, b)) for a, b in combinations(self._traits, 2)]
        related = [f"{a} and {b} ({r:.2f})" for a, b, r, p in pairs if abs(r) > RELATED and p < 0.01]
        return [f"These go together, so their effects will be hard to tell apart: {listed(related)}."] * bool(related)

    def _suspicious_rows(self) -> list[list[str]]:
        rows = [
            [str(row), each.subject, f"{each.time:g}", f"{each.value:g} {each.reason}"]
            for row, each in self.suspicious.iterrows()
        ]
        return [["row", "subject", "time", "value"], *rows]

    def _profile_rows(self) -> list[list[str]]:
        rows = [
            [each.subject, f"{each.start:g}", f"{each.dose:g}" if each.dose > 0 else "-"]
            + [number(getattr(each, name)) for name in TITLES]
            + [str(each.points or "-"), number(each.r_squared, 3), number(each.extrapolated, 2)]
            for each in self.profiles.itertuples()
        ]
        return [["subject", "dosed at", "dose", *TITLES.values(), "points", "adjusted R²", "extrapolated %"], *rows]

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan explore --json` prints."""
        study, account = self._found.study, self._found.study.account
        counts = {"subjects": len(study.subjects), "observations": len(study.observations.value)}
        counts |= {"rows": account.read, "doses": account.doses, "censored": account.censored}
        return {
            "read": counts | {"left_out": {reason: list(rows) for reason, rows in account.left_out.items()}},
            "assumed": self.assumed,
            "subjects": dict(zip(study.subjects, _plain(self.subjects), strict=True)),
            "profiles": _plain(self.profiles),
            "covariates": dict(zip(self.covariates.index, _plain(self.covariates), strict=True)),
            "suspicious": _plain(self.suspicious.reset_index()),
            "warnings": self.warnings,
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the page `explore.html` and the table `noncompartmental.csv` in a folder."""
        from magistan.workflows.explore.page import Curves, write_page

        first = [self._course_doses.get(course, np.nan) for course in range(self._found.study.records.reset.sum() + 1)]
        texts = {
            "read": self._read(),
            "assumed": self.assumed,
            "warnings": self.warnings,
            "by_dose": self._by_dose(),
            "profiles": self._profile_rows(),
            "figure_notes": self._figure_notes(),
            "covariates": self._covariate_rows(),
            "covariate_notes": self._covariate_notes(),
            "suspicious": self._suspicious_rows(),
        }
        labels = np.array([self._dose_label(dose) for dose in first], object)
        curves = Curves.of(self._found, labels, np.argsort(first), self.suspicious.index.to_numpy())
        write_page(folder, self._found, texts, curves, self._traits, self.profiles)

    def __str__(self) -> str:
        def wrapped(lines: list[str]) -> list[str]:
            return [textwrap.fill(each, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False) for each in lines]

        suspicious, rest = self._suspicious_rows()[: MOST_PRINTED + 1], len(self.suspicious) - MOST_PRINTED
        parts = [
            wrapped([*self._read(), *self.assumed]),
            ["Non-compartmental figures, as median (range)", *aligned(self._by_dose())] * bool(len(self.profiles)),
            wrapped(self._figure_notes()),
            [*aligned(self._covariate_rows(), 2), *wrapped(self._covariate_notes())] * bool(self._traits),
            ["Suspicious rows", *aligned(suspicious, 4)] + [f"and {rest} more"] * (rest > 0)
            if len(self.suspicious)
            else ["No row looks suspicious."],
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    __repr__ = __str__


def explore(
    data: pd.DataFrame | str | Path,
    *,
    column: Named = None,
    route: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Exploration:
    """Describe a data set that has no model yet: its rows, non-compartmental figures, covariates and likely slips.

    The usual columns are found by their names, and `column` names others, as in `{"observed": "CONC"}`. The `route` is
    "oral" or "iv", and by default what the curves suggest. The folder `out` gets a page with the plots.

    >>> magistan.explore(data).subjects.loc["1", ["cmax", "tmax", "auc", "half_life"]].round(1).tolist()
    [10.5, 1.1, 147.2, 14.3]
    """
    if route is not None:
        check_choice("route", route, ("oral", "iv"))
    exploration = Exploration(find_columns(data, column), route)
    if out is not None:
        exploration.save(out)
    return exploration
