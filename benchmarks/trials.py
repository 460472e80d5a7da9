"""Simulated clinical studies, with the dosing and the noise that real ones have."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from benchmarks.simulated import Dose, Simulated, log_normal_subjects, parameters, records, solve

ORAL = {
    "equations": {"gut": "-ka * gut", "central": "ka * gut - cl / v * central"},
    "doses": {"into": "gut"},
    "observations": {"DV": {"of": "central / v"}},
}
TYPICAL, SPREADS = {"ka": 1.5, "cl": 3.0, "v": 30.0}, {"ka": 0.5, "cl": 0.3, "v": 0.2}
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])


def oral_curve(p, since, interval=np.inf):
    """After a dose of 300, and earlier ones for ever at this `interval`. `p` may hold columns of subjects."""
    ke = p.cl / p.v

    def decay(rate):
        return np.exp(-rate * np.maximum(since, 0)) / -np.expm1(-rate * interval)

    return 300 / p.v * p.ka / (p.ka - ke) * (decay(ke) - decay(p.ka))


def oral_study(seed, count=40, noisy=None, observation=None, times=TIMES, subjects=None):
    """One dose each. `noisy(curves, random)` gives the values; by default it adds noise of SD 0.4."""
    random = np.random.default_rng(seed)
    drawn, truth = log_normal_subjects(TYPICAL, SPREADS, count, random)
    subjects = drawn if subjects is None else subjects
    curves = oral_curve(subjects.to_records(), times[:, None]).T
    values = noisy(curves, random) if noisy else random.normal(curves, 0.4)
    data = pd.DataFrame(
        {
            "ID": np.repeat(np.arange(1, count + 1), len(times) + 1),
            "TIME": np.tile([0, *times], count),
            "AMT": np.tile([300, *np.full(len(times), np.nan)], count),
            "DV": np.insert(values, 0, np.nan, axis=1).ravel(),
        }
    )
    observations = {"DV": ORAL["observations"]["DV"] | (observation or {})}
    sections = ORAL | {"parameters": parameters(TYPICAL, SPREADS), "observations": observations}
    return Simulated(sections, data, truth | ({} if noisy else {"additive(DV)": 0.4}), subjects)


def _trial(seed, count, sections, typical, spreads, rows, noise):
    """`rows(subject, p, noisy)` gives a subject's records. `noise` has the SD of each term."""
    random = np.random.default_rng(seed)
    subjects, truth = log_normal_subjects(typical, spreads, count, random)

    def noisy(curve):
        return random.normal(curve, np.hypot(noise.get("additive", 0), noise.get("proportional", 0) * curve))

    data = pd.concat([rows(each.Index + 1, each, noisy) for each in subjects.itertuples()], ignore_index=True)
    error = {"error": "combined" if len(noise) > 1 else next(iter(noise))}
    observations = {"DV": sections["observations"]["DV"] | error}
    sections = sections | {"parameters": parameters(typical, spreads), "observations": observations}
    return Simulated(sections, data, truth | {f"{term}(DV)": sd for term, sd in noise.items()}, subjects)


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


def infusion_study(seed, count=60):
    """Two compartments, a loading infusion and then two slower ones, and 30 samples each."""
    doses = [Dose(0, 100, 200), Dose(0.5, 150, 50), Dose(3.5, 90, 20)]
    times = np.concatenate([np.arange(1, 17) / 2 - 0.25, 8 + np.geomspace(0.1, 28, 14)])
    return _trial(
        seed, count, TWO_COMPARTMENTS | {"observations": {"DV": {"of": "central / v1"}}},
        {"cl": 5.0, "v1": 10.0, "q": 12.0, "v2": 40.0}, {"cl": 0.3, "v1": 0.3, "q": 0.25, "v2": 0.25},
        lambda subject, p, noisy: records(subject, times, noisy(two_compartment_curve(p, times, doses)), doses),
        {"proportional": 0.15},
    )  # fmt: skip


def lag_study(seed, count=40, lag_sd=0.3, noise=None):
    """Lags that vary around the first sampling times."""
    times = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8, 12, 24])
    return _trial(
        seed, count, ORAL | {"doses": {"into": "gut", "lag": "tlag"}},
        TYPICAL | {"tlag": 0.6}, SPREADS | ({"tlag": lag_sd} if lag_sd else {}),
        lambda subject, p, noisy: records(subject, times, noisy(oral_curve(p, times - p.tlag)), [Dose(0, 300)]),
        noise or {"additive": 0.3},
    )  # fmt: skip


def steady_study(seed, count=40, interval=12):
    def rows(subject, p, noisy):
        own = records(subject, TIMES, noisy(oral_curve(p, TIMES, interval)), [Dose(0, 300)])
        return own.assign(SS=own.AMT.notna() * 1, II=own.AMT.notna() * interval)

    return _trial(seed, count, ORAL, TYPICAL, SPREADS, rows, {"additive": 0.5})


def repeated_study(seed, doses, count=20):
    """A dose every 12 hours, and 12 samples spread over the whole course."""
    after = np.array([0.5, 11.5, 2, 6] * 3)
    number = np.linspace(0, doses - 1, len(after)).round()
    times = 12 * number + after

    def rows(subject, p, noisy):
        curve = oral_curve(p, after, 12) - oral_curve(p, times + 12, 12)
        own = records(subject, times, noisy(curve), [Dose(0, 300)])
        return own.assign(ADDL=own.AMT.notna() * (doses - 1), II=own.AMT.notna() * 12)

    return _trial(seed, count, ORAL, TYPICAL, SPREADS, rows, {"additive": 0.5})


