"""Simulated studies for `benchmarks/misfit.py`: each has the model that made it and the model that is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

import magistan


def design(subjects, times, doses=(), amounts=(100,), columns=("DV",)):
    """`times` is a list, or a function that draws one subject's. The subjects take turns at the `amounts`."""
    random, rows = np.random.default_rng(0), []
    for subject in range(subjects):
        rows += [(subject + 1, time, amounts[subject % len(amounts)]) for time in doses]
        rows += [(subject + 1, time, 0) for time in (times(random) if callable(times) else times)]
    table = pd.DataFrame(rows, columns=["ID", "TIME", "AMT"]).sort_values(["ID", "TIME"], kind="stable")
    return table.drop(columns=[] if len(doses) else "AMT").assign(**dict.fromkeys(columns, np.nan))


@dataclass(frozen=True)
class Case:
    """`truth` replaces entries of the fitted model's `sections`. `right` has the findings that name the cause."""

    sections: dict
    values: dict
    design: pd.DataFrame
    truth: dict = field(default_factory=dict)
    right: tuple = ()

    def changed(self, right=(), design=None, values=None, **truth):
        design = self.design if design is None else design
        return Case(self.sections, self.values | (values or {}), design, truth, tuple(right))

    @cached_property
    def model(self):
        return magistan.Model(**self.sections)

    @cached_property
    def maker(self):
        sections = {name: self.sections.get(name, {}) | self.truth.get(name, {}) for name in self.sections | self.truth}
        return magistan.Model(**sections, values=self.values)

    def data(self, seed):
        return self.maker.simulate(self.design, seed=seed)


def _case(fixed, spreads, noise, table, **sections):
    parameters = {name: {"random": name in spreads} | sections.get("parameters", {}).get(name, {}) for name in fixed}
    return Case(sections | {"parameters": parameters}, {"fixed": fixed, "random_sd": spreads, "noise": noise}, table)


def oral(cl="cl", ka="ka", extra=""):
    return {"gut": f"-{ka} * gut", "central": f"{ka} * gut - {cl} * conc{extra}"}


def three_samples(random):
    return np.round([random.uniform(0.3, 3), random.uniform(3, 24), random.uniform(48.5, 72)], 2)


DAYS = (0, 24, 48)
RICH = design(40, [day + hour for day in DAYS for hour in (0.5, 1.5, 3, 6, 12, 23.5)], DAYS)
SINGLE = design(24, [0.25, 0.5, 1, 2, 3, 4, 6, 9, 12, 18, 24], [0], (50, 100, 200))
SPARSE = design(100, three_samples, DAYS, (50, 100, 200))
TWICE_DAILY = design(30, np.arange(1, 72, 3.5), range(0, 72, 12))
ORAL = _case(
    {"ka": 1, "cl": 3, "v": 30}, {"ka": 0.3, "cl": 0.3, "v": 0.2}, {"DV": {"proportional": 0.15}}, RICH,
    equations=oral(), definitions={"conc": "central / v"}, doses={"into": "gut"},
    observations={"DV": {"of": "conc", "error": "proportional"}},
)  # fmt: skip


def turnover(kin="kin", kout="kout", ic50="ic50"):
    return {"central": "-0.15 * central", "effect": f"{kin} * (1 - central / ({ic50} + central)) - {kout} * effect"}


EFFECT = _case(
    {"kin": 20, "kout": 0.2, "ic50": 40}, {"kin": 0.2, "ic50": 0.3}, {"DV": {"additive": 4}},
    design(30, [0, 2, 4, 7, 10, 14, 19, 23.5, 28, 33, 40, 47.5, 52, 57, 64, 72, 84, 96], DAYS, (30, 100, 300)),
    equations=turnover(), initial={"effect": "kin / kout"}, doses={"into": "central"}, observations={"DV": "effect"},
)  # fmt: skip
GROWTH = _case(
    {"rate": 0.25, "capacity": 100, "first": 3}, {"rate": 0.15, "capacity": 0.2, "first": 0.3},
    {"DV": {"lognormal": 0.07}}, design(30, np.arange(0, 41, 2.5)),
    equations={"size": "rate * size * (1 - size / capacity)"}, initial={"size": "first"},
    observations={"DV": {"of": "size", "error": "lognormal"}},
)  # fmt: skip
VOLTAGE, RECOVERY = "c * (V - V^3 / 3 + R)", "-(V - a + b * R) / c"
NEURON = _case(
    {"a": 0.2, "b": 0.2, "c": 3}, {"a": 0.2, "c": 0.05}, {"voltage": {"additive": 0.1}, "recovery": {"additive": 0.1}},
    design(12, np.arange(0, 20.1, 0.5), columns=("voltage", "recovery")),
    equations={"V": VOLTAGE, "R": RECOVERY}, initial={"V": -1, "R": 1}, observations={"voltage": "V", "recovery": "R"},
    parameters={"a": {"guess": 0.2}, "b": {"guess": 0.2}, "c": {"guess": 3}},
)  # fmt: skip
EPIDEMIC = _case(
    {"beta": 0.5, "gamma": 0.15}, {"beta": 0.1, "gamma": 0.1}, {"DV": {"lognormal": 0.1}},
    design(20, np.arange(2, 61, 3.0)),
    equations={"S": "-beta * S * I", "I": "beta * S * I - gamma * I"}, initial={"S": 0.995, "I": 0.005},
    observations={"DV": {"of": "I", "error": "lognormal"}},
)  # fmt: skip


