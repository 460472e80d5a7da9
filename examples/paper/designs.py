"""The paper's three simulation designs, and the replicate studies that the tables run on them."""

import sys
import tomllib
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import magistan

HERE = Path(__file__).parent
SAMPLERS = ("nuts", "numerical-mcmc", "collocation")
SLOW = (*SAMPLERS, "numerical-map")
QUICK_CHAINS = (1, 20, 10)
QUICK_SUBJECTS = 4


@dataclass(frozen=True)
class Design:
    name: str  # of the model file
    subjects: int
    samples: int  # evenly spaced, from time 0
    end: float
    chains: tuple[int, int, int] = (2, 150, 500)  # a sampler's chains, warm-up and draws

    def sections(self):
        return tomllib.loads((HERE / f"{self.name}.toml").read_text(encoding="utf-8"))

    @property
    def observations(self):
        return list(self.sections()["observations"])

    def model(self, posterior="normalised", grid=None, covariance_prior=True):
        """With `grid` points for each subject, or by default with as many as it needs."""
        insert = {"insert": (grid - 1) // (self.samples - 1) - 1} if grid else {}
        sections = self.sections()
        if not covariance_prior:
            del sections["random"]["prior"]
        return magistan.Model(**sections, settings={"posterior": posterior} | insert)

    def noiseless(self):
        """A model that simulates the true curves."""
        sections = self.sections()
        sections["simulation"]["noise"] = {name: {"additive": 0} for name in self.observations}
        return magistan.Model(**sections)

    def table(self, quick=False, samples=None):
        subjects = np.arange(QUICK_SUBJECTS if quick else self.subjects) + 1
        times = np.linspace(0, self.end, samples or self.samples)
        return pd.DataFrame({"ID": subjects.repeat(len(times)), "TIME": np.tile(times, len(subjects))})


GROWTH = Design("growth", subjects=20, samples=21, end=1)
VAN_DER_POL = Design("van_der_pol", subjects=25, samples=21, end=20, chains=(1, 75, 100))
FITZHUGH_NAGUMO = Design("fitzhugh_nagumo", subjects=25, samples=41, end=20)


@dataclass(frozen=True)
class Arm:
    """One method on one design. All arms of a design fit the same data sets."""

    design: Design
    method: str = "laplace"
    posterior: str = "normalised"
    grid: int | None = None
    chains: tuple[int, int, int] | None = None  # in place of the design's
    covariance_prior: bool = True  # the paper's inverse-Wishart

    def run(self, arguments: Namespace):
        """Tables share their arms through the results folder."""
        name = f"{self.design.name}-{self.method}-{self.posterior}-{self.grid or 'auto'}"
        name += "" if self.covariance_prior else "-flat"
        slow = self.method in SLOW
        lengths = QUICK_CHAINS if arguments.quick else arguments.chains or self.chains or self.design.chains
        chains = dict(zip(("chains", "warmup", "draws"), lengths, strict=True))
        if self.method in SAMPLERS and arguments.chains:
            name += "-{}x{}+{}".format(*arguments.chains)
        return magistan.replicate(
            self.design.model(self.posterior, self.grid, self.covariance_prior),
            self.design.table(arguments.quick),
            arguments.slow_replicates if slow else arguments.replicates,
            self.method,
            seed=arguments.seed,
            folder=arguments.results / f"{name}-seed{arguments.seed}",
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            time_limit=arguments.time_limit,
            engine="auto" if slow else "native",
            progress=lambda message: print(f"{name}: {message}", file=sys.stderr),
            **(chains if self.method in SAMPLERS else {}),
        )