def target_mediated_study(seed, count=24):
    """A stiff model: the drug binds its target at rates thousands of times that of its elimination."""
    typical = {"kel": 0.05, "v": 3.0, "kon": 5.0, "koff": 2.0, "kint": 0.3, "kdeg": 0.5, "r0": 10.0}
    times = np.geomspace(0.01, 40, 14)
    sections = {
        "equations": {
            "drug": "-kel * drug - binding",
            "target": "kdeg * (r0 - target) - binding / v",
            "complex": "binding / v - kint * complex",
        },
        "definitions": {"binding": "kon * drug * target - koff * complex * v"},
        "initial": {"target": "r0"},
        "doses": {"into": "drug"},
        "observations": {"DV": {"of": "drug / v"}},
    }

    def rows(subject, p, noisy):
        def slope(x, t):
            binding = p.kon * x[0] * x[1] - p.koff * x[2] * p.v
            free = p.kdeg * (p.r0 - x[1])
            return np.array([-p.kel * x[0] - binding, free - binding / p.v, binding / p.v - p.kint * x[2]])

        doses = [Dose(0, (15, 150, 1500)[subject % 3])]
        return records(subject, times, noisy(solve(slope, [0, p.r0, 0], times, doses)[:, 0] / p.v), doses)

    return _trial(seed, count, sections, typical, {"kel": 0.25, "v": 0.2, "r0": 0.2}, rows, {"proportional": 0.1})


def chain_study(seed, states, effects=2, count=20):
    """Absorption through a chain of transit states. The first `effects` of eight parameters vary by subject."""
    typical = {
        "cl": 3.0,
        "v": 30.0,
        "ktr": 0.8 * (states - 1),
        "base": 1.0,
        "e0": 20.0,
        "gain": 2.0,
        "swing": 3.0,
        "drift": 0.3,
    }
    spreads = dict.fromkeys(list(typical)[:effects], 0.25)
    inflows = ["0", *(f"ktr * a{index}" for index in range(1, states))]
    equations = {f"a{index}": f"{inflows[index - 1]} - ktr * a{index}" for index in range(1, states)}
    sections = {
        "equations": equations | {"central": f"{inflows[-1]} - cl / v * central"},
        "doses": {"into": "a1"},
        "parameters": parameters(typical, spreads),
        "observations": {
            "DV": {"of": "base + central / v"},
            "effect": {"of": "e0 + gain * central / v + swing * sin(t) + drift * t"},
        },
    }
    random, doses, frames = np.random.default_rng(seed), [Dose(0, 300)], []
    subjects, truth = log_normal_subjects(typical, spreads, count, random)
    for p in subjects.itertuples():
        rates = p.ktr * (np.eye(states, k=-1) - np.eye(states))
        rates[-1, -1] = -p.cl / p.v
        level = solve(lambda x, t, rates=rates: rates @ x, np.zeros(states), TIMES, doses)[:, -1] / p.v
        effect = p.e0 + p.gain * level + p.swing * np.sin(TIMES) + p.drift * TIMES
        values = {"DV": random.normal(p.base + level, 0.2), "effect": random.normal(effect, 0.5)}
        frames.append(records(p.Index + 1, TIMES, values, doses))
    return Simulated(sections, pd.concat(frames, ignore_index=True), truth, subjects)


def tissue_study(seed, states, blood_first=True, effects=12, count=20):
    """A linear physiological model: a gut, and tissues that exchange with the blood.

    Absorption, clearance and the partition coefficients of groups of tissues vary by subject, and each group's
    first tissue is measured beside the blood.
    """
    random, tissues = np.random.default_rng(seed), states - 2
    flows, volumes = np.geomspace(0.6, 36, tissues).round(3), np.exp(random.uniform(-1.5, 3, tissues)).round(3)
    groups = [f"kp{index % (effects - 2)}" for index in range(tissues)]
    uptake = [f"{flows[k]} * (blood / 5 - t{k} / ({volumes[k]} * {groups[k]}))" for k in range(tissues)]
    organs = {f"t{index}": each for index, each in enumerate(uptake)}
    blood = {"blood": " - ".join(["ka * gut - cl * blood / 5", *uptake])}
    measured = {"DV": "blood / 5"} | {f"c{k}": f"t{k} / {volumes[k]}" for k in range(effects - 2)}
    typical = {"ka": 1.2, "cl": 10.0} | dict.fromkeys(groups, 1.0)
    spreads = dict.fromkeys(typical, 0.25)
    sections = {
        "equations": {"gut": "-ka * gut"} | (blood | organs if blood_first else organs | blood),
        "doses": {"into": "gut"},
        "parameters": parameters(typical, spreads),
        "observations": {name: {"of": of, "error": "proportional"} for name, of in measured.items()},
    }
    doses, frames, (subjects, truth) = [Dose(0, 100)], [], log_normal_subjects(typical, spreads, count, random)
    for index, p in enumerate(subjects.to_dict("records"), 1):
        back = flows / volumes / [p[name] for name in groups]
        rates = np.diag([-p["ka"], -(p["cl"] + flows.sum()) / 5, *-back])
        rates[1, 0], rates[1, 2:], rates[2:, 1] = p["ka"], back, flows / 5
        amounts = np.array([100 * expm(rates * time)[1:effects, 0] for time in TIMES]).T
        levels = amounts / np.append(5, volumes[: effects - 2])[:, None]
        frames.append(
            records(index, TIMES, dict(zip(measured, random.normal(levels, 0.1 * levels), strict=True)), doses)
        )
    return Simulated(sections, pd.concat(frames, ignore_index=True), truth, subjects)