def epidemic(beta):
    return {"S": f"-{beta} * S * I", "I": f"{beta} * S * I - gamma * I"}


PREY, PREDATOR = "a * prey - b * prey * predator", "d * prey * predator - c * predator"
HUNT = _case(
    {"a": 1, "b": 0.5, "c": 0.8, "d": 0.3}, {"a": 0.08, "c": 0.08},
    {"hares": {"lognormal": 0.08}, "lynx": {"lognormal": 0.08}},
    design(12, np.arange(0.5, 14, 0.7), columns=("hares", "lynx")),
    equations={"prey": PREY, "predator": PREDATOR}, initial={"prey": 4, "predator": 1},
    observations={"hares": {"of": "prey", "error": "lognormal"}, "lynx": {"of": "predator", "error": "lognormal"}},
    parameters={"a": {"guess": 1}, "b": {"guess": 0.5}, "c": {"guess": 0.8}, "d": {"guess": 0.3}},
)  # fmt: skip


def two_compartments(cl="cl"):
    exchange = "q * (conc - peripheral / v2)"
    return {"central": f"-{cl} * conc - {exchange}", "peripheral": exchange}


BOLUS = _case(
    {"cl": 3, "v": 10, "q": 6, "v2": 30}, {"cl": 0.25, "v": 0.2}, {"DV": {"lognormal": 0.1}},
    design(24, [day + hour for day in (0, 48) for hour in (0.2, 0.7, 1.5, 3, 7, 14, 23.5)], DAYS, (50, 200)),
    equations=two_compartments(), definitions={"conc": "central / v"}, doses={"into": "central"},
    observations={"DV": {"of": "conc", "error": "lognormal"}},
)  # fmt: skip
# The model that is fitted lacks the term in b.
LEAKLESS = _case(
    {"a": 0.2, "c": 3}, NEURON.values["random_sd"], NEURON.values["noise"], NEURON.design,
    **NEURON.sections | {"equations": {"V": VOLTAGE, "R": "-(V - a) / c"}},
)  # fmt: skip
SATURABLE = oral("2 * cl / (1 + conc / 2)")
# A term on `a` is one in the equation of R, and a rate's is one in the equation that it alone acts in.
PLANTED = {
    "saturable elimination": ORAL.changed(["cl DV", "cl central"], equations=SATURABLE),
    "saturable elimination, sparse": ORAL.changed(["cl DV", "cl central"], SPARSE, equations=SATURABLE),
    "induced clearance": ORAL.changed(["cl t"], equations=oral("cl * (1.6 - 0.6 * exp(-t / 30))")),
    "Weibull absorption": ORAL.changed(["ka tad"], equations=oral(ka="1.2 * ka * tad()^0.7")),
    "a rhythm in clearance": ORAL.changed(
        ["cl t"], TWICE_DAILY, equations=oral("cl * (1 + 0.35 * cos(2 * pi * (t - 4) / 24))")
    ),
    "saturable absorption": ORAL.changed(["ka gut"], SINGLE, equations=oral(ka="2.5 * ka / (1 + gut / 40)")),
    "tolerance": EFFECT.changed(["ic50 t"], equations=turnover(ic50="ic50 * (1 + t / 30)")),
    "a rhythm in production": EFFECT.changed(
        ["kin t", "effect t"], equations=turnover("kin * (1 + 0.25 * cos(2 * pi * t / 32))")
    ),
    "saturable loss of effect": EFFECT.changed(
        ["kout effect", "effect effect"], equations=turnover(kout="kout * 150 / (50 + effect)")
    ),
    "a rising capacity": GROWTH.changed(
        ["capacity t"], equations={"size": "rate * size * (1 - size / (capacity * (0.5 + t / 40)))"}
    ),
    "FitzHugh-Nagumo, a square": NEURON.changed(["V V"], equations={"V": f"{VOLTAGE} + 0.4 * V^2"}),
    "FitzHugh-Nagumo, a forcing": NEURON.changed(["R t", "a t"], equations={"R": f"{RECOVERY} + 0.1 * sin(t / 2)"}),
    "falling transmission": EPIDEMIC.changed(
        ["beta t"], equations=epidemic("beta * (0.75 - 0.25 * tanh((t - 15) / 3))")
    ),
    "two compartments, saturable": BOLUS.changed(
        ["cl DV", "cl central"], equations=two_compartments("1.5 * cl / (1 + conc / 5)")
    ),
    "two compartments, failing kidneys": BOLUS.changed(["cl t"], equations=two_compartments("cl * exp(-t / 90)")),
    "a rising volume": ORAL.changed(["v t"], definitions={"conc": "central / (v * (1 + t / 100))"}),
    "an unrecorded infusion": ORAL.changed(
        ["central t", "gut t"], equations=oral(extra=" + 4 * exp(-((t - 33) / 5)^2)")
    ),
    "a dying population": GROWTH.changed(
        ["size t"], equations={"size": "rate * size * (1 - size / capacity) - 4 * exp(-((t - 25) / 4)^2)"}
    ),
    "crowded prey": HUNT.changed(["a prey", "prey prey"], equations={"prey": f"{PREY} - 0.04 * prey^2"}),
    "a season for predators": HUNT.changed(["c t"], equations={"predator": f"{PREDATOR} * (1 + 0.25 * sin(t / 1.7))"}),
    "FitzHugh-Nagumo, a cube": NEURON.changed(["R V", "a V"], equations={"R": f"{RECOVERY} - 0.05 * V^3"}),
    "feedback on production": EFFECT.changed(["kin effect"], equations=turnover("kin * (100 / effect)^0.7")),
    "FitzHugh-Nagumo, no b": LEAKLESS.changed(["R R", "a R"], equations={"R": "-(V - a + 0.2 * R) / c"}),
    "FitzHugh-Nagumo, a current": NEURON.changed(["V t"], equations={"V": f"{VOLTAGE} + 0.6 * exp(-((t - 8) / 3)^2)"}),
}
RIGHT = {
    "rich": ORAL,
    "one dose": ORAL.changed(design=SINGLE),
    "sparse": ORAL.changed(design=SPARSE),
    "effect": EFFECT,
    "growth": GROWTH,
}


