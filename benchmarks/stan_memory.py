"""The embedded Stan's peak memory against the estimate by which the engine `auto` keeps to its budget."""

import json
import sys
import time

import numpy as np

from benchmarks import trials
from benchmarks.occasions import occasion_study
from benchmarks.runs import STUDIES, in_new_process, megabytes
from benchmarks.simulated import Simulated


def _dense(states):
    """Every tissue exchanges a little with every other."""
    study = trials.tissue_study(1, states, effects=3)
    tissues = [name for name in study.sections["equations"] if name.startswith("t")]
    mixed = {name: f" + 0.001 * ({' + '.join(tissues)} - {len(tissues)} * {name})" for name in tissues}
    equations = {name: slope + mixed.get(name, "") for name, slope in study.sections["equations"].items()}
    return Simulated(study.sections | {"equations": equations}, study.data, study.truth, study.subjects)


def _superposed():
    """A second steady state is added after the weight has changed, which takes hidden states."""
    study = trials.steady_study(1, 16)
    data = study.data.assign(WT=np.where(study.data.TIME < 3, 70, 71))
    data.loc[data.TIME == 12, ["AMT", "SS", "II", "DV"]] = 1, 2, 12, np.nan
    equations = {"gut": "-ka * gut", "central": "ka * gut - cl * WT / 70 / v * central"}
    return Simulated(study.sections | {"equations": equations}, data, study.truth, study.subjects)


DESIGNS = {
    "900 oral subjects": lambda: trials.oral_study(1, 900),
    "A chain of 16 states, 8 effects": lambda: trials.chain_study(1, 16, 8),
    "22 states round the blood": lambda: trials.tissue_study(1, 22, effects=3),
    "A dense block of 9 states": lambda: _dense(10),
    "Target-mediated disposition": lambda: trials.target_mediated_study(1, 48),
    "Lags that vary": lambda: trials.lag_study(1, 300),
    "100 doses each": lambda: trials.repeated_study(1, 100, 8),
    "Four occasions at steady state": lambda: occasion_study(1, 30, ("steady",) * 4),
    "Four occasions that carry over": lambda: occasion_study(1, 60, ("carry",) * 4),
    "Steady states that are added": _superposed,
    "Van der Pol, `paper`": STUDIES["van_der_pol_paper"],
}


def measure(design):
    """The megabytes that this process is expected to hold at most, those that it holds, and Stan's seconds."""
    import magistan
    from magistan.estimators.laplace import fit
    from magistan.stan.marginal import embedded_memory

    def measured(engine, marginal, *others):
        seconds = time.process_time()
        optimise(engine, marginal, *others)
        print(json.dumps([embedded_memory(marginal) / 2**20, megabytes(), time.process_time() - seconds]))
        sys.exit()

    optimise, fit.optimise_in_stan, study = fit.optimise_in_stan, measured, DESIGNS[design]()
    magistan.Model(**study.sections).fit(study.data, engine="stan")


def main():
    print("| Study | Expected | Measured | Stan's time |\n|---|---|---|---|")
    for design in DESIGNS:
        expected, peak, seconds = in_new_process(__spec__.name, design)
        print(f"| {design} | {expected:.0f} MB | {peak:.0f} MB | {seconds:.1f} s |", flush=True)


if __name__ == "__main__":
    measure(json.loads(sys.argv[1])) if sys.argv[1:] else main()
