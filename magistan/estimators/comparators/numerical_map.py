"""Numerical-MAP: the joint mode of the population and the random effects, with Stan's ODE solvers."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import listed
from magistan.estimators.comparators.conclusion import NO_OPTIMUM, gaussian_about
from magistan.estimators.comparators.joint_mode import TRIES, WISHART_SCALE, Joint, JointMode, best_mode, tries
from magistan.estimators.laplace.checks import cautions
from magistan.initial.selection import find_starts
from magistan.options import Options
from magistan.results.estimates.confidence import Confidence, assess
from magistan.results.result import Result
from magistan.stan.anchor import Anchor
from magistan.stan.coordinates import free_slopes
from magistan.stan.engines import StanFiles, stan_engine, stan_failures
from magistan.tolerances import TIE

# A joint mode treats each subject's effects as known. Where what is unknown about them is over this share of
# a variance, or where fitting them uses up this share of the residuals, an SD comes out a sixth too small or more.
MOST_IGNORED = 0.3


def _hessian(mode: JointMode) -> Floats:
    """By ω."""
    anchor = mode.joint.anchor
    by_omega = np.linalg.solve(anchor.directions, free_slopes(anchor.layout, anchor.omega))
    return by_omega.T @ mode.hessian @ by_omega


def _degenerate(anchor: Anchor, observations: int) -> list[str]:
    """The SDs that a joint mode cannot estimate from these data, by their labels."""
    layout = anchor.layout
    factor = layout.population(anchor.omega).factor
    spread = anchor.information.spread(factor)
    ignored = np.einsum("spp->p", spread) / len(spread) / np.square(factor).sum(axis=1)
    names = [layout.system.parameters[row].name for row in layout.random if ignored[row] > MOST_IGNORED]
    used_up = np.einsum("spq,sqp->", spread, anchor.information.matrix) / observations
    return [f"sd({name})" for name in names] + ["the noise"] * bool(layout.noise and used_up > MOST_IGNORED)


def _without_false_confidence(confidence: Confidence, degenerate: list[str]) -> Confidence:
    if not degenerate:
        return confidence
    warning = (
        f"The joint mode underestimates {listed(degenerate)}, perhaps badly: it treats each subject's "
        "effects as known, and these data leave them uncertain. Every interval would be too narrow, so "
        "none is given, and the fixed effects may be biased. Use a method that integrates the effects out: "
        "laplace, nuts or numerical-mcmc."
    )
    return replace(
        confidence, estimates=tuple(each.without_interval() for each in confidence.estimates), warnings=(warning,)
    )


def _prior_notes(anchor: Anchor) -> list[str]:
    layout = anchor.layout
    if layout.system.spec.random.prior or not layout.blocks:
        return []
    priors = [
        f"{listed(names)} ~ inverse-Wishart({len(block) + 1}, "
        f"diag({', '.join(f'{WISHART_SCALE * size**2:.3g}' for size in layout.sizes[layout.random[block]])}))"
        for block, names in zip(layout.blocks, layout.system.spec.random.blocks, strict=True)
    ]
    return [f"Default priors on the random effects' covariance, without which there is no mode: {'; '.join(priors)}."]


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    starts = find_starts(system, study, options.report)
    with stan_failures(options):
        joint = Joint.at_start(starts[0])
        peaks = tries(joint, engine, starts, options.seed, options.report)
        options.report("refining the best mode")
        mode = best_mode(joint, engine, peaks)
    anchor, layout = mode.joint.anchor, starts[0].layout
    confidence = assess(layout, anchor.omega, _hessian(mode), mode.converged)
    if mode.converged:
        confidence = _without_false_confidence(confidence, _degenerate(anchor, len(study.observations.value)))
    heights = np.array([peak.log_density for peak in peaks if peak])
    reached = (np.abs(heights - heights[np.abs(heights - mode.log_density).argmin()]) < TIE).sum()
    # The warning about a flip-flop must name the one that was not chosen.
    fixed = layout.slices[0]
    starts.sort(key=lambda start: np.square((start.omega - anchor.omega) / layout.steps)[fixed].sum())
    return Result(
        study=study,
        layout=layout,
        uncertainty=gaussian_about(layout, anchor.omega, confidence.covariance, anchor.phi, anchor.information),
        estimates=confidence.estimates,
        engine=engine,
        converged=mode.converged,
        log_likelihood=np.nan,
        warnings=(
            *[NO_OPTIMUM.format("the gradient is not zero at the best point")] * (not mode.converged),
            *cautions(system, study, mode.joint.model.cycles, starts),
            *confidence.warnings,
        ),
        notes=(
            f"The joint mode, which {reached} of {TRIES} starts reached. Its SDs and "
            "noise are biased low, its intervals are too narrow, and it has no marginal likelihood.",
            *_prior_notes(anchor),
            mode.joint.solver.note,
        ),
        stan_code=mode.joint.files.code,
    )


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    with stan_failures(options):
        return Joint.at_start(find_starts(system, study)[0]).files
