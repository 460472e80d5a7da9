"""A control stream's values for the parameters that it estimates, which stay free to be estimated again."""

from dataclasses import replace
from typing import Any

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.parameters import ESTIMATE
from magistan.nonmem.translate import Translation
from magistan.nonmem.values import _final
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec


def _places(made: Translation) -> list[tuple[nodes.Node, float]]:
    """Return each of NONMEM's estimates as an expression in ours, with its value."""
    has_final = made.stream.path.with_suffix(".ext").is_file()
    thetas, omegas, sigmas = _final(made) if has_final else (made.thetas, made.omegas, made.sigmas)
    found = [(node, thetas[at - 1].initial or 0.0) for at, node in made.places.theta.items()]
    for blocks, places in ((omegas, made.places.omega), (sigmas, made.places.sigma)):
        for (row, column), node in places.items():
            block = next(each for each in blocks if row in each.members)
            found.append((node, block.covariance[row - block.first, column - block.first]))
    return found


def with_stream_values(made: Translation) -> ModelSpec:
    """Return the stream's model with a `[values]` section.

    Once the others in it are known, each of NONMEM's estimates is a line, a square or the logarithm of one of ours.
    """
    places, known = _places(made), dict[nodes.Node, float]()
    for node, value in places * 3:  # a covariance may come before its variances
        unknown = [each for each in nodes.leaves([node], ESTIMATE) if each not in known]
        if len(unknown) == 1 and node.kind == "log":
            known[unknown[0]] = np.exp(value)
        elif len(unknown) == 1:
            below, at_zero, above = (
                nodes.evaluate(node, (known | {unknown[0]: x}).__getitem__) for x in (-1.0, 0.0, 1.0)
            )
            rest = (value - at_zero) / (above - at_zero) if above != at_zero else 0.0
            known[unknown[0]] = np.sqrt(max(rest, 0)) if below == above else rest
    values: dict[str, Any] = {}
    for leaf, value in known.items():
        *path, last = leaf.value
        table = values
        for key in path:
            table = table.setdefault(key, {})
        table[last] = float(value)
    with_values = build_spec({**made.spec.sections, "values": values}, made.spec.origin)
    return replace(made.spec, values=with_values.values)
