"""Draws of subjects' parameters, how draws become intervals, and when a fit deserves none."""

from itertools import pairwise
from typing import TYPE_CHECKING, cast

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.core.clusters import cluster_rows
from magistan.core.occasions import in_phi, replaced
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.records.order import starts
from magistan.data.text.phrases import listed
from magistan.results.estimates.quantities import TAILS
from magistan.results.estimates.uncertainty import ByClass, Gaussian
from magistan.results.prediction.generate import typical_phi
from magistan.results.prediction.named_curves import usable_definitions
from magistan.results.result import Result
from magistan.spec.functions import CLOCKS, LAST_DOSE
from magistan.spec.model import SUBJECT
from magistan.spec.occasions import by_occasion, on_typical_occasion
from magistan.spec.smooths import weights_of

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 2000  # an interval's end then has a Monte Carlo error of 3% of its half-width
MOST_FAILED = 0.01  # the share of draws that may be left out of an interval because they cannot be solved
STATISTICS = ("estimate", "se", "lower", "upper")
MOST_VALUES = 8_000_000  # held at once, which bounds memory


def doubts(result: Result) -> list[str]:
    """Why nothing that is worked out from this fit gets an interval, if so."""
    remedy = "so there are no intervals or probabilities, and the estimates may be far off. See its warnings."
    if not result.converged:
        return [f"The fit did not converge, {remedy}"]
    if result.estimates and all(np.isnan(each.se) for each in result.estimates):
        return [f"The fit vouches for none of its own intervals, {remedy}"]
    unknown = [each.quantity.name for each in result.estimates if each.quantity.kind == "fixed" and np.isnan(each.se)]
    return [f"The fit could not determine {listed(unknown)}, {remedy}"] if unknown else []


