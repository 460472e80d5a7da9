"""How well the population is estimated: relative errors, variability as CVs, and the estimates' correlations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from magistan.core.numerics import numerics
from magistan.results.diagnostics.residuals import Diagnostics, shrinkage
from magistan.results.estimates.quantities import SPREADS, Estimate, working_slopes, working_values
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


def estimate_table(estimates: Sequence[Estimate]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(
        [(each.quantity.kind, each.estimate, each.se, each.lower, each.upper) for each in estimates],
        index=pd.Index([each.quantity.label for each in estimates], name="parameter"),
        columns=["kind", "estimate", "se", "lower", "upper"],
    )


@numerics()
def precision_table(result: Result, diagnostics: Diagnostics) -> "pd.DataFrame":
    """Only a log-normal spread, or noise in proportion to the prediction, has a CV."""
    scales = {each.name: each.scale for each in result.layout.system.spec.parameters}
    shrunk, table, cv, shrinks = shrinkage(result, diagnostics), estimate_table(result.shown), [], []
    for each in result.shown:
        kind, name, _, term = each.quantity
        is_log = term == "lognormal" or (kind in SPREADS and scales[name] == "log")
        cv.append(
            np.sqrt(np.expm1(each.estimate**2)) if is_log else each.estimate if term == "proportional" else np.nan
        )
        shrinks.append(shrunk.get(f"noise({name})" if term else each.quantity.label, np.nan))
    rse = (table.se / table.estimate.abs()).where(table.kind != "random_correlation")
    return table.assign(rse=100 * rse, cv=100 * np.array(cv), shrinkage=100 * np.array(shrinks))


@numerics()
def correlation_table(result: Result) -> "pd.DataFrame":
    """On the scales on which the intervals are symmetric."""
    import pandas as pd

    layout, uncertainty, known = (
        result.layout,
        result.uncertainty,
        np.flatnonzero([np.isfinite(each.se) and each in result.shown for each in result.estimates]),
    )
    if isinstance(uncertainty, Gaussian):
        slopes = working_slopes(layout, uncertainty.omega)[known]
        covariance = slopes @ uncertainty.covariance @ slopes.T
    else:
        covariance = np.atleast_2d(np.cov(working_values(layout, np.concatenate(uncertainty.omega_draws)).T))[
            np.ix_(known, known)
        ]
    errors, labels = np.sqrt(np.diag(covariance)), [result.estimates[at].quantity.label for at in known]
    table = pd.DataFrame(covariance / np.outer(errors, errors), pd.Index(labels, name="parameter"), labels)
    is_sound = len(known) and np.isfinite(table.to_numpy()).all()
    table.attrs["condition_number"] = float(np.linalg.cond(table)) if is_sound else np.nan
    return table
