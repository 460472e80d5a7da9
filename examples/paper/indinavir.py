"""A study simulated from the paper's indinavir estimates and design. The real data are not available."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import POSTERIORS

import magistan

TOXIC, INEFFECTIVE = 8.0, 0.1  # mg/L, for Cmax and Cmin
INTERVAL, HORIZON = 12.0, 18.0  # hours between doses, and to the forecast's end
SAMPLES = np.array([0, 0.5, 1, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
# A record every half hour and three points between each two make the paper's grid: 0, 0.125, …, 12.
RECORDS = np.arange(0, 12.5, 0.5)
INSERT = 3
QUICK_SUBJECTS = 5


@dataclass(frozen=True)
class Treatment:
    """The paper's Table 3. It gives no noise SD, so that is our choice."""

    subjects: int
    dose: float
    ke: float
    ka: float
    cl: float
    ka_sd: float
    cl_sd: float
    noise: float


TREATMENTS = {
    "I": Treatment(16, dose=400, ke=0.30, ka=1.00, cl=22.45, ka_sd=0.50, cl_sd=5.84, noise=0.3),
    "II": Treatment(15, dose=600, ke=0.27, ka=0.71, cl=18.02, ka_sd=0.31, cl_sd=4.22, noise=0.45),
}


@dataclass(frozen=True)
class Subject:
    treatment: Treatment
    ka: float
    cl: float

    def concentration(self, times):
        """The equation's exact solution. After two weeks of doses, an interval starts where it ends."""
        ke, ka = self.treatment.ke, self.ka

        def absorbed(time):
            return self.treatment.dose * ke * ka / self.cl / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))

        return absorbed(times) + absorbed(INTERVAL) / (1 - np.exp(-ke * INTERVAL)) * np.exp(-ke * times)

    def exposure(self, end):
        times = np.linspace(0, end, 4001)
        curve = self.concentration(times)
        return {"cmax": curve.max(), "cmin": curve[curve.argmax() :].min(), "auc": np.trapezoid(curve, times)}


@dataclass(frozen=True)
class Application:
    data: pd.DataFrame
    subjects: dict  # by treatment, then by ID
    fits: dict  # by posterior, then by treatment

    def exposure(self, group, end):
        """A row for each subject: the truth's table, and each posterior's."""
        truth = pd.DataFrame({name: each.exposure(end) for name, each in self.subjects[group].items()}).T
        return truth, {
            posterior: fits[group].exposure("conc", 0, end, TOXIC, INEFFECTIVE).loc[truth.index]
            for posterior, fits in self.fits.items()
        }


def positive_draws(mean, sd, count, random):
    """Log-normal with this mean and SD. The paper's normal would make one Ka in 44 negative."""
    variance = np.log1p((sd / mean) ** 2)
    return random.lognormal(np.log(mean) - variance / 2, variance**0.5, count)


def simulate(seed, quick=False):
    random, subjects, frames = np.random.default_rng(seed), {}, []
    for group, treatment in TREATMENTS.items():
        count = QUICK_SUBJECTS if quick else treatment.subjects
        rates = positive_draws(treatment.ka, treatment.ka_sd, count, random)
        clearances = positive_draws(treatment.cl, treatment.cl_sd, count, random)
        subjects[group] = {
            f"{group}-{index + 1}": Subject(treatment, rates[index], clearances[index]) for index in range(count)
        }
        for name, subject in subjects[group].items():
            sampled = np.isin(RECORDS, SAMPLES[:-1] if name == "I-1" else SAMPLES)  # as in the real study
            values = np.where(sampled, random.normal(subject.concentration(RECORDS), treatment.noise), np.nan)
            columns = {"ID": name, "TIME": RECORDS, "EVID": np.where(sampled, 0, 2), "conc": values}
            frames.append(pd.DataFrame(columns | {"treatment": group, "D": treatment.dose, "simulated": 1}))
    return pd.concat(frames, ignore_index=True), subjects


@cache
def _fitted(seed, quick, bandwidth):
    data, subjects = simulate(seed, quick)
    sections = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    settings = {"paper": {"insert": INSERT, "bandwidth": bandwidth}, "normalised": {}}
    fits = {
        posterior: magistan.Model(**sections, settings=settings[posterior]).fit(
            data if posterior == "paper" else data[data.EVID == 0], by="treatment", posterior=posterior, engine="native"
        )
        for posterior in POSTERIORS
    }
    return Application(data, subjects, fits)


def application(arguments):
    """The simulated study, fitted under both posteriors. Any doubt about a fit is printed."""
    fitted = _fitted(arguments.seed, arguments.quick, arguments.bandwidth)
    for posterior, fits in fitted.fits.items():
        for warning in fits.warnings:
            print(f"Warning under {posterior}: {warning}\n")
    return fitted


def published(group):
    """The paper's figures for each real subject of one treatment."""
    table = pd.read_csv(Path(__file__).with_name("indinavir_published.csv"), comment="#")
    return table[table.treatment == group]
