"""Kinds of model, each simulated at true values drawn across two decades of time and of size.

The ratios that shape a curve are drawn too, within the range that its sampling times can show.
"""

import numpy as np

from benchmarks.designs import Dosing, Truth, family

ORAL_TIMES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2, 2, 3])  # over the rate of elimination
RESPONSE_TIMES = np.array([0.05, 0.15, 0.3, 0.6, 1, 1.5, 2, 3, 4, 5.5, 7, 10])
ABSORBED = {"gut": "-ka * gut", "central": "ka * gut - cl / v * central"}
CONCENTRATION = {"conc": "central / v"}


def _between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _drug(random, units):
    """A rate of elimination, a volume and a dose."""
    return _between(random, 0.01, 1) / units.hour, _between(random, 3, 300) * units.litre, 100 * units.milligram


def _dosed(equations, observations=CONCENTRATION, doses=None, **sections):
    """The sections of a model whose doses go into its first state."""
    doses = {"into": next(iter(equations))} | (doses or {})
    return {"equations": equations, "doses": doses, "observations": observations, **sections}


@family
def bolus(random, units):
    k, v, dose = _drug(random, units)
    return Truth(
        _dosed({"central": "-cl / v * central"}), {"cl": k * v, "v": v}, {"cl": 0.3, "v": 0.25},
        np.geomspace(0.05, 4, 9) / k, ("combined", 0.01 * dose / v, 0.1), Dosing((dose,), 1 / k),
    )  # fmt: skip


@family
def oral(random, units):
    k, v, dose = _drug(random, units)
    return Truth(
        _dosed(ABSORBED), {"ka": k * _between(random, 3, 30), "cl": k * v, "v": v}, {"ka": 0.4, "cl": 0.3, "v": 0.2},
        ORAL_TIMES / k, ("additive", 0.04 * dose / v), Dosing((dose,), 1 / k),
    )  # fmt: skip


@family
def oral_lag(random, units):
    k, v, dose = _drug(random, units)
    typical = {"ka": k * _between(random, 3, 30), "cl": k * v, "v": v, "tlag": _between(random, 0.025, 0.15) / k}
    return Truth(
        _dosed(ABSORBED, doses={"lag": "tlag"}), typical, {"ka": 0.4, "cl": 0.3, "v": 0.2},
        ORAL_TIMES / k, ("combined", 0.02 * dose / v, 0.08), Dosing((dose,), 1 / k),
    )  # fmt: skip


@family
def zero_order(random, units):
    k, v, dose = _drug(random, units)
    return Truth(
        _dosed({"central": "-cl / v * central"}, doses={"duration": "d"}),
        {"d": _between(random, 0.07, 0.7) / k, "cl": k * v, "v": v}, {"cl": 0.3, "v": 0.2},
        ORAL_TIMES / k, ("proportional", 0.12), Dosing((dose,), 1 / k),
    )  # fmt: skip


@family
def transit(random, units):
    k, v, dose = _drug(random, units)
    equations = {"gut": "-ktr * gut", "first": "ktr * (gut - first)", "second": "ktr * (first - second)"}
    equations |= {"third": "ktr * (second - third)", "central": "ktr * third - cl / v * central"}
    typical = {"mtt": _between(random, 0.08, 0.8) / k, "cl": k * v, "v": v}
    return Truth(
        _dosed(equations, definitions={"ktr": "4 / mtt"}), typical,
        {"mtt": 0.3, "cl": 0.3, "v": 0.2}, ORAL_TIMES / k, ("combined", 0.01 * dose / v, 0.1), Dosing((dose,), 1 / k),
    )  # fmt: skip


def _distributed(inflow="", outflow="cl * central / v"):
    exchange = "q * (central / v - peripheral / v2)"
    return {"central": f"{inflow} - {outflow} - {exchange}", "peripheral": exchange}


def _two_compartments(random, k, v):
    return {"cl": k * v, "v": v, "q": k * v * _between(random, 0.5, 4), "v2": v * _between(random, 1, 5)}


