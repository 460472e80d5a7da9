"""An estimator's result with the data and settings that gave it: what is saved, plotted and reported."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from magistan.arrays import Floats
from magistan.data.baseline_covariates import BaselineCovariate, all_traits
from magistan.data.columns.roles import Columns
from magistan.data.table import Table
from magistan.results.bootstrap import Bootstrap
from magistan.results.criteria import mixed_penalty
from magistan.results.diagnostics.residuals import Diagnostics, diagnose, residual_table
from magistan.results.prediction.limits import limits
from magistan.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Fitted:
    result: Result
    table: Table
    method: str
    seed: int
    seconds: float
    versions: Mapping[str, str] = field(default_factory=dict)  # of the libraries that made a loaded fit
    bootstrap: Bootstrap | None = None

    @property
    def _deviance(self) -> float:
        """The paper posterior has no true likelihood, and so no criterion."""
        return -2 * self.result.log_likelihood if self.result.layout.system.posterior != "paper" else np.nan

    @property
    def mixed_bic(self) -> float:
        return self._deviance + mixed_penalty(self.result.layout, self.result.study, self.result.parameter_count)

    @property
    def criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        result, size, deviance = self.result, self.result.parameter_count, self._deviance
        return deviance + 2 * size, deviance + float(np.log(len(result.study.observations.value))) * size

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.result.layout.system.spec, self.table)

    @cached_property
    def traits(self) -> list[BaselineCovariate]:
        return all_traits(self.columns, self.result.study)

    @cached_property
    def limits(self) -> tuple[Floats, list[str]]:
        return limits(self.columns, self.result.study)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.result, self.seed)

    @cached_property
    def residuals(self) -> "pd.DataFrame":
        return residual_table(self.result, self.diagnostics)
