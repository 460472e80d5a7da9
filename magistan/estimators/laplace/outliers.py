"""Outliers: the suspects that a fit without them cannot explain, and what they do to the estimates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc, stdtrit

from magistan.arrays import Flags, Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.core.population import Population
from magistan.data.build import leave_out
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.laplace.outlier_screen import APART, GROSS_SDS, Screen, is_gross, mean_covariance
from magistan.magi.modes import improve
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Mesh, adapt
from magistan.magi.stage import Stage
from magistan.ode.solve import readings_at
from magistan.results.estimates.outliers import Outliers
from magistan.results.estimates.uncertainty import matrix_root

LEVEL = 0.001  # the chance of any outlier in a study that the model describes
MOST_REFITS = 5
MOST_TRIED = 32  # of a subject's rows at once, each with a copy of the subject
REASON = "it may be an outlier"


def find_outliers(stage: Stage, fit: Callable[[Study], Stage]) -> Outliers:
    """`fit` searches afresh, since an outlier may have drawn `stage` far from the optimum of the other data."""
    problem = stage.marginal.problem
    if not stage.marginal.layout.size:  # no estimate can have been moved
        return Outliers()
    if problem.rows or not problem.likelihood.continuous.any():  # curves with slack leave no residuals to judge
        return Outliers()
    study, found, left = stage.mesh.grid.study, Outliers(), Screen(stage).suspects()
    tried = left
    for _ in range(MOST_REFITS if left.any() else 0):
        try:
            clean = Screen(fit(leave_out(study, left, REASON)))
        except InputError:  # what remains cannot be fitted
            break
        optimum, hidden = clean.stage.optimum, np.zeros_like(left)
        hidden[~left] = clean.suspects() & ~tried[~left]
        confirmed = _confirmed(stage, clean, left) if optimum.converged else left
        if not confirmed.any():
            return Outliers()
        if optimum.converged:
            covariance = np.linalg.inv(optimum.curvature)
            found = Outliers.of(study, confirmed, stage.marginal.layout, stage.omega, optimum.at.omega, covariance)
        if not hidden.any() and np.array_equal(confirmed, left):
            break
        left, tried = left | hidden if hidden.any() else confirmed, tried | hidden
    return found


def _confirmed(stage: Stage, clean: Screen, suspects: Flags) -> Flags:
    sites, confirmed = stage.mesh.grid.observations, np.zeros_like(suspects)
    for subject in np.unique(sites.subject[suspects]):
        own = slice(*sites.edges[subject : subject + 2])
        confirmed[own] = _Judge(stage, clean, subject).outliers(suspects[own])
    return confirmed


class _Judge:
    """Weighs one subject's rows against a fit that has no suspects."""

    def __init__(self, stage: Stage, clean: Screen, subject: int) -> None:
        grid, at = stage.mesh.grid, clean.stage.optimum.at
        self.clean, self.study = clean, grid.study.select(np.array([subject]))
        self.level, self.cycles = LEVEL / len(stage.optimum.at.prediction), stage.mesh.cycles[subject]
        self.system, self.likelihood = grid.system, Likelihood.of(grid.system.spec, self.study)
        others = np.array(clean.stage.mesh.grid.study.subjects) != self.study.subjects[0]
        # The mean is itself uncertain, so it has effects of its own.
        root = matrix_root(mean_covariance(clean.stage, at.about_mean[..., others].sum(axis=2)))
        population = clean.stage.marginal.layout.resolvable(at.omega)
        self.population: Population = replace(population, factor=np.hstack([population.factor, root]), shared=())
        known = np.hstack([population.mean, at.phi[:, ~others], stage.optimum.at.phi[:, [subject]]])
        self.starts = np.linalg.pinv(self.population.factor) @ (known - population.mean)

    def outliers(self, suspects: Flags) -> Flags:
        """Atkinson's forward search: rows are taken in, likeliest first, for as long as the subject explains one.

        It starts from none where the subject has few, since a row's neighbour may have drawn the suspicion.
        """
        normal = np.isinf(self.likelihood.df)
        out = normal.copy() if len(suspects) <= MOST_TRIED else suspects.copy()
        while True:
            misfit, z = self._least_misfit(~out[None]) if not out.all() else (np.zeros(1), self.starts[:, :1])
            passed = self._explained(out, misfit, z) if out.any() else ()
            if not len(passed):
                break
            out[passed] = False
        return normal if out.sum() > normal.sum() / 2 or self._is_foreign(z) else out

    def _is_foreign(self, z: Floats) -> bool:
        """Whether the subject as a whole lies far outside the population, as it does after a mistyped dose."""
        layout, others = self.clean.stage.marginal.layout, self.clean.stage.marginal.problem.subjects - 1
        effects = len(layout.effects)
        squares = np.square(z[:effects]).sum()
        gross = squares > GROSS_SDS**2 and layout.system.spec.random.df is None
        return bool(gross and fdtrc(effects, others - 1, squares / effects) < LEVEL / (others + 1))

    def _explained(self, out: Flags, misfit: Floats, z: Floats) -> Ints:
        """The likelier half of the rows under `out` that are no outliers beside the others, whose fit is given.

        A row's distance is the root of the misfit that it adds, which allows for curves that are far from linear.
        """
        observed, population = self.study.observations, self.population
        readings = readings_at(self.system, self.study, population.phi(z)[..., None]).at(0)
        expected = readings.prediction
        furthest = np.abs(self.likelihood.residuals(readings, population.noise))  # were the curve not to move
        if out.sum() > MOST_TRIED and (near := out & (furthest < APART)).any():
            return np.flatnonzero(near)
        rows = np.flatnonzero(out)[np.argsort(furthest[out])[:MOST_TRIED]]
        more, moved = self._least_misfit(~out | (rows[:, None] == np.arange(len(out))))
        added = np.fmax(more - misfit, 0)
        shares = np.clip(np.nan_to_num(2 * (population.cost(moved) - population.cost(z)) / added), 0, 1)
        inflation, freedom = np.array([*map(self._spread, observed.endpoint[rows], expected[rows], shares)]).T
        distance = np.sqrt(added / inflation)
        significant = distance > -stdtrit(freedom, self.level / 2)
        passed = np.flatnonzero(~(significant & is_gross(distance, observed.central[rows] / expected[rows])))
        return rows[passed[np.argsort(distance[passed])[: (len(passed) + 1) // 2]]]

    def _spread(self, endpoint: int, prediction: float, share: float) -> tuple[float, float]:
        """By what factor the residuals' variance exceeds the model's, and Satterthwaite's degrees of freedom.

        Those are for a variance that has this `share` from the random effects, and the rest from the noise.
        """
        clean, own = self.clean, self.clean.measured(endpoint)
        inflation = max(1.0, clean.variance_near(prediction, own))
        by_noise = max(clean.freedom[own].sum(), 1)
        by_effects = clean.stage.marginal.problem.subjects - 1
        if not by_effects or not clean.stage.marginal.layout.blocks:
            return inflation, by_noise
        return inflation, 1 / ((1 - share) ** 2 / by_noise + share**2 / by_effects)

    def _least_misfit(self, sets: Flags) -> tuple[Floats, Floats]:
        """For each of `sets` (sets, rows), the least sum of squared residuals and effects, and z there."""
        system, population, count = self.system, self.population, self.starts.shape[1]
        used, z = np.tile(sets, (count, 1)), np.repeat(self.starts, len(sets), axis=1)
        study = leave_out(self.study.select(np.zeros(len(used), int)), ~used.ravel(), REASON)
        likelihood, mesh = Likelihood.of(system.spec, study), Mesh.of(system, study, population.phi(z), z, self.cycles)
        for _ in range(3):
            mesh = adapt(mesh, population, likelihood, ROUGH)
            modes, _, found = improve(Problem(mesh.grid, likelihood), population, mesh.modes, 20)
            mesh = replace(mesh, modes=modes)
        squares = mesh.grid.observations.total(likelihood.residuals(found, population.noise) ** 2)
        misfit = np.fmin(squares + 2 * population.cost(modes.z), np.inf)
        best = misfit.reshape(count, -1).argmin(axis=0) * len(sets) + np.arange(len(sets))
        return misfit[best], modes.z[:, best]
