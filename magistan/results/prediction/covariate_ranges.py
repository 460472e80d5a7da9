"""The covariates that a population had, and the patients who lie far outside them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce
from operator import getitem
from typing import Any

import numpy as np

from magistan.core.programs import PROGRAMS_KEPT
from magistan.data.baseline_covariates import BaselineCovariate, read_baseline_covariate
from magistan.data.columns.roles import Columns
from magistan.data.study import Study
from magistan.data.text.numbers import label
from magistan.data.text.phrases import listed, named
from magistan.results.prediction.values import PopulationValues
from magistan.spec.keys import Entry, Place
from magistan.spec.model import CovariateRange, ModelSpec
from magistan.spec.occasions import OCCASION
from magistan.spec.syntax import UNKNOWN, Tree, parse

BEYOND = 0.25  # of the population's range, by which a value must lie outside it
FAR_FROM_CENTRE = 5  # times, where only the value that the model is centred on is known


def covariate_columns(spec: ModelSpec) -> list[str]:
    """List the columns that describe a subject, and not a record."""
    return list(dict.fromkeys(each.column for each in spec.covariates if each.column and each.name != OCCASION))


def baseline_covariates(columns: Columns, study: Study) -> dict[str, BaselineCovariate]:
    """Return those of the model's covariates that have no role, such as the time or the amount, in the records."""
    found = {name: columns.require(name, "a covariate") for name in covariate_columns(columns.spec)}
    taken = {*columns.roles.values(), *(columns.find(each.column) for each in columns.spec.endpoints)}
    return {name: read_baseline_covariate(columns, study, at) for name, at in found.items() if at not in taken}


def study_ranges(covariates: Mapping[str, BaselineCovariate]) -> dict[str, CovariateRange]:
    """Describe each covariate by its commonest level and the others, or by its median and its extremes."""
    found = {}
    for name, each in covariates.items():
        typed = str if each.numbers is None else float
        if each.numbers is None or each.is_category:
            counts = Counter(each.labels)
            usual = max(each.levels, key=counts.__getitem__)
            found[name] = CovariateRange(typed(usual), levels=tuple(map(typed, each.levels)))
        else:
            found[name] = CovariateRange(float(np.nanmedian(each.numbers)), each.least, each.greatest)
    return found


def _centres(tree: Tree) -> Iterator[tuple[str, float]]:
    """Yield the constants in `WT / 70` and `AGE - 40`, and zero for the flag in `0.7^DIAL`."""
    for name, following in zip(tree.operands, tree.operands[1:], strict=False):
        is_centred = (tree.kind, following.kind) in (("product", "reciprocal"), ("sum", "negative"))
        if name.kind == "name" and is_centred and following.operands[0].kind == "number":
            yield name.name, following.operands[0].number
        if tree.kind == "power" and following.kind == "name":
            yield following.name, 0.0
    for operand in tree.operands:
        yield from _centres(operand)


@lru_cache(PROGRAMS_KEPT)
def centres(spec: ModelSpec) -> dict[str, float]:
    """Return the value that the model's expressions centre each covariate on, where they agree on one."""
    found: set[tuple[str, float]] = set()
    for keys in spec.expression_keys:
        text: Any = reduce(
            lambda part, key: getitem(part, key) if isinstance(part, dict) else part, keys, spec.sections
        )
        found.update(_centres(parse(Entry(text, Place(spec.origin)), UNKNOWN).tree))
    counts = Counter(name for name, _ in found)
    return {name: value for name, value in found if counts[name] == 1 and name in covariate_columns(spec)}


def unusual_covariates(values: PopulationValues, columns: Columns) -> Iterator[str]:
    """Yield a warning for each covariate of which some patient has a value that the population did not have."""
    spec = values.layout.system.spec
    for name in covariate_columns(spec):
        known, at = values.covariates.get(name), columns.require(name, "a covariate")
        numbers, labels, centre = columns.parsed(at)[0], columns.labels(at), centres(spec).get(name)
        if known and known.levels:
            levels = [label(str(each)) for each in known.levels]
            far, reason = ~np.isin(labels, ["", *levels]), f"none of the population's values ({listed(levels)})"
        elif known and known.lower is not None and known.upper is not None:
            margin, lower = BEYOND * (known.upper - known.lower), known.lower
            far = (numbers > known.upper + margin) | (
                numbers < max(lower - margin, lower / 2 if lower > 0 else -np.inf)
            )
            reason = f"far outside the population's range of {lower:g} to {known.upper:g}"
        elif (centre := known.reference if known else centre) and not isinstance(centre, str):  # type: ignore[assignment]
            far = (numbers / centre > FAR_FROM_CENTRE) | (numbers / centre < 1 / FAR_FROM_CENTRE)
            reason = f"far from the {centre:g} that the model is centred on"
        else:
            continue
        if far.any():
            yield (
                f"{columns.table.origin}, {named('row', columns.rows[far].tolist())}: {name} is "
                f"{listed(labels[far], 4)}, which is {reason}. Check its units, and that the model holds for such "
                "a patient."
            )
