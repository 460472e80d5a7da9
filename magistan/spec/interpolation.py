"""`[data] covariates`: what the equations read between records, written over further covariates.

Each of those is constant from one record to the next, so nothing that solves the equations needs to know of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from magistan.spec.functions import TIME, Step, symbol
from magistan.spec.keys import Entry, suggest
from magistan.spec.model import Covariate

RULES = ("previous", "next", "linear")
NEXT = "next"
COUNTS = "counts"  # the part of a covariate of `previous()` that is 1 on each row from which it takes a value
LINE = ("level", "slope", "since")  # the value is level + slope × (t - since)
ROW_TIME = "(time of the last row)"  # a covariate, at which `previous()` moves on


def part_name(covariate: Covariate, part: str) -> str:
    return f"{covariate.name} ({part})"


def lines(covariates: Sequence[Covariate]) -> dict[sympy.Symbol, sympy.Expr]:
    """Return each covariate that changes between two records as a function of time."""
    names, found = {each.name for each in covariates}, {}
    for covariate in covariates:
        if part_name(covariate, LINE[0]) in names:
            level, slope, since = (symbol(part_name(covariate, part)) for part in LINE)
            found[symbol(covariate.name)] = level + slope * (TIME - since)
        if covariate.earlier and part_name(covariate, NEXT) in names:
            own, left = symbol(covariate.name), symbol(part_name(covariate, NEXT))
            found[own] = own + (left - own) * Step(TIME - symbol(ROW_TIME))
    return found


def interpolate(
    entry: Entry, equations: tuple[sympy.Expr, ...], covariates: tuple[Covariate, ...]
) -> tuple[tuple[sympy.Expr, ...], tuple[Covariate, ...]]:
    """Return the equations under these rules, and the covariates with the parts that they then read."""
    if not entry.given:
        return equations, covariates
    read = set().union(*(equation.free_symbols for equation in equations))
    parts, following = [], {}
    for covariate, rule in zip(covariates, _rules(entry, covariates), strict=True):
        own: tuple[str, ...] = LINE if rule == "linear" else ()
        if covariate.earlier:  # which `previous.py` gives its parts
            continue
        if rule == NEXT and symbol(covariate.name) in read:
            own, following[symbol(covariate.name)] = (NEXT,), symbol(part_name(covariate, NEXT))
        parts += [replace(covariate, name=part_name(covariate, part), part=part) for part in own]
    covariates = (*covariates, *parts)
    return tuple(equation.xreplace(following | lines(covariates)) for equation in equations), covariates


def _rules(entry: Entry, covariates: Sequence[Covariate]) -> list[str]:
    """Return each covariate's rule. Text has nothing in between, so a rule for all leaves it as it was."""
    if not isinstance(entry.value, dict):
        rule = entry.choice(RULES, RULES[0])
        return [RULES[0] if rule == "linear" and each.text is not None else rule for each in covariates]
    rules = [RULES[0]] * len(covariates)
    for column, own in entry.items():
        chosen = [at for at, each in enumerate(covariates) if each.column.casefold() == column.casefold()]
        if not chosen:
            columns = list(dict.fromkeys(each.column for each in covariates))
            raise own.error(f"the model reads no such column. {suggest(column, columns)}")
        for at in chosen:
            rules[at] = own.choice(RULES, RULES[0])
            if rules[at] == "linear" and covariates[at].text is not None:
                raise own.error('the column is compared with text, which cannot be linear. Use "previous" or "next".')
    return rules
