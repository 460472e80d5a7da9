"""Simulated studies for benchmarks and tests. They come from SciPy's solver, and share no code with magistan."""

import tomllib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import odeint

EXAMPLES = Path(__file__).parents[1] / "examples"


class Dose(NamedTuple):
    time: float
    amount: float
    rate: float = 0.0
    state: int = 0


@dataclass(frozen=True)
class Simulated:
    sections: dict  # of the model, with no starting values
    data: pd.DataFrame
    truth: dict  # by the labels of `Fit.summary`
    subjects: pd.DataFrame  # each subject's true parameters

    def changed(self, **sections):
        """With these sections of the model replaced."""
        return Simulated(self.sections | sections, self.data, self.truth, self.subjects)


def solve(slope, initial, times, doses=()):
    """States (times, states) of x' = slope(x, t) from time 0. A time at which a bolus is given sees it."""
    times = np.asarray(times, float)
    ends = [dose.time + dose.amount / dose.rate for dose in doses if dose.rate]
    marks = np.unique([0.0, *times, *(dose.time for dose in doses), *ends])
    marks = marks[marks <= times.max()]
    x, found = np.array(initial, float), {}
    size = max([np.abs(x).max(), *(dose.amount for dose in doses)]) or 1.0
    for start, stop in pairwise([*marks, marks[-1]]):
        inflow = np.zeros(len(x))
        for dose in doses:
            if not dose.rate:
                x[dose.state] += dose.amount * (dose.time == start)
            elif dose.time <= start < dose.time + dose.amount / dose.rate:
                inflow[dose.state] += dose.rate
        found[start] = x.copy()
        if stop - start > 1e-12 * abs(stop):
            x = odeint(
                lambda x, t, inflow: slope(x, t) + inflow,
                x, [start, stop], (inflow,), rtol=1e-10, atol=1e-13 * size, mxstep=100_000,
            )[-1]  # fmt: skip
    return np.array([found[time] for time in times])


def records(subject, times, values, doses=(), **columns):
    """One subject's rows, as NONMEM has them. `values` is the DV column, or a dictionary of columns."""
    values = values if isinstance(values, dict) else {"DV": values}
    rows = pd.DataFrame({"TIME": times, **values})
    if doses:
        given = pd.DataFrame(doses)[["time", "amount", "rate"]].set_axis(["TIME", "AMT", "RATE"], axis=1)
        rows = pd.concat([given, rows]).sort_values("TIME", kind="stable")
    rows.insert(0, "ID", subject)
    return rows.assign(**columns)


def log_normal_subjects(typical, spreads, count, random):
    """Each subject's parameters, and the truth by label."""
    subjects = pd.DataFrame(
        {name: value * np.exp(random.normal(0, spreads.get(name, 0), count)) for name, value in typical.items()}
    )
    return subjects, typical | {f"sd({name})": spread for name, spread in spreads.items()}


def parameters(typical, spreads):
    """The `[parameters]` section that goes with `log_normal_subjects`."""
    return {name: {"random": name in spreads} for name in typical}


class _Design(NamedTuple):
    slope: object
    mean: dict
    spread: list  # the random effects are this times one standard normal, so Σ is singular
    initial: list
    initial_sd: float
    noise: float
    subjects: int
    times: np.ndarray
    insert: int


PAPER_DESIGNS = {
    "growth": _Design(
        lambda x, t, theta: -theta * x, {"theta": 3.0}, [0.3], [1.0], 0.1, 0.03, 20, np.linspace(0, 1, 21), 1
    ),
    "van_der_pol": _Design(
        lambda x, t, theta1, theta2: theta1 * (1 - x * x) * x - theta2 * np.sin(t),
        {"theta1": 0.6, "theta2": 0.6}, [0.1, 0.1], [1.0], 0.03, 0.03, 25, np.linspace(0, 20, 21), 3,
    ),
    "fitzhugh_nagumo": _Design(
        lambda x, t, a, b, c: np.array([c * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - a + b * x[1]) / c]),
        {"a": 0.2, "b": 0.2, "c": 3.0}, [0.05, 0.05, 0.6], [-1.0, 1.0], 0.1, 0.1, 25, np.linspace(0, 20, 41), 1,
    ),
}  # fmt: skip


def paper_study(name, seed, posterior="normalised", **settings):
    """One of Zhao and Wong's designs. Under `paper` it has their grid, unless `settings` give another."""
    design, random = PAPER_DESIGNS[name], np.random.default_rng(seed)
    sections = tomllib.loads((EXAMPLES / "paper" / f"{name}.toml").read_text(encoding="utf-8"))
    grid = {"insert": design.insert} if posterior == "paper" else {}
    sections["settings"] = {"posterior": posterior} | grid | settings
    theta = list(design.mean.values()) + np.outer(random.standard_normal(design.subjects), design.spread)
    frames = []
    for subject, own in enumerate(theta, 1):
        start = random.normal(design.initial, design.initial_sd)
        curves = solve(lambda x, t, own=own: design.slope(x, t, *own), start, design.times)
        noisy = random.normal(curves, design.noise).T
        frames.append(records(subject, design.times, dict(zip(sections["observations"], noisy, strict=True))))
    truth = design.mean | {f"sd({key})": sd for key, sd in zip(design.mean, design.spread, strict=True)}
    truth |= {f"additive({key})": design.noise for key in sections["observations"]}
    return Simulated(sections, pd.concat(frames, ignore_index=True), truth, pd.DataFrame(theta, columns=design.mean))
