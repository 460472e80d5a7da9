"""The choices that a fit offers. This module imports nothing heavy, so that `magistan --help` is quick."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from magistan.errors import InputError

# Each method is a module with `estimate(system, study, options) -> Result`. One that runs a Stan program also has
# `stan_program(system, study, options) -> StanFiles`.
METHODS = {
    "laplace": "magistan.estimators.laplace.fit",
    "importance": "magistan.estimators.importance.fit",
    "nuts": "magistan.estimators.nuts.fit",
    "nlme": "magistan.estimators.comparators.nlme",
    "numerical-map": "magistan.estimators.comparators.numerical_map",
    "numerical-mcmc": "magistan.estimators.comparators.numerical_mcmc",
    "collocation": "magistan.estimators.comparators.collocation",
}
# A model and a fit offer these as methods, and load them as they do an estimator.
WORKFLOWS = {
    "misfit": "magistan.workflows.misfit.findings",
    "export": "magistan.workflows.export.folder",
    "bootstrap": "magistan.workflows.bootstrap",
    "covariates": "magistan.workflows.covariates.search",
    "design": "magistan.workflows.design.plan",
}
ENGINES = ("auto", "stan", "cmdstan", "native")
STANDARD_ERRORS = ("hessian", "sandwich")
POSTERIORS = ("normalised", "paper")
# What `Options.report` is told before and after the one step that takes minutes whatever the data.
COMPILING = "compiling the model in CmdStan, which takes a few minutes and 3 GB, once for each model"
COMPILED = "compiled"
Report = Callable[[str], None]  # is told what a fit is doing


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
    report: Report = lambda message: None
    se: str = "hessian"
    parent: Mapping[str, Any] | None = None  # estimates to start from, in place of a search: see `initial/warm.py`

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("engine", ENGINES), ("posterior", POSTERIORS)):
            check_choice(name, getattr(self, name), choices)
        check_choice("se", self.se, STANDARD_ERRORS)
        if self.se != "hessian" and self.method not in ("laplace", "importance"):
            raise InputError(f"The method {self.method} has no {self.se} standard errors. Use laplace or importance.")
        if self.method == "importance" and self.posterior == "paper":
            raise InputError("The paper posterior has no exact likelihood. Use the normalised one, or another method.")
        for name, least in (("seed", 0), ("jobs", 1), ("chains", 1), ("warmup", 1), ("draws", 4)):
            if name != "jobs" or self.jobs is not None:
                check_whole(name, getattr(self, name), least)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {value!r} is not known. Choose one of: {', '.join(choices)}.")


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**31:
        raise InputError(f"{name} = {value!r} cannot be used. Give a whole number from {least} to {2**31 - 1:,}.")
