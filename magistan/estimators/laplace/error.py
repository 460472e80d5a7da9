"""How far exact maximum likelihood lies from a Laplace fit: one Newton step on the exact gradient."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.data.text.phrases import listed
from magistan.estimators.laplace.refine import of_some
from magistan.estimators.laplace.stable_rows import may_pass, stabilise, stable_grid
from magistan.magi.exact import Proposal, exact_integrals
from magistan.magi.marginal import Marginal
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy
from magistan.magi.stage import Stage
from magistan.results.estimates.quantities import Estimate, working_errors, working_slopes
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.result import Result
from magistan.spec.noise import NORMAL
from magistan.tolerances import STEP_EFFECT

WARN_ABOVE = 0.5  # standard errors
FIRST_DRAWS, MOST_ROUNDS = 32, 3  # in each batch; a later round has four times as many for the noisiest subjects
# For a class that is less likely than this, and for a cluster's subjects, who are drawn at several of its effects.
FEW_DRAWS, UNLIKELY = 8, 0.1
ENOUGH, ENOUGH_SHARE = 0.035, 0.11  # the Monte Carlo error that will do: in standard errors, or of the result
JOINED = 3  # times that will do for classes or clusters, where every round must draw all the subjects again
FEWEST_SUBJECTS, FEWEST_UNITS, SAMPLED_SHARE = 100, 2, 0.05


def influence(layout: ParameterMap, omega: Floats, covariance: Floats, estimates: tuple[Estimate, ...]) -> Floats:
    """(estimates that have a standard error, ω): how many of those a gradient moves them by."""
    known = np.isfinite([each.se for each in estimates])
    return (working_slopes(layout, omega) @ covariance / working_errors(layout, omega, covariance)[:, None])[known]


def _sample(stage: Stage, gaussian: Gaussian, seed: int) -> tuple[Stage, Gaussian]:
    """Of a large study, some subjects at the same estimates."""
    problem = stage.marginal.problem
    subjects, units = problem.subjects // problem.copies, len(problem.units.counts)
    if (size := max(FEWEST_SUBJECTS, int(SAMPLED_SHARE * subjects))) >= subjects / 3:
        return stage, gaussian
    drawn = np.random.default_rng(seed).choice(
        units, min(max(size * units // subjects, FEWEST_UNITS), units), replace=False
    )
    chosen = np.flatnonzero(np.isin(problem.units.of, drawn))
    own = {name: getattr(gaussian, name)[..., chosen] for name in ("phi", "phi_covariance", "phi_slope")}
    return of_some(stage, chosen), replace(gaussian, **own)


def laplace_error(stage: Stage, gaussian: Gaussian, moves: Floats, seed: int) -> float:
    """The largest move of any estimate, for their `influence`. NaN if none has a standard error."""
    subjects, effects, left = stage.marginal.problem.subjects, len(stage.optimum.at.modes.z), stage.optimum.at.gradient
    if not (len(moves) and effects):
        return 0.0 if len(moves) else np.nan
    stage, gaussian = _sample(stage, gaussian, seed)
    marginal, at, size = stage.marginal, stage.optimum.at, stage.marginal.problem.subjects
    drawn = stabilise(stage, gaussian).marginal if may_pass(stage.mesh.grid) else None
    if not drawn and (
        grid := stable_grid(stage, gaussian, Accuracy(STEP_EFFECT))
    ):  # its error cancels in the difference
        stable = Marginal(Problem(grid, marginal.problem.likelihood), marginal.layout)
        if np.isfinite((there := stable.move(at.omega, at)).value):
            marginal, at = stable, there
    is_joined = bool(marginal.classes or at.clustered)
    is_cheap = (at.chances < UNLIKELY) | bool(at.clustered)
    proposal, own = Proposal.first(np.arange(size), at.population, FIRST_DRAWS, seed), marginal.scores(at)
    proposal = replace(proposal, counts=np.where(is_cheap, FEW_DRAWS, proposal.counts))
    change, noise, again = np.zeros((len(moves), size)), np.zeros((len(moves), size)), np.arange(size)
    for _ in range(MOST_ROUNDS):
        exact = exact_integrals(drawn or marginal, at, proposal, rough=True)
        change[:, again] = subjects / size * np.nan_to_num(moves @ (exact.gradient - own[:, again]))
        noise[:, again] = np.square(subjects / size * np.nan_to_num(moves @ exact.gradient_error))
        scatter = (by_unit := marginal.problem.units.total(change)).var(axis=1) * by_unit.shape[1]
        variance = noise.sum(axis=1) + (1 - size / subjects) * np.maximum(scatter - noise.sum(axis=1), 0)
        largest = np.sqrt(np.max((moves @ left + change.sum(axis=1)) ** 2 - variance, initial=0))
        if noise.sum(axis=1).max() < (max(ENOUGH, ENOUGH_SHARE * largest) * (JOINED if is_joined else 1)) ** 2:
            break
        worst = np.sort(np.argsort(-noise[:, again].max(axis=0))[: max(len(again) // 3, 4)])
        proposal = replace(exact.adapted, counts=np.where(np.isin(again, again[worst]), 4, 1) * proposal.counts)
        if not is_joined:
            again, proposal = again[worst], proposal.only(worst)
    return float(largest)


def _lost_on_noise(result: Result) -> list[str]:
    """Random effects on a noise SD that came out as zero. No step from there can show Laplace's error."""
    endpoints = [each for each in result.layout.system.spec.endpoints if each.distribution == NORMAL]
    sds = [(each.companion, each.of) for each in endpoints if each.companion is not None]
    on_noise = {str(name) for sd, of in sds for name in sd.free_symbols - of.free_symbols}
    lost = [each.quantity for each in result.estimates if np.isnan(each.se)]
    return [each.name for each in lost if each.kind == "random_sd" and each.name in on_noise]


def error_warnings(error: float, result: Result) -> list[str]:
    if lost := _lost_on_noise(result):
        return [
            f"Laplace's approximation understates a random effect on the noise, so that of {listed(lost)} may not be "
            "zero. Use --method importance."
        ]
    if not error > WARN_ABOVE:
        return []
    amount = f"about {error:.1f} standard errors" if error < 1 else "a standard error or more"  # one step overshoots
    return [
        f"Laplace's approximation is rough here: exact maximum likelihood would move an estimate by {amount}. "
        "Use --method importance."
    ]