@family
def two_compartments(random, units):
    k, v, dose = _drug(random, units)
    return Truth(
        _dosed(_distributed()), _two_compartments(random, k, v), {"cl": 0.3, "v": 0.25},
        np.geomspace(0.05, 15, 12) / k, ("proportional", 0.1), Dosing((dose,), 4 / k),
    )  # fmt: skip


@family
def oral_two_compartments(random, units):
    k, v, dose = _drug(random, units)
    return Truth(
        _dosed({"gut": "-ka * gut"} | _distributed("ka * gut")),
        _two_compartments(random, k, v) | {"ka": k * _between(random, 6, 30)}, {"ka": 0.3, "cl": 0.3, "v": 0.25},
        np.geomspace(0.02, 15, 15) / k, ("lognormal", 0.12), Dosing((dose,), 4 / k),
    )  # fmt: skip


@family
def three_compartments(random, units):
    k, v, dose = _drug(random, units)
    deep = "q3 * (central / v - deep / v3)"
    typical = {"cl": k * v, "v": v, "q": k * v * _between(random, 2, 6), "v2": v * _between(random, 1, 3)}
    typical |= {"q3": k * v * _between(random, 0.3, 1), "v3": v * _between(random, 5, 15)}
    return Truth(
        _dosed(_distributed(f"-{deep}") | {"deep": deep}), typical, {"cl": 0.3, "v": 0.25, "v3": 0.2},
        np.geomspace(0.03, 60, 15) / k, ("proportional", 0.1), Dosing((dose,), 20 / k, 0.05 / k),
    )  # fmt: skip


@family
def metabolite(random, units):
    k, v, dose = _drug(random, units)
    vm = v * _between(random, 0.1, 10)
    typical = {
        "ka": k * _between(random, 3, 30),
        "cl": k * v,
        "v": v,
        "clm": k * vm * _between(random, 0.3, 3),
        "vm": vm,
    }
    return Truth(
        _dosed(ABSORBED | {"m": "cl / v * central - clm / vm * m"}, CONCENTRATION | {"metabolite": "m / vm"}), typical,
        {"cl": 0.3, "v": 0.25, "clm": 0.3}, np.geomspace(0.04, 6, 12) / k, ("lognormal", 0.15), Dosing((dose,), 2 / k),
    )  # fmt: skip


@family
def michaelis_menten(random, units):
    v, span = _between(random, 1, 100) * units.litre, _between(random, 2, 200) * units.hour
    dose = 100 * units.milligram
    return Truth(
        _dosed({"central": "-vmax * (central / v) / (km + central / v)"}),
        {"vmax": 1.7 * dose / span, "km": dose / v * _between(random, 0.1, 0.6), "v": v}, {"vmax": 0.2, "v": 0.2},
        np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1]) * span, ("proportional", 0.1),
        Dosing((dose,), 1.5 * span),
    )  # fmt: skip


@family
def oral_saturable(random, units):
    k, v, dose = _drug(random, units)
    typical, km = _two_compartments(random, k, v), dose / v * _between(random, 0.1, 1)
    typical |= {"ka": k * _between(random, 6, 30), "km": km, "vmax": typical.pop("cl") * (km + dose / v)}
    return Truth(
        _dosed({"gut": "-ka * gut"} | _distributed("ka * gut", "vmax * central / (km * v + central)")), typical,
        {"ka": 0.3, "vmax": 0.25, "v": 0.25}, np.geomspace(0.02, 10, 15) / k, ("proportional", 0.15),
        Dosing((0.2 * dose, dose, 3 * dose), 8 / k),
    )  # fmt: skip


