"""Starting values for a mixture. A pooled fit makes its classes alike, and there no gradient can part them.

So the subjects are ranked by how they pull on each parameter that sets a class apart, and dealt into classes in that
order. The model is fitted with those classes taken as known, and the best such fits are the starts.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, permutations

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.classes import first_covariates
from magistan.core.likelihood import Likelihood
from magistan.core.system import to_estimation
from magistan.initial.starts import Start
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import inner_tolerance, lift, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, adapt
from magistan.tolerances import DECISIVE

MOST_RANKINGS, MOST_ORDERS = 4, 24  # of the subjects; and of the classes along one, which is all the orders of four
ALIKE = 0.9  # the correlation above which two rankings are taken for one
ROUGHLY = 2.0  # standard errors, to which a fit with known classes is taken
EVENING_STEPS = 8


def _with_even_shares(start: Start) -> Start:
    """Move the parameters that only the shares read to their guesses, or else to where all classes are as large."""
    layout, system = start.layout, start.layout.system
    covariates, mean = first_covariates(start.mesh.grid.study.records), layout.population(start.omega).mean.copy()
    guesses = {row: system.parameters[row].guess for row in system.share_parameters}
    for row, guess in guesses.items():
        mean[row] = mean[row] if guess is None else to_estimation(system.scales[row], guess)
    free, sizes = [row for row, guess in guesses.items() if guess is None], layout.sizes.copy()
    for _ in range(EVENING_STEPS):
        arguments = np.zeros(len(system.states)), system.natural(mean), covariates
        misses = system.shares(*arguments).ravel() - 1 / len(system.spec.shares)
        slopes = np.moveaxis(system.shares.jacobian(*arguments)[:, len(system.states) :], 1, 0).reshape(len(mean), -1)
        if not np.isfinite(misses.sum() + slopes.sum()):
            break
        for row in guesses:  # a large step changes a share by about a quarter
            if system.scales[row] == "identity" and slopes[row].any():
                sizes[row] = 0.25 / np.sqrt(np.mean(slopes[row] ** 2))
        step = np.linalg.lstsq(slopes[free].T * sizes[free], -misses)[0]
        mean[free, 0] += sizes[free] * step / max(np.abs(step).max(initial=0), 1)
        if np.abs(step).max(initial=0) < 0.01:
            break
    layout, population = replace(layout, sizes=sizes), layout.population(start.omega)
    omega = layout.within(layout.omega(mean[:, 0], population.factor, population.noise))
    return replace(start, layout=layout, omega=omega)


def _rankings(marginal: Marginal, at: Evaluation) -> list[Floats]:
    """Return how the subjects pull on each fixed effect that bears on some classes more than on others."""
    assert marginal.classes
    pulls = marginal.classes.by_subject(marginal.copy_scores(at)[marginal.layout.slices[0]])
    contrasts = pulls - pulls.mean(axis=2, keepdims=True)
    contrasts -= contrasts.mean(axis=1, keepdims=True)
    telling = np.nan_to_num(np.square(contrasts).sum(axis=(1, 2)) / np.square(pulls).sum(axis=(1, 2)))
    rankings: list[Floats] = []
    for place in np.argsort(-telling)[: np.count_nonzero(telling > 1e-6)]:
        own = contrasts[place, :, contrasts[place].var(axis=0).argmax()]
        own = own / np.linalg.norm(own)
        if marginal.layout.fixed[place] not in marginal.layout.system.share_parameters:
            rankings += [own] * all(abs(own @ other) < ALIKE for other in rankings)
    return rankings[:MOST_RANKINGS]


def _dealt(ranking: Floats, classes: int) -> Iterator[Flags]:
    """Yield the copies that put an equal part of the subjects in each class, for each order of the classes."""
    part = np.argsort(np.argsort(ranking, kind="stable")) * classes // len(ranking)
    for order in islice(permutations(range(classes)), MOST_ORDERS):
        yield (part[:, None] == order).ravel()


def class_starts(start: Start) -> list[Start]:
    """Return the starts that are worth a fit, the likeliest first. Without a mixture that is the start itself."""
    if not (classes := len(start.layout.system.spec.shares)):
        return [start]
    start = _with_even_shares(start)
    layout, likelihood = start.layout, Likelihood.of(start.layout.system.spec, start.mesh.grid.study)
    mesh = adapt(start.mesh, layout.resolvable(start.omega), likelihood, ROUGH)
    marginal = Marginal(Problem(mesh.grid, likelihood), layout)
    tried = [at := marginal.start(start.omega, mesh.modes, inner_tolerance(marginal, 1.0))]
    for ranking in _rankings(marginal, at) if np.isfinite(at.value) else ():
        for possible in _dealt(ranking, classes):
            known = Marginal(marginal.problem, layout, possible=possible)
            tried.append(marginal.again(minimise(known, known.again(at), ROUGHLY).at))
    best = sorted(tried, key=lambda each: each.value)[: classes + 1]
    # A start whose classes are alike has not been fitted yet, and serves only if guesses or the model part them.
    is_parted = len(tried) == 1 or np.nanstd(at.chances) > 0.5 / classes
    kept = [at] * bool(is_parted) + [each for each in best if each is not at and each.value < best[0].value + DECISIVE]
    return [Start(layout, lift(layout, each.omega), replace(mesh, modes=each.modes)) for each in kept] or [start]
