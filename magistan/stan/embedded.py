"""The `stan` engine: Stan's compiler and algorithms as stanli ships them, with no C++ toolchain."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import stanli

from magistan.arrays import Floats
from magistan.stan.chains import REFRESH, SAMPLER_STATISTICS, Draws, Run, following
from magistan.stan.engines import Point, StanFailure, StanFiles


def _flat(point: Point) -> Floats:
    return np.concatenate(list(point.values()))


@lru_cache(4)
def _translated(code: str) -> str:
    """A program depends on its model alone, so this serves every restart and every data set."""
    return stanli.stan_to_mir(code)


@contextmanager
def _without_islands() -> Iterator[None]:
    """stanli looks for runs of scalar operations to compile. These programs have none, and it would take longest."""
    added = "STANLI_NO_ISLAND" not in os.environ
    os.environ.setdefault("STANLI_NO_ISLAND", "1")
    try:
        yield
    finally:
        if added:
            os.environ.pop("STANLI_NO_ISLAND", None)


class Program:
    def __init__(self, files: StanFiles) -> None:
        try:
            with _without_islands():
                self._model = stanli.Model(mir=_translated(files.code), data=dict(files.data))
        except RuntimeError as error:
            raise StanFailure(str(error)) from error

    def log_density(self, point: Point) -> tuple[float, Floats]:
        try:
            return self._model.log_prob_grad(_flat(point))
        except RuntimeError as error:
            raise StanFailure(str(error)) from error

    def optimise(self, start: Point) -> tuple[Point, float]:
        try:
            found = self._model.optimize(init=_flat(start))
        except RuntimeError as error:
            raise StanFailure(str(error)) from error
        parts = np.split(found.unconstrained, np.cumsum([len(values) for values in start.values()])[:-1])
        return dict(zip(start, parts, strict=True)), found.lp

    def sample(self, run: Run, names: Sequence[str]) -> Draws:
        """The chains are threads of this process, and stanli stops them itself at Ctrl-C."""
        options = run.options
        try:
            with following(run, "stanli"):
                found = self._model.sample(
                    chains=len(run.starts), inits=np.array([_flat(start) for start in run.starts]),
                    seed=options.seed, warmup=options.warmup, samples=options.draws, parallel_chains=run.jobs,
                    delta=run.acceptance, metric=run.metric, max_depth=run.depth, refresh=REFRESH,
                )  # fmt: skip
        except RuntimeError as error:
            raise StanFailure(str(error)) from error
        columns = dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(found.sampler_stats, -1, 0), strict=True))
        return Draws(
            {name: found.draws(name) for name in names},
            {ours: columns[theirs] for theirs, ours in SAMPLER_STATISTICS.items()},
        )
