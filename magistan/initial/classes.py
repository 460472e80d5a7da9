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
from magistan.core.population import ParameterMap
from magistan.core.system import System, to_estimation
from magistan.initial.starts import Start
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import inner_tolerance, lift, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, adapt
from magistan.tolerances import DECISIVE

MOST_RANKINGS, MOST_ORDERS = 4, 24  # of the subjects; and of the classes along one, which is all the orders of four
ALIKE = 0.9  # the correlation above which two rankings are taken for one
ROUGHLY = 2.0  # standard errors, to which a fit with known classes is taken
SHARE_STEPS = 8  # of Gauss and Newton, towards given shares
RARE = 0.08  # the share of a class that is looked for at either end, if equal parts show none plainly


def _share_slopes(system: System, mean: Floats, covariates: Floats) -> Floats:
    """Return the derivatives (parameters, classes × subjects) of the shares."""
    slopes = system.shares.jacobian(np.zeros(len(system.states)), system.natural(mean), covariates)
    return np.moveaxis(slopes[:, len(system.states) :], 1, 0).reshape(len(mean), -1)


def _with_shares(marginal: Marginal, omega: Floats, shares: Floats, keep_guesses: bool = False) -> Floats:
    """Return ω with the parameters that only the shares read moved, so that the classes have about these."""
    assert marginal.classes
    layout, system, covariates = marginal.layout, marginal.layout.system, marginal.classes.covariates
    population, free = layout.population(omega), list(system.share_parameters)
    mean = population.mean.copy()
    for row in system.share_parameters if keep_guesses else ():
        if (guess := system.parameters[row].guess) is not None:
            mean[row] = to_estimation(system.scales[row], guess)
            free.remove(row)
    for _ in range(SHARE_STEPS):
        misses = (system.stateless(system.shares, mean, covariates) - shares[:, None]).ravel()
        slopes = _share_slopes(system, mean, covariates)[free].T * layout.sizes[free]
        if not np.isfinite(misses.sum() + slopes.sum()):
            break
        length = np.abs(step := np.linalg.lstsq(slopes, -misses)[0]).max(initial=0)
        mean[free, 0] += layout.sizes[free] * step / max(length, 1)
        if length < RARE:
            break
    return layout.within(layout.omega(mean[:, 0], population.factor, population.noise))


def _sized(start: Start) -> ParameterMap:
    """Return the layout in which a large step in a covariate's coefficient changes a share by about a quarter."""
    layout, system, sizes = start.layout, start.layout.system, start.layout.sizes.copy()
    slopes = _share_slopes(system, layout.population(start.omega).mean, first_covariates(start.mesh.grid.study.records))
    for row in system.share_parameters:
        if system.scales[row] == "identity" and 0 < (slope := np.sqrt(np.mean(slopes[row] ** 2))) < np.inf:
            sizes[row] = 0.25 / slope
    return replace(layout, sizes=sizes)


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


def _dealt(ranking: Floats, cuts: Floats) -> Iterator[Flags]:
    """Yield the copies that put the subjects in classes, parted at these quantiles, for each order of the classes."""
    part = np.searchsorted(cuts * len(ranking), np.argsort(np.argsort(ranking, kind="stable")), "right")
    for order in islice(permutations(range(len(cuts) + 1)), MOST_ORDERS):
        yield (part[:, None] == order).ravel()


def _fitted(marginal: Marginal, at: Evaluation, rankings: list[Floats], cuts: Floats) -> Iterator[Evaluation]:
    """Yield the mixture at the estimates that each way of dealing the subjects gives."""
    for possible in (each for ranking in rankings for each in _dealt(ranking, cuts)):
        known = Marginal(marginal.problem, marginal.layout, possible=possible)
        found = minimise(known, known.again(at), ROUGHLY).at
        shares = possible.reshape(-1, len(cuts) + 1).mean(axis=0)
        if np.ptp(shares) > RARE:
            found = marginal.move(_with_shares(marginal, found.omega, shares), found, found.tolerance)
        yield marginal.again(found)


def class_starts(start: Start, rare: bool = False) -> list[Start]:
    """Return the starts that are worth a fit, the likeliest first. Without a mixture that is the start itself.

    The subjects are dealt into equal parts, or so that a class at either end is `rare`.
    """
    if not (classes := len(start.layout.system.spec.shares)):
        return [start]
    layout, likelihood = _sized(start), Likelihood.of(start.layout.system.spec, start.mesh.grid.study)
    mesh = adapt(start.mesh, layout.resolvable(start.omega), likelihood, ROUGH)
    marginal = Marginal(Problem(mesh.grid, likelihood), layout)
    omega = _with_shares(marginal, start.omega, np.full(classes, 1 / classes), keep_guesses=True)
    at = marginal.start(omega, mesh.modes, inner_tolerance(marginal, 1.0))
    rankings, even = _rankings(marginal, at) if np.isfinite(at.value) else [], np.arange(1, classes) / classes
    cuts = [np.append(RARE, even[1:]), np.append(even[:-1], 1 - RARE)] if rare else [even]
    tried = [at, *(each for own in cuts for each in _fitted(marginal, at, rankings, own))]
    best = sorted(tried, key=lambda each: each.value)[: classes + 1]
    # A start whose classes are alike has not been fitted yet, and serves only if guesses or the model part them.
    is_parted = len(tried) == 1 or np.nanstd(at.chances) > 0.5 / classes
    kept = [at] * bool(is_parted) + [each for each in best if each is not at and each.value < best[0].value + DECISIVE]
    return [Start(layout, lift(layout, each.omega), replace(mesh, modes=each.modes)) for each in kept] or [start]
