"""The seam between Stan programs and what runs them.

A program's parameters are all unconstrained vectors, so that every engine finds the same mode. A *point* maps
their names to their values, in the order of declaration.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from magistan.arrays import Floats
from magistan.errors import InputError
from magistan.options import Options
from magistan.stan.chains import Draws, Run

Point = Mapping[str, Floats]

# Each is a module whose class `Program` takes `StanFiles` and follows the protocol below.
STAN_ENGINES = {"stan": "magistan.stan.embedded", "cmdstan": "magistan.stan.cmdstan"}
_MAIN_THREAD = threading.main_thread().ident  # not looked up again, since a fork makes any thread the main one
LONGEST_REASON = 600  # characters
# An engine that compiles tells this when it starts and when it has ended. See `reporting`.
REPORTER: ContextVar[Callable[[str], None]] = ContextVar("report", default=Options.report)


class StanFailure(RuntimeError):
    """Stan could not run a program to its end."""

    @property
    def reason(self) -> str:
        """On one line. A long message is a compiler's or a sampler's log, which gives the cause last."""
        text = " ".join(str(self).split()).rstrip(".")
        return text if len(text) <= LONGEST_REASON else "…" + text[-LONGEST_REASON:]


@dataclass(frozen=True)
class StanFiles:
    code: str
    data: Mapping[str, Any]
    start: Point

    def write(self, folder: Path) -> list[str]:
        """Write them as CmdStan reads them, and return a warning for each file that held something else.

        A model.stan that magistan did not write is left alone.
        """
        from cmdstanpy import write_stan_json

        names = program, data, start = [folder / name for name in ("model.stan", "data.json", "inits.json")]
        try:
            ours = program.exists() and b"Written by magistan" in program.read_bytes()[:500]
            if not ours and (taken := [path for path in names if path.exists()]):
                raise InputError(f"{taken[0]} exists, and magistan did not write it. Choose another folder.")
            before = {path: path.read_bytes() for path in names if path.exists()}
            folder.mkdir(parents=True, exist_ok=True)
            program.write_text(self.code, encoding="utf-8")
            write_stan_json(str(data), dict(self.data))
            write_stan_json(str(start), dict(self.start))
            changed = [path for path, content in before.items() if path.read_bytes() != content]
        except OSError as error:
            raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another folder.") from None
        return [f"{path} held something else, which has been replaced." for path in changed]


class Program(Protocol):
    def log_density(self, point: Point) -> tuple[float, Floats]:
        """With its gradient, by the point's values one after another."""

    def optimise(self, start: Point) -> tuple[Point, float]:
        """The mode that L-BFGS reaches from `start`, and its log density."""

    def sample(self, run: Run, names: Sequence[str]) -> Draws:
        """NUTS draws of the variables called `names`. Ctrl-C stops every chain."""


@contextmanager
def reporting(report: Callable[[str], None]) -> Iterator[None]:
    token = REPORTER.set(report)
    try:
        yield
    finally:
        REPORTER.reset(token)


def load_program(engine: str, files: StanFiles) -> Program:
    elsewhere = engine == "stan" and threading.get_ident() != _MAIN_THREAD
    return import_module("magistan.stan.child_process" if elsewhere else STAN_ENGINES[engine]).Program(files)


def check_installed(engine: str) -> None:
    """Refuse, before any work is done, an engine that cannot run here."""
    if engine == "cmdstan":
        import_module(STAN_ENGINES[engine]).installation()


def stan_engine(options: Options) -> str:
    """The engine for a method that is a Stan program and nothing else."""
    if options.engine == "native":
        raise InputError(
            f"The method {options.method} runs in Stan, so it has no native engine. Use the engine auto, "
            "stan or cmdstan, or a method that has one: laplace or nlme."
        )
    check_installed(options.engine)
    return "stan" if options.engine == "auto" else options.engine


@contextmanager
def stan_failures(options: Options) -> Iterator[None]:
    """These methods have no other engine to fall back on, so Stan's failure is one message."""
    try:
        yield
    except StanFailure as error:
        raise InputError(
            f"Stan failed on this model under the method {options.method}: {error.reason}. Give the parameters a "
            "guess, or use the method laplace."
        ) from None


def density(program: Program, point: Point) -> tuple[float, Floats]:
    """The log density and its gradient; minus infinity where Stan cannot compute them."""
    try:
        value, gradient = program.log_density(point)
        if np.isfinite(value + gradient.sum()):
            return value, gradient
    except StanFailure:
        pass
    return -np.inf, np.full(sum(map(len, point.values())), np.nan)
