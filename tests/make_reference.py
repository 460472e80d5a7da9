"""Writes reference.json: exact maximum likelihood for `tests.studies`, with none of magistan's code.

Each subject's likelihood is integrated by adaptive Gauss-Hermite quadrature on the closed form. An `se` is on the scale
that its entry names. Run `python -m tests.make_reference [STUDY ...]`. One whose data are absent keeps its entry.
"""

import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

from tests.studies import STUDIES, oral_curve, study

PATH = Path(__file__).with_name("reference.json")
NODES = {2: 25, 3: 13}  # for each random effect, by their number


def _hessian(function, point, step):
    steps = step * np.eye(len(point))

    def entry(a, b):
        return function(point + a + b) - function(point + a - b) - function(point - a + b) + function(point - a - b)

    return np.array([[entry(a, b) for b in steps] for a in steps]) / (4 * step**2)


class Exact:
    """ω is the fixed effects on their scales, the random effects' log SDs, and the log of the noise term."""

    def __init__(self, study):
        keys, ((*_, self.endpoint),) = study.sections["parameters"], study.sections["observations"].items()
        *self.names, self.noise = study.start
        self.logged = np.array([keys[name].get("scale", "log") == "log" for name in self.names])
        self.random = [index for index, name in enumerate(self.names) if keys[name].get("random")]
        self.subjects = [study.subject(rows) for _, rows in study.data.groupby(study.by)]
        *fixed, noise = study.start.values()
        self.start = np.r_[np.where(self.logged, np.log(fixed), fixed), [-1.0] * len(self.random), np.log(noise)]

    def joint(self, subject, omega, own):
        """The log density of a subject's data and of its random parameters `own` (points, random)."""
        (values, curve), size = self.subjects[subject], len(self.names)
        phi = np.tile(omega[:size], (len(own), 1))
        phi[:, self.random] = own
        prediction = curve(*np.where(self.logged, np.exp(phi), phi).T[..., None])
        sd = np.exp(omega[-1]) * (prediction if self.noise == "proportional" else 1)
        values, limit = values.to_numpy(), self.endpoint.get("lower_limit", -np.inf)
        terms = -0.5 * ((values - prediction) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        if (values < limit).any():
            terms = np.where(values < limit, special.log_ndtr((limit - prediction) / sd), terms)
        spreads = np.exp(omega[size:-1])
        effects = -0.5 * ((own - omega[self.random]) / spreads) ** 2 - np.log(spreads * np.sqrt(2 * np.pi))
        return terms.sum(axis=1) + effects.sum(axis=1)

    def mode(self, subject, omega):
        """Of the subject's random parameters at ω, and a root of their covariance there."""

        def cost(own):
            return -self.joint(subject, omega, own[None])[0]

        mode = optimize.minimize(cost, omega[self.random], method="Nelder-Mead").x
        return mode, np.linalg.cholesky(np.linalg.inv(_hessian(cost, mode, 1e-3)))

    def rule(self, subject, omega, nodes):
        """Points about that mode, and the logarithms of their weights."""
        mode, root = self.mode(subject, omega)
        z, weights = (np.array(list(product(each, repeat=len(mode)))) for each in special.roots_hermitenorm(nodes))
        return mode + z @ root.T, (np.log(weights) + z**2 / 2).sum(axis=1) + np.log(np.diag(root)).sum()

    def fit(self):
        """The estimate of ω, its covariance and the log-likelihood."""
        omega = self.start
        for _ in range(3):
            rules = [self.rule(each, omega, NODES[len(self.random)]) for each in range(len(self.subjects))]

            def cost(omega, rules=rules):
                terms = (self.joint(each, omega, own) + weights for each, (own, weights) in enumerate(rules))
                return -sum(map(np.logaddexp.reduce, terms))

            bounds = np.c_[omega - 0.7, omega + 0.7]  # within which the rules hold
            omega = optimize.minimize(cost, omega, bounds=bounds, tol=1e-12).x
        return omega, np.linalg.inv(_hessian(cost, omega, 1e-3)), -cost(omega)


def _rounded(value):
    return float(f"{value:.5g}")


def _exposure(exact, omega, covariance, doses):
    """Of each theophylline subject over 0 to 24 h: ω is normal, and given ω the subject's posterior is exact."""
    omegas, found = stats.qmc.MultivariateNormalQMC(omega, covariance, seed=1).random(512), {}
    # Importance sampling from a distribution with heavy tails, with other points for each ω.
    z = stats.t(4).ppf(stats.qmc.Sobol(2, seed=1).random(512 * 512)).clip(-30, 30).reshape(512, 512, 2)
    proposal = stats.t(4).logpdf(z).sum(axis=2)
    for subject, (name, dose) in enumerate(doses.items()):
        mode, root = exact.mode(subject, omega)
        own = mode + 1.3 * z @ root.T
        joint = [exact.joint(subject, *each) for each in zip(omegas, own, strict=True)]
        share = special.softmax(joint - proposal, axis=1).ravel()
        ke, (ka, cl) = np.exp(omegas[:, :1]), np.exp(np.moveaxis(own, 2, 0))
        peak = np.log(ka / ke) / (ka - ke)
        area = dose / cl * (1 - (ka * np.exp(-24 * ke) - ke * np.exp(-24 * ka)) / (ka - ke))
        curves = {"cmax": oral_curve(dose, peak, ka, ke, cl), "tmax": peak, "cmin": oral_curve(dose, 24, ka, ke, cl)}
        found[str(name)] = {}
        for key, values in (curves | {"auc": area}).items():
            ends = np.quantile(values.ravel(), [0.5, 0.025, 0.975], weights=share, method="inverted_cdf")
            found[str(name)][key] = dict(zip(("estimate", "lower", "upper"), map(_rounded, ends), strict=True))
    return found


def reference_of(name):
    exact = Exact(study(name))
    omega, covariance, log_likelihood = exact.fit()
    labels = [("fixed", each) for each in exact.names] + [("random_sd", exact.names[each]) for each in exact.random]
    entry, logged = {}, np.r_[exact.logged, [True] * (len(omega) - len(exact.logged))]
    for (kind, key), value, se, log in zip(
        [*labels, ("noise", exact.noise)], omega, np.sqrt(np.diag(covariance)), logged, strict=True
    ):
        estimate, scale = (np.exp(value), "log") if log else (value, "identity")
        entry.setdefault(kind, {})[key] = {"estimate": _rounded(estimate), "scale": scale, "se": round(se, 4)}
    entry["log_likelihood"], entry["subjects"] = round(log_likelihood, 2), len(exact.subjects)
    entry["observations"] = sum(len(values) for values, _ in exact.subjects)
    if name == "theophylline":
        entry["exposure_0_24"] = _exposure(exact, omega, covariance, study(name).data.groupby("Subject").Dose.first())
    return entry


def main():
    entries = json.loads(PATH.read_text(encoding="utf-8"))
    for name in sys.argv[1:] or STUDIES:
        try:
            entries[name] = reference_of(name)
        except FileNotFoundError:
            print(f"{name} is kept as it was, since its data are absent.")
    PATH.write_text(json.dumps(entries, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
