"""The joint program's log density against the native engine's, which shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from magistan.native.joint import evaluate, evaluate_curves
from scipy.linalg import lapack

from benchmarks.simulated import paper_study
from benchmarks.trials import infusion_study, lag_study, oral_study, steady_study, target_mediated_study
from magistan.estimators.efforts import Effort, Sampler
from magistan.estimators.nuts import Pilot
from magistan.manifold.rows import X
from magistan.native.modes import Effort as Search
from magistan.native.modes import find_modes, restore
from magistan.options import Options
from magistan.results.numerics import numerics
from magistan.stan.joint import joint_files
from tests.support import prepared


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
    "two endpoints": two_endpoints,
    "infusions": lambda: infusion_study(1, count=4),
    "lags": lambda: lag_study(1, count=4),
    "steady state": lambda: steady_study(1, count=3),
    "stiff and nonlinear": lambda: target_mediated_study(1, count=3),
    "van der Pol": lambda: few(paper_study("van_der_pol", 1, insert=7)),
    "van der Pol, paper": lambda: few(paper_study("van_der_pol", 1, "paper")),
    "FitzHugh-Nagumo, paper": lambda: few(paper_study("fitzhugh_nagumo", 1, "paper"), 4),
    "doses, paper": paper_with_doses,
}


def native_curves(problem, at, phi, residual):
    """The curves that the program's `residual` (states × nodes,) stands for."""
    if problem.rows.normalised:
        x = at.modes.x
        for _ in range(2):
            curves = evaluate_curves(problem, x, phi, order=1)
            x = restore(problem, curves, phi, residual.reshape(1, *x.shape), np.zeros(problem.units)).x
        return x
    found = find_modes(problem, at.population, at.modes, Search())
    curves, cholesky, jumps = found.point.curves, found.quadratic.cholesky, problem.jumps
    change, states = phi - at.population.phi(found.point.z), len(curves.x)
    deviation = lapack.dtbtrs(cholesky.band.T, residual[:, None], uplo="L", trans="T")[0]
    x = curves.x + deviation.reshape(-1, states).T
    x += np.einsum("psn,pn->sn", found.quadratic.response[:-1], problem.nodes.spread(change))
    bend = evaluate_curves(problem, x, phi).jump.value - curves.jump.value
    bend -= np.einsum("spj,pj->sj", curves.jump.jacobian[:, states:], jumps.spread(change))
    pull = np.zeros((problem.rows.weights.shape[1], *x.shape))
    pull[0][:, jumps.node] = problem.jump_weights * bend
    return x + cholesky.solve(problem.rows.adjoint(pull)[X][None])[0]


@pytest.mark.filterwarnings("error:stanli")
@pytest.mark.parametrize("name", STUDIES)
def test_the_program_has_the_exact_joint_density(name):
    study, options = STUDIES[name](), Options(chains=2, warmup=10, draws=4)
    with numerics():
        pilot = Pilot.of(*prepared(study.sections, study.data), options)
        stage, layout = pilot.mode.stage, pilot.priors.as_layout(jacobian=True)
        problem, at = stage.marginal.problem, stage.optimum.at
        files = joint_files(stage.mesh.grid, problem, pilot.priors, at, 4 * stage.optimum.curvature)
        names = ["omega", "phi", "anchored", "residual"]
        draws = Sampler("stan", files, options).run(Effort(0.8, depth=2), names)
        native = []
        for omega, phi, anchored, residual in zip(*(np.concatenate(draws.values[key]) for key in names), strict=True):
            population, z = layout.population(omega), anchored[:, :-1].T
            assert pytest.approx(population.phi(z)) == phi.T
            curves = evaluate_curves(problem, native_curves(problem, at, phi.T, residual), phi.T)
            cost = evaluate(problem, population, curves, z).cost.sum()
            native.append(layout.log_prior(omega) + anchored[:, -1].sum() - cost)
    sampled = draws.statistics["lp"].ravel()
    assert np.ptp(sampled) > 1
    assert np.ptp(sampled - native) < 2e-3