def _with_error(design, error, **terms):
    observations = {"DV": {"of": "conc", "error": error}}
    return ORAL.changed(design=design, values={"noise": {"DV": terms}}, observations=observations)


def _fitted_as(case, error):
    sections = case.sections | {"observations": {"DV": {"of": "conc", "error": error}}}
    return Case(sections, case.values, case.design, {"observations": case.sections["observations"]})


def _skewed(design):
    """Log clearance is a shifted log-normal, with a skewness of 2.3."""
    values = {"fixed": ORAL.values["fixed"] | {"skew": 1}, "random_sd": {"ka": 0.3, "skew": 0.6, "v": 0.2}}
    parameters = {"cl": {}, "skew": {"random": True}}
    return ORAL.changed((), design, values, equations=oral("cl * exp(0.4 * (skew - 1))"), parameters=parameters)


BLAMELESS = {
    "additive for proportional": _fitted_as(ORAL, "additive"),
    "additive for proportional, sparse": _fitted_as(ORAL.changed(design=SPARSE), "additive"),
    "proportional for combined": _with_error(SINGLE, "combined", additive=0.06, proportional=0.12),
    "normal for heavy tails": ORAL.changed(observations={"DV": {"of": "conc", "error": "proportional", "df": 4}}),
    "skewed clearance": _skewed(RICH),
    "skewed clearance, sparse": _skewed(SPARSE),
}


@dataclass(frozen=True)
class Curve:
    """The logarithm of clearance changes by `truth` of `argument`, which a fit's residuals have as `column`."""

    case: Case
    argument: str
    column: str
    truth: Callable

    @cached_property
    def model(self):
        return magistan.Model(**self.case.sections | {"equations": oral(f"cl * exp(smooth({self.argument}))")})


CURVES = {
    "saturation": Curve(PLANTED["saturable elimination"], "conc", "ipred", lambda x: -np.log1p(x / 2)),
    "induction": Curve(PLANTED["induced clearance"], "t", "time", lambda x: np.log(1.6 - 0.6 * np.exp(-x / 30))),
    "a bump": Curve(
        ORAL.changed(design=TWICE_DAILY, equations=oral("cl * exp(0.3 * exp(-((t - 40) / 12)^2))")),
        "t", "time", lambda x: 0.3 * np.exp(-(((x - 40) / 12) ** 2)),
    ),
    "a weak trend": Curve(
        ORAL.changed(design=SINGLE, equations=oral("cl * exp(-0.05 * conc)")), "conc", "ipred", lambda x: -0.05 * x
    ),
    "flat in time": Curve(ORAL, "t", "time", lambda x: 0 * x),
    "flat in concentration": Curve(ORAL.changed(design=SINGLE), "conc", "ipred", lambda x: 0 * x),
}  # fmt: skip
