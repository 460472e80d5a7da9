"""`previous()`, written over further covariates, whose values `data/records/previous.py` works out from the rows.

Each has two parts. An observation or a dose reads what its own row finds. The equations and the curves between rows
read what the last row left, which is what the next one finds. A state's earlier value is kept in a hidden state, which
stands still until the next row that counts copies the state into it again.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from magistan.errors import InputError
from magistan.spec.earlier import Earlier
from magistan.spec.expressions import Scope
from magistan.spec.functions import TIME, symbol
from magistan.spec.interpolation import COUNTS, NEXT, ROW_TIME, part_name
from magistan.spec.keys import Entry
from magistan.spec.model import Covariate, Endpoint, ModelSpec


def observers(endpoints: Sequence[Endpoint], column: str) -> list[int]:
    """Return the observations whose values are in this column. DV stands in for a column that is not named."""
    own = [at for at, each in enumerate(endpoints) if each.column.casefold() == column.casefold()]
    if own or column.casefold() != "dv":
        return own
    return [at for at, each in enumerate(endpoints) if each.column == each.name and (each.where or len(endpoints) == 1)]


def carried(spec: ModelSpec) -> list[Covariate]:
    """Return the covariates that the model's uses of `previous()` stand for, without their second parts."""
    return [each for each in spec.covariates if each.earlier and not each.part]


def copies(spec: ModelSpec) -> list[tuple[int, int, int]]:
    """Return the indices of each hidden state, the state that is copied into it, and the covariate that says when."""
    return [
        (spec.states.index(kept), spec.states.index(source), at)
        for at, each in enumerate(spec.covariates)
        if each.earlier and each.part == COUNTS
        for kept, source in each.earlier.copies
    ]


def reaching(spec: ModelSpec, sources: set[str]) -> list[Covariate]:
    """Return those of `carried` that read any of these names, directly or through one another."""
    found: list[Covariate] = []
    while new := [e for e in carried(spec) if e not in found and e.earlier and not sources.isdisjoint(e.earlier.reads)]:
        found, sources = found + new, {each.name for each in new}
    return found


def observed_columns(spec: ModelSpec) -> dict[str, list[int]]:
    """Return each column of observations that `previous()` reads, with those observations."""
    names = dict.fromkeys(name for each in carried(spec) if each.earlier for name in each.earlier.reads)
    return {name: own for name in names if (own := observers(spec.endpoints, name))}


def fed_back(spec: ModelSpec) -> list[Covariate]:
    """Return the covariates through which an observation depends on earlier ones."""
    return reaching(spec, set(observed_columns(spec)))


def with_previous(spec: ModelSpec, scope: Scope, model: Entry) -> ModelSpec:
    """Add the second parts, and the columns that `previous()` reads and that hold no observations."""
    if not (own := carried(spec)):
        return spec
    for name, place in scope.carried_parameters.items():
        if any(model["parameters"][name][key].value for key in ("occasion", "occasion_sd")):
            raise place.error(
                f"previous() cannot read {name}, which varies between occasions. Multiply by it outside previous()."
            )
    for endpoint in (each for each in spec.endpoints if (each.serial or each.correlated) and fed_back(spec)):
        raise model["observations"][endpoint.name].error(
            "serial or correlated residuals cannot be combined with previous() of an observation. Remove one."
        )
    read, inputs = {name for each in own if each.earlier for name in each.earlier.reads}, []
    for each in (each for each in scope.columns if each.name in read):
        is_observed = bool(observers(spec.endpoints, each.column))
        if is_observed and each.text is not None:
            raise InputError(
                f"{spec.origin}: previous() compares the observations in {each.column} with text. Use their numbers."
            )
        # By NONMEM's rules such a column has a value on every row, observed or not.
        inputs += [each] * (spec.data.is_nonmem or not is_observed)
    later = [replace(each, name=part_name(each, NEXT), part=NEXT) for each in own]
    copying = [each for each in own if each.earlier and each.earlier.copies]
    later += [replace(each, name=part_name(each, COUNTS), part=COUNTS) for each in copying]
    hidden = [kept for each in copying if each.earlier for kept, _ in each.earlier.copies]
    clock = Covariate(ROW_TIME, "", part=NEXT, earlier=Earlier(TIME, sympy.S.One, 0.0, ()))
    left = {symbol(each.name): symbol(part_name(each, NEXT)) for each in own}
    expected = (*(each for each in spec.data.expected if not each.earlier), *inputs)
    return replace(
        spec,
        states=(*spec.states, *hidden),
        equations=(*(equation.xreplace(left) for equation in spec.equations), *[sympy.S.Zero] * len(hidden)),
        covariates=(*dict.fromkeys([*spec.covariates, *inputs]), *later, clock),
        data=replace(spec.data, expected=expected),
    )
