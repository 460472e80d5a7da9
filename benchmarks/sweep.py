"""The kernel's time for each grid point, as JSON. `benchmarks.speed` runs this once for each of its builds."""

import json
import timeit

import magistan
from benchmarks import trials
from magistan.core.numerics import numerics
from magistan.estimators.laplace.fit import find_mode
from magistan.initial.selection import find_starts
from magistan.magi.curves import swept_curves
from magistan.options import Options


def measure(label, study):
    model = magistan.Model(**study.sections)
    stage = find_mode(find_starts(*model._prepare(model._read(study.data), Options()))).stage
    grid, at = stage.mesh.grid, stage.optimum.at
    works = {
        f"The sweep, {label}": lambda: swept_curves(grid, at.phi, grid.observation_node).sum(),
        f"The likelihood and its gradient, {label}": lambda: stage.marginal.move(at.omega, at).value,
    }
    return {
        name: {"ns": 1e9 * min(timeit.repeat(work, number=1, repeat=30)) / grid.size, "value": work()}
        for name, work in works.items()
    }


if __name__ == "__main__":
    with numerics():
        oral, stiff = trials.oral_study(1, 1000), trials.target_mediated_study(1, count=96)
        print(json.dumps(measure("oral", oral) | measure("stiff", stiff)))
