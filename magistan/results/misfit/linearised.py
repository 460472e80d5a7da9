"""A fit as a linear regression: its residuals, and how each term's cosines would move its predictions.

The model is linearised about each subject's estimates. Rows are then decorrelated within each subject, so that under
the fitted model the residuals are independent with variance 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats, Ints, offsets
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.schedule import with_layers
from magistan.core.system import System, to_estimation
from magistan.data.study import Study
from magistan.magi.adjoint import responses
from magistan.magi.curves import swept_curves
from magistan.magi.grid import Grid
from magistan.magi.refinement import FIRST_CYCLES, Accuracy, coarse_grid, refine, steady_cycles
from magistan.magi.smoothing import along, basis_over
from magistan.results.misfit.terms import Against, Target, Term, againsts, handicap, screened_system, targets
from magistan.results.result import Result
from magistan.spec.basis import Basis
from magistan.spec.functions import SINCE_DOSE, TIME
from magistan.spec.noise import CUSTOM, EVENT
from magistan.tolerances import STEP_EFFECT

# Time gets enough cosines for a rhythm of eight cycles. A function of a state seldom needs many.
TIME_SIZE, CLOCK_SIZE, STATE_SIZE = 24, 12, 8
MOST_SUBJECTS, MOST_VALUES = 1000, 30_000_000  # that are screened, which bound time and memory
# The ridge of a subject's own regression on its random effects, as a share of their prior precision.
RIDGE = 0.04
DEPENDENT = 1e-7  # a singular value of columns of length 1 that only rounding keeps from zero


class Regression(NamedTuple):
    """Rows are observations. What the fixed effects could explain has been taken out of them."""

    residuals: Floats
    columns: list[Floats]  # for each term (rows, cosines)
    lengths: list[Floats]  # for each term (cosines,), of the columns before that


@dataclass(frozen=True)
class Linearised:
    """The columns at the subjects' `own` estimates best show which term is missing.

    They depend on the residuals, though, which would bias a test. Those of a `typical` subject on each
    subject's design do not.
    """

    terms: list[Term]
    own: Regression
    typical: Regression
    subject: Ints  # (rows,)
    effects: int  # that were estimated, over all subjects
    unsolved: list[str]  # the subjects that are left out, since a curve of theirs could not be solved for


def _on_grid(system: System, study: Study, phi: Floats, noise: Floats) -> tuple[Grid, Floats, Floats]:
    """Return a grid for φ (parameters, subjects), that φ, and the curves on the grid."""
    likelihood, cycles = Likelihood.of(system.spec, study), np.full(len(study.subjects), FIRST_CYCLES)
    grid = coarse_grid(system, study, phi, cycles)
    if study.records.steady.any():
        grid = coarse_grid(system, study, phi, steady_cycles(grid, cycles, likelihood, phi, noise, STEP_EFFECT))
    grid = refine(grid, likelihood, phi, noise, Accuracy(STEP_EFFECT))
    return grid, phi, swept_curves(grid, phi)


def _bases(grid: Grid, phi: Floats, x: Floats, every: Sequence[Against]) -> dict[Against, Basis]:
    """Return a basis for each quantity that varies, unless an earlier one is the same but for its units."""
    found, kept = dict[Against, Basis](), list[Floats]()
    is_repeated = np.bincount(grid.study.records.subject, grid.study.records.route >= 0).max() > 1
    for against, values in zip(every, along(grid, phi, x, [each.expression for each in every]), strict=True):
        is_long = against.expression == TIME and (is_repeated or not grid.system.spec.routes)
        size = TIME_SIZE if is_long else CLOCK_SIZE if against.expression in (TIME, SINCE_DOSE) else STATE_SIZE
        if basis := basis_over(grid, against.expression, values, size):
            shape = ((values - basis.low) / (basis.high - basis.low))[grid.observation_node]
            if not any(np.allclose(shape, other, atol=1e-6) for other in kept):
                found[against], kept = basis.with_level(), [*kept, shape]
    return found


def _standardised(grid: Grid, likelihood: Likelihood, readings: Readings, noise: Floats) -> tuple[Floats, Floats]:
    """Return each residual over its SD, and the derivative of its prediction on that scale. Both may be 0.

    A normal residual's SD is taken as known, so that a wrong error model does not shift the score.
    """
    spec, observed = grid.system.spec, grid.study.observations
    residuals = likelihood.residuals(readings, noise)
    weights = 1 / likelihood.scale(readings, noise) / np.where(likelihood.logarithmic, readings.prediction, 1)
    others = observed.censored | (likelihood.df != np.inf) | np.isfinite(observed.truncation)
    unread = np.array([each.distribution in (EVENT, CUSTOM) for each in spec.endpoints])[observed.endpoint]
    if (others & ~unread).any():
        score, curvature = likelihood.slopes(readings, noise)  # type: ignore[arg-type]
        weights = np.where(others, np.sqrt(curvature), weights)
        residuals = np.where(others, -score / weights, residuals)
    usable = ~unread & np.isfinite(residuals + weights)
    return np.where(usable, residuals, 0), np.where(usable, weights, 0)


def _rows(
    grid: Grid, phi: Floats, x: Floats, noise: Floats, tried: Sequence[Target], bases: dict[Against, Basis]
) -> Iterator[list[Floats]]:
    """Yield each subject's residuals, and its predictions' derivatives by φ and by the terms' coefficients.

    All are in units of the residual error, with any correlation of that error taken out. The coefficients are preceded
    by a shift of each ordinal observation, which its cuts could make.
    """
    system, values = grid.system, along(grid, phi, x, [each.expression for each in bases])
    likelihood, names = Likelihood.of(system.spec, grid.study), [each.name for each in system.parameters]
    residuals, weights = _standardised(grid, likelihood, grid.readings(phi, x[:, grid.observation_node]), noise)
    correlations = likelihood.correlations(noise, np.split(np.arange(len(weights)), grid.observations.edges[1:-1]))
    shifts = likelihood.endpoint[:, None] == np.flatnonzero([bool(each) for each in likelihood.levels])
    parameters = [names.index(each.name) for each in tried if each.scale]
    states = [system.spec.states.index(each.name) for each in tried if not each.scale]
    cosines = np.hstack([basis(own) for basis, own in zip(bases.values(), values, strict=True)])
    for each in responses(grid, phi, x):
        own, there = each.observations, cosines[grid.observation_node[each.observations]]
        columns = np.concatenate([each.in_equations[parameters], each.by_input[states]]) @ cosines[each.nodes]
        columns[: len(parameters)] += each.in_reading[parameters, :, None] * there
        slopes = np.hstack([each.by_phi, shifts[own], *columns])
        rows = np.column_stack([residuals[own], np.where(weights[own, None] == 0, 0, weights[own, None] * slopes)])
        if len(likelihood.links):
            rows = np.linalg.solve(np.linalg.cholesky(next(correlations)), rows)
        yield [rows[:, 0], *np.hsplit(rows[:, 1:], [len(phi)])]


def _effects_for(effects: Floats, columns: Floats, ridge: float) -> Floats:
    """Return the random effects that would best imitate each column, where `effects` has their own columns."""
    return np.linalg.solve(effects.T @ effects + ridge * np.eye(effects.shape[1]), effects.T @ columns)


def _decorrelated(effects: Floats, *columns: Floats) -> Floats:
    """Return one subject's columns times the inverse root of I + effects effectsᵀ, their covariance."""
    (vectors, lengths, _), rows = np.linalg.svd(effects, full_matrices=False), np.column_stack(columns)
    return rows - (vectors * (1 - 1 / np.hypot(1, lengths))) @ (vectors.T @ rows)


