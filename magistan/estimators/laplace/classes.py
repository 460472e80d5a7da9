"""From the fit of a mixture, which has a copy of each subject in every class, to a result for the subjects."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import class_rows
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.estimators.laplace.refine import of_some
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import minimise
from magistan.magi.stage import Stage
from magistan.results.estimates.uncertainty import ByClass, Gaussian, Samples, Uncertainty
from magistan.results.result import Result
from magistan.tolerances import CONTENDING, DECISIVE, START_TOLERANCE

FEWEST_MEMBERS = 2.0  # a class with fewer is an outlier or nobody, and its estimates are not a population's


def _gain(stage: Stage, number: int) -> float:
    """Return how much the log-likelihood falls when the model is fitted without this class."""
    marginal, at, count = stage.marginal, stage.optimum.at, len(stage.marginal.layout.system.spec.shares)
    others = Marginal(marginal.problem, marginal.layout, possible=np.arange(len(at.chances)) % count != number)
    return minimise(others, others.again(at), START_TOLERANCE).at.value - at.value


def class_warnings(stage: Stage) -> list[str]:
    """Warn of a class that is empty, that the data do not need, or in which a subject's curve could not be fitted."""
    classes, at, layout = stage.marginal.classes, stage.optimum.at, stage.marginal.layout
    if classes is None or not stage.optimum.converged or not layout.size:
        return []
    chances, shares = map(classes.by_subject, (at.chances, classes.shares(at.population.mean)))
    members, warnings = chances.sum(axis=0), []
    is_plain, tested = classes.rough_gains(at.population.mean, at.chances) > DECISIVE, 0
    least = max(CONTENDING, np.log(len(chances)))  # what BIC asks of a share and one more parameter
    for number in np.argsort(members, kind="stable").tolist():
        name = list(layout.system.spec.shares)[number]
        if members[number] < FEWEST_MEMBERS:
            warnings.append(
                f"The class {name} is empty or nearly so: its subjects' probabilities add up to {members[number]:.1f}. "
                "Its estimates describe no population. Remove it from [mixture]."
            )
        elif warnings or is_plain[number] or (tested := tested + 1) == classes.count:  # the last has no new rival
            continue
        elif (gain := _gain(stage, number)) < least:
            warnings.append(
                f"The class {name} is indistinct: without it the log-likelihood is only {max(gain, 0):.1f} lower, "
                "which chance can give. Its share and probabilities mean little. Remove it from [mixture]."
            )
    grid = stage.mesh.grid
    costs = grid.observations.total(stage.marginal.problem.likelihood.cost(at.readings, at.population.noise))
    if lost := [grid.study.subjects[row] for row in at.unsolved if np.isfinite(costs[row]) and shares.flat[row] > 0]:
        warnings.append(
            f"No curve could be fitted to {named('subject', lost)} in some class, which was given a probability of 0. "
            "Check that the equations can be solved in every class."
        )
    return warnings


def in_likeliest_classes(stage: Stage) -> Stage:
    """Return the stage with each subject in its most probable class alone."""
    if (classes := stage.marginal.classes) is None:
        return stage
    best = classes.by_subject(np.nan_to_num(stage.optimum.at.chances)).argmax(axis=1)
    return of_some(stage, best + classes.count * np.arange(len(best)), is_mixed=False)


def _drawn_classes(samples: Samples, chances: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return draws of φ and of the class, from `chances` (chains, draws, subjects, classes)."""
    share = np.random.default_rng([seed, 3]).random((*chances.shape[:3], 1))
    number = (share > np.cumsum(chances, axis=3)[..., :-1]).sum(axis=3)
    copy = number + chances.shape[3] * np.arange(chances.shape[2])
    return np.take_along_axis(samples.phi_draws, copy[:, :, None], axis=3), number


def of_subjects(result: Result, system: System, study: Study, chances: Floats, seed: int) -> Result:
    """Return the result for the user's own `system` and `study`, whose φ holds the class.

    `chances` are (copies,), or for a sampler (chains, draws, copies).
    """
    if not len(rows := class_rows(system)):
        return result
    known, count, at = result.uncertainty, len(rows), np.full(len(rows), rows[0])
    chances = np.nan_to_num(chances, nan=1 / count).reshape(*chances.shape[:-1], -1, count)
    uncertainty: Uncertainty
    if isinstance(known, Gaussian):
        each = known.with_rows(at)
        each.phi[rows] = np.tile(np.eye(count), len(study.subjects))
        uncertainty = ByClass.of(each, chances.reshape(-1, count).T)
    else:
        phi, number = _drawn_classes(known, chances, seed)
        phi = np.insert(phi, at, 0.0, axis=2)
        phi[:, :, rows] = number[:, :, None] == np.arange(count)[:, None]
        uncertainty = replace(known, phi_draws=phi, chances=chances.mean(axis=(0, 1)).T, class_rows=rows)
    layout = result.layout
    layout = replace(
        layout, system=system.changed(passing=layout.system.passing), sizes=np.insert(layout.sizes, at, 1.0)
    )
    return replace(result, study=study, layout=layout, uncertainty=uncertainty)
