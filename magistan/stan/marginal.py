"""Optimising the marginal program, with fresh modes from the native engine until its optimum stays put."""

import re
from dataclasses import dataclass, replace

import numpy as np

from magistan.core.population import ParameterMap
from magistan.magi.hessian import Sensitivity, sensitivity
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import definite
from magistan.stan.data import marginal_data
from magistan.stan.engines import Point, StanFailure, StanFiles, load_program
from magistan.stan.lockstep import NEWTON_STEPS
from magistan.stan.render import Names, render
from magistan.stan.sweep import plan_sweep
from magistan.tolerances import STAN_TOLERANCE

MEMORY_BUDGET = 2**30  # bytes; past it the engine `auto` is `native`
# Measured bytes, which `benchmarks/stan_memory.py` checks: for the process, an operation, and a value with its adjoint.
PROCESS_BYTES, OPERATION_BYTES, VALUE_BYTES = 220 * 2**20, 800, 16
WEIGHT_BYTES = 2000  # in the paper's program: for each weight of the rows and each variable
MOST_RESTARTS = 8
# Stan's tolerance is relative to the log density's size. At this size it is 0.005 standard errors, above rounding.
DENSITY_SIZE = 1e4


def _operations(code: str, occasions: int) -> int:
    """Count the operators, calls and assignments in some Stan code. Choosing an occasion takes seven for each."""
    plain = re.findall(r" \.?[-+*/]=? | = -?|\w\(", re.sub("//.*", "", code))
    return len(plain) + 7 * occasions * code.count("on_occasion(theta")


def embedded_memory(marginal: Marginal) -> int:
    """Return the most bytes that this process should need to run the embedded Stan on the marginal program.

    Stan keeps the result of every operation for the gradient, so this counts those of the program's own text.
    """
    problem = marginal.problem
    grid = (problem.pieces or problem).grid
    system = grid.system
    if problem.rows is not None:
        variables = len(system.states) + len(system.theta) + 4
        return PROCESS_BYTES + WEIGHT_BYTES * problem.rows.weights[0].size * variables
    copies, code = 1 + sum(parameter.random for parameter in system.parameters), marginal_code(marginal.layout)
    functions, loop, newton = (
        _operations("".join(re.findall(part, code, re.MULTILINE | re.DOTALL)), system.occasions)
        for part in (r"^functions {.*?^}", r"^  for \(i in 1:T\).*?^  }", r"^    for \(iteration.*?^    }")
    )
    steps = int(grid.nodes.counts.max()) * (loop + (NEWTON_STEPS - 1) * newton)
    sites = (len(grid.observation_node) + len(grid.jump_node)) * (functions + 2 * len(system.theta))
    return PROCESS_BYTES + OPERATION_BYTES * steps + VALUE_BYTES * copies * (steps * len(grid.nodes.counts) + sites)


def marginal_code(layout: ParameterMap) -> str:
    if layout.system.posterior == "paper":
        return render("marginal_paper", layout)
    names = Names()
    return render("marginal", layout, names, sweep=plan_sweep(layout.system, names))


def marginal_files(marginal: Marginal, at: Evaluation, slopes: Sensitivity) -> StanFiles:
    start = {"move": np.zeros(marginal.layout.size)}
    return StanFiles(marginal_code(marginal.layout), marginal_data(marginal, at, slopes), start)


@dataclass(frozen=True)
class StanOptimum:
    at: Evaluation  # the modes at Stan's optimum, with Stan's own value and log-likelihood
    slopes: Sensitivity  # at the last anchor


def _optimise(engine: str, files: StanFiles, value: float) -> tuple[Point, float]:
    """Stan's mode and log density, where the negative log density at the start is about `value`."""
    offset = DENSITY_SIZE - value
    program = load_program(engine, replace(files, data={**files.data, "constant": files.data["constant"] + offset}))
    # At the mode a line search can fail, and along a ridge the optimiser can drift. There the gradient decides.
    log_density, gradient = program.log_density(files.start)
    point, stationary = files.start, np.linalg.norm(gradient) < STAN_TOLERANCE
    try:
        found = program.optimise(files.start)
        if not stationary or np.linalg.norm(found[0]["move"]) < STAN_TOLERANCE:
            point, log_density = found
    except StanFailure:
        if not stationary:
            raise
    return point, log_density + offset


def optimise_in_stan(engine: str, marginal: Marginal, at: Evaluation, slopes: Sensitivity) -> StanOptimum:
    """Stan's optimum from `at`. The native engine only solves for the modes at the points that Stan reaches."""
    for _ in range(MOST_RESTARTS):
        point, log_density = _optimise(engine, marginal_files(marginal, at, slopes), at.value)
        step = slopes.moves @ point["move"]
        at = marginal.move(marginal.layout.within(at.omega + step), at)
        if not np.isfinite(at.value):
            raise StanFailure("its optimiser went where the curves cannot be solved for")
        curvature = definite(slopes.hessian, marginal.layout.steps)
        if step @ curvature @ step < STAN_TOLERANCE**2:
            log_prior = -at.value - at.log_likelihood
            return StanOptimum(replace(at, value=-log_density, log_likelihood=log_density - log_prior), slopes)
        slopes = sensitivity(marginal, at, curvature)
    raise StanFailure(f"its optimum still moved after {MOST_RESTARTS} restarts")