def _regression(rows: Floats, known: int, terms: Sequence[Term], size: Sequence[int]) -> Regression:
    """Split rows of a residual, so many `known` columns, and `size` for each term, of which the first is its level."""
    lengths, edges = np.linalg.norm(rows, axis=0), 1 + known + offsets(np.array(size))
    vectors, values, _ = np.linalg.svd(rows[:, 1 : 1 + known] / (lengths[1 : 1 + known] + 1e-300), full_matrices=False)
    rows -= vectors[:, values > DEPENDENT] @ (vectors[:, values > DEPENDENT].T @ rows)
    spans = [slice(stop - each.basis.size, stop) for each, stop in zip(terms, edges[1:], strict=True)]
    return Regression(rows[:, 0], [rows[:, span] for span in spans], [lengths[span] for span in spans])


def _screened_phi(system: System, result: Result, phi: Floats, held: bool = True) -> Floats:
    """Return rows of the fit's φ as those of the screened system. Its further rows are the `held` values, or 0."""
    before = result.layout.system
    known = dict(zip((each.name for each in before.parameters), phi, strict=False))
    values = {
        each.name: to_estimation(each.scale, each.value) for each in before.spec.parameters if each.value is not None
    }
    rows = [
        known.get(each.name, np.full(phi.shape[1:], held * values.get(each.name, 0.0))) for each in system.parameters
    ]
    return np.array([*rows, *phi[len(before.parameters) :]]).reshape(len(system.theta), *phi.shape[1:])