def _indirect(name, turnover, stimulates):
    def draw(random, units):
        k, v, dose = _drug(random, units)
        kout, baseline = k * _between(random, 0.4, 4), _between(random, 1, 100)
        typical = {"ka": k * _between(random, 3, 30), "cl": k * v, "v": v, "kin": kout * baseline, "kout": kout}
        typical |= {"c50": dose / v * _between(random, 0.05, 0.5)}
        typical |= {"most": _between(random, 1, 10) if stimulates else random.uniform(0.5, 0.9)}
        sections = _dosed(
            ABSORBED | {"r": turnover}, CONCENTRATION | {"response": "r"}, initial={"r": "kin / kout"},
            definitions={"effect": "most * central / (c50 * v + central)"},
        )  # fmt: skip
        return Truth(
            sections, typical, {"cl": 0.3, "v": 0.2, "kin": 0.2, "c50": 0.3}, RESPONSE_TIMES / k,
            [("combined", 0.005 * dose / v, 0.12), ("proportional", 0.08)], Dosing((0.3 * dose, 2 * dose), 3 / k),
        )  # fmt: skip

    draw.__name__ = name
    return family(draw)


inhibited_production = _indirect("inhibited_production", "kin * (1 - effect) - kout * r", False)
inhibited_loss = _indirect("inhibited_loss", "kin - kout * (1 - effect) * r", False)
stimulated_production = _indirect("stimulated_production", "kin * (1 + effect) - kout * r", True)
stimulated_loss = _indirect("stimulated_loss", "kin - kout * (1 + effect) * r", True)


@family
def effect_compartment(random, units):
    k, v, dose = _drug(random, units)
    e0 = _between(random, 1, 100)
    typical = {"cl": k * v, "v": v, "ke0": k * _between(random, 0.5, 8), "e0": e0, "emax": e0 * _between(random, 1, 5)}
    typical |= {"c50": dose / v * _between(random, 0.1, 0.5), "hill": _between(random, 1, 4)}
    sections = _dosed(
        {"central": "-cl / v * central", "ce": "ke0 * (central / v - ce)"},
        CONCENTRATION | {"effect": "e0 + emax * ce^hill / (c50^hill + ce^hill)"},
    )
    return Truth(
        sections, typical, {"cl": 0.3, "v": 0.2, "e0": 0.15, "c50": 0.3}, np.geomspace(0.03, 6, 12) / k,
        [("lognormal", 0.12), ("additive", 0.05 * typical["emax"])], Dosing((0.5 * dose, 2 * dose), 3 / k),
    )  # fmt: skip


@family
def myelosuppression(random, units):
    """Friberg's model."""
    k, v, dose = _drug(random, units)
    mtt = _between(random, 5, 20) / k
    typical = {
        "cl": k * v,
        "v": v,
        "circ0": _between(random, 1, 100),
        "mtt": mtt,
        "gamma": _between(random, 0.12, 0.25),
    }
    typical |= {"slope": _between(random, 1, 3) * mtt / 4 * k * v / dose}
    chain = {"t1": "prol", "t2": "t1", "t3": "t2", "circ": "t3"}
    equations = {"central": "-cl / v * central", "prol": "ktr * prol * ((1 - slope * central / v) * feedback - 1)"}
    sections = _dosed(
        equations | {state: f"ktr * ({before} - {state})" for state, before in chain.items()},
        CONCENTRATION | {"neutrophils": "circ"}, initial=dict.fromkeys(["prol", *chain], "circ0"),
        definitions={"ktr": "4 / mtt", "feedback": "(circ0 / circ)^gamma"},
    )  # fmt: skip
    times = np.append(np.array([0.2, 0.7, 1.5]) / k, np.linspace(0.5, 6, 12) * mtt)
    return Truth(
        sections, typical, {"cl": 0.25, "circ0": 0.3, "mtt": 0.15, "slope": 0.25}, times,
        [("combined", 0.01 * dose / v, 0.1), ("lognormal", 0.15)], Dosing((dose,)),
    )  # fmt: skip


