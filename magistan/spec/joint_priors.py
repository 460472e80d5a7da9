"""The `[priors]` section: a joint normal prior on fixed effects, and inverse Wishart priors about full matrices."""

import numpy as np

from magistan.arrays import Floats
from magistan.spec.keys import Entry, suggest
from magistan.spec.model import JointPrior, ModelSpec
from magistan.spec.parameters import _natural_value
from magistan.spec.values import read_covariance


def _matrix(entry: Entry) -> tuple[tuple[str, ...], Floats]:
    rows = read_covariance(entry)
    matrix = np.array([*rows.values()])
    if (
        not rows
        or not (sizes := np.sqrt(matrix.diagonal())).all()
        or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < 1e-12
    ):
        raise entry.expected("a positive definite lower triangle, such as { cl = [0.09], v = [0.01, 0.04] }")
    return tuple(rows), matrix


def _fixed(entry: Entry, spec: ModelSpec) -> JointPrior:
    entry.allow("mean", "covariance")
    (names, matrix), mean = _matrix(entry["covariance"]), []
    estimated = {each.name: each for each in spec.parameters if each.value is None}
    entry["mean"].allow(*names)
    for name in names:
        if name not in estimated:
            raise entry["covariance"].error(f"'{name}' is not an estimated parameter. {suggest(name, estimated)}")
        if estimated[name].prior:
            raise entry["covariance"].error(f"'{name}' has a prior of its own in [parameters]. Remove one.")
        if (value := _natural_value(entry["mean"][name], estimated[name].scale, estimated[name].positive)) is None:
            raise entry["mean"].error(f"'{name}' has no mean. Give it on its natural scale.")
        mean.append(value)
    return JointPrior(names, matrix, mean=tuple(mean))


def _random(entry: Entry, spec: ModelSpec) -> JointPrior:
    entry.allow("df", "covariance")
    (names, matrix), df = _matrix(entry["covariance"]), entry["df"].number(above=0)
    if df is None:
        raise entry.expected("a table such as { df = 10, covariance = { cl = [0.09] } }")
    # An occasion's effect goes by the name of its SD.
    own = {f"occasion_sd({each.effect_on})" if each.effect_on else each.name: each for each in spec.parameters}
    effects = [own[name].name if name in own else name for name in names]
    block = next((each for each in spec.random.blocks if set(each) == set(effects)), None)
    if block is None:
        blocks = "; ".join(", ".join(each) for each in spec.random.blocks) or "none"
        raise entry["covariance"].error(f"name the random effects of one whole block. The blocks are: {blocks}.")
    if spec.random.prior or any(own[name].sd is not None or own[name].name in spec.random.known for name in names):
        raise entry.error("this block has another prior, a fixed SD or a known correlation. Remove one.")
    order = [effects.index(name) for name in block]
    return JointPrior(block, matrix[np.ix_(order, order)], df=df)


def read_joint_priors(section: Entry, spec: ModelSpec) -> tuple[JointPrior, ...]:
    """`fit` and `parameters` are left to `Model`, which writes out a saved fit's figures in their place."""
    section.allow("fixed", "random", "fit", "parameters")
    blocks = section["random"].value
    entries = [Entry(each, section["random"].place) for each in (blocks if isinstance(blocks, list) else [blocks])]
    found = [_random(each, spec) for each in entries if each.given]
    if len({each.names for each in found}) < len(found):
        raise section["random"].error("a block is given twice. Remove one.")
    return (*([_fixed(section["fixed"], spec)] if section["fixed"].given else []), *found)
