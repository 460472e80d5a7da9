"""The `paper` fit: hyperparameters from the data, tempering, and a grid that is halved until it serves."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.initial.starts import Start
from magistan.magi.curves import swept_curves
from magistan.magi.error_weights import level_slack, peaks
from magistan.magi.hyperparameters import fit_process
from magistan.magi.modes import Modes, improve
from magistan.magi.problem import Problem
from magistan.magi.refinement import Mesh
from magistan.magi.slack import Hyperparameters, paper_rows
from magistan.magi.stage import Stage, fit_stage
from magistan.options import Report
from magistan.tolerances import GRID_TOLERANCE

LINK_SLACK = 1e-3  # of the rows that tie a curve to its initial value or a dose
FEWEST_SAMPLES = 4  # that a process is fitted to
INSERTS = (1, 3, 7, 15)
BANDWIDTH_FACTORS = np.geomspace(1 / 4, 4, 9)  # tried when the bandwidth is chosen by squared error


def fit_hyperparameters(mesh: Mesh) -> Hyperparameters:
    """From each subject's observations of a state; for a state with too few, from the starting curve."""
    grid, x = mesh.grid, mesh.modes.x
    assert x is not None
    system, observed = grid.system, grid.study.observations
    peak = peaks(x, grid.nodes)
    variance, bandwidth = peak**2, np.ones_like(peak)
    direct = system.observed_directly()
    groups: dict[bytes, list[tuple[int, int, Floats, float]]] = {}
    for subject in range(len(grid.study.subjects)):
        sites = np.arange(*grid.observations.edges[subject : subject + 2])
        nodes = np.arange(*grid.nodes.edges[subject : subject + 2])
        for state in range(len(x)):
            own = sites[(observed.endpoint[sites] == direct.get(state, -1)) & ~observed.censored[sites]]
            times, values, sd = grid.time[grid.observation_node[own]], observed.value[own], np.nan
            if len(np.unique(times)) < FEWEST_SAMPLES:
                times, values = grid.time[nodes], x[state, nodes]
            elif system.spec.endpoints[direct[state]].error == "additive":
                sd = observed.known_sd[own].mean()
            if np.ptp(times) > 0:
                groups.setdefault(times.tobytes(), []).append((state, subject, values, sd))
    for key, members in groups.items():
        states, subjects, values, sds = map(np.array, zip(*members, strict=True))
        fitted = fit_process(np.frombuffer(key), values, system.spec.settings.nu, sds)
        variance[states, subjects], bandwidth[states, subjects] = fitted
    return Hyperparameters(np.maximum(variance, (1e-3 * peak) ** 2), bandwidth)


def paper_problem(mesh: Mesh, hyperparameters: Hyperparameters) -> Problem:
    grid = mesh.grid
    spec = grid.system.spec
    if spec.settings.tempering:
        tempering = len(spec.states) * grid.nodes.counts / grid.observations.counts  # the paper's λ
        hyperparameters = replace(hyperparameters, variance=hyperparameters.variance * tempering)
    assert mesh.modes.x is not None
    rows = paper_rows(grid, hyperparameters, LINK_SLACK * level_slack(mesh.modes.x, grid.nodes))
    return Problem(grid, Likelihood.of(spec, grid.study), rows)


def _least_error_bandwidths(stage: Stage, hyperparameters: Hyperparameters) -> Hyperparameters:
    """Each subject's bandwidths, scaled so that its curves come closest to its observations (appendix D)."""
    grid, population, errors = stage.mesh.grid, stage.optimum.at.population, []
    for factor in BANDWIDTH_FACTORS:
        problem = paper_problem(stage.mesh, replace(hyperparameters, bandwidth=hyperparameters.bandwidth * factor))
        residuals = improve(problem, population, stage.mesh.modes, 30)[2].prediction - grid.study.observations.value
        errors.append(np.fmin(grid.observations.total(residuals**2), np.inf))
    return replace(hyperparameters, bandwidth=hyperparameters.bandwidth * BANDWIDTH_FACTORS[np.argmin(errors, axis=0)])


def fit_paper(start: Start, report: Report) -> Stage:
    layout, settings = start.layout, start.layout.system.spec.settings
    x = swept_curves(start.mesh.grid, start.phi)
    mesh = replace(start.mesh, modes=Modes(start.mesh.modes.z, np.where(np.isfinite(x), x, 0.0)))
    hyperparameters, omega, stage = fit_hyperparameters(mesh), start.omega, None
    for insert in INSERTS if settings.insert is None else (settings.insert,):
        mesh = mesh.with_insert(insert)
        report(f"{mesh.grid.size:,} grid points")
        problem = paper_problem(mesh, hyperparameters)
        # The curves come from other rows, too far from these rows' modes for Newton's method.
        mesh = replace(mesh, modes=improve(problem, layout.population(omega), mesh.modes, 1)[0])
        previous, stage = stage, fit_stage(mesh, problem, layout, omega, stage)
        if previous and not stage.optimum.converged:  # a long bandwidth on a fine grid leaves too few digits
            return previous
        if not previous and settings.bandwidth == "error":
            hyperparameters = _least_error_bandwidths(stage, hyperparameters)
            stage = fit_stage(stage.mesh, paper_problem(stage.mesh, hyperparameters), layout, stage.omega)
        mesh, omega = stage.mesh, stage.omega
        if stage.moved < GRID_TOLERANCE or not stage.optimum.converged:
            break
    assert stage is not None
    return stage if settings.insert is None else replace(stage, moved=0.0)
