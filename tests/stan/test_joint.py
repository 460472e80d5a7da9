"""The joint program's log density against one in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import lapack

from benchmarks.occasions import occasion_study
from benchmarks.simulated import paper_study
from benchmarks.trials import infusion_study, lag_study, oral_study, steady_study, target_mediated_study
from magistan.core.numerics import numerics
from magistan.estimators.nuts.fit import Pilot
from magistan.estimators.nuts.tuning import Sampler, Tuning
from magistan.magi.information import Information
from magistan.magi.modes import curve_factors
from magistan.magi.rows import X
from magistan.options import Options
from magistan.stan.joint import joint_files, sampler_slack
from tests.plain import jumps, row_values, slopes, solved_rows
from tests.support import constrained, prepared


def noisy(curves, random):
    return curves * np.exp(random.normal(0, 0.1, curves.shape))


def oral(**observation):
    return oral_study(1, count=4, noisy=noisy, observation=observation)


def few(study, count=5):
    return replace(study, data=study.data[count >= study.data.ID])


def two_endpoints():
    """A nonlinear effect with a covariate that changes, known noise, and Student-t effects."""
    study = oral()
    data = study.data.assign(WT=60 + study.data.ID * 5 + (study.data.TIME > 6) * 4.0)
    data["effect"] = 10 * data.DV / (data.DV + 3) + np.sin(np.arange(len(data))) / 5
    gut, central = study.sections["equations"]
    return replace(study, data=data).changed(
        equations={gut: f"-ka * {gut}", central: f"ka * {gut} - cl * (WT / 70)^0.75 / v * {central}"},
        parameters=study.sections["parameters"] | {"half": {"prior": "student_t(4, 1, 2)"}},
        observations=study.sections["observations"] | {"effect": {"of": f"10 / (1 + half * v / {central})", "sd": 0.2}},
        random={"df": 5, "correlated": [["cl", "v"]]},
    )


def paper_with_doses():
    study = oral()
    doses = study.sections["doses"] | {"bioavailability": "share"}
    parameters = {"ka": {"value": 1.5}, "cl": {}, "v": {"value": 30}, "share": {"random": True}}
    return study.changed(doses=doses, parameters=parameters, settings={"posterior": "paper", "insert": 1})


STUDIES = {
    "combined noise and censoring": lambda: oral(error="combined", lower_limit=1.5, upper_limit=8.5),
    "censored log-normal Student-t noise": lambda: oral(error="lognormal", df=4, lower_limit=1.5),
    "fixed SDs and bounds": lambda: constrained(oral()),
    "two endpoints": two_endpoints,
    "infusions": lambda: infusion_study(1, count=4),
    "lags": lambda: lag_study(1, count=4),
    "steady state": lambda: steady_study(1, count=3),
    "stiff and nonlinear": lambda: target_mediated_study(1, count=3),
    "van der Pol": lambda: few(paper_study("van_der_pol", 1, insert=7)),
    "van der Pol, paper": lambda: few(paper_study("van_der_pol", 1, "paper")),
    "FitzHugh-Nagumo, paper": lambda: few(paper_study("fitzhugh_nagumo", 1, "paper"), 4),
    "occasions": lambda: occasion_study(1, 4, ("reset", "carry", "reset"), True).changed(random={"df": 5}),
    "doses, paper": paper_with_doses,
}


def curves_of(marginal, at, phi, residual):
    """The curves that the program's `residual` (states × nodes,) stands for, and their negative log density."""
    problem, grid = marginal.problem, marginal.problem.grid
    if problem.rows is None:
        slack = sampler_slack(problem, at, marginal.layout.resolvable(at.omega).noise)
        return solved_rows(grid, phi, slack * residual.reshape(slack.shape)), 0.5 * residual @ residual
    (response, factors), change, x = curve_factors(problem, at.population, at.modes), phi - at.phi, at.modes.x
    band, root = np.vstack([np.ones(len(factors)), factors.T[1:]]), np.sqrt(factors[:, :1])
    # The part of each jump that is not linear in φ pulls on the curve there.
    added, starts, links = jumps(grid, phi), grid.jump_node, problem.rows.weights[X, 0]
    tangent = (jumps(grid, at.phi + 1e-5 * change) - jumps(grid, at.phi - 1e-5 * change)) / 2e-5
    bend, pull = (added - jumps(grid, at.phi) - tangent) * links[:, 0], np.zeros_like(x)
    for back in range(2):
        pull[:, starts - back] += (links[:, back] * bend)[:, starts]
    right = root * residual[:, None] + root**2 * lapack.dtbtrs(band, pull.T.reshape(-1, 1), uplo="L")[0]
    x = x + lapack.dtbtrs(band, right, uplo="L", trans="T")[0].reshape(-1, len(x)).T
    x += np.einsum("psn,pn->sn", response, grid.nodes.spread(change))
    return x, 0.5 * np.square(row_values(problem.rows, x, slopes(grid, x, phi), added)).sum()


