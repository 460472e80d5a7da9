"""Linear algebra for many independent units held in one band, and for many small matrices at once.

A *block band* is an array [l, s, t, j]: the entry in row (node j + l, state s) and column (node j, state t).
Small matrices are (rows, columns, count). One unit's failure never touches another's result.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.native import lapack


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and pivots (size, count), by elimination without exchanges.

    That suits positive definite matrices and ones near the identity, and is indifferent to the states' units.
    """
    inverse = matrices.copy()
    pivots = np.empty(matrices.shape[1:])
    for index in range(len(inverse)):
        pivots[index] = inverse[index, index]
        column = inverse[:, index].copy()
        inverse[:, index] = 0.0
        inverse[index, index] = 1.0
        row = inverse[index] / pivots[index]
        inverse -= column[:, None] * row
        inverse[index] = row
    return inverse, pivots


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix (rows, columns, count) times its vector (columns, count)."""
    return np.einsum("st...,t...->s...", matrices, vectors)


def _transposed(matrices: Floats) -> Floats:
    """Of (count, rows, columns), as a copy. Given a view, OpenBLAS takes a lock for every small product."""
    return np.ascontiguousarray(matrices.transpose(0, 2, 1))


def _invert_upper(matrices: Floats) -> Floats:
    """The inverses of the upper triangles of (count, size, size), by back substitution on all of them at once."""
    upper = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    inverse = np.zeros_like(upper)
    for row in reversed(range(len(upper))):
        later = slice(row + 1, None)
        inverse[row, row] = 1 / upper[row, row]
        inverse[row, later] = -inverse[row, row] * np.einsum("kn,kjn->jn", upper[row, later], inverse[later, later])
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def _pack(blocks: Floats) -> Floats:
    """A block band's lower triangle in LAPACK's layout, transposed: (unknowns, diagonals)."""
    width, states, _, nodes = blocks.shape
    stacked = blocks.reshape(width * states, states, nodes)
    band = np.zeros((nodes, states, width * states))
    for state in range(states):
        band[:, state, : width * states - state] = stacked[state:, state].T
    return band.reshape(nodes * states, -1)


def _substitute(band: Floats, right: Floats, edges: Ints, both_ways: bool) -> Floats:
    """Solve for right-hand sides (columns, states, nodes). A unit that overflows gets zeros."""
    columns, states, nodes = right.shape
    solver = lapack.solve_factored if both_ways else lapack.solve_unit_triangular

    def solve(first: int, stop: int) -> Floats:
        solution = right[..., edges[first] : edges[stop]].transpose(0, 2, 1).copy().reshape(columns, -1)
        solver(band[edges[first] * states : edges[stop] * states], solution)
        if np.isfinite(solution.sum()):
            return solution
        if stop - first == 1:
            return np.zeros_like(solution)
        middle = (first + stop) // 2
        return np.hstack([solve(first, middle), solve(middle, stop)])

    return np.ascontiguousarray(solve(0, len(edges) - 1).reshape(columns, nodes, states).transpose(0, 2, 1))


def solve_triangular(blocks: Floats, right: Floats, edges: Ints) -> Floats:
    """Solve a block lower triangular band for `right` (states, nodes). `edges` are the units' first nodes."""
    inverse, _ = invert(blocks[0])
    band = _pack(np.einsum("lsun,utn->lstn", blocks, inverse))
    return times(inverse, _substitute(band, right[None], edges, both_ways=False)[0])


@dataclass(frozen=True)
class Cholesky:
    """The factor of a symmetric block band. A unit that is not positive definite has the identity instead."""

    band: Floats  # (unknowns, diagonals)
    states: int
    edges: Ints
    failed: Flags  # (units,)

    @classmethod
    def of(cls, blocks: Floats, edges: Ints) -> "Cholesky":
        states = blocks.shape[1]
        factor, bounds = _pack(blocks), edges * states
        if np.isfinite(factor.sum()) and lapack.factorise(factor):
            return cls(factor, states, edges, np.zeros(len(edges) - 1, bool))
        factor, failed = _pack(blocks), np.zeros(len(edges) - 1, bool)
        for unit, (first, stop) in enumerate(pairwise(bounds)):
            own = factor[first:stop]
            if not (np.isfinite(own.sum()) and lapack.factorise(own)):
                failed[unit] = True
                own[:] = np.eye(1, own.shape[1])
        return cls(factor, states, edges, failed)

    def solve(self, right: Floats) -> Floats:
        """For right-hand sides (columns, states, nodes)."""
        return _substitute(self.band, right, self.edges, both_ways=True)

    def half_log_determinants(self) -> Floats:
        return np.add.reduceat(np.log(self.band[:, 0]), self.edges[:-1] * self.states)

    def inverse_band(self) -> Floats:
        """The entries of the inverse that lie inside the band, as a block band (Takahashi's recursion)."""
        unknowns, diagonals = self.band.shape
        states, width = self.states, diagonals // self.states
        size = diagonals - states  # groups of this many unknowns touch only their neighbours
        groups = -(-unknowns // size)
        padded = np.zeros((groups * size, 2 * size + 1))
        padded[:unknowns, :diagonals] = self.band
        padded[unknowns:, 0] = 1.0
        # Reading each group with rows one shorter shears its diagonals into columns.
        sheared = padded.reshape(groups, -1)[:, : 2 * size * size].reshape(groups, size, 2 * size)
        own = _invert_upper(sheared[:, :, :size])
        gain = -own @ sheared[:, :, size:]
        within = backward_recursion(own @ _transposed(own), gain)
        strip = np.zeros((groups, size, 2 * size))
        strip[:, :, :size] = within
        strip[:-1, :, size:] = gain[:-1] @ within[1:]
        by_node = strip.reshape(groups, width - 1, states, 2 * width - 2, states)
        shifted = [by_node[:, node, :, node : node + width] for node in range(width - 1)]
        blocks = np.stack(shifted, axis=1).reshape(-1, states, width, states)[: unknowns // states]
        return np.ascontiguousarray(blocks.transpose(2, 3, 1, 0))


def backward_recursion(base: Floats, gain: Floats) -> Floats:
    """Solve S[i] = base[i] + gain[i] S[i + 1] gain[i]ᵀ by halving, which needs no loop over i."""
    if len(base) == 1:
        return base

    def carried(gains: Floats, values: Floats) -> Floats:
        return gains @ values @ _transposed(gains)

    pairs = len(base) // 2
    even_base, even_gain = base[::2].copy(), gain[::2].copy()
    even_base[:pairs] += carried(even_gain[:pairs], base[1::2])
    even_gain[:pairs] = even_gain[:pairs] @ gain[1::2]
    result = base.copy()
    result[::2] = even = backward_recursion(even_base, even_gain)
    followed = len(even) - 1
    result[1 : 2 * followed : 2] += carried(gain[1 : 2 * followed : 2], even[1:])
    return result
