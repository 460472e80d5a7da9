"""The Gaussian process as standardised residuals, each of which looks back over a few nodes only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats

X, F = 0, 1  # a row's weights on the curve, and on its slope f


def windows(values: Floats, width: int, back: bool = False) -> Floats:
    """(..., n) as (..., width, n), where [..., l, i] is the value at i + l (i - l if `back`), or zero."""
    count = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], count + width - 1))
    first = width - 1 if back else 0
    padded[..., first : first + count] = values
    size = padded.itemsize * bool(padded.size)
    strides = (*padded.strides[:-1], -size if back else size, size)
    return np.ndarray((*values.shape[:-1], width, count), float, padded, first * size, strides)


@dataclass(frozen=True)
class Rows:
    """r[kind, state, i] = Σ over l of weights[X, ..., l, i] x[i - l] + weights[F, ..., l, i] f[i - l].

    Kind 0 holds the value rows. At a segment's start its row ties x to the jump, which is subtracted from x[i].
    `constant` is the rest of the negative log density, less the powers of 2π that integrating x out cancels.
    """

    weights: Floats  # (2, kinds, states, neighbours + 1, nodes)
    constant: float = 0.0

    @property
    def width(self) -> int:
        return self.weights.shape[3]

    @cached_property
    def by_column(self) -> Floats:
        """The weights by the node that they multiply: [..., l, j] belongs to the row at j + l."""
        moved = np.zeros_like(self.weights)
        count = moved.shape[-1]
        for lag in range(min(self.width, count)):
            moved[..., lag, : count - lag] = self.weights[..., lag, lag:]
        return moved

    @cached_property
    def precision(self) -> Floats:
        """[v, w, l, state, j] couples v (X or F) at node j + l with w at node j."""
        ahead = windows(self.by_column, self.width)
        bands = [
            np.einsum("vrsdn,wrsdn->vwsn", ahead[..., : self.width - lag, lag, :], self.by_column[..., lag:, :])
            for lag in range(self.width)
        ]
        return np.stack(bands, axis=2)
