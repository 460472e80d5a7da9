"""How far a Laplace fit is from the posterior that NUTS sampled, and what counts as too far."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from magistan.arrays import Flags, Floats
from magistan.process_state import ignoring_warnings
from magistan.results.estimates.quantities import SPREADS, TAILS, working_values
from magistan.results.estimates.uncertainty import Gaussian, Samples
from magistan.results.prediction.individuals import FitWarning, Individuals
from magistan.results.result import Result

# At either limit, an interval that claims 95% still holds 92% (a shift) or 86% (too narrow) of the posterior.
LARGEST_DIFFERENCE = 0.5  # posterior SDs
NARROWEST = 0.75  # Laplace's width over the posterior's; the widest is its reciprocal

WIDTH_IN_SDS = float(np.ptp(ndtri(TAILS)))
# A mode and a median of an SD differ even where Laplace's integral is exact. In a balanced normal model the
# median of log SD lies this many of its posterior variances above the mode: 1 for the estimated mean, 2/3 for skew.
SKEW = 5 / 3
LARGEST_ALLOWANCE = 1.0  # posterior SDs; beyond it the mode is a poor summary, whatever the cause
# A band narrower than this share of a curve's widest belongs to a known value, such as zero before a dose.
KNOWN_BELOW = 1e-3


def is_off(difference: Floats, expected: Floats | float = 0.0) -> Flags:
    """Say whether a difference is too far from all that lies between zero and what is `expected` of a mode."""
    nearest = np.clip(difference, np.minimum(expected, 0), np.maximum(expected, 0))
    return ~(np.abs(difference - nearest) <= LARGEST_DIFFERENCE)


def _acceptable(difference: Floats, ratio: Floats, expected: Floats | float = 0.0) -> Flags:
    return ~is_off(difference, expected) & (ratio >= NARROWEST) & (ratio <= 1 / NARROWEST)


def working_draws(nuts: Result) -> Floats:
    """Return the quantities (draws, quantities) on their working scales; NaN if NUTS could not start."""
    if not isinstance(nuts.uncertainty, Samples):
        return np.full((2, nuts.layout.size), np.nan)
    return np.concatenate(working_values(nuts.layout, nuts.uncertainty.omega_draws))


def parameter_table(laplace: Result, nuts: Result, centred: Floats) -> pd.DataFrame:
    """Return a row for each population parameter, compared on the scale where Laplace's interval is symmetric.

    `centred` is the Laplace mode of ω with the Jacobian of the sampler's coordinates.
    """
    layout, gaussian = nuts.layout, laplace.uncertainty
    assert isinstance(gaussian, Gaussian)
    draws = working_draws(nuts)
    mode, spread = working_values(layout, gaussian.omega), draws.std(axis=0, ddof=1)
    difference = (mode - np.median(draws, axis=0)) / spread
    widths = [np.ptp(each.quantity.working(np.array([each.lower, each.upper]))) for each in laplace.estimates]
    ratio = widths / np.ptp(np.quantile(draws, TAILS, axis=0), axis=0)
    kinds = np.array([each.quantity.kind for each in nuts.estimates])
    skew = SKEW * spread**2 * np.isin(kinds, (*SPREADS, "noise"))
    expected = (mode - working_values(layout, centred) - skew) / spread
    expected = np.where(kinds == "fixed", 0.0, np.clip(expected, -LARGEST_ALLOWANCE, LARGEST_ALLOWANCE))
    columns = {
        method + suffix: [getattr(each, field) for each in result.estimates]
        for method, result in (("laplace", laplace), ("nuts", nuts))
        for suffix, field in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper"))
    }
    return pd.DataFrame(
        {"kind": kinds, **columns, "difference": difference, "expected": expected, "width_ratio": ratio}
        | {"agrees": _acceptable(difference, ratio, expected)},
        pd.Index([each.quantity.label for each in nuts.estimates], name="parameter"),
    )


def band_table(laplace: Result, nuts: Result, seed: int) -> pd.DataFrame:
    """Return both fits' observed curves with their 95% bands: a row for each subject, name and time."""
    names = [endpoint.name for endpoint in nuts.layout.system.spec.endpoints]
    frames = []
    with ignoring_warnings(category=FitWarning, module=__name__):  # a missing band reaches the verdict by itself
        for method, result in (("laplace", laplace), ("nuts", nuts)):
            frame = Individuals(result, seed).predict(names=names).set_index(["subject", "name", "time"])
            frames.append(
                frame[["estimate", "lower", "upper"]].set_axis([method, f"{method}_lower", f"{method}_upper"], axis=1)
            )
    return pd.concat(frames, axis=1).reset_index()


def curve_table(bands: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each subject and curve: the root mean square difference and the median ratio over time."""
    keys = [bands.subject, bands.name]
    width = bands.nuts_upper - bands.nuts_lower
    widest = width.groupby(keys).transform("max")
    width = width.where(width > KNOWN_BELOW * widest)
    squares = np.square(WIDTH_IN_SDS * (bands.laplace - bands.nuts) / width)
    table = pd.DataFrame(
        {
            "difference": np.sqrt(squares.groupby(keys, sort=False).mean()),
            "width_ratio": ((bands.laplace_upper - bands.laplace_lower) / width).groupby(keys, sort=False).median(),
        }
    )
    table["agrees"] = _acceptable(table.difference.to_numpy(), table.width_ratio.to_numpy())
    return table[widest.groupby(keys, sort=False).max() != 0]  # a placebo's curve is zero in every draw
