"""Drawn combinations of features, against an oracle that shares no code with the package.

`MAGISTAN_SEEDS=100:2100 pytest tests/combinations` runs further seeds. Those from 10000 on draw more than doses.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

import magistan
from magistan.core.classes import in_every_class, known_classes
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
from tests.combinations.draw import CORRELATION, HOURS, NOISE, SD, SUBJECTS, WIDER, Combination
from tests.combinations.oracle import CONCENTRATION, Subject, density
from tests.support import prepared

SEEDS = range(*map(int, os.environ.get("MAGISTAN_SEEDS", "0:12").split(":")))
# An estimated duration with a bioavailability from a column, a reset at an occasion's first sample, an infusion that
# ends at the last sample, a switch that meets a sample, and an infusion whose end passes a sample 2 h after its start.
HARD = () if "MAGISTAN_SEEDS" in os.environ else (64, 197, 745, 817, 5011)
# Between them these have each kind of previous(), linked residuals, mixture, cluster, known correlation and prior.
BEYOND_DOSING = () if "MAGISTAN_SEEDS" in os.environ else (WIDER + each for each in (3, 7, 9, 13, 18, 22))
WINDOW, FINE = (5.5, HOURS), Accuracy(step=1e-4)
pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")


def follow(drawn, rows, system, phi, path=None, poor=0):
    """The oracle's curve for one subject's φ, whose entries are all logarithms."""
    named = dict(zip((each.name for each in system.parameters), phi, strict=True))

    def values(label):
        number = sorted({row["OCC"] for row in rows}).index(label) + 1
        suffix = " (occasion)" + f" {number}" * (number > 1)
        shifts = {name: named.get(name + suffix, 0) + named.get(f"{name} (cluster)", 0) for name in drawn.typical}
        own = {name: np.exp(named[name] + shift) for name, shift in shifts.items() if name in named}
        return drawn.typical | own | {"poor": named.get("poor", poor)}

    return Subject(drawn, rows, values).follow(path)


def laplace(drawn, subjects, system, phi, mean, poor=0):
    """The oracle's Laplace approximation at φ (parameters, subjects), and Newton's step from there in posterior SDs.

    Several subjects are one cluster.
    """
    names, size = [each.name for each in system.parameters], len(phi)
    factor = SD * np.eye(size)
    if drawn.known:
        first, second = map(names.index, drawn.known)
        factor[second, [first, second]] = SD * CORRELATION, SD * np.sqrt(1 - CORRELATION**2)
    moves = [
        np.outer(factor[:, at], members)
        for at, each in enumerate(system.parameters)
        for members in ([np.ones(len(subjects))] if each.level == "cluster" else np.eye(len(subjects)))
        if each.random
    ]
    inverse = np.linalg.pinv(np.reshape(moves, (len(moves), -1)).T)

    def at(phi):
        followed = (follow(drawn, rows, system, own, poor=poor) for rows, own in zip(subjects, phi.T, strict=True))
        totals, statistics, weights = zip(*(density(drawn, each, NOISE, CORRELATION) for each in followed), strict=True)
        z = inverse @ (phi - mean).ravel()
        return np.hstack([sum(totals) - 0.5 * z @ z, *statistics]), np.hstack(weights)

    here, weights = at(phi)
    slopes = np.array([(at(phi + 1e-3 * move)[0] - here) / 1e-3 for move in moves])
    precision = np.eye(len(moves)) + (slopes[:, 1:] * weights) @ slopes[:, 1:].T
    step = np.sqrt(slopes[:, 0] @ np.linalg.solve(precision, slopes[:, 0]))
    return here[0] - 0.5 * np.linalg.slogdet(precision)[1], step


def evaluations(drawn):
    """The fit's objective at the true values, on a timeline that was laid out at others, as in a fit.

    It is given on a rough grid and then on a fine one, and on each again for the modes that it has found.
    """
    system, study = prepared(drawn.sections | {"simulation": drawn.truth(NOISE)}, drawn.data)
    system, study = known_classes(system), in_every_class(system.spec, study)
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


@pytest.mark.parametrize("seed", [*SEEDS, *HARD, *BEYOND_DOSING])
def test_a_combination_of_features_is_what_the_oracle_gives(seed):
    drawn = Combination.of(seed)
    with numerics():
        _, (_, rough, first), _, (mesh, marginal, at) = evaluations(drawn)
        slopes = sensitivity(rough, first, np.eye(len(at.omega)) * 1e4)
    grid, layout = marginal.problem.grid, marginal.layout
    system, size, count = layout.system, *at.phi.shape

    # The likelihood. A mode on the kink where an event meets a sample has no Laplace approximation.
    on_kink = np.isin(range(count), reordered(mesh, at.phi))
    shares = -at.laplace.value - marginal.constant(at.population) / SUBJECTS
    classes, found = count // SUBJECTS, []
    for own in [np.arange(count)] if drawn.level == "cluster" else np.arange(count)[:, None]:
        subjects, poor = [drawn.subjects[each // classes] for each in own], int(classes > 1 and own[0] % 2 == 0)
        value, step = laplace(drawn, subjects, system, at.phi[:, own], at.population.mean[:, :1], poor)
        assert on_kink[own].any() or (shares[own].sum() == pytest.approx(value, abs=0.01, rel=1e-4) and step < 0.1)
        found.append(shares[own].sum())
    if drawn.level == "mixture":
        poor = np.array(list(map(drawn.share, drawn.subjects)))
        found = np.logaddexp(np.log(poor) + found[::2], np.log(1 - poor) + found[1::2])
    prior = -0.5 * np.log(drawn.typical["cl"] / 4) ** 2 / 0.04 * drawn.has_prior
    assert -at.value == pytest.approx(sum(found) + prior, abs=1e-6)

    # Stan's is the same on any grid, and a rough one is built far sooner.
    files = marginal_files(rough, first, slopes)
    log_density, gradient = load_program("stan", files).log_density(files.start)
    assert log_density == pytest.approx(-first.value, abs=1e-3)
    np.testing.assert_allclose(gradient, -first.gradient @ slopes.directions, atol=0.01)

    check_simulation(drawn)
    if drawn.level == "mixture":  # whose subjects are here a copy in each class
        return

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


def check_simulation(drawn):
    """Simulated measurements, with next to no noise, must be the oracle's predictions from the earlier ones."""
    model = magistan.Model(**drawn.sections, simulation=drawn.truth(1e-9))
    made = model._simulate(model._read(drawn.data), drawn.seed)
    simulated = made.data.drop_duplicates("ROW").astype({"ROW": int}).set_index("ROW").DV.astype(float)
    for rows, phi in zip(drawn.subjects, made.phi.T, strict=True):
        own = [row | {"DV": simulated[row["ROW"]]} if row["DVID"] == CONCENTRATION else row for row in rows]
        for row in follow(drawn, own, made.truth.layout.system, phi):
            if row["DVID"] == CONCENTRATION:
                limit = {None: 0, "number": 1.5, "column": row["LLOQ"]}[drawn.limit]
                assert simulated[row["ROW"]] == pytest.approx(max(row["level"] + 0.5, limit), rel=5e-4)
