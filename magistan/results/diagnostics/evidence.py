"""Which subjects inform which estimates, so that a resample that lacks them all can be named.

A fit to such a resample converges at once, with that estimate wherever it started. The test here reads only the
design, so it keeps a resample whose data put an estimate at the end of its range.
"""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.numerics import numerics
from magistan.ode.solve import readings_at
from magistan.results.estimates.quantities import spread_of
from magistan.results.result import Result

NUDGE = 0.01  # of a parameter's size, for central differences well above the solver's error
NEGLIGIBLE = 1e-6  # a share of the study's information that those differences cannot tell from none
TAKES_PART = 0.1  # the share of a direction's length from which a parameter is named for it


@dataclass(frozen=True)
class Evidence:
    """The information of each subject, along the directions of the parameters that the whole study informs."""

    labels: list[str]  # (parameters,)
    directions: Floats  # (parameters, directions)
    information: Floats  # (subjects, directions, directions), which add up to the identity
    needs: list[tuple[str, Flags]]  # a noise term, and subjects of whom it needs at least one

    @classmethod
    @numerics()
    def of(cls, result: Result) -> "Evidence":
        layout, study = result.layout, result.study
        rows = np.union1d(layout.fixed, layout.random[layout.spreads]).astype(int)
        own = [layout.system.parameters[row] for row in rows]
        labels = [
            each.name if row in layout.fixed else spread_of(each).label for row, each in zip(rows, own, strict=True)
        ]
        owner = study.records.subject[study.observations.record]
        slopes = _slopes(result, rows)
        each = np.zeros((len(study.subjects), len(rows), len(rows)))
        for subject, part in enumerate(np.split(slopes, np.flatnonzero(np.diff(owner)) + 1, axis=2)):
            each[subject] = np.einsum("rpo,rqo->pq", part, part)
        values, vectors = np.linalg.eigh(each.sum(axis=0))
        directions = vectors[:, values > NEGLIGIBLE] / np.sqrt(values[values > NEGLIGIBLE])
        return cls(labels, directions, directions.T @ each @ directions, _noise_needs(result))

    def uninformed(self, subjects: list[int]) -> list[str]:
        """Return the labels of the estimates that the study informs and these subjects do not."""
        values, vectors = np.linalg.eigh(self.information[subjects].sum(axis=0))
        flat = self.directions @ vectors[:, values < NEGLIGIBLE]
        shares = np.linalg.norm(flat / np.linalg.norm(flat, axis=0), axis=1)
        unknown = [label for label, share in zip(self.labels, shares, strict=True) if share > TAKES_PART]
        # With one occasion each, a parameter moves as its occasion's effect does, but only that effect's SD is lost.
        unknown = [label for label in unknown if f"occasion_sd({label})" not in unknown]
        return list(dict.fromkeys(unknown + [label for label, has in self.needs if not has[subjects].any()]))


def _slopes(result: Result, rows: Ints) -> Floats:
    """Return the slopes (readings, parameters, observations) by these rows of φ. Each parameter's have length 1."""
    phi, endpoint = result.uncertainty.phi, result.study.observations.endpoint
    nudges = NUDGE * np.diag(result.layout.sizes)[:, rows]
    steps = np.hstack([np.zeros((len(phi), 1)), nudges, -nudges])
    found = np.array(readings_at(result.layout.system, result.study, phi[:, None] + steps[..., None]))
    size = np.abs(np.nan_to_num(found[:, :1]))
    for index in np.unique(endpoint):
        size[..., endpoint == index] += np.median(size[..., endpoint == index], axis=-1, keepdims=True)
    up, down = np.split(found[:, 1:], 2, axis=1)
    slopes = np.nan_to_num((up - down) / (size + np.abs(up) + np.abs(down)))
    return np.nan_to_num(slopes / np.sqrt(np.square(slopes).sum(axis=(0, 2), keepdims=True)))


def _noise_needs(result: Result) -> list[tuple[str, Flags]]:
    """A noise term needs a value of its observation that is not censored, and a cut needs the level on each side."""
    study, spec, needs = result.study, result.layout.system.spec, []
    observed, subjects = study.observations, np.arange(len(study.subjects))
    for term, estimate in zip(result.layout.noise, result.estimates[result.layout.slices[2]], strict=True):
        endpoint, own = spec.endpoints[term.endpoint], (observed.endpoint == term.endpoint) & ~observed.censored
        cut = endpoint.terms.index(term.name) if term.is_cut else 0
        for rows in [own & (observed.value == level) for level in endpoint.levels[cut : cut + 2]] or [own]:
            if rows.any():
                needs.append((estimate.quantity.label, np.isin(subjects, study.records.subject[observed.record[rows]])))
    return needs
