"""The `Fit` that every method returns."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.data.table import Table
from magistan.results.estimates import estimates_json
from magistan.results.result import Result
from magistan.results.text import describe

if TYPE_CHECKING:
    import pandas as pd


class Fit:
    """A model fitted to a table of subjects."""

    def __init__(self, result: Result, table: Table, method: str, seed: int, seconds: float) -> None:
        self._result, self._table = result, table
        self.method, self.seed, self.seconds = method, seed, seconds
        self.engine, self.posterior = result.engine, result.layout.system.posterior
        self.converged, self.log_likelihood = result.converged, result.log_likelihood
        self.warnings = [*result.study.warnings, *result.warnings]

    def summary(self) -> "pd.DataFrame":
        """The population estimates, with standard errors and 95% intervals on their natural scales.

        A random-effect SD is on its parameter's estimation scale. An interval that cannot be trusted is NaN.
        """
        import pandas as pd

        estimates = self._result.estimates
        return pd.DataFrame(
            [(each.quantity.kind, each.estimate, each.se, each.lower, each.upper) for each in estimates],
            index=pd.Index([each.quantity.label for each in estimates], name="parameter"),
            columns=["kind", "estimate", "se", "lower", "upper"],
        )

    def to_dict(self) -> dict[str, Any]:
        """What `magistan fit --json` prints."""
        result, account = self._result, self._result.study.account
        return {
            "converged": self.converged,
            "method": self.method,
            "engine": self.engine,
            "posterior": self.posterior,
            "seconds": self.seconds,
            "subjects": len(result.study.subjects),
            "observations": len(result.study.observations.value),
            "log_likelihood": self.log_likelihood if np.isfinite(self.log_likelihood) else None,
            **estimates_json(result.estimates),
            "warnings": list(self.warnings),
            "notes": list(result.notes),
            "rows": asdict(account)
            | {"left_out": {why: list(rows) for why, rows in account.left_out.items()}},
        } | ({"diagnostics": dict(result.diagnostics)} if result.diagnostics else {})

    def to_arviz(self) -> Any:
        """Draws, predictions and pointwise log-likelihoods in ArviZ's container."""
        from magistan.results.inference_data import to_arviz

        return to_arviz(self._result, self.seed)

    def __str__(self) -> str:
        return describe(self._result, self.method, self.seconds)

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])
