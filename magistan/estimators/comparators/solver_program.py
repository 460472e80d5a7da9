"""The program that solves the equations with one of Stan's own solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.calculus import Printer, straight_line
from magistan.core.likelihood import Likelihood
from magistan.core.system import System
from magistan.estimators.comparators.solved_model import SolvedModel, state_sizes
from magistan.magi.curves import swept_curves
from magistan.magi.grid import Grid
from magistan.spec.functions import Larger, Step
from magistan.stan.anchor import Anchor
from magistan.stan.engines import StanFiles
from magistan.stan.render import Names, render
from magistan.stan.study import study_data

# Runge-Kutta steps stay stable up to about 3 over the fastest rate. The implicit solver costs about as much
# as 300 of them for each segment, so it takes over past this much rate × time in an average segment.
STIFF_ABOVE = 1000.0
# The relative tolerance is this, or less if that is over NOISE_SHARE of the noise. On the paper's van der Pol
# design it moves the log density by 0.004.
LOOSEST, NOISE_SHARE, TIGHTEST = 1e-5, 1e-3, 1e-9
# The absolute tolerance is the relative one times this share of the smallest state's size, or less.
ABSOLUTE_SHARE = 0.01
# Between two points a solver may take this many steps, and this many times what a whole segment should need.
# A wild proposal then fails quickly, and is rejected.
SPARE_STEPS, STEP_MARGIN = 500, 5


class _ScalarPrinter(Printer):
    functions = {Step: "is_above_zero", Larger: "fmax"}  # noqa: RUF012


@dataclass(frozen=True)
class Solver:
    name: str  # of Stan's function
    relative_tolerance: float
    absolute_tolerance: float
    most_steps: int

    @classmethod
    def for_curves(cls, grid: Grid, likelihood: Likelihood, phi: Floats, noise: Floats) -> "Solver":
        """The explicit solver, or the implicit one if the equations are stiff along the curves at φ."""
        x = swept_curves(grid, phi)
        jacobian = grid.system.slope.jacobian(x, grid.theta(phi), grid.slope_inputs())[:, : len(x)]
        # A root of a state that starts at zero has an infinite slope there, for no time at all.
        rates = np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0.0).transpose(2, 0, 1))
        decay = np.maximum(-rates.real, 0).max(axis=1) * grid.step
        stiff = decay.sum() > STIFF_ABOVE * len(np.unique(grid.segment[~grid.starts]))
        values = np.abs(grid.study.observations.value)
        spread = likelihood.spread(values, noise)
        largest = np.zeros(len(grid.system.spec.endpoints))
        np.maximum.at(largest, likelihood.endpoint, values)
        relative = np.clip(NOISE_SHARE * _least(spread / values), TIGHTEST, LOOSEST)
        share = np.clip(_least(spread / largest[likelihood.endpoint]), TIGHTEST, ABSOLUTE_SHARE)
        absolute = relative * share * state_sizes(grid, phi).min()
        steps = SPARE_STEPS + STEP_MARGIN * int(np.bincount(grid.segment, 1 + decay / 3 * (not stiff)).max())
        return cls("ode_bdf" if stiff else "ode_rk45", float(relative), float(absolute), steps)

    def tighter(self, times: float) -> "Solver":
        steps = int(self.most_steps * times ** (1 / 3))  # both solvers are of a higher order than 3
        return Solver(self.name, self.relative_tolerance / times, self.absolute_tolerance / times, steps)

    @property
    def note(self) -> str:
        why = ", since the equations are stiff" * (self.name == "ode_bdf")
        return f"Solver: Stan's {self.name}{why}, with a relative tolerance of {self.relative_tolerance:.1g}."


def _least(ratios: Floats) -> float:
    return float(ratios[ratios > 0].min(initial=np.inf))


def _equations(system: System, names: Names) -> dict[str, Any]:
    """The right-hand side in scalars. It takes only the parameters that it uses: each costs a sensitivity."""
    function = system.slope
    used = function.symbols
    rows = [row for row, name in enumerate(system.theta) if name in used] or [0]
    count, position = len(function.inputs), "position"
    if system.timings.switches:
        position = f"fmin(fmax(position, inputs[{count + 1}]), inputs[{count + 2}])"
    sources = {state: f"x[{index}]" for index, state in enumerate(system.states, 1)}
    sources |= {system.theta[row]: f"theta[{index}]" for index, row in enumerate(rows, 1)}
    sources |= {name: f"inputs[{index}]" for index, name in enumerate(function.inputs, 1)}
    sources[function.inputs[0]] += f" + {position}"
    variables = {name: names.of(name) for name in sources if name in used}
    terms, slopes = straight_line(function.outputs, _ScalarPrinter(variables))
    return {
        "variables": [(local, sources[name]) for name, local in variables.items()],
        "terms": terms,
        "slopes": slopes,
        "parameters": [row + 1 for row in rows],
        "inputs": count + 2,
        "uses_step": any(output.has(Step) for output in function.outputs),
    }


def solver_files(
    model: SolvedModel, anchor: Anchor, solver: Solver, context: dict[str, Any], data: dict[str, Any]
) -> StanFiles:
    """`context` and `data` hold the priors, and say whether the program is for a `sampler`."""
    grid, layout, names = model.grid, anchor.layout, Names()
    timeline, first = grid.timeline, grid.jump_node
    equations = _equations(grid.system, names)
    code = render("numerical", layout, names, equations=equations, solver=solver.name, **context)
    inputs = np.vstack([timeline.slope_inputs, *timeline.inside])
    own = {
        "segment_edge": np.append(first, grid.size),
        "resets": timeline.reset.astype(int),
        "position": grid.position,
        "segment_inputs": inputs.T,
        "relative_tolerance": solver.relative_tolerance,
        "absolute_tolerance": solver.absolute_tolerance,
        "most_steps": solver.most_steps,
    }
    start = anchor.point(anchor.omega, anchor.effects(anchor.omega, anchor.phi))
    return StanFiles(code, study_data(grid, layout, model.likelihood) | anchor.data | own | data, start)
