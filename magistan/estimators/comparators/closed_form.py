"""The closed form that `nlme` fits: the user's `[solution]`, once it is checked, or a derived one."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.estimators.comparators.matrix_exponential import by_exponential, obstacle
from magistan.estimators.comparators.solved_model import Predictor, SolvedModel
from magistan.magi.curves import solved_curves
from magistan.magi.grid import Grid
from magistan.spec.functions import TIME, symbol
from magistan.tolerances import FINE_SOLVER_TOLERANCE

OTHER_METHODS = "laplace, nuts, numerical-map, numerical-mcmc or collocation"
# A solution may differ from the solver's by this share of the state's peak, far above the solver's tolerance.
AGREEMENT = 1e-4
# It is also checked this far from the fit, in `ParameterMap.sizes`, since a wrong formula can be right at one point.
NUDGE = 0.1
CHECKS_PER_STEP = 3


def _missing(system: System) -> list[str]:
    """The states that the observations use and `[solution]` does not give."""
    spec = system.spec
    used = set().union(*(endpoint.of.free_symbols for endpoint in spec.endpoints))
    return [state for state in spec.states if symbol(state) in used and state not in spec.solution]


def closed_form(system: System) -> tuple[Predictor, str]:
    """Predictions in closed form, and where they come from."""
    spec, missing = system.spec, _missing(system)
    if spec.solution and not missing and not spec.reads_doses:
        return _by_solution(system), "the model's [solution]"
    if reason := obstacle(system):
        raise InputError(
            f"{spec.origin}: the method nlme needs a closed-form solution, and none can be derived, since "
            f"{reason}. Give {listed(missing)} in a [solution] section, or use a method that needs none: "
            f"{OTHER_METHODS}."
        )
    return by_exponential, "the matrix exponential of the linear equations"


def _by_solution(system: System) -> Predictor:
    given = {symbol(state): value for state, value in system.spec.solution.items()}
    outputs = [endpoint.of.xreplace(given) for endpoint in system.spec.endpoints]
    function = system.compile(outputs, [TIME, *system.covariates])

    def predict(grid: Grid, phi: Floats) -> Floats:
        records, observed = grid.study.records, grid.study.observations
        inputs = np.vstack([records.time, records.covariates])[:, observed.record]
        every, endpoint = system.stateless(function, grid.observations.spread(phi), inputs), observed.endpoint
        return every[endpoint, :, np.arange(len(endpoint))].T

    return predict


def check_solution(model: SolvedModel, phi: Floats, sizes: Floats, state_sizes: Floats) -> None:
    """Refuse a `[solution]` that departs from a numerical one, at or near φ (parameters, subjects)."""
    system, study = model.grid.system, model.grid.study
    spec = system.spec
    if not spec.solution:
        return
    function = system.compile(spec.solution.values(), [TIME, *system.covariates])
    rows = [spec.states.index(state) for state in spec.solution]
    nudged = phi + NUDGE * sizes[:, None] * np.random.default_rng(0).uniform(-1, 1, phi.shape)
    for point in (phi, nudged):
        points = model.ordered(point).grid
        grid = points.subdivide(np.full(points.size, float(CHECKS_PER_STEP)))
        # At a jump the curve has two values, so only the observations and the inside of each step are compared.
        inside = np.flatnonzero(~grid.starts & ~np.roll(grid.starts, -1))
        covariates = study.records.covariates[:, grid.timeline.record[grid.segment[inside]]]
        inputs = np.hstack([model.likelihood.sites, np.vstack([grid.time[inside], covariates])])
        node = np.concatenate([grid.observation_node, inside])
        subject = grid.nodes.subject[node]
        solved = solved_curves(grid, point, tolerance=FINE_SOLVER_TOLERANCE)[rows]
        peak = grid.nodes.peak(np.fmax(np.abs(solved), 0)) + AGREEMENT * state_sizes[rows, None]
        given = system.stateless(function, point[:, subject], inputs)
        error = np.fmin(np.abs(given - solved[:, node]) / peak[:, subject], np.inf)
        error[np.isnan(solved[:, node])] = 0.0  # the equations have no solution there to compare with
        state, site = np.unravel_index(error.argmax(), error.shape)
        if error[state, site] > AGREEMENT:
            raise InputError(
                f"{spec.origin}: [solution] {list(spec.solution)[state]} does not solve the equations. For "
                f"subject {study.subjects[subject[site]]} at t = {inputs[0, site]:g} it gives "
                f"{given[state, site]:.6g}, and a numerical solution gives {solved[state, node[site]]:.6g}. "
                f"{_remedy(system)}"
            )


def _remedy(system: System) -> str:
    if obstacle(system) is None:
        return "Correct it, or remove the section: these equations are linear, so their solution is derived."
    if system.free_starts:
        return "A solution cannot name a free initial value: make it a parameter, and use that in [initial]."
    return f"It must hold with the initial values and every dose. Correct it, or use {OTHER_METHODS}."
