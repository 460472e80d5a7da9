"""The `cmdstan` engine: the same programs, compiled by an installed CmdStan through cmdstanpy."""

import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import cmdstanpy
import filelock
import numpy as np
import psutil

from magistan.arrays import Floats
from magistan.errors import InputError
from magistan.options import COMPILED, COMPILING
from magistan.process_state import SharedSetting
from magistan.stan.chains import REFRESH, SAMPLER_STATISTICS, Draws, Run, following
from magistan.stan.engines import REPORTER, Point, StanFailure, StanFiles

DIGITS = 18
DRAW_DIGITS = 10  # far below any Monte Carlo error, and the files are half the size
LEAST_VERSION = (2, 37)  # that cmdstanpy 2 supports
_WITHOUT_LOGGING = SharedSetting(cmdstanpy.disable_logging)
_SAMPLING = threading.RLock()  # cmdstanpy prints progress from threads of its own, so two runs cannot be told apart
_INSTALL = (
    'Install one, which needs a C++ compiler, with python -c "import cmdstanpy; cmdstanpy.install_cmdstan()" or from '
    "conda-forge, or set CMDSTAN to its folder. The default engine needs no installation."
)


def installation() -> str:
    """CmdStan's folder and version."""
    try:
        with _WITHOUT_LOGGING:
            path, version = cmdstanpy.cmdstan_path(), cmdstanpy.cmdstan_version()
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"The cmdstan engine found no CmdStan that it can use ({error}). {_INSTALL}") from None
    if not version or version < LEAST_VERSION:
        found, least = (".".join(map(str, each or ["of no known version"])) for each in (version, LEAST_VERSION))
        raise InputError(f"{path} holds CmdStan {found}, and magistan needs {least} or later. {_INSTALL}")
    return f"{path} {version}"


def _loaded(path: Path) -> Any:
    """None if the program is missing or does not run."""
    try:
        model = cmdstanpy.CmdStanModel(exe_file=path)
        return model if model.exe_info() else None
    except (ValueError, RuntimeError, OSError):
        return None


def _compile(code: str, path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "program.stan"
        source.write_text(code, encoding="utf-8")
        try:
            built = cmdstanpy.compile_stan_file(source)
        except (ValueError, RuntimeError) as error:
            raise StanFailure(str(error)) from error
        os.replace(shutil.copy(built, path.with_suffix(".new")), path)  # so that only a whole file has that name


def cached_path(code: str) -> Path:
    """Compiling takes minutes, so programs are kept under a hash of the code and the CmdStan."""
    key = hashlib.sha256(f"{installation()}\n{code}".encode()).hexdigest()[:24]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "magistan"
    return cache / f"program_{key}{'.exe' if os.name == 'nt' else ''}"


def _compiled(code: str) -> Any:
    path = cached_path(code)
    if model := _loaded(path):
        return model
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        REPORTER.get()(COMPILING)
        with filelock.FileLock(path.with_suffix(".lock")):  # other processes wait for this one's
            if not _loaded(path):
                _compile(code, path)
        REPORTER.get()(COMPILED)
    except OSError as error:
        raise InputError(
            f"A compiled program cannot be kept in {path.parent} ({error.strerror}). Set XDG_CACHE_HOME to a folder "
            "that can be written, or use the default engine."
        ) from None
    if not (model := _loaded(path)):
        raise StanFailure(f"it compiled {path}, which does not run; set XDG_CACHE_HOME to a folder whose programs may")
    return model


class Program:
    def __init__(self, files: StanFiles) -> None:
        with _WITHOUT_LOGGING:
            self._model, self._data = _compiled(files.code), dict(files.data)

    def log_density(self, point: Point) -> tuple[float, Floats]:
        try:
            with _WITHOUT_LOGGING:
                row = self._model.log_prob(dict(point), self._data, sig_figs=DIGITS).to_numpy()[0]
        except RuntimeError as error:
            raise StanFailure(str(error)) from error
        return float(row[0]), row[1:]

    def optimise(self, start: Point) -> tuple[Point, float]:
        try:
            # L-BFGS reports a failed line search when it already stands at the mode. The caller judges the point.
            with _WITHOUT_LOGGING:
                found = self._model.optimize(
                    self._data, inits=dict(start), seed=1, sig_figs=DIGITS, require_converged=False
                )
                point = {name: np.atleast_1d(found.stan_variable(name)) for name in start}
                return point, float(found.optimized_params_dict["lp__"])
        except (RuntimeError, ValueError) as error:
            raise StanFailure(str(error)) from error

    def sample(self, run: Run, names: Sequence[str]) -> Draws:
        """Each chain is a process of its own."""
        with (
            _WITHOUT_LOGGING,
            tempfile.TemporaryDirectory() as folder,
            _SAMPLING,
            following(run, "cmdstanpy"),
            ThreadPoolExecutor(run.jobs) as pool,
        ):
            futures: list[Future[dict[str, Floats]]] = []
            try:
                futures += (pool.submit(self._chain, run, index, names, folder) for index in range(len(run.starts)))
                chains = [future.result() for future in futures]
            except (RuntimeError, ValueError) as error:
                raise StanFailure(str(error)) from error
            finally:
                _stop(futures, folder)
        stacked = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
        return Draws(
            {name: stacked[name] for name in names},
            {ours: stacked[theirs] for theirs, ours in SAMPLER_STATISTICS.items()},
        )

    def _chain(self, run: Run, index: int, names: Sequence[str], folder: str) -> dict[str, Floats]:
        options = run.options
        found = self._model.sample(
            self._data, chains=1, chain_ids=[index + 1], inits=dict(run.starts[index]), seed=options.seed,
            iter_warmup=options.warmup, iter_sampling=options.draws, adapt_delta=run.acceptance,
            metric=run.metric, max_treedepth=run.depth,
            output_dir=Path(folder) / str(index), sig_figs=DRAW_DIGITS, force_one_process_per_chain=True,
            refresh=REFRESH, show_progress=False, show_console=True,
        )  # fmt: skip
        statistics = {name: values[:, 0].copy() for name, values in found.method_variables().items()}
        return statistics | {name: found.stan_variable(name).copy() for name in names}


def _stop(futures: Sequence[Future], folder: str) -> None:
    """End the chains that write to `folder`. cmdstanpy would let them run on after an interrupt."""
    running = [future for future in futures if not future.cancel()]
    while wait(running, timeout=0.05).not_done:
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if any(folder in argument for argument in child.cmdline()):
                    child.kill()
