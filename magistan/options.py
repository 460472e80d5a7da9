"""The choices that a fit offers. This module imports nothing heavy, so that `magistan --help` is quick."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Integral

from magistan.errors import InputError

# Each method is a module with `estimate(system, study, options) -> Result`. One that runs a Stan program also has
# `stan_program(system, study, options) -> StanFiles`.
METHODS = {
    "laplace": "magistan.estimators.laplace",
    "nuts": "magistan.estimators.nuts",
    "nlme": "magistan.estimators.nlme",
    "numerical-map": "magistan.estimators.numerical_map",
    "numerical-mcmc": "magistan.estimators.numerical_mcmc",
    "collocation": "magistan.estimators.collocation",
}
ENGINES = ("auto", "stan", "cmdstan", "native")
POSTERIORS = ("normalised", "paper")


@dataclass(frozen=True)
class Options:
    method: str = "laplace"
    engine: str = "auto"
    posterior: str = "normalised"
    seed: int = 1
    jobs: int | None = None  # None leaves it to the method
    chains: int = 4
    warmup: int = 300  # samplers start whitened by a Laplace fit, so they have little to learn
    draws: int = 1000
    report: Callable[[str], None] = lambda message: None  # told what the fit is doing

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("engine", ENGINES), ("posterior", POSTERIORS)):
            check_choice(name, getattr(self, name), choices)
        for name, least in (("seed", 0), ("jobs", 1), ("chains", 1), ("warmup", 1), ("draws", 4)):
            if name != "jobs" or self.jobs is not None:
                check_whole(name, getattr(self, name), least)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {value!r} is not known. Choose one of: {', '.join(choices)}.")


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**31:
        raise InputError(f"{name} = {value!r} cannot be used. Give a whole number from {least} to {2**31 - 1:,}.")
