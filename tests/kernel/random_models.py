"""Random small models with random doses and sampling times, and their curves from SciPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.simulated import Dose, records, solve
from magistan.core.likelihood import Likelihood
from magistan.magi.refinement import Accuracy, coarse_grid, refine
from tests.support import prepared

# How fast a state x is drained, with a rate constant k. The same text is Python and a model's expression.
FLOWS = (
    "{k} * {x}",
    "{k} * {x}",
    "3 * {k} * {x} / (2 + {x})",
    "0.2 * {k} * {x} * {x}",
    "{k} * {x} * (1 + 0.5 * sin(t))",
    "{k} * {x} * exp(-0.1 * {other})",
    "{k} * {x} * (1 + tanh({other} / 5))",
    "{k} * {x} * (1 + (t > 3.3))",
)
NOISES = ({}, {"error": "proportional"}, {"error": "combined"}, {"error": "lognormal"}, {"df": 5}, {"lower_limit": 3})


@dataclass(frozen=True)
class Case:
    system: object
    study: object
    phi: np.ndarray  # (parameters, subjects)
    exact: np.ndarray  # (observations,)

    @property
    def likelihood(self):
        return Likelihood.of(self.system.spec, self.study)

    def grid(self, accuracy):
        noise = np.full(self.likelihood.noise_count, 0.1)
        return refine(
            coarse_grid(self.system, self.study, self.phi), self.likelihood, self.phi, noise, Accuracy(accuracy)
        )


def _equations(random, states):
    """Each state drains into the next, and the last may feed an earlier one."""
    terms = {state: [] for state in states}
    for index, state in enumerate(states):
        flow = str(random.choice(FLOWS)).format(k=f"k{index}", x=state, other=random.choice(states))
        terms[state].append(f"- {flow}")
        if index + 1 < len(states):
            terms[states[index + 1]].append(f"+ {flow}")
        elif index and random.random() < 0.5:
            terms[states[random.integers(index)]].append(f"+ 0.5 * {flow}")
    return {state: " ".join(own) for state, own in terms.items()}


def random_case(seed, subjects=None, lags=True, **settings):
    random = np.random.default_rng(seed)
    states = [f"x{index}" for index in range(random.integers(1, 5))]
    equations, lagged = _equations(random, states), lags and random.random() < 0.4
    names = [*(f"k{index}" for index in range(len(states))), "share", "level", *["lag"] * lagged]
    phi = random.normal(-0.7, 0.4, (len(names), subjects or random.integers(2, 12)))
    phi[1::3] = -0.7  # these have no random effect
    slopes = [compile(text, "<equation>", "eval") for text in equations.values()]
    frames, exact = [], []
    for subject, theta in enumerate(np.exp(phi.T)):
        values = dict(zip(names, theta, strict=True)) | {"sin": np.sin, "exp": np.exp, "tanh": np.tanh}
        times = np.sort(random.uniform(0.1, 12, random.integers(4, 9)))
        starts = np.append(0, np.sort(random.uniform(0, 8, random.integers(3))))
        doses = [Dose(time, random.uniform(2, 10), random.choice([0, 0, 1.5, 8])) for time in starts]
        given = [
            each._replace(time=each.time + values.get("lag", 0), amount=each.amount * values["share"]) for each in doses
        ]

        def slope(x, t, values=values):
            return np.array([eval(code, values | dict(zip(states, x, strict=True)) | {"t": t}) for code in slopes])

        exact.append(
            1 + solve(slope, [0] * (len(states) - 1) + [values["level"]], times, given)[:, -1] / values["level"]
        )
        frames.append(records(subject, times, exact[-1] * np.exp(random.normal(0, 0.05, len(times))), doses))
    sections = {
        "equations": equations,
        "parameters": {name: {"random": index % 3 != 1} for index, name in enumerate(names)},
        "random": {"correlated": bool(random.integers(2))},
        "initial": {states[-1]: "level"},
        "doses": {"into": states[0], "bioavailability": "share"} | ({"lag": "lag"} if lagged else {}),
        "observations": {"DV": {"of": f"1 + {states[-1]} / level"} | NOISES[random.integers(len(NOISES))]},
        "settings": settings,
    }
    return Case(*prepared(sections, pd.concat(frames, ignore_index=True)), phi, np.concatenate(exact))
