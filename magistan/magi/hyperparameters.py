"""The paper's variance and bandwidth for one state of each subject, by marginal likelihood."""

import numpy as np

from magistan.arrays import Floats
from magistan.magi.matern import matern

BANDWIDTHS_TRIED = 40  # tried, from half the usual gap between samples to ten times their span
NOISE_RATIOS = np.geomspace(1e-8, 10.0, 73)  # the noise's variance over the process's
MOST_SAMPLES = 200  # a longer series is thinned, since the cost is cubic


def fit_process(times: Floats, values: Floats, nu: float, noise_sd: Floats) -> tuple[Floats, Floats]:
    """Variances and bandwidths (series,) for `values` (series, samples) that share their `times`.

    `noise_sd` (series,) is NaN where it is unknown. The process has mean zero, as in the paper.
    """
    every = -(-len(times) // MOST_SAMPLES)
    times, values = times[::every], values[:, ::every]
    gaps = np.diff(np.unique(times))
    logs = np.linspace(np.log(np.median(gaps) / 2), np.log(10 * gaps.sum()), BANDWIDTHS_TRIED)
    eigenvalues, vectors = np.linalg.eigh(matern((times[:, None] - times) / np.exp(logs)[:, None, None], nu))
    spectrum = np.maximum(eigenvalues, 0)[:, :, None] + NOISE_RATIOS  # (bandwidths, samples, ratios)
    squares = np.square(values @ vectors) @ (1 / spectrum)  # (bandwidths, series, ratios)
    known = noise_sd[:, None] ** 2 / NOISE_RATIOS
    variance = np.where(np.isnan(known), squares / len(times), known) + 1e-300
    deviance = squares / variance + len(times) * np.log(variance) + np.log(spectrum).sum(axis=1)[:, None]
    # Between the values tried, a parabola stands in for each of the two searches.
    deviance, log_variance = _lowest(deviance, np.log(variance))
    _, log_variance, log_bandwidth = _lowest(deviance.T, log_variance.T, np.broadcast_to(logs, deviance.T.shape))
    return np.exp(log_variance), np.exp(log_bandwidth)


def _lowest(cost: Floats, *others: Floats) -> list[Floats]:
    """`cost` and `others`, interpolated where `cost` is lowest along the last axis."""
    middle = np.clip(cost.argmin(axis=-1), 1, cost.shape[-1] - 2)[..., None] + np.arange(-1, 2)
    triples = [np.moveaxis(np.take_along_axis(array, middle, axis=-1), -1, 0) for array in (cost, *others)]
    left, centre, right = triples[0]
    offset = np.clip((left - right) / (2 * np.maximum(left - 2 * centre + right, 1e-12)), -1, 1)
    return [mid + offset * (high - low) / 2 + offset**2 * (low - 2 * mid + high) / 2 for low, mid, high in triples]
