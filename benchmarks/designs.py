"""Simulated studies of any model, in any units: rich or sparse, after single doses or at steady state."""

from dataclasses import dataclass
from functools import wraps
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.simulated import Dose, Simulated, log_normal_subjects, parameters, solve

RICH_SUBJECTS, SPARSE_SUBJECTS = 12, 30
THREE, WRONG, UNDOSED, LARGE = "three samples", "wrong error", "undosed subject", "300 subjects"
DIFFICULTIES = (None, THREE, WRONG, UNDOSED, None, THREE, WRONG, UNDOSED, None, LARGE)
WRONG_ERRORS = {"combined": "proportional", "proportional": "additive", "lognormal": "additive"}
FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}


class Design(NamedTuple):
    sparse: bool = False  # each subject has a third of the sampling times, one from each run of three
    steady: bool = False  # the dose is the last of many, if the family has a dosing interval
    hour: float = 1.0  # in the study's units, as are the next two
    milligram: float = 1.0
    litre: float = 1.0
    difficulty: str | None = None

    @classmethod
    def of(cls, seed, difficulty=None):
        """Any four seeds in a row give the four designs. The units are drawn."""
        random = np.random.default_rng([seed, 1])
        units = (float(random.choice(each)) for each in ((1 / 24, 1, 60), (1e-3, 1, 1e3), (1, 1e3)))
        return cls(bool(seed % 2), bool(seed // 2 % 2), *units, difficulty)


class Dosing(NamedTuple):
    amounts: tuple  # the subjects take these in turn
    interval: float | None = None  # at steady state
    duration: float = 0.0  # of an infusion whose rate is in the data


@dataclass(frozen=True)
class Truth:
    sections: dict  # of the model, but for its parameters. Each observation is only an expression
    typical: dict
    spreads: dict
    times: np.ndarray
    noise: tuple  # the kind of error, then the size of each of its terms. In a list, one for each endpoint
    dosing: Dosing | None = None


def _evaluator(sections, values):
    """A function from expressions and states (states, subjects) to their values, by Python's own arithmetic."""
    definitions = [f"{name} = {text}" for name, text in sections.get("definitions", {}).items()]
    scope = FUNCTIONS | values

    def function(expressions):
        lines = [", ".join(sections["equations"]) + ", = states", *definitions, f"return {', '.join(expressions)},"]
        exec("def evaluate(states):\n " + "\n ".join(lines).replace("^", "**"), scope)
        return scope["evaluate"]

    return function


def _curves(truth, subjects, amounts, steady):
    """Each endpoint's true values (subjects, endpoints, times). All subjects are solved as one system."""
    sections, count, states = truth.sections, len(subjects), list(truth.sections["equations"])
    function = _evaluator(sections, {name: column.to_numpy() for name, column in subjects.items()})
    slopes, shape = function(sections["equations"].values()), (len(states), count)
    starts = function(sections.get("initial", {}).get(state, "0") for state in states)(np.ones(shape))
    x, times, doses = np.concatenate([np.broadcast_to(each, count) for each in starts]), truth.times, []

    def slope(x, t):
        return np.concatenate(slopes(x.reshape(shape)))

    def given(time):
        duration = truth.typical.get(route.get("duration"), truth.dosing.duration)
        first = states.index(route["into"]) * count
        return [Dose(time, each, duration and each / duration, first + at) for at, each in enumerate(amounts)]

    if route := sections.get("doses"):
        lag = truth.typical.get(route.get("lag"), 0.0)
        doses = given(lag)
    if steady:
        interval, before = truth.dosing.interval, np.inf
        while (np.abs(x - before) > 1e-5 * np.abs(x) + 1e-9 * np.abs(x).max()).any():
            x, before = solve(slope, x, [interval], given(0))[0], x
        doses, times = given(0) + given(interval), times + interval - lag
    x = solve(slope, x, times, doses).reshape(-1, *shape).swapaxes(0, 1)
    return np.array(function(sections["observations"].values())(x)).transpose(2, 0, 1)


def _noisy(curve, errors, kind, *sizes):
    if kind == "lognormal":
        return curve * np.exp(sizes[0] * errors)
    if kind == "combined":
        return curve + errors * np.hypot(sizes[0], sizes[1] * curve)
    return curve + errors * sizes[0] * (curve if kind == "proportional" else 1)


def simulate(truth, design, random):
    count, times, dosing = SPARSE_SUBJECTS if design.sparse else RICH_SUBJECTS, truth.times, truth.dosing
    count = {THREE: 2 * SPARSE_SUBJECTS, LARGE: 300}.get(design.difficulty, count)
    subjects, values = log_normal_subjects(truth.typical, truth.spreads, count, random)
    amounts = np.resize(dosing.amounts, count) if dosing else ()
    steady = bool(design.steady and dosing and dosing.interval)
    batches = (slice(first, first + SPARSE_SUBJECTS) for first in range(0, count, SPARSE_SUBJECTS))
    curves = np.concatenate([_curves(truth, subjects.iloc[each], amounts[each], steady) for each in batches])
    errors, ids = random.standard_normal(curves.shape), np.arange(1, count + 1)
    data, observations = pd.DataFrame({"ID": np.repeat(ids, len(times)), "TIME": np.tile(times, count)}), {}
    for index, (name, of) in enumerate(truth.sections["observations"].items()):
        kind, *sizes = truth.noise[index] if isinstance(truth.noise, list) else truth.noise
        curve, error, is_wrong = curves[:, index], errors[:, index], design.difficulty == WRONG
        if is_wrong and kind == "additive":  # then it is the data that change
            error = error * np.abs(curve) / np.abs(curve).mean()
        data[name] = _noisy(curve, error, kind, *sizes).ravel()
        observations[name] = {"of": of, "error": WRONG_ERRORS.get(kind, kind) if is_wrong else kind}
        terms = ("additive", "proportional") if kind == "combined" else (kind,)
        values |= {f"{term}({name})": size for term, size in zip(terms, sizes, strict=True)}
    if design.sparse or design.difficulty == THREE:
        runs = np.arange(len(times)) * 3 // len(times) if design.difficulty == THREE else np.arange(len(times)) // 3
        data = data.groupby(["ID", np.tile(runs, count)]).sample(random_state=random)
    if dosing:
        doses = pd.DataFrame({"ID": ids, "TIME": 0.0, "AMT": amounts})
        doses = doses.assign(RATE=amounts / dosing.duration) if dosing.duration else doses
        doses = doses.assign(SS=1, II=dosing.interval) if steady else doses
        data = pd.concat([doses.iloc[int(design.difficulty == UNDOSED) :], data]).sort_values("ID", kind="stable")
    sections = truth.sections | {"parameters": parameters(truth.typical, truth.spreads), "observations": observations}
    return Simulated(sections, data.reset_index(drop=True), values, subjects)


def family(draw):
    """From a function that draws a `Truth`, one that simulates a study of it."""

    @wraps(draw)
    def study(random, design=None):
        design = design or Design()
        return simulate(draw(random, design), design, random)

    return study
