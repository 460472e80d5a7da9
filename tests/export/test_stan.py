"""The standalone Stan program has the likelihood and the priors of the method `nuts`."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import stanli

import magistan
from benchmarks.occasions import occasion_study
from benchmarks.outcomes import visit_study, weibull_study
from benchmarks.simulated import paper_study
from benchmarks.trials import ORAL, oral_study
from magistan.core.numerics import numerics
from magistan.estimators.nuts.fit import Pilot
from magistan.magi.curves import swept_readings
from magistan.options import Options
from magistan.stan.coordinates import to_free, to_omega
from magistan.workflows.export.stan import stan_files
from tests.support import VARIETY, fit_of, observed, prepared


def exported(study):
    with numerics():
        pilot = Pilot.of(*prepared(study.sections, study.data), Options("nuts"))
        files, *_ = stan_files(pilot)
    return pilot, files["model.stan"], json.loads(files["data.json"]), json.loads(files["inits.json"])


def with_only(part, code, data):
    """Build the program with one part of its model block, and with no offsets, which have Jacobians."""
    before, body = re.sub(r"<offset=.*>", "", code).split("\ngenerated quantities")[0].split("\nmodel {\n")
    own = re.search(rf"(?s)  // {part}.*?(?=\n\n|\n}})", body)[0]
    return stanli.Model(mir=stanli.stan_to_mir(f"{before}\nmodel {{\n{own}\n}}"), data=data)


def first_subjects(study):
    return replace(study, data=study.data[study.data.ID <= 3])


def with_infusions():
    """Each subject has an infusion and a later bolus, and a covariate that changes."""
    data = SMALL.data.assign(RATE=150.0 * SMALL.data.AMT.notna(), WT=np.linspace(0.8, 1.2, len(SMALL.data)))
    data.loc[data.TIME == 5, ["AMT", "DV"]] = 50, np.nan
    equations = ORAL["equations"] | {"gut": "-ka * WT * gut + last_dose() * exp(-tad()) / 100"}
    doses, settings = {"into": "gut", "bioavailability": "0.9 * WT"}, {"insert": 4}
    study = SMALL.changed(equations=equations, doses=doses, data={"covariates": "next"}, settings=settings)
    return replace(study, data=data)


SMALL = oral_study(0, 3, times=np.array([1, 2, 5, 9, 24.0]))
STUDIES = {
    "censored Student": lambda: observed(SMALL, error="combined", df=4, lower_limit=2),
    "nonlinear": lambda: observed(SMALL, error="lognormal").changed(
        equations=ORAL["equations"] | {"gut": "-ka * gut / (1 + gut / 900)"}, settings={"insert": 3}
    ),
    "free initial value": lambda: first_subjects(paper_study("growth", 0)),
    "infusions": with_infusions,
    "occasions": lambda: occasion_study(0, 3, ("reset", "carry"), True),
    "negative binomial": lambda: visit_study(0, "negative_binomial", 10),
    "ordinal": lambda: visit_study(0, "ordinal", 10),
    "events": lambda: weibull_study(0, 0.7, 6),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_observations_have_the_kernels_likelihood(name):
    pilot, code, data, start = exported(STUDIES[name]())
    # The parameters' Jacobians are the same with and without the observations.
    code = code.replace("target += observation_lpdf", "target += weight * observation_lpdf")
    code = code.replace("\nparameters {", "\nparameters {\n  real weight;")
    program = with_only("The observations", code, data)
    found = program.log_prob_grad(program.unconstrain(start | {"weight": 0.0}))[1][0]
    problem, at = pilot.mode.stage.marginal.problem, pilot.mode.stage.optimum.at
    with numerics():
        cost = problem.likelihood.cost(
            swept_readings(problem.grid, at.phi), pilot.priors.layout.resolvable(at.omega).noise
        )
    assert found == pytest.approx(-cost.sum(), abs=1e-3)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_priors_are_the_samplers(correlated):
    pilot, code, data, start = exported(
        VARIETY["priors"]() if not correlated else SMALL.changed(random={"correlated": True})
    )
    program, layout = with_only("Priors", code, data), pilot.priors.as_layout(jacobian=True)
    omega = pilot.mode.stage.omega
    found, expected = [], []
    for shift in np.random.default_rng(0).normal(0, 0.2, (3, layout.size)):
        moved = to_omega(layout, to_free(layout, omega) + shift)
        factor, names = layout.random_factor(moved), [layout.system.parameters[at].name for at in layout.random]
        sds = np.linalg.norm(factor, axis=1)
        point = dict(zip(("ka", "cl", "v", "additive_DV"), np.exp(moved[[0, 1, 2, -1]]), strict=True))
        point |= {f"sd_{name}": sd for name, sd in zip(names, sds, strict=True)}
        block = layout.blocks[-1]
        correlations = (factor @ factor.T / np.outer(sds, sds))[np.ix_(block, block)]
        point["_".join(["cor", *(names[at] for at in block)])] = correlations.tolist()
        found.append(program.log_prob_grad(program.unconstrain(start | point))[0])
        expected.append(layout.log_prior(moved))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


def test_the_whole_program_samples_with_predictions_and_each_rows_likelihood(tmp_path):
    fit_of(study := SMALL).export("stan", tmp_path)
    program = stanli.Model(
        mir=stanli.stan_to_mir((tmp_path / "model.stan").read_text()), data=str(tmp_path / "data.json")
    )
    start = program.unconstrain(json.loads((tmp_path / "inits.json").read_text()))
    draws = program.sample(chains=1, inits=np.array([start]), warmup=10, samples=3, max_depth=2, seed=1, refresh=0)
    ka, cl, v = draws.draws("theta")[0, -1].T[..., None]
    times, noise = study.data.TIME[1:6].to_numpy(), draws.draws("additive_DV")[0, -1]
    exact = (300 / v * ka / (ka - cl / v) * (np.exp(-cl / v * times) - np.exp(-ka * times))).ravel()
    np.testing.assert_allclose(prediction := draws.draws("prediction")[0, -1], exact, atol=0.05)
    density = -0.5 * ((study.data.DV.dropna() - prediction) / noise) ** 2 - np.log(np.sqrt(2 * np.pi) * noise)
    np.testing.assert_allclose(draws.draws("log_lik")[0, -1], density, rtol=1e-8)


def test_a_grid_that_moves_is_refused(tmp_path):
    with pytest.raises(magistan.InputError, match="cannot express a lag"):
        fit_of(VARIETY["lag"]()).export("stan", tmp_path)
    assert not list(tmp_path.iterdir())
