"""Banded linear algebra against dense."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from magistan.arrays import offsets
from magistan.native.banded import Cholesky


def dense_and_blocks(random, counts, states, width):
    unit = np.repeat(np.arange(len(counts)), np.multiply(counts, states))
    node = np.arange(len(unit)) // states
    lag = node[:, None] - node
    root = random.normal(size=lag.shape) * ((lag >= 0) & (lag < width) & (unit[:, None] == unit))
    dense = root @ root.T + np.eye(len(unit))
    return dense, as_blocks(dense, states, width)


def as_blocks(dense, states, width):
    nodes = len(dense) // states
    blocks = np.zeros((width, states, states, nodes))
    for lag in range(min(width, nodes)):
        blocks[lag, ..., : nodes - lag] = np.diagonal(dense.reshape(nodes, states, nodes, states), -lag, 0, 2)
    return blocks


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 3), st.integers(2, 4))
def test_solutions_determinants_and_the_inverse(counts, states, width):
    random, edges = np.random.default_rng(0), offsets(counts)
    dense, blocks = dense_and_blocks(random, counts, states, width)
    cholesky, right = Cholesky.of(blocks, edges), random.normal(size=(2, states, edges[-1]))
    solved = cholesky.solve(right).transpose(0, 2, 1).reshape(2, -1)
    np.testing.assert_allclose(solved @ dense, right.transpose(0, 2, 1).reshape(2, -1), atol=1e-9)
    np.testing.assert_allclose(2 * cholesky.half_log_determinants().sum(), np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(cholesky.inverse_band(), as_blocks(np.linalg.inv(dense), states, width), atol=1e-9)


def test_one_units_failure_leaves_the_others_alone():
    _, blocks = dense_and_blocks(np.random.default_rng(0), [4, 4, 4, 4], 2, 3)
    edges, right = offsets([4] * 4), np.ones((1, 2, 16))
    sound = Cholesky.of(blocks, edges).solve(right)
    blocks[0, 0, 0, 1], blocks[0, 1, 1, 9] = -1.0, np.nan
    cholesky = Cholesky.of(blocks, edges)
    assert cholesky.failed.tolist() == [True, False, True, False]
    kept = np.repeat(~cholesky.failed, 4)
    np.testing.assert_allclose(cholesky.solve(right)[..., kept], sound[..., kept])
