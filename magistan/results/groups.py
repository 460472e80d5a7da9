"""A fit for each value of a column, and the probabilities that parameters differ between them."""

import os
from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from magistan.core.numerics import numerics
from magistan.data.records.subjects import natural_order
from magistan.data.text.phrases import listed, named
from magistan.results.estimates.quantities import working_errors, working_values
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.fit import Fit
from magistan.results.prediction.wide_tables import probability
from magistan.results.saving.tables import csv_files
from magistan.results.text import aligned

if TYPE_CHECKING:
    import pandas as pd


def _greater(first: Fit, second: Fit) -> dict[str, float]:
    """By each estimate's label. Two fits of separate data are independent."""
    values = []
    for fit in (first, second):
        layout, uncertainty = fit._result.layout, fit._result.uncertainty
        if isinstance(uncertainty, Gaussian):
            omega = uncertainty.omega
            values.append(
                np.array([working_values(layout, omega), working_errors(layout, omega, uncertainty.covariance)])
            )
        else:
            values.append(np.sort(working_values(layout, np.concatenate(uncertainty.omega_draws)), axis=0))
    ours, theirs = values
    if isinstance(first._result.uncertainty, Gaussian):
        shares = ndtr((ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1]))
    else:
        shares = [np.searchsorted(b, a).mean() / len(b) for a, b in zip(ours.T, theirs.T, strict=True)]
    sound = first.converged and second.converged
    return {
        one.quantity.label: float(share) if sound and np.isfinite(one.se + other.se) else np.nan
        for one, other, share in zip(first._result.estimates, second._result.estimates, shares, strict=True)
    }


class Groups(Mapping[str, Fit]):
    """This mapping holds each group's `Fit`, under its value of the column `by` as text.

    >>> list(groups), groups["True"].converged
    (['False', 'True'], True)
    """

    def __init__(self, by: str, fits: Mapping[str, Fit]) -> None:
        self.by, self.groups = by, dict(fits)
        self.converged = all(fit.converged for fit in fits.values())
        self.warnings = [f"{by} = {name}: {warning}" for name, fit in fits.items() for warning in fit.warnings]
        everyone, counts = np.unique(
            [name for fit in fits.values() for name in fit._result.study.subjects], return_counts=True
        )
        if (counts > 1).any():
            self.warnings.append(
                "More than one group has "
                f"{named('subject', natural_order(set(everyone[counts > 1].tolist())))}. The comparison "
                f"takes the groups as independent. To use the pairing, fit once with {by} as a covariate."
            )

    def __getitem__(self, name: Any) -> Fit:
        if str(name) not in self.groups:
            raise KeyError(f"{self.by} has no value {name!r}. The groups are {listed(self.groups)}.")
        return self.groups[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def greater(self) -> dict[str, dict[str, float | None]]:
        """Give the probability that an estimate is greater in one group than another, or None without intervals.

        None where either has no interval.

        >>> groups.greater["cl"]["True>False"]
        0.08...
        """
        found: dict[str, dict[str, float | None]] = {}
        with numerics():
            for first, second in permutations(self.groups, 2):
                for label, share in _greater(self[first], self[second]).items():
                    found.setdefault(label, {})[f"{first}>{second}"] = None if np.isnan(share) else share
        return found

    def summary(self) -> "pd.DataFrame":
        """Return each group's `Fit.summary`, one under another.

        >>> print(groups.summary().estimate["True", "cl"])
        0.036...
        """
        import pandas as pd

        return pd.concat({name: fit.summary() for name, fit in self.items()}, names=[self.by])

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan fit --by COLUMN --json` prints.

        >>> list(groups.to_dict())
        ['groups', 'greater', 'warnings']
        """
        groups = {name: fit.to_dict() for name, fit in self.items()}
        return {"groups": groups, "greater": self.greater, "warnings": list(self.warnings)}

    def save(self, folder: str | os.PathLike[str], tables: bool = False) -> list[str]:
        """Save all groups in one folder, which `magistan.load` opens. See `Fit.save`.

        >>> groups.save("by_weight")
        []
        """
        from magistan.results.saving.storage import save

        fits = {name: fit._fitted for name, fit in self.items()}
        return save(fits, self.by, folder, csv_files(fits) if tables else {})

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file, with the comparison and then each group.

        >>> groups.report("groups.html")
        """
        from magistan.results.report.page import write_report

        fits = {f"{self.by} = {name}": fit._fitted for name, fit in self.items()}
        write_report(fits, path, self.comparison(), self.warnings)

    def comparison(self) -> list[list[str]]:
        """Return `greater` as a table of text, with each pair of groups once.

        >>> groups.comparison()[0]
        ['', 'P(False > True)']
        """
        names, greater = list(self), self.greater
        pairs = [(a, b) for at, a in enumerate(names) for b in names[at + 1 :]]
        rows = [["", *(f"P({a} > {b})" for a, b in pairs)]]
        for label, shares in greater.items():
            rows.append([label, *map(probability, np.array([shares[f"{a}>{b}"] for a, b in pairs], float))])
        return rows

    def __str__(self) -> str:
        fits = [f"{self.by} = {name}\n{fit}" for name, fit in self.items()]
        return "\n\n".join([*fits, "\n".join(aligned(self.comparison()))])

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])
