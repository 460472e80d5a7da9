"""Simulated studies of counts, categories and events. They share no code with magistan."""

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from benchmarks.simulated import Dose, Simulated, log_normal_subjects, parameters, records

CUTS, DISPERSION = np.array([-1.0, 0.3, 1.5]), 0.3


def drawn(distribution, link, random):
    if distribution == "poisson":
        return random.poisson(np.exp(link))
    if distribution == "negative_binomial":
        return random.poisson(random.gamma(1 / DISPERSION, DISPERSION * np.exp(link)))
    latent = link + random.logistic(size=link.shape)
    return np.searchsorted(CUTS, latent) if distribution == "ordinal" else (latent > 0) * 1


def visit_study(seed, distribution, count=60, visits=6):
    """A random level for each subject and an effect of treatment, on the scale of the link."""
    random, treated = np.random.default_rng(seed), np.arange(count) % 2
    is_ordinal, is_count = distribution == "ordinal", distribution in ("poisson", "negative_binomial")
    level = random.normal(0 if is_ordinal else 0.5, 0.8, count)
    data = pd.DataFrame(
        {
            "ID": np.repeat(np.arange(1, count + 1), visits),
            "TIME": np.tile(np.arange(visits), count),
            "treated": np.repeat(treated, visits),
            "y": drawn(distribution, np.repeat(level - 0.7 * treated, visits), random),
        }
    )
    sections = {
        "parameters": {
            "level": {"scale": "identity", "random": True} | ({"value": 0} if is_ordinal else {}),
            "effect": {"scale": "identity"},
        },
        "observations": {"y": {"of": "exp" * is_count + "(level + effect * treated)", "distribution": distribution}},
    }
    truth = {"effect": -0.7, "sd(level)": 0.8}
    truth |= {f"cut_{at}(y)": cut for at, cut in enumerate(CUTS, 1)} if is_ordinal else {"level": 0.5}
    truth |= {"dispersion(y)": DISPERSION} if distribution == "negative_binomial" else {}
    return Simulated(sections, data, truth, pd.DataFrame({"level": level}))


def weibull_study(seed, shape, count=60, end=10.0):
    """Repeated events, with a random risk, until follow-up ends."""
    random, frames = np.random.default_rng(seed), []
    subjects, truth = log_normal_subjects({"risk": 3.0, "shape": shape}, {"risk": 0.6}, count, random)
    for p in subjects.itertuples():
        times = end * np.sort(random.uniform(size=random.poisson(p.risk))) ** (1 / shape)
        frames.append(records(p.Index + 1, [*times, end], {"y": [1] * len(times) + [0]}))
    sections = {
        "parameters": {"risk": {"random": True}, "shape": {}},
        "observations": {"y": {"of": f"risk * shape * (t / {end})^(shape - 1) / {end}", "distribution": "event"}},
    }
    return Simulated(sections, pd.concat(frames, ignore_index=True), truth, subjects)


def joint_study(seed, count=120, end=48.0):
    """A bolus of one of four sizes, five samples, and a first event whose hazard falls with the concentration."""
    typical, spreads = {"cl": 1.5, "v": 30.0, "base": 0.05, "effect": 0.3}, {"cl": 0.3, "v": 0.2}
    random, fine, frames = np.random.default_rng(seed), np.linspace(0, end, 4801), []
    subjects, truth = log_normal_subjects(typical, spreads, count, random)
    for p in subjects.itertuples():
        dose = (50, 100, 200, 400)[p.Index % 4]
        curve = dose / p.v * np.exp(-p.cl / p.v * fine)
        cumulative = cumulative_trapezoid(p.base * np.exp(-p.effect * curve), fine, initial=0)
        last = max(round(np.interp(random.exponential(), cumulative, fine), 2), 0.01)
        times = np.array([each for each in (0.5, 2, 6, 12, 24) if each < last])
        values = np.interp(times, fine, curve) * np.exp(random.normal(0, 0.15, len(times)))
        columns = {"conc": [*values.round(3), np.nan], "relapse": [*times * np.nan, last < end]}
        frames.append(records(p.Index + 1, [*times, last], columns, [Dose(0, dose)]).astype(float))
    sections = {
        "equations": {"central": "-cl / v * central"},
        "parameters": parameters(typical, spreads) | {"effect": {"scale": "identity"}},
        "doses": {"into": "central"},
        "observations": {
            "conc": {"of": "central / v", "error": "lognormal"},
            "relapse": {"of": "base * exp(-effect * central / v)", "distribution": "event"},
        },
    }
    data = pd.concat(frames, ignore_index=True).drop(columns="RATE").astype({"ID": int})
    return Simulated(sections, data, truth | {"lognormal(conc)": 0.15}, subjects)