def screened_subjects(result: Result) -> Ints:
    """Return all the subjects, or an even spread of those of a very large study."""
    spec, count = result.layout.system.spec, len(result.study.subjects)
    each = len(targets(spec)) * len(againsts(spec)) * CLOCK_SIZE * len(result.study.observations.value) / count
    return np.unique(np.linspace(0, count - 1, int(np.clip(MOST_VALUES / (each + 1), 1, MOST_SUBJECTS))).astype(int))


def linearise(result: Result) -> Linearised | None:
    """Return None if there is no term to try."""
    layout, spec, chosen = result.layout, result.layout.system.spec, screened_subjects(result)
    system, study, tried = (
        screened_system(with_layers(layout.system, result.study.records)),
        result.study.select(chosen),
        targets(spec),
    )
    population = layout.resolvable(result.uncertainty.omega)
    phi, mean = (_screened_phi(system, result, each) for each in (result.uncertainty.phi[:, chosen], population.mean))
    factor, typical = _screened_phi(system, result, population.factor, held=False), phi.copy()
    typical[: len(system.parameters)] = mean[: len(system.parameters)]
    own, usual = (_on_grid(system, study, each, population.noise) for each in (phi, typical))
    if not (tried and (bases := _bases(*own, againsts(spec)))):
        return None
    estimated = {layout.system.parameters[index].name for index in layout.fixed}
    fixed = [at for at, each in enumerate(system.parameters) if each.name in estimated]
    both = zip(*(_rows(*each, population.noise, tried, bases) for each in (own, usual)), strict=True)
    parts, unsolved = [], []
    for subject, ((residuals, by_phi, columns), (_, usual_by_phi, usual_columns)) in enumerate(both):
        columns, usual_columns = (
            np.hstack([by_phi[:, fixed], columns]),
            np.hstack([usual_by_phi[:, fixed], usual_columns]),
        )
        effects, usual_effects = by_phi @ factor, usual_by_phi @ factor
        errors = residuals + by_phi @ (phi[:, subject] - mean[:, 0])
        if not np.isfinite(errors.sum() + columns.sum() + usual_columns.sum() + usual_effects.sum()):
            parts.append(np.zeros((2, len(errors), 1 + columns.shape[1])))
            unsolved.append(study.subjects[subject])
            continue
        # Even in its own columns, the part that random effects could imitate is a typical subject's. Its own would go
        # with its effects by construction, and would turn the shape of their distribution into evidence.
        swap = _effects_for(usual_effects, usual_columns, RIDGE) - _effects_for(effects, columns, RIDGE)
        usual_errors = errors + (usual_effects - effects) @ _effects_for(effects, errors, 1)
        pair = (
            _decorrelated(effects, errors, columns + effects @ swap),
            _decorrelated(usual_effects, usual_errors, usual_columns),
        )
        parts.append(np.array(pair))
    terms = [
        Term(target, against, basis if target.has_level else basis.without_level(), handicap(spec, target, against))
        for target, (against, basis) in product(tried, bases.items())
    ]
    sizes, rows = [bases[each.against].size for each in terms], np.concatenate(parts, axis=1)
    known = rows.shape[2] - 1 - sum(sizes)
    return Linearised(
        terms,
        _regression(rows[0], known, terms, sizes),
        _regression(rows[1], known, terms, sizes),
        own[0].observations.subject,
        factor.shape[1] * len(chosen),
        unsolved,
    )
