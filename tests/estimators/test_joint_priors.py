"""Known correlations and joint priors, against a linear mixed model's closed form. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import magistan

NAMES, TIMES, SUBJECTS = ["a", "b", "c"], np.arange(5.0), 30
DESIGN = np.column_stack([TIMES**0, TIMES, TIMES**2 / 4])
RANDOM = {"scale": "identity", "random": True}
PARAMETERS = dict.fromkeys(NAMES, RANDOM)


def model(**sections):
    return magistan.Model(**{"parameters": PARAMETERS, "observations": {"y": "a + b * t + c * t^2 / 4"}} | sections)


VALUES = {
    "fixed": {"a": 3, "b": 2, "c": -1},
    "random_sd": {"a": 1, "b": 0.8, "c": 0.6},
    "noise": {"y": {"additive": 0.3}},
}
ROWS = pd.DataFrame({"ID": np.repeat(range(SUBJECTS), 5), "TIME": np.tile(TIMES, SUBJECTS)})
DATA = model(random={"fixed": {"a,b": 0.6}}, values=VALUES).simulate(ROWS)


def best(correlations, log_prior=lambda mean, matrix: 0, free=0):
    """The mode of the closed form, where `correlations` gives the three of them from `free` numbers."""

    def unpack(x):
        matrix = np.eye(3)
        matrix[np.triu_indices(3, 1)] = matrix[np.tril_indices(3, -1)] = correlations(np.tanh(x[7:]))
        return x[:3], matrix * np.outer(np.exp(x[3:6]), np.exp(x[3:6]))

    def cost(x):
        mean, matrix = unpack(x)
        whole = DESIGN @ matrix @ DESIGN.T + np.exp(2 * x[6]) * np.eye(5)
        return -multivariate_normal.logpdf(DATA.y.to_numpy().reshape(-1, 5), DESIGN @ mean, whole).sum() - log_prior(
            mean, matrix
        )

    x = minimize(
        cost, [3, 2, -1, 0, 0, 0, -1, *[0] * free], method="L-BFGS-B", bounds=[(-4, 4)] * 7 + [(-2, 2)] * free
    ).x
    return [*x[:3], *np.exp(x[3:6])]


def check(fit, right):
    found = fit.summary().iloc[:6]
    assert fit.converged and (abs(found.estimate - right) < 0.02 * found.se).all()


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_a_known_correlation_among_free_ones(engine):
    fit = model(random={"correlated": ["c", "a", "b"], "fixed": {"b,a": 0.6}}).fit(DATA, engine=engine)
    check(fit, best(lambda free: [0.6, free[0], 0.6 * free[0] + 0.8 * free[1] * np.sqrt(1 - free[0] ** 2)], free=2))
    assert fit.to_dict()["random_correlation"]["a,b"] == {"estimate": 0.6, "se": None, "lower": None, "upper": None}
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * 9)


def test_a_block_that_is_known_whole_is_simulated_so():
    held = PARAMETERS | {"a": RANDOM | {"sd": 1}, "b": RANDOM | {"sd": 0.8}}
    known = model(parameters=held, random={"fixed": {"a,b": -0.7}}, values=VALUES)
    made = known.fit(DATA, engine="native").simulate(replicates=40, individual=True)
    assert made.a.corr(made.b) == pytest.approx(-0.7, abs=0.05) and made.b.std() == pytest.approx(0.8, abs=0.05)


PRIORS = {
    "fixed": {"mean": {"b": 2.5, "a": 2}, "covariance": {"b": [0.02], "a": [0.01, 0.05]}},
    "random": [{"df": 20, "covariance": {"b": [0.3], "a": [0.1, 2]}}],
}


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_joint_priors(engine):
    def log_prior(mean, matrix):
        wishart = -10 * (
            np.linalg.slogdet(matrix[:2, :2])[1] + np.trace(np.linalg.solve(matrix[:2, :2], [[2, 0.1], [0.1, 0.3]]))
        )
        return wishart + multivariate_normal.logpdf(mean[:2], [2, 2.5], [[0.05, 0.01], [0.01, 0.02]])

    fit = model(random={"correlated": ["a", "b"]}, priors=PRIORS).fit(DATA, engine=engine)
    check(fit, best(lambda free: [*free, 0, 0], log_prior, 1))


def test_nuts_samples_both():
    priors = {"fixed": PRIORS["fixed"], "random": {"df": 200, "covariance": {"c": [0.16]}}}
    both = model(random={"fixed": {"a,b": 0.6}}, priors=priors)
    mode, sampled = (
        both.fit(DATA, method, chains=1, warmup=100, draws=300).summary() for method in ("laplace", "nuts")
    )
    assert not (abs(sampled.estimate - mode.estimate) > 0.6 * mode.se).any()


def test_a_saved_fit_is_the_prior_of_the_next(tmp_path):
    model().fit(DATA[DATA.ID < 20], engine="native").save(tmp_path / "adults")
    (tmp_path / "next.toml").write_text(model().to_toml() + '\n[priors]\nfit = "adults"\n')
    following = magistan.Model.from_file(tmp_path / "next.toml")
    found, whole = (
        following.fit(DATA[DATA.ID >= 20], engine="native").summary(),
        model().fit(DATA, engine="native").summary(),
    )
    assert (abs(found.estimate - whole.estimate) < 0.5 * whole.se)[:3].all()
    prior, first = following._sections["priors"]["fixed"], magistan.load(tmp_path / "adults").summary()
    assert [prior["mean"][name] for name in NAMES] == pytest.approx(first.estimate[:3].tolist())
    assert [prior["covariance"][name][-1] ** 0.5 for name in NAMES] == pytest.approx(first.se[:3].tolist(), rel=0.1)
    assert "adults" not in following.to_toml() and "covariance" in following.to_toml()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"random": {"fixed": {"a,b": 1.2}}}, "no random effects can have"),
        ({"random": {"fixed": {"a,d": 0.2}}}, "name two random parameters"),
        ({"random": {"correlated": True, "fixed": {"a,b": 0.2, "b,c": 0.2}}}, "a and c is neither known nor free"),
        ({"priors": PRIORS}, "one whole block"),
        ({"priors": {"fixed": {"covariance": {"a": [1]}}}}, "'a' has no mean"),
        ({"priors": {"fixed": {"mean": {"a": 1}, "covariance": {"a": [0]}}}}, "positive definite"),
        ({"priors": {"parameters": ["a"]}}, "give either fit"),
    ],
)
def test_bad_input_is_refused_by_name(sections, message):
    with pytest.raises(magistan.InputError, match=message):
        model(**sections)