@pytest.mark.filterwarnings("error:stanli")
@pytest.mark.parametrize("name", STUDIES)
def test_the_program_has_the_exact_joint_density(name):
    study, options = STUDIES[name](), Options(chains=2, warmup=10, draws=4)
    with numerics():
        pilot = Pilot.of(*prepared(study.sections, study.data), options)
        stage, layout = pilot.mode.stage, pilot.priors.as_layout(jacobian=True)
        problem, at = stage.marginal.problem, stage.optimum.at
        files = joint_files(problem, pilot.priors, at, 4 * stage.optimum.curvature)
        names = ["omega", "phi", "anchored", "residual"]
        draws = Sampler("stan", files, options).run(Tuning(0.8, depth=2), names)
        native = []
        for omega, phi, anchored, residual in zip(*(np.concatenate(draws.values[key]) for key in names), strict=True):
            population, z = layout.population(omega), anchored[:, :-1].T
            spare = 0.0  # the cost of the effects that only pad a piece
            if pieces := problem.pieces:
                spare = 0.5 * np.square(z - pieces.z.split(pieces.z.join(z))).sum()
                z, phi = pieces.z.join(z), pieces.phi.join(phi.T).T
            assert pytest.approx(population.phi(z)) == phi.T
            x, cost = curves_of(stage.marginal, at, phi.T, residual)
            prediction = problem.grid.readings(phi.T, x[:, problem.grid.observation_node])
            cost += problem.likelihood.cost(prediction, population.noise).sum() + population.cost(z).sum()
            native.append(layout.log_prior(omega) + anchored[:, -1].sum() - cost - spare)
    sampled = draws.statistics["lp"].ravel()
    assert np.ptp(sampled) > 1
    assert np.ptp(sampled - native) < 2e-3


def test_with_occasions_the_effects_have_the_stated_jacobian_and_nearly_standard_coordinates():
    study, options = STUDIES["occasions"](), Options(chains=1, warmup=10, draws=4)
    with numerics():
        pilot = Pilot.of(*prepared(study.sections, study.data), options)
        files, problem = pilot.files, pilot.mode.stage.marginal.problem
        files = replace(files, data=files.data | {"sharpening": 0 * files.data["sharpening"]})
        draws = Sampler("stan", files, options).run(Tuning(0.8, depth=2), ["omega", "anchored", "scatter"])
    at, pieces, layout = pilot.mode.stage.optimum.at, problem.pieces, pilot.priors.layout
    pull = pieces.phi.total(files.data["pull"].T * np.eye(len(pieces.system.theta))[..., None]).sum(axis=1)
    dense = Information(pieces.phi.total(at.by_phi(at.laplace.information)).transpose(2, 0, 1), pull.T)
    for omega, anchored, scatter in zip(
        *(draws.values[key][0] for key in ("omega", "anchored", "scatter")), strict=True
    ):
        population, z = layout.population(omega), anchored[:, :-1].T
        precision, spare = dense.curvature(population.factor), z - pieces.z.split(pieces.z.join(z))
        away = pieces.z.join(z) - dense.effects(population.mean, population.factor)
        assert anchored[:, -1].sum() == pytest.approx(-0.5 * np.linalg.slogdet(precision)[1].sum())
        assert np.einsum("as,sab,bs", away, precision, away) + np.square(spare).sum() == pytest.approx(
            scatter @ scatter
        )
