"""Six kinds of model, each simulated at true values drawn across two decades of time and of size."""

import numpy as np
import pandas as pd

from benchmarks.simulated import Dose, Simulated, log_normal_subjects, parameters, records, solve

SUBJECTS = 12


def _between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _study(random, sections, typical, spreads, times, curves, noise, doses=()):
    """`curves(p)` gives each endpoint's true values for a subject's parameters. `noise` is (kind, size)."""
    subjects, truth = log_normal_subjects(typical, spreads, SUBJECTS, random)
    kind, size = noise
    frames = []
    for subject, own in enumerate(subjects.itertuples(), 1):
        values = {
            name: true + size * random.standard_normal(len(times)) * (true if kind == "proportional" else 1)
            for name, true in zip(sections["observations"], curves(own), strict=True)
        }
        frames.append(records(subject, times, values, doses))
    observations = {name: {"of": of, "error": kind} for name, of in sections["observations"].items()}
    truth |= {f"{kind}({name})": size for name in observations}
    sections = sections | {"parameters": parameters(typical, spreads), "observations": observations}
    return Simulated(sections, pd.concat(frames, ignore_index=True), truth, subjects)


def oral(random):
    ke, v = _between(random, 0.01, 1), _between(random, 3, 300)
    typical = {"ka": ke * _between(random, 3, 30), "cl": ke * v, "v": v}
    times, doses = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2, 2, 3]) / ke, [Dose(0, 100)]
    sections = {
        "equations": {"gut": "-ka * gut", "central": "ka * gut - cl / v * central"},
        "doses": {"into": "gut"},
        "observations": {"conc": "central / v"},
    }

    def curves(p):
        x = solve(lambda x, t: np.array([-p.ka * x[0], p.ka * x[0] - p.cl / p.v * x[1]]), [0, 0], times, doses)
        return [x[:, 1] / p.v]

    return _study(
        random, sections, typical, {"ka": 0.4, "cl": 0.3, "v": 0.2}, times, curves, ("additive", 4 / v), doses
    )


TWO_COMPARTMENTS = {
    "equations": {
        "central": "-(cl + q) / v1 * central + q / v2 * peripheral",
        "peripheral": "q / v1 * central - q / v2 * peripheral",
    },
    "doses": {"into": "central"},
}


def two_compartment_curve(p, times, doses):
    rates = np.array([[-(p.cl + p.q) / p.v1, p.q / p.v2], [p.q / p.v1, -p.q / p.v2]])
    return solve(lambda x, t: rates @ x, [0, 0], times, doses)[:, 0] / p.v1


def two_compartments(random):
    k, v1 = _between(random, 0.03, 3), _between(random, 1, 100)
    typical = {"cl": k * v1, "v1": v1, "q": k * v1 * _between(random, 0.5, 4), "v2": v1 * _between(random, 1, 5)}
    times, doses = np.geomspace(0.05, 15, 12) / k, [Dose(0, 100)]
    return _study(
        random, TWO_COMPARTMENTS | {"observations": {"conc": "central / v1"}}, typical, {"cl": 0.3, "v1": 0.25},
        times, lambda p: [two_compartment_curve(p, times, doses)], ("proportional", 0.1), doses,
    )  # fmt: skip


def michaelis_menten(random):
    v, span = _between(random, 1, 100), _between(random, 2, 200)
    typical = {"vmax": 170 / span, "km": 100 / v * _between(random, 0.1, 0.6), "v": v}
    times, doses = np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1]) * span, [Dose(0, 100)]
    sections = {
        "equations": {"central": "-vmax * (central / v) / (km + central / v)"},
        "doses": {"into": "central"},
        "observations": {"conc": "central / v"},
    }

    def curves(p):
        return [solve(lambda x, t: -p.vmax * x / (p.km * p.v + x), [0], times, doses)[:, 0] / p.v]

    return _study(random, sections, typical, {"vmax": 0.2, "v": 0.2}, times, curves, ("proportional", 0.1), doses)


def logistic(random):
    days, capacity = _between(random, 200, 1600), _between(random, 20, 2000)
    typical = {"r": _between(random, 5, 12) / days, "capacity": capacity, "x0": capacity * _between(random, 0.01, 0.2)}
    times = np.linspace(0.05, 1, 10) * days
    sections = {"equations": {"x": "r * x * (1 - x / capacity)"}, "initial": {"x": "x0"}, "observations": {"size": "x"}}

    def curves(p):
        return [p.capacity / (1 + (p.capacity / p.x0 - 1) * np.exp(-p.r * times))]

    return _study(random, sections, typical, {"r": 0.15, "capacity": 0.2}, times, curves, ("additive", 0.03 * capacity))


def lotka_volterra(random):
    rate, prey, predators = _between(random, 0.05, 5), _between(random, 5, 500), _between(random, 1, 100)
    birth, death = rate * _between(random, 0.6, 1.6), rate * _between(random, 0.6, 1.6)
    typical = {
        "birth": birth, "attack": birth / predators, "death": death, "growth": death / prey,
        "prey0": prey * _between(random, 1.5, 2.5), "predators0": predators * _between(random, 0.4, 1),
    }  # fmt: skip
    times = np.linspace(0, 18, 25) / rate
    sections = {
        "equations": {"x": "birth * x - attack * x * y", "y": "growth * x * y - death * y"},
        "initial": {"x": "prey0", "y": "predators0"},
        "observations": {"prey": "x", "predators": "y"},
    }

    def curves(p):
        def slope(x, t):
            return x * [p.birth - p.attack * x[1], p.growth * x[0] - p.death]

        return solve(slope, [p.prey0, p.predators0], times).T

    return _study(random, sections, typical, {"birth": 0.1, "death": 0.1}, times, curves, ("proportional", 0.1))


def epidemic(random):
    gamma, people = _between(random, 0.02, 2), round(_between(random, 1e3, 1e5))
    beta = gamma * _between(random, 1.6, 6)
    typical = {"beta": beta, "gamma": gamma, "I0": people * _between(random, 1e-3, 1e-2)}
    times = np.linspace(0.05, 1, 20) * (7 / (beta - gamma) + 3 / gamma)
    sections = {
        "equations": {"S": "-beta * S * I / N", "I": "beta * S * I / N - gamma * I", "R": "gamma * I"},
        "definitions": {"N": str(people)},
        "initial": {"S": "N - I0", "I": "I0"},
        "observations": {"infected": "I"},
    }

    def curves(p):
        def slope(x, t):
            return x[1] * np.array([-p.beta * x[0] / people, p.beta * x[0] / people - p.gamma])

        return [solve(slope, [people - p.I0, p.I0], times)[:, 1]]

    return _study(random, sections, typical, {"beta": 0.15, "gamma": 0.1}, times, curves, ("proportional", 0.15))


FAMILIES = {
    each.__name__: each for each in (oral, two_compartments, michaelis_menten, logistic, lotka_volterra, epidemic)
}
