"""Effective draws per CPU second on the paper's growth design at grid 41: magistan against the plain program.

Both run on the embedded Stan with the same simulated data, hyperparameters, priors and number of iterations.
The plain program is started at the Laplace fit for nothing; magistan's time includes that fit.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import magistan
from benchmarks.simulated import paper_study
from magistan.core.numerics import numerics
from magistan.estimators.laplace.paper import fit_hyperparameters
from magistan.estimators.nuts.fit import Pilot
from magistan.magi.matern import joint_covariance
from magistan.options import Options
from magistan.results.diagnostics.arviz_versions import effective_size, r_hat
from magistan.stan.chains import Run
from magistan.stan.coordinates import to_free
from magistan.stan.engines import StanFiles, load_program


def dense_matrices(times, variance, bandwidth, nu):
    """C's and ζ's inverse Cholesky factors, and m, for one subject."""
    unit = np.tile([1 / bandwidth, 1.0], len(times))
    joint = variance * joint_covariance(times / bandwidth, nu) * np.outer(unit, unit)
    values, cross, slopes = joint[1::2, 1::2], joint[::2, 1::2], joint[::2, ::2]
    given = np.linalg.solve(values, cross.T).T
    whiten = [np.linalg.inv(np.linalg.cholesky(each)) for each in (values, slopes - given @ cross.T)]
    return whiten[0], given, whiten[1]


def plain_files(pilot):
    stage, layout = pilot.mode.stage, pilot.priors.layout
    grid, at = stage.mesh.grid, stage.optimum.at
    points, samples = grid.nodes.counts[0], grid.observations.counts[0]
    fitted = fit_hyperparameters(pilot.mode.starts[0].mesh)
    matrices = [
        dense_matrices(grid.time[:points], variance * points / samples, bandwidth, layout.system.spec.settings.nu)
        for variance, bandwidth in zip(fitted.variance[0], fitted.bandwidth[0], strict=True)
    ]
    data = dict(zip(("whiten_x", "slope_given_x", "whiten_slope"), np.swapaxes(matrices, 0, 1), strict=True))
    data |= {
        "S": len(matrices), "n": points, "O": samples, "observed": grid.observation_node[:samples] + 1,
        "y": grid.study.observations.value.reshape(-1, samples), **pilot.priors.data,
    }  # fmt: skip
    start = {"free": to_free(layout, at.omega), "theta": at.phi[0], "curves": at.modes.x[0]}
    return StanFiles(Path(__file__).with_name("plain_growth.stan").read_text(encoding="utf-8"), data, start)


def row(label, free, statistics, seconds):
    size = effective_size(free).min()
    medians = "  ".join(f"{value:.4f}" for value in np.exp(np.median(free, axis=(0, 1))))
    print(
        f"{label:10}{size:9.0f}{seconds:8.1f}{size / seconds:8.1f}{statistics['n_steps'].mean():7.0f}"
        f"{r_hat(free).max():7.3f}  {medians}",
        flush=True,
    )
    return size / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("chains", "warmup", "draws", "seed"):
        parser.add_argument(f"--{name}", type=int, default=getattr(Options, name))
    settings = vars(parser.parse_args()) | {"jobs": 1}
    study = paper_study("growth", settings["seed"], "paper")
    model, options = magistan.Model(**study.sections), Options(posterior="paper", **settings)
    print(f"{'':10}{'bulk ESS':>9}{'CPU s':>8}{'ESS/s':>8}{'steps':>7}{'R-hat':>7}  medians of eta, SD, noise")

    started = time.process_time()
    result = model.fit(study.data, "nuts", **settings)._result
    seconds, samples = time.process_time() - started, result.uncertainty
    ours = row("magistan", to_free(result.layout, samples.omega_draws), samples.statistics, seconds)

    with numerics():
        files = plain_files(Pilot.of(*model._prepare(model._read(study.data), options), options))
    started = time.process_time()
    draws = load_program("stan", files).sample(Run([files.start] * options.chains, options), ["free"])
    plain = row("plain", draws.values["free"], draws.statistics, time.process_time() - started)
    print(f"ratio {ours / plain:.0f}")


if __name__ == "__main__":
    main()