@family
def tumour_resistance(random, units):
    """Claret's model, in which the drug's effect fades."""
    span, size = _between(random, 100, 10_000) * units.hour, _between(random, 2, 200) * units.litre
    typical = {"size0": size, "growth": _between(random, 0.7, 2.5) / span, "kill": _between(random, 5, 15) / span}
    typical |= {"resistance": _between(random, 3, 10) / span}
    sections = {
        "equations": {"x": "growth * x - kill * sensitive * x", "sensitive": "-resistance * sensitive"},
        "initial": {"x": "size0", "sensitive": "1"},
        "observations": {"size": "x"},
    }
    spreads = {"size0": 0.4, "growth": 0.3, "kill": 0.3}
    return Truth(sections, typical, spreads, np.linspace(0, 1, 12) * span, ("combined", 0.02 * size, 0.08))


@family
def viral_dynamics(random, units):
    """An acute infection that runs out of target cells, which are a share of those at the start."""
    delta, peak = _between(random, 0.01, 1) / units.hour, _between(random, 1e5, 1e7) / units.litre
    c, r0 = delta * _between(random, 3, 10), _between(random, 5, 20)
    typical = {"beta": r0 * delta / peak, "delta": delta, "p": c * peak, "v0": peak * _between(random, 1e-6, 1e-4)}
    growth = (np.sqrt((c - delta) ** 2 + 4 * r0 * c * delta) - c - delta) / 2
    sections = {
        "equations": {"T": "-beta * T * V", "I": "beta * T * V - delta * I", "V": "p * I - c * V"},
        "definitions": {"c": repr(c)},
        "initial": {"T": "1", "V": "v0"},
        "observations": {"load": "log(V) / log(10)"},
    }
    times = np.linspace(0.04, 1, 15) * (13 / growth + 7 / delta)
    return Truth(sections, typical, {"beta": 0.2, "delta": 0.2, "p": 0.2}, times, ("additive", 0.25))


@family
def target_mediated(random, units):
    """With binding at quasi-steady state, and the free drug and the total target measured."""
    k, v, dose = _drug(random, units)
    r0, kdeg = dose / v * _between(random, 0.02, 0.2), k * _between(random, 2, 10)
    typical = {"cl": k * v, "v": v, "kss": r0 * _between(random, 0.1, 1), "r0": r0, "kdeg": kdeg}
    typical |= {"kint": kdeg * _between(random, 0.1, 0.6)}
    definitions = {
        "excess": "central / v - target - kss",
        "free": "(excess + sqrt(excess^2 + 4 * kss * central / v)) / 2",
        "bound": "target * free / (kss + free)",
    }
    sections = _dosed(
        {"central": "-cl * free - kint * bound * v", "target": "kdeg * (r0 - target + bound) - kint * bound"},
        {"conc": "free", "total": "target"}, definitions=definitions, initial={"target": "r0"},
    )  # fmt: skip
    return Truth(
        sections, typical, {"cl": 0.3, "v": 0.2, "r0": 0.25}, np.geomspace(0.02, 4, 12) / k, ("lognormal", 0.15),
        Dosing((0.3 * dose, dose, 5 * dose), 2 / k),
    )  # fmt: skip


@family
def glucose_insulin(random, units):
    """Bergman's minimal model after a dose of glucose, with insulin secreted in proportion to glucose."""
    k, v, dose = _drug(random, units)
    gb, ib = dose / v * _between(random, 0.3, 0.7), _between(random, 1, 100)
    typical = {"v": v, "gb": gb, "ib": ib, "sg": k * _between(random, 0.3, 1), "p2": k * _between(random, 0.7, 3)}
    typical |= {"n": k * _between(random, 3, 10), "gain": _between(random, 2, 6)}
    typical |= {"si": k / ib / typical["gain"] * _between(random, 0.5, 2)}
    equations = {
        "g": "sg * (gb * v - g) - x * g",
        "x": "p2 * (si * (i - ib) - x)",
        "i": "n * (ib + gain * ib * (g / v / gb - 1) - i)",
    }
    return Truth(
        _dosed(equations, {"glucose": "g / v", "insulin": "i"}, initial={"g": "gb * v", "i": "ib"}), typical,
        {"v": 0.15, "gb": 0.1, "ib": 0.3, "si": 0.3}, np.geomspace(0.03, 6, 15) / k,
        [("proportional", 0.04), ("combined", 0.1 * ib, 0.1)], Dosing((dose,)),
    )  # fmt: skip


