"""One timed fit in a process of its own, by magistan or by a peer in R."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import trials
from benchmarks.simulated import EXAMPLES, paper_study

PEERS = Path(__file__).parent / "peers"
ONE_CORE = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
STUDIES = {
    "van_der_pol": partial(paper_study, "van_der_pol", 1),
    "van_der_pol_paper": partial(paper_study, "van_der_pol", 1, "paper", tempering=False),
    "subjects": partial(trials.oral_study, 1),
    "doses": partial(trials.repeated_study, 1),
    "states": partial(trials.chain_study, 1),
    "tissues": partial(trials.tissue_study, 1),
    "stiff": partial(trials.target_mediated_study, 1),
}


@dataclass(frozen=True)
class Run:
    seconds: float  # of processor time
    table: pd.DataFrame  # by label: `estimate`, and from magistan `se` and `truth`
    wall: float = np.nan
    peak: float = np.nan  # MB that the process held at most
    added: float = np.nan  # of them, those that the fit added to the imports and the data
    engine: str = ""
    later: float = np.nan  # processor time of the call that followed the fit
    whole: float = np.nan  # and of the process up to the fit's end, with its imports

    def distance(self, other):
        """The largest difference from the values `other`, in standard errors; on the log scale if both are positive."""
        own = self.table.loc[other.dropna().index]
        by_log = np.log((other / own.estimate).where(lambda ratio: ratio > 0)) * own.estimate
        return (by_log.fillna(other - own.estimate) / own.se).abs().max()


def _output(command, folder=None, **environment):
    done = subprocess.run(command, cwd=folder, env=ONE_CORE | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def in_new_process(module, arguments, python=sys.executable, **environment):
    """What a module of this folder prints, with the magistan that is installed for that `python`."""
    start = f"import runpy, sys; sys.path += [{str(EXAMPLES.parent)!r}]; runpy.run_module({module!r}, {{}}, '__main__')"
    return json.loads(_output([python, "-P", "-c", start, json.dumps(arguments)], **environment))


def by_magistan(study, *sizes, python=sys.executable, **options):
    """`study` is a key of `STUDIES`, or a model file. The time is that of a first fit, without imports.

    Beside `fit`'s own, the options are `guesses` for the parameters, and `then`: "predict" or "report".
    """
    found = in_new_process(__spec__.name, [str(study), sizes, options], python)
    return Run(**found | {"table": pd.DataFrame(found["table"])})


def _by_r(script, *arguments, folder=None):
    lines = [line.split() for line in _output(["Rscript", PEERS / script, *arguments], folder).splitlines()]
    values = pd.Series({line[1]: float(line[2]) for line in lines if line[:1] == ["result"]})
    return Run(values.pop("seconds"), values.to_frame("estimate"))


def by_nlme():
    return _by_r("theophylline.R")


def by_nlmixr2(path, start):
    """FOCEi on the equations of a model file, from the values `start`, by the labels of `Fit.summary`."""
    from benchmarks.peers.nlmixr2 import translate

    code, table = translate(path, start)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.R").write_text(code, encoding="utf-8")
        table.to_csv(Path(folder, "data.csv"), index=False)
        return _by_r("focei.R", folder=folder)


def by_tmb(folder):
    """The van der Pol design under `paper`, with magistan's hyperparameters. It is compiled in `folder`, once."""
    from magistan.magi.hyperparameters import fit_process
    from magistan.magi.matern import joint_covariance

    y = STUDIES["van_der_pol_paper"]().data.pivot(index="ID", columns="TIME", values="y")
    grid, nu = np.linspace(0, 20, 81), 2.01
    arrays = {"time": grid, "observed": np.arange(0, 81, 4), "y": y.to_numpy()}
    matrices = []
    for variance, bandwidth in zip(*fit_process(grid[::4], y.to_numpy(), nu, np.full(len(y), np.nan)), strict=True):
        joint = variance * joint_covariance(grid / bandwidth, nu)
        curve, cross, slope = joint[1::2, 1::2], joint[::2, 1::2] / bandwidth, joint[::2, ::2] / bandwidth**2
        mean = np.linalg.solve(curve, cross.T).T
        roots = [np.linalg.inv(np.linalg.cholesky(each)) for each in (curve, slope - mean @ cross.T)]
        matrices.append([roots[0].T, mean.T, roots[1].T])  # R reads by column
    arrays |= dict(zip(["curve_root", "slope_mean", "slope_root"], np.swapaxes(matrices, 0, 1), strict=True))
    for name, array in arrays.items():
        np.savetxt(folder / f"{name}.txt", np.ravel(array))
    shutil.copy(PEERS / "van_der_pol.cpp", folder)
    return _by_r("van_der_pol.R", folder=folder)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _model(study, simulated, guesses):
    import magistan

    if simulated:
        return magistan.Model(**simulated.sections)
    path = EXAMPLES / study
    sections = tomllib.loads(path.read_text(encoding="utf-8"))
    sections["data"]["file"] = str(path.parent / sections["data"]["file"])
    for name, guess in guesses.items():
        sections["parameters"][name]["guess"] = guess
    return magistan.Model(**sections)


def _fit_here(study, sizes, options):
    import sympy.tensor.tensor  # noqa: F401 (SymPy imports it on first use)

    import magistan.model
    import magistan.options
    import magistan.stan.embedded

    import_module(magistan.options.METHODS["laplace"])

    guesses, then = options.pop("guesses", {}), options.pop("then", None)
    if then:
        import magistan.results.report.page
    simulated = STUDIES[study](*sizes) if study in STUDIES else None
    before, wall, seconds = megabytes(), time.perf_counter(), time.process_time()
    fit = _model(study, simulated, guesses).fit(simulated and simulated.data, **options)
    found = {"seconds": time.process_time() - seconds, "wall": time.perf_counter() - wall, "engine": fit.engine}
    found["whole"] = time.process_time()
    if not fit.converged:
        sys.exit(repr(fit))
    table = fit.summary()[["estimate", "se"]].assign(truth=pd.Series(simulated.truth if simulated else {}, dtype=float))
    found |= {"table": table.to_dict(), "peak": megabytes(), "added": megabytes() - before}
    if then:
        with tempfile.TemporaryDirectory() as folder:
            seconds = time.process_time()
            fit.predict() if then == "predict" else fit.report(Path(folder, "report.html"))
            found["later"] = time.process_time() - seconds
    print(json.dumps(found))


if __name__ == "__main__":
    _fit_here(*json.loads(sys.argv[1]))
