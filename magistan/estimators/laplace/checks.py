"""The closing checks of a MAGI-ME fit: convergence, distance from the ODE, and other optima."""

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Readings
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import listed, named
from magistan.initial.starts import Start
from magistan.magi.refinement import MOST_CYCLES
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.ode.solve import readings_at
from magistan.results.estimates.quantities import natural_draws, quantities
from magistan.tolerances import CONTENDING, ODE_TOLERANCE, UNSETTLED_ABOVE

# The share of a subject's draws that may depart from the solver: fewer could not move the ends of a 95% interval far.
MOST_DEPARTURES = 0.05


def check_fit(stage: Stage, starts: list[Start]) -> tuple[bool, list[str]]:
    """Whether the fit converged, and warnings."""
    system, study = stage.mesh.grid.system, stage.mesh.grid.study
    warnings = cautions(system, study, stage.mesh.cycles, starts if stage.optimum.converged else [])
    if not stage.optimum.converged:
        unsolved = [study.subjects[index] for index in stage.optimum.at.unsolved]
        cause = f"no curve could be fitted to {named('subject', unsolved)}" if unsolved else stage.optimum.stop.value
        return False, [
            f"The fit did not converge: {cause}. The estimates are where it stopped, and have no intervals. Check "
            "the equations and the data's units, simplify the model, or give the parameters a guess.",
            *warnings,
        ]
    settled = stage.moved < UNSETTLED_ABOVE
    if not settled and system.posterior == "paper":
        settled = True
        warnings.append(
            "Under the paper posterior the estimates depend on the grid: they had not settled when it was last "
            "halved. Choose a grid with [settings] insert, or use the normalised posterior."
        )
    elif not settled:
        warnings.append(
            "The fit did not converge: the estimates still moved when the grid was last refined, so they have no "
            "intervals. Look for a discontinuity in the equations, or a parameter that the data cannot determine."
        )
    if unseen := system.compared_parameters(only=True):
        settled = False
        warnings.append(f"The fit did not converge: nothing that it can see depends on {listed(unseen)}.")
    departures = _against_solver(stage)
    # The paper's curves are meant to obey the equations only loosely.
    return settled and (not departures or system.posterior == "paper"), [*warnings, *departures]


def cautions(system: System, study: Study, cycles: Ints, starts: list[Start]) -> list[str]:
    """Warnings that hold whatever the estimator. `cycles` are the subjects' run-ins to steady state."""
    warnings = []
    estimates_spread = any(each.random and each.sd is None and not each.effect_on for each in system.parameters)
    if len(study.subjects) == 1 and estimates_spread:
        warnings.append(
            "One subject cannot show variation between subjects, so the intervals are for this subject and not "
            "for a population. Check the subject column, or remove random = true."
        )
    if compared := system.compared_parameters():
        warnings.append(
            f"The fit cannot see a comparison's effect on {listed(compared)}, so the estimates may be wrong. It sees "
            "only comparisons in [equations] on time or a state. Use a steep tanh in its place."
        )
    endless = [study.subjects[index] for index in np.flatnonzero(cycles >= MOST_CYCLES)]
    if endless:
        warnings.append(
            f"Steady state was not reached within {MOST_CYCLES:,} doses for {named('subject', endless)}, so the "
            "estimates may be wrong. Check that every state that bears on the observations is eliminated."
        )
    if starts and starts[0].cut_short:
        warnings.append(
            "The search for starting values reached its limit of work, so a better optimum may have been missed. "
            "Give the parameters a guess, or fix some with value."
        )
    return [*warnings, *_other_optimum(starts)]


def _against_solver(stage: Stage) -> list[str]:
    grid = stage.mesh.grid
    worst = (stage.solver_discrepancy or solver_discrepancy(stage)).distances
    far = [grid.study.subjects[index] for index in np.flatnonzero(worst > ODE_TOLERANCE)]
    if not far:
        return []
    if stage.mesh.insert is not None and grid.system.posterior != "paper":
        remedy = "Raise [settings] insert, or remove it so that the grid is refined where needed."
    elif grid.system.posterior == "paper":
        remedy = "The paper posterior is there to reproduce the paper: use the normalised one for real data."
    else:
        remedy = "Look for a discontinuity or an unstable state in the equations, or set a large [settings] insert."
    amount = f"by up to {worst.max():.2g} noise SDs" if np.isfinite(worst.max()) else "or the solver fails there"
    outcome = "the estimates may be biased" if grid.system.posterior == "paper" else "the fit has not converged"
    return [
        f"The fitted curve departs from a numerical solution of the equations for {named('subject', far)}, {amount}, "
        f"so {outcome}. {remedy}"
    ]


def check_draws(stage: Stage, omega: Floats, phi: Floats, sampled: Readings) -> list[str]:
    """A warning if the grid does not serve draws of φ (parameters, draws, subjects), whose curves gave `sampled`."""
    grid, marginal = stage.mesh.grid, stage.marginal
    exact, noise = readings_at(grid.system, grid.study, phi), marginal.layout.resolvable(omega).noise
    distance = marginal.problem.likelihood.distance(sampled, exact, noise)
    share = grid.observations.peak(~(distance < ODE_TOLERANCE)).mean(axis=0)
    far = [grid.study.subjects[index] for index in np.flatnonzero(share * stage.optimum.at.chances > MOST_DEPARTURES)]
    if not far:
        return []
    if stage.mesh.insert is not None:
        remedy = "Raise [settings] insert, or remove it so that the grid is refined where needed."
    elif grid.timeline.start.cycle.any():
        remedy = "Some draws need longer to reach steady state. Give the earlier doses with ADDL, not SS."
    else:
        remedy = "Give priors to the parameters with wide intervals, or set a large [settings] insert."
    return [
        f"The posterior cannot be trusted: for {named('subject', far)}, up to {share.max():.0%} of the "
        f"sampled curves depart from a numerical solution of the equations by over {ODE_TOLERANCE} noise "
        f"SDs. {remedy}"
    ]


def _other_optimum(starts: list[Start]) -> list[str]:
    warnings = []
    for other in starts[1:2]:
        lead = other.log_likelihood - starts[0].log_likelihood
        if lead > -CONTENDING:
            pairs = zip(quantities(other.layout), natural_draws(other.layout, other.omega), strict=True)
            values = ", ".join(f"{each.name} = {value:.3g}" for each, value in pairs if each.kind == "fixed")
            what, remedy = "Another solution", "Simplify the model, or hold a parameter with value, to choose one"
            if other.is_mirror:
                what += ", the mirror image that swaps absorption and elimination (flip-flop),"
                remedy = "To choose the mirror image, give those values as guess"
            elif other.relabels:
                if any(each.guess is not None for each in other.layout.system.parameters):
                    continue
                what += ", which swaps the names of the classes,"
                remedy = "To say which class is which, give a guess, or a bound such as upper = 1 on a ratio"
            warnings.append(
                f"{what} fits about as well or better (log-likelihood {lead:+.1f}): {values}. The intervals cover only "
                f"the solution shown. {remedy}."
            )
    return warnings