@family
def logistic(random, units):
    days, capacity = _between(random, 20, 2000) * units.hour, _between(random, 20, 2000) * units.milligram
    typical = {"r": _between(random, 5, 12) / days, "capacity": capacity, "x0": capacity * _between(random, 0.01, 0.2)}
    sections = {"equations": {"x": "r * x * (1 - x / capacity)"}, "initial": {"x": "x0"}, "observations": {"size": "x"}}
    times = np.linspace(0.05, 1, 10) * days
    return Truth(sections, typical, {"r": 0.15, "capacity": 0.2}, times, ("additive", 0.03 * capacity))


@family
def epidemic(random, units):
    gamma, people = _between(random, 0.02, 2) / units.hour, round(_between(random, 1e3, 1e5))
    beta = gamma * _between(random, 1.6, 6)
    typical = {"beta": beta, "gamma": gamma, "I0": people * _between(random, 1e-3, 1e-2)}
    times = np.linspace(0.05, 1, 20) * (7 / (beta - gamma) + 3 / gamma)
    sections = {
        "equations": {"S": "-beta * S * I / N", "I": "beta * S * I / N - gamma * I", "R": "gamma * I"},
        "definitions": {"N": str(people)},
        "initial": {"S": "N - I0", "I": "I0"},
        "observations": {"infected": "I"},
    }
    return Truth(sections, typical, {"beta": 0.15, "gamma": 0.1}, times, ("proportional", 0.15))


@family
def lotka_volterra(random, units):
    rate = _between(random, 0.05, 5) / units.hour
    prey, predators = _between(random, 5, 500) * units.milligram, _between(random, 1, 100)
    birth, death = rate * _between(random, 0.6, 1.6), rate * _between(random, 0.6, 1.6)
    typical = {
        "birth": birth, "attack": birth / predators, "death": death, "growth": death / prey,
        "prey0": prey * _between(random, 1.5, 2.5), "predators0": predators * _between(random, 0.4, 1),
    }  # fmt: skip
    sections = {
        "equations": {"x": "birth * x - attack * x * y", "y": "growth * x * y - death * y"},
        "initial": {"x": "prey0", "y": "predators0"},
        "observations": {"prey": "x", "predators": "y"},
    }
    return Truth(sections, typical, {"birth": 0.1, "death": 0.1}, np.linspace(0, 18, 25) / rate, ("proportional", 0.1))


@family
def fitzhugh_nagumo(random, units):
    rate, volt = _between(random, 0.1, 10) / units.hour, _between(random, 1, 100)
    typical = {"a": _between(random, 0.1, 0.4), "b": _between(random, 0.1, 0.4), "c": _between(random, 2, 4)}
    sections = {
        "equations": {"x": "rate * c * (x - x^3 / 3 + y)", "y": "-rate * (x - a + b * y) / c"},
        "initial": {"x": "-1", "y": "1"},
        "observations": {"voltage": f"{volt!r} * x", "recovery": "y"},
    }
    return Truth(
        sections, typical | {"rate": rate}, {"a": 0.2, "c": 0.1}, np.linspace(0, 20, 42) / rate,
        [("additive", 0.15 * volt), ("additive", 0.15)],
    )  # fmt: skip


FAMILIES = {
    each.__name__: each
    for each in (
        bolus, oral, oral_lag, zero_order, transit, two_compartments, oral_two_compartments, three_compartments,
        metabolite, michaelis_menten, oral_saturable, inhibited_production, inhibited_loss, stimulated_production,
        stimulated_loss, effect_compartment, myelosuppression, tumour_resistance, viral_dynamics, target_mediated,
        glucose_insulin, logistic, epidemic, lotka_volterra, fitzhugh_nagumo,
    )
}  # fmt: skip