def subject_draws(result: Result, subjects: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
    """ω (1 + count, ω) and these subjects' φ (parameters, 1 + count, subjects). The estimates come first.

    Every subject has the same draws of ω, and its own do not depend on who else is asked about.
    """
    layout, uncertainty = result.layout, result.uncertainty
    if isinstance(uncertainty, Gaussian) and doubts(result):  # its spread means nothing, and may overflow
        return np.tile(uncertainty.omega, (1 + count, 1)), uncertainty.phi[:, None, subjects].repeat(1 + count, axis=1)
    omega, phi = uncertainty.draw(count, np.random.default_rng(seed), subjects, alike=True)
    omega, phi = (
        layout.within(np.vstack([uncertainty.omega, omega])),
        np.hstack([uncertainty.phi[:, None, subjects], phi]),
    )
    if isinstance(uncertainty, Gaussian):  # which has a shared parameter only to first order in ω
        shared = np.setdiff1d(layout.fixed, layout.random)
        phi[shared] = typical_phi(layout, omega)[shared, :, None]
    return omega, keep_positive(layout.system, phi)


def with_new_occasions(
    layout: ParameterMap, omega: Floats, phi: Floats, count: int, random: np.random.Generator | None
) -> Floats:
    """Return φ (parameters, ...) with `count` occasions. The further ones are typical, or drawn at ω (..., ω)."""
    known, sds = phi[layout.by_occasion[0].ravel()], layout.occasion_sds(omega)
    shape = (count - layout.system.occasions, len(sds), *phi.shape[1:])
    drawn = np.zeros(shape) if random is None else sds * random.standard_normal(shape)
    return replaced(phi, in_phi(layout.system), np.concatenate([known, *drawn]))


def keep_positive(system: System, phi: Floats) -> Floats:
    """φ (parameters, 1 + draws, subjects), with good draws in place of those with a negative `positive` parameter."""
    rows = np.flatnonzero([each.positive for each in system.parameters])
    allowed = np.transpose(((phi[rows] > 0) | ~(phi[rows, :1] > 0)).all(axis=0))
    for subject in np.flatnonzero(allowed[:, 1:].any(axis=1) & ~allowed.all(axis=1)):
        good, bad = np.flatnonzero(allowed[subject, 1:]) + 1, np.flatnonzero(~allowed[subject])
        phi[:, bad, subject] = phi[:, np.resize(good, len(bad)), subject]
    return phi


def summarise(result: Result, values: Floats, at_estimate: bool = True) -> Floats:
    """`STATISTICS` (4, ...) of values (..., 1 + draws) at the estimates and then at the draws.

    The estimate is the draws' median unless φ is normal, since separate medians of φ need not fit the data together.
    The draws are sorted in place, with any NaN last.
    """
    draws = values[..., 1:]
    draws.sort(axis=-1)
    solved, failures = np.full(draws.shape[:-1], draws.shape[-1]), np.isnan(draws[..., -1])
    solved[failures] = (~np.isnan(draws[failures])).sum(axis=-1)

    def quantile(share: float) -> Floats:
        place = share * np.maximum(solved - 1, 0)
        low, high = (
            np.take_along_axis(draws, side(place).astype(int)[..., None], -1)[..., 0] for side in (np.floor, np.ceil)
        )
        return low + place % 1 * (high - low)

    enough = solved >= (1 - MOST_FAILED) * draws.shape[-1]
    estimate = np.where(enough, quantile(0.5), np.nan)
    if at_estimate and result.uncertainty.is_normal:
        estimate = values[..., 0]
    draws_left = draws - quantile(0.5)[..., None]
    draws_left[failures] = np.nan_to_num(draws_left[failures])
    variance = np.einsum("...d,...d->...", draws_left, draws_left) / solved - (draws_left.sum(axis=-1) / solved) ** 2
    spread = np.array([np.sqrt(np.maximum(variance, 0)), *map(quantile, TAILS)])
    return np.array([estimate, *np.where(enough & (not doubts(result)), spread, np.nan)])


def wide_table(labels: tuple[str, ...], names: list[str], summary: Floats) -> "pd.DataFrame":
    """A row for each subject, from `summary` (statistics, names, subjects)."""
    import pandas as pd

    columns = [name + suffix for name in names for suffix in ("", "_se", "_lower", "_upper")]
    return pd.DataFrame(summary.T.reshape(len(labels), -1), pd.Index(labels, name="subject"), columns)


def runs(count: int, cost: int, seams: Ints | None = None) -> list[Ints]:
    """`range(count)` in runs that fit in memory, at `cost` numbers an item. They end at `seams` if they can."""
    size, edges = max(1, MOST_VALUES // max(cost, 1)), [0]
    while (first := edges[-1]) < count:
        stop = min(first + size, count)
        seam = first if seams is None else int(seams[np.searchsorted(seams, stop, "right") - 1])
        edges.append(seam if seam > first else stop)
    return [np.arange(*pair) for pair in pairwise(edges)]


def derived_parameters(system: System) -> dict[str, sympy.Expr]:
    """The definitions that follow from parameters and covariates alone."""
    return {
        name: expression
        for name, expression in usable_definitions(system).items()
        if system.is_estimated(expression) and not expression.has_free(*CLOCKS, LAST_DOSE, *system.states)
    }


def subject_table(result: Result, count: int, seed: int) -> "pd.DataFrame":
    """Each subject's parameters, free initial values, and the definitions that follow from them alone.

    They are those of a typical occasion. A mixture adds the probability of each class.
    """
    system, study = result.layout.system, result.study
    own = {
        each.name: name for each, name in zip(system.parameters, system.theta, strict=False) if each.level == SUBJECT
    }
    own = {name: each for name, each in own.items() if name not in weights_of(system.spec)}
    clustered = [system.theta[row] for row in cluster_rows(system)]
    free = zip(system.free_starts, system.theta[len(system.parameters) :], strict=True)
    own |= {f"{system.spec.states[start.state]}(0)": name for start, name in free}
    own |= {
        name: on_typical_occasion(each)
        for name, each in by_occasion(system.spec).items()
        if name in own or each.has(*clustered)
    }
    derived = {name: on_typical_occasion(each) for name, each in derived_parameters(system).items()}
    function = system.compile([*own.values(), *derived.values()], system.covariates)
    covariates = study.records.covariates[:, starts(study.records.subject)]
    summary = []
    for run in runs(len(study.subjects), 20 * count * (len(system.theta) + len(derived))):
        phi = subject_draws(result, run, count, seed)[1].transpose(0, 2, 1)
        summary.append(summarise(result, system.stateless(function, phi, covariates[:, run, None])))
    table = wide_table(study.subjects, [*own, *derived], np.concatenate(summary, axis=-1))
    for number, name in enumerate(system.spec.shares):
        chances = cast("ByClass", result.uncertainty).chances[number]
        table[f"p_{name}"] = np.nan if not result.converged else chances
    return table
