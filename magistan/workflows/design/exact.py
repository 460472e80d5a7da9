"""Fisher's information without linearising: the mean square of simulated subjects' exact scores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import class_rows, copies, in_every_class, known_classes
from magistan.core.likelihood import Likelihood
from magistan.data.build import build_study
from magistan.data.read import read_table
from magistan.errors import InputError
from magistan.estimators.laplace.stable_rows import stable_grid
from magistan.magi.exact import Proposal, exact_integrals, integrate
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import Optimum, Stop
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy, Mesh, adapt
from magistan.magi.stage import Stage
from magistan.model import Model
from magistan.options import Options
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.prediction.arms import as_subjects
from magistan.results.prediction.simulation import simulate
from magistan.results.prediction.values import PopulationValues
from magistan.spec.occasions import occasion_covariate
from magistan.tolerances import STEP_EFFECT
from magistan.workflows.design.precision import scales
from magistan.workflows.design.samples import Design
from magistan.workflows.replicates.truth import with_levels_of

SIMULATED = 4000  # subjects in all, which gives a fixed effect's standard error to about 1%
FEWEST_IN_ARM = 200  # since an effect may rest on one small arm; fewer if there are very many arms
DRAWS = 32  # in each of two batches, for a subject's score. Their difference shows the noise, which is taken off
MOST_LOST = 0.02  # the share of subjects whose likelihood may fail


class Exact(NamedTuple):
    information: Floats  # (ω, ω) of the whole study
    shrinkage: Floats  # of each of `ParameterMap.random`


def _at_truth(values: PopulationValues, design: Design, counts: np.ndarray, seed: int) -> Stage:
    """Return the likelihood of so many simulated subjects in each arm, at the true values."""
    spec, table = values.layout.system.spec, as_subjects(design.columns, counts)
    made = simulate(values, table, build_study(spec, table, design=True), seed)
    system, study = Model._of(spec)._prepare(read_table(made.data, spec.data, partial=True), Options())
    layout = with_levels_of(values.layout, study)
    # A mixture's subject is tried in every class.
    rows, study, system = class_rows(system), in_every_class(spec, study), known_classes(system)
    layout = replace(layout, system=system, sizes=np.delete(layout.sizes, rows), limits=None)
    population, likelihood = layout.resolvable(values.omega), Likelihood.of(system.spec, study)
    phi = np.delete(made.phi, rows, axis=0)[:, np.array(study.subjects, int) - 1]
    mesh = Mesh.of(system, study, phi, population.effects_near(phi))
    for _ in range(1 + system.has_moving_events):  # a mode may put the events in another order
        mesh = adapt(mesh, population, likelihood, Accuracy(STEP_EFFECT))
        marginal = Marginal(Problem(mesh.grid, likelihood), layout)
        at = marginal.start(values.omega, mesh.modes)
        mesh = replace(mesh, modes=at.modes)
    return Stage(mesh, marginal, Optimum(at, np.eye(layout.size), Stop.CONVERGED))


def _scores(stage: Stage, seed: int) -> tuple[Floats, Floats]:
    """Return each subject's score (ω, subjects), and one draw of its Monte Carlo error."""
    marginal, at = stage.marginal, stage.optimum.at
    size, (effects, subjects) = len(at.omega), at.modes.z.shape
    if not effects:
        return marginal.scores(at), np.zeros((size, subjects))
    known = Gaussian(at.omega, np.zeros((size, size)), at.phi, at.covariance, np.zeros((size, *at.phi.shape)))
    if grid := stable_grid(stage, known, Accuracy(STEP_EFFECT)):
        marginal = Marginal(Problem(grid, marginal.problem.likelihood), marginal.layout)
    first = integrate(marginal, at, Proposal.first(np.arange(subjects), at.population, DRAWS, seed))
    found = exact_integrals(marginal, at, first.adapted)
    return found.gradient, found.gradient_error


def _shrinkage(stage: Stage, weights: Floats) -> Floats:
    layout, at, study = stage.marginal.layout, stage.optimum.at, stage.mesh.grid.study
    squares, weights = np.nan_to_num(at.phi - at.population.mean) ** 2, np.nan_to_num(weights)
    variances = squares[layout.random] @ weights / weights.sum()
    if (row := occasion_covariate(layout.system.spec)) is not None:  # over the occasions that have an observation
        seen = np.array([study.records.covariates[row], study.records.subject], int)[:, study.observations.record]
        occasion, subject = np.unique(seen, axis=1)
        own = squares[layout.by_occasion[0][occasion], subject[:, None]]
        variances[layout.between_subjects :] = weights[subject] @ own / weights[subject].sum()
    if (df := layout.system.spec.random.df) is not None:
        variances[: layout.between_subjects] *= (df - 2) / df if df > 2 else np.nan
    return 1 - np.sqrt(variances) / np.linalg.norm(layout.random_factor(at.omega), axis=1)


def exact_information(values: PopulationValues, design: Design, seed: int) -> Exact:
    fewest = min(FEWEST_IN_ARM, SIMULATED / len(design.sizes))
    counts = np.ceil(np.maximum(SIMULATED * design.sizes / design.sizes.sum(), fewest)).astype(int)
    stage = _at_truth(values, design, counts, seed)
    # A subject with no observation that counts has a score of zero.
    weights = (design.sizes / counts).repeat(counts)[np.array(stage.mesh.grid.study.subjects, int) - 1]
    steps = scales(values)
    count, shrinkage = copies(values.layout.system.spec), _shrinkage(stage, weights * stage.optimum.at.chances)
    score, error = (each.reshape(len(steps), -1, count).sum(axis=2) * steps[:, None] for each in _scores(stage, seed))
    weights = weights[::count]
    sound = np.isfinite(score + error).all(axis=0)
    if (lost := 1 - sound.mean()) > MOST_LOST:
        raise InputError(
            f"{values.layout.system.spec.origin}: the likelihood of {lost:.0%} of the simulated subjects could not be "
            "computed. Check the values, or use --information linear."
        )
    weights = weights * sound * weights.sum() / weights[sound].sum()
    score, error = np.where(sound, score, 0.0), np.where(sound, error, 0.0)
    roots, axes = np.linalg.eigh(score * weights @ score.T - error * weights @ error.T)
    # Along an axis with no information, what is left is the noise of that subtraction.
    roots[roots < 3 * np.linalg.norm((axes.T @ error) ** 2 * weights, axis=1)] = 0.0
    information = np.nan_to_num((axes * roots) @ axes.T / np.outer(steps, steps), posinf=0, neginf=0)
    return Exact(information, shrinkage)
