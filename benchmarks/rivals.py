"""Each estimator on one simulated data set of the paper's growth and van der Pol designs.

python -m benchmarks.rivals [DESIGN ...]
"""

import sys
import time
from importlib import import_module

import magistan
from benchmarks.simulated import paper_study
from magistan.options import METHODS as MODULES
from tests.support import errors_from

METHODS = ("laplace", "nlme", "numerical-map", "numerical-mcmc", "collocation")
SHORT_RUN = {"chains": 2, "warmup": 100, "draws": 300, "jobs": 1}


def main(designs):
    print("design, method, CPU seconds, times laplace's, converged, fixed effects (SEs from the truth)")
    for design in designs:
        study = paper_study(design, seed=1)
        model, seconds = magistan.Model(**study.sections), {}
        model.fit(study.data)  # so that no method pays for SymPy's first run
        for method in METHODS:
            import_module(MODULES[method])
            started = time.process_time()
            try:
                fit = model.fit(study.data, method, **SHORT_RUN)
            except magistan.InputError:
                print(f"{design}, {method}, does not apply")
                continue
            seconds[method] = time.process_time() - started
            table, errors = fit.summary(), errors_from(fit, study.truth)
            fixed = "; ".join(
                f"{name} = {row.estimate:.3f} ± {row.se:.3f} ({errors[name]:+.1f})"
                for name, row in table[table.kind == "fixed"].iterrows()
            )
            ratio = seconds[method] / seconds["laplace"]
            print(f"{design}, {method}, {seconds[method]:.1f}, {ratio:.1f}, {fit.converged}, {fixed}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["growth", "van_der_pol"])
