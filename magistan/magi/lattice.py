"""Evenly spread points from a distribution like the standard normal, with heavier tails."""

from functools import lru_cache

import numpy as np

from magistan.arrays import Floats

# Tukey's distribution, whose quantiles and density have closed forms. Its tails are those of Student's with 10 degrees
# of freedom, and at this scale that share of its draws is effective for a standard normal.
SHAPE, SCALE, EFFICIENCY = -0.1, 0.5, 0.97
MOST_TRIED = 48  # generators


@lru_cache
def _lattice(size: int, count: int) -> Floats:
    """Korobov's (size, count) in the unit cube, for a `count` that is a power of 2, with the best generator tried."""
    steps, best, least = np.arange(count), np.empty(0), np.inf
    for generator in 2 * np.unique(np.arange(1, MOST_TRIED + 1) * 0.618034 % 1 * count // 4).astype(int) + 1:
        points = np.array([pow(int(generator), power, count) for power in range(size)])[:, None] * steps % count / count
        error = np.prod(1 + 2 * np.pi**2 / size * (points * (points - 1) + 1 / 6), axis=0).mean()
        if error < least:
            best, least = points, error
        if size == 1:
            break
    return best


def uniform_points(shifts: Floats, count: int) -> Floats:
    """Return points (..., size, count) inside the unit cube, on lattices with uniform `shifts` (..., size)."""
    return np.clip(
        (_lattice(max(shifts.shape[-1], 1), count)[: shifts.shape[-1]] + shifts[..., None]) % 1, 1e-12, 1 - 1e-12
    )


def standard_points(shifts: Floats, count: int) -> tuple[Floats, Floats]:
    """Points (..., size, count) and their log density (..., count), on lattices with uniform `shifts` (..., size).

    The weights of an importance sample vanish at the cube's faces, so their mean converges much faster than by chance.
    """
    share = uniform_points(shifts, count)
    low, high = share**SHAPE, (1 - share) ** SHAPE
    return SCALE / SHAPE * (low - high), -np.log(SCALE * (low / share + high / (1 - share))).sum(axis=-2)
