"""Drawn combinations of dosing features, against an oracle that shares no code with the package.

`MAGISTAN_SEEDS=100:2100 pytest tests/combinations` runs further seeds.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

import magistan
from magistan.core.likelihood import Likelihood
from magistan.core.numerics import numerics
from magistan.magi.hessian import sensitivity
from magistan.magi.marginal import Marginal
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Accuracy, Mesh, adapt, reordered
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.prediction.individuals import Individuals
from magistan.results.prediction.values import stated_values
from magistan.results.result import Result
from magistan.stan.engines import load_program
from magistan.stan.marginal import marginal_files
from tests.combinations.draw import HOURS, NOISE, SD, Combination
from tests.combinations.oracle import CONCENTRATION, Subject, density
from tests.support import prepared

SEEDS = range(*map(int, os.environ.get("MAGISTAN_SEEDS", "0:12").split(":")))
# An estimated duration with a bioavailability from a column, a reset at an occasion's first sample, an infusion that
# ends at the last sample, a switch that meets a sample, and an infusion whose end passes a sample 2 h after its start.
HARD = () if "MAGISTAN_SEEDS" in os.environ else (64, 197, 745, 817, 5011)
WINDOW, FINE = (5.5, HOURS), Accuracy(step=1e-4)
pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")


def follow(drawn, rows, system, phi, path=None):
    """The oracle's curve for one subject's φ, whose entries are all logarithms."""
    named = dict(zip((each.name for each in system.parameters), phi, strict=True))

    def values(label):
        number = sorted({row["OCC"] for row in rows}).index(label) + 1
        suffix = " (occasion)" + f" {number}" * (number > 1)
        own = {name: np.exp(named[name] + named.get(name + suffix, 0)) for name in drawn.typical if name in named}
        return drawn.typical | own

    return Subject(drawn, rows, values).follow(path)


def laplace(drawn, rows, system, phi, mean):
    """The oracle's Laplace approximation at φ, and Newton's step from there in posterior SDs."""
    varying = [at for at, each in enumerate(system.parameters) if each.random]

    def at(phi):
        total, statistics, weights = density(drawn, follow(drawn, rows, system, phi), NOISE)
        return np.append(total - 0.5 * np.sum(((phi - mean)[varying] / SD) ** 2), statistics), weights

    here, weights = at(phi)
    slopes = np.array([(at(phi + 1e-4 * np.eye(len(phi))[index])[0] - here) / 1e-4 for index in varying]) * SD
    precision = np.eye(len(varying)) + (slopes[:, 1:] * weights) @ slopes[:, 1:].T
    step = np.sqrt(slopes[:, 0] @ np.linalg.solve(precision, slopes[:, 0]))
    return here[0] - 0.5 * np.linalg.slogdet(precision)[1], step


def evaluations(drawn):
    """The fit's objective at the true values, on a timeline that was laid out at others, as in a fit.

    It is given on a rough grid and then on a fine one, and on each again for the modes that it has found.
    """
    system, study = prepared(drawn.sections | {"simulation": drawn.truth(NOISE)}, drawn.data)
    truth, likelihood = stated_values(system.changed(occasions=1)), Likelihood.of(system.spec, study)
    layout = truth.layout.with_occasions(study.most_occasions)
    population = layout.population(truth.omega)
    z = np.zeros((population.factor.shape[1], len(study.subjects)))
    mesh = Mesh.of(system, study, population.phi(z) + 0.02, z)
    for accuracy in (ROUGH, ROUGH, FINE, FINE):
        mesh = adapt(mesh, population, likelihood, accuracy)
        marginal = Marginal(Problem(mesh.grid, likelihood), layout)
        at = marginal.start(truth.omega, mesh.modes)
        mesh = replace(mesh, modes=at.modes)
        yield mesh, marginal, at


@pytest.mark.parametrize("seed", [*SEEDS, *HARD])
def test_a_combination_of_features_is_what_the_oracle_gives(seed):
    drawn = Combination.of(seed)
    with numerics():
        _, (_, rough, first), _, (mesh, marginal, at) = evaluations(drawn)
        slopes = sensitivity(rough, first, np.eye(len(at.omega)) * 1e4)
    grid, layout = marginal.problem.grid, marginal.layout
    system, size, count = layout.system, *at.phi.shape

    # The likelihood. A mode on the kink where an event meets a sample has no Laplace approximation.
    on_kink = np.isin(range(count), reordered(mesh, at.phi))
    shares = -at.laplace.value - marginal.constant(at.population) / count
    for rows, phi, share, kinked in zip(drawn.subjects, at.phi.T, shares, on_kink, strict=True):
        value, step = laplace(drawn, rows, system, phi, at.population.mean[:, 0])
        assert kinked or (share == pytest.approx(value, abs=0.01, rel=1e-4) and step < 0.1)

    # Stan's is the same on any grid, and a rough one is built far sooner.
    files = marginal_files(rough, first, slopes)
    log_density, gradient = load_program("stan", files).log_density(files.start)
    assert log_density == pytest.approx(-first.value, abs=1e-3)
    np.testing.assert_allclose(gradient, -first.gradient @ slopes.directions, atol=0.01)

    # Curves and exposure.
    none = np.zeros((len(at.omega),) * 2), at.phi, np.zeros((size, size, count)), np.zeros((len(at.omega), size, count))
    fit = Individuals(Result(grid.study, layout, Gaussian(at.omega, *none), (), "native", True, 0.0, ()), 1)
    exposure = fit.exposure("conc", *WINDOW, draws=40)
    for number, (rows, phi) in enumerate(zip(drawn.subjects, at.phi.T, strict=True)):
        follow(drawn, rows, system, phi, path := [])
        time, conc = map(np.concatenate, zip(*path, strict=True))
        # Halfway along each of the oracle's steps, where no dose can make the value ambiguous.
        middles = np.arange(100, len(time), 200)
        middles = middles[time[middles + 50] - time[middles] > 1e-6]
        found = fit.predict(times=time[middles], names="conc", subjects=number + 1, draws=40).estimate
        np.testing.assert_allclose(found, conc[middles], rtol=5e-4, atol=1e-5)
        inside = time > WINDOW[0]
        time, conc = np.append(WINDOW[0], time[inside]), np.append(np.interp(WINDOW[0], time, conc), conc[inside])
        own = exposure.iloc[number]
        exact = conc.max(), conc.min(), np.trapezoid(conc, time)
        assert (own.cmax, own.minimum, own.auc) == pytest.approx(exact, rel=2e-3, abs=1e-4)

    # Simulated measurements, with next to no noise.
    model = magistan.Model(**drawn.sections, simulation=drawn.truth(1e-9))
    made = model._simulate(model._read(drawn.data), seed)
    simulated = made.data.drop_duplicates("ROW").astype({"ROW": int}).set_index("ROW").DV.astype(float)
    for rows, phi in zip(drawn.subjects, made.phi.T, strict=True):
        for row in follow(drawn, rows, made.truth.layout.system, phi):
            if row["DVID"] == CONCENTRATION:
                limit = {None: 0, "number": 1.5, "column": row["LLOQ"]}[drawn.limit]
                assert simulated[row["ROW"]] == pytest.approx(max(row["conc"] + 0.5, limit), rel=5e-4)
