"""L2, by which the rows of one group share their EPS, as residuals that are correlated between observations."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from magistan.nonmem.estimates import Block
from magistan.nonmem.inputs import Inputs, Rows
from magistan.nonmem.nodes import make
from magistan.nonmem.observations import Observation
from magistan.nonmem.parameters import Places, estimate


@dataclass(frozen=True)
class Link:
    """Two observations whose one EPS each are in the same block."""

    names: tuple[str, str]
    errors: tuple[int, int]
    block: Block


def _pairs(data: Rows, first: Observation, second: Observation, column: str) -> set[tuple[int, int]]:
    """Return the pairs of rows, one of each observation, between which a column does not change."""
    group = np.cumsum(data.changes(column) | (np.diff(data.subject, prepend=-1) != 0))
    rows, others = (np.flatnonzero(data.observed & (data(each.where) != 0)) for each in (first, second))
    spans = zip(rows, *(np.searchsorted(group[others], group[rows], side) for side in ("left", "right")), strict=True)
    return {(row, other) for row, start, stop in spans for other in others[start:stop] if other != row}


def read_links(
    observations: dict[str, Observation], blocks: list[Block], inputs: Inputs, data: Rows | None
) -> list[Link]:
    if "L2" not in inputs.columns:
        return []
    line, found = inputs.lines["L2"], []
    own = {name: [index for index, _ in each.errors] for name, each in observations.items()}
    uses, remedy = (
        Counter(index for each in own.values() for index in each),
        "Drop it to take the errors as independent.",
    )
    for a, b in [*combinations(own, 2), *((name, name) for name in own if data)]:
        linked = [
            Link((a, b), (i, j), block)
            for block in blocks
            for i in set(own[a]) & set(block.members)
            for j in set(own[b]) & set(block.members)
            if block.covariance[i - block.first, j - block.first]
        ]
        if not linked or (data and not (together := _pairs(data, observations[a], observations[b], "L2"))):
            continue
        if a == b or len(own[a] + own[b]) > 2 or any(uses[each] > 1 for each in linked[0].errors):
            raise line.refusal("L2, where rows share an EPS or have several that are correlated,", remedy)
        if linked[0].block.first in {each.same_as for each in blocks} or linked[0].block.same_as:
            raise line.refusal("L2 with SAME blocks of SIGMA", remedy)
        if data and together != _pairs(data, observations[a], observations[b], "TIME"):
            raise line.refusal("L2, where a group is not just the rows at one time,", remedy)
        found += linked
    return found


def unlinked(blocks: list[Block], links: list[Link]) -> list[Block]:
    """Return the blocks, with each that holds a link as its variances alone."""
    split = {link.block.first for link in links}
    return [
        replace(each, first=each.first + at, covariance=each.covariance[[at]][:, [at]], labels=each.labels[at:])
        if each.first in split
        else each
        for each in blocks
        for at in range(len(each.members) if each.first in split else 1)
    ]


def add_links(sections: dict[str, Any], links: list[Link], places: Places) -> None:
    """Correlate the observations. The correlation in a block that is fixed goes into `[values]`."""
    for link in links:
        (first, second), key = sorted(link.errors), ",".join(link.names)
        sections["observations"][link.names[1]].setdefault("correlated", []).append(link.names[0])
        if link.block.fixed:
            rows = np.subtract(link.errors, link.block.first)
            own = link.block.covariance[np.ix_(rows, rows)]
            sections["values"].setdefault("noise_correlation", {})[key] = float(
                own[0, 1] / np.sqrt(own[0, 0] * own[1, 1])
            )
        else:
            size = make("sqrt", make("*", places.sigma[first, first], places.sigma[second, second]))
            places.sigma[second, first] = make("*", size, estimate("noise_correlation", key))
