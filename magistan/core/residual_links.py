"""Residuals that are correlated: in time within an observation, or between observations at one time.

Either way, each standardised residual is normal given a few earlier ones, its *parents*. The density of a subject's
residuals is then a product over rows, as for independent ones, and costs linear time.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy

from magistan.arrays import Flags, Floats, Ints
from magistan.core.families import Family, FisherTerm, noise_symbol
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.spec.formula import Formula, apply, exp, log, sqrt
from magistan.spec.model import ModelSpec
from magistan.spec.residual_links import link_terms, parents_of


class Parent(NamedTuple):
    """The symbols for one of a row's parents. Where the row has no such parent, all are 0."""

    residual: sympy.Symbol
    present: sympy.Symbol
    gap: sympy.Symbol  # in time


@cache
def parent_symbols(index: int) -> Parent:
    return Parent(*(sympy.Dummy(f"parent{index + 1}_{name}") for name in Parent._fields))


def most_parents(spec: ModelSpec) -> int:
    return max(len(parents_of(spec, index)) for index in range(len(spec.endpoints)))


def _regression(correlation: list[list[Formula]]) -> tuple[list[Formula], Formula]:
    """Return the last variable's weights on the others and what variance is left, by elimination."""
    *rows, own = [list(row) for row in correlation]
    for at, pivot in enumerate(rows):
        for row in (*rows[:at], *rows[at + 1 :], own):
            share = row[at] / pivot[at]
            row[at + 1 :] = [each - share * other for each, other in zip(row[at + 1 :], pivot[at + 1 :], strict=True)]
    return [row[-1] / row[at] for at, row in enumerate(rows)], own[-1]


def conditional(spec: ModelSpec, endpoint: int) -> tuple[list[Formula], Formula]:
    """Return a standardised residual's weights on its parents, and its variance given them."""
    first, parents = sum(len(each.terms) for each in spec.endpoints), parents_of(spec, endpoint)
    terms = {(own, other): Formula(noise_symbol(first + at)) for at, (own, other) in enumerate(link_terms(spec))}
    present = [*(Formula(parent_symbols(at).present) for at in range(len(parents))), Formula(1)]
    if spec.endpoints[endpoint].serial:
        alike = present[0] * exp(-Formula(parent_symbols(0).gap) / terms[endpoint, endpoint])
        return [alike], 1 - alike**2
    members = [*parents, endpoint]

    def entry(row: int, column: int) -> Formula:
        term = terms.get((members[max(row, column)], members[min(row, column)]))
        return Formula(int(row == column)) if term is None else present[row] * present[column] * apply(sympy.tanh, term)

    return _regression([[entry(row, column) for column in range(len(members))] for row in range(len(members))])


@cache
def _linked(own: Family, weights: tuple[sympy.Expr, ...], left: sympy.Expr) -> Family:
    assert own.residual is not None
    pulls = [Formula(each) * Formula(parent_symbols(at).residual) for at, each in enumerate(weights)]
    pull, variance, residual = sum(pulls[1:], pulls[0]), Formula(left), Formula(own.residual)
    centre, scale = Formula(own.information[0].statistic), Formula(own.scale)
    cost = Formula(own.cost) + 0.5 * ((residual - pull) ** 2 / variance - residual**2 + log(variance))
    information = (
        FisherTerm((centre + scale * pull).expression, (scale**-2 / variance).expression),
        FisherTerm(log(scale * sqrt(variance)).expression, sympy.Integer(2)),
    )
    return replace(own, cost=cost.expression, information=information, weights=weights, left=left, alone=own)


def linked_family(spec: ModelSpec, endpoint: int, own: Family) -> Family:
    """Return the family of a measured row given its parents, from its `own`."""
    weights, left = conditional(spec, endpoint)
    return _linked(own, tuple(each.expression for each in weights), left.expression)


def find_parents(spec: ModelSpec, study: Study) -> Ints:
    """Return each row's parents (parents, observations) as steps from it, with 0 for one that it lacks.

    A reset or a dose at steady state starts afresh.
    """
    observed, records = study.observations, study.records
    steps = np.zeros((most_parents(spec), len(observed.value)), int)
    run, time = records.runs[observed.record], records.time[observed.record]

    def refuse(rows: Ints, problem: str) -> None:
        if len(rows):
            raise InputError(f"{study.origin}, {named('row', records.row[observed.record[rows]].tolist())}: {problem}")

    def rows_of(index: int) -> tuple[Ints, np.ndarray, Flags]:
        own, name = np.flatnonzero(observed.endpoint == index), spec.endpoints[index].name
        refuse(
            own[observed.censored[own]],
            f"{name} is censored, which cannot be combined with correlated residuals. Leave out these rows, or "
            "remove serial or correlated.",
        )
        moment = run[own] + 1j * time[own]  # complex numbers sort by their real parts, and then by the others
        refuse(
            own[1:][np.diff(moment) == 0],
            f"{name} has a second value at the same time, which correlated residuals cannot tell from the first. "
            "Average the two, or remove serial or correlated.",
        )
        return own, moment, np.diff(run[own]) == 0

    for index in range(len(spec.endpoints) * bool(len(steps))):
        for place, parent in enumerate(parents_of(spec, index)):
            (own, moment, goes_on), (others, theirs, _) = rows_of(index), rows_of(parent)
            if parent == index:
                steps[place, own[1:]] = -np.diff(own) * goes_on
            else:
                _, mine, matched = np.intersect1d(moment, theirs, return_indices=True)
                steps[place, own[mine]] = others[matched] - own[mine]
    return steps


def coloured(errors: Floats, parents: Ints, weights: Floats, left: Floats) -> Floats:
    """Turn independent standard `errors` (..., observations) into correlated ones, each after its `parents`."""
    errors, done = errors * np.sqrt(left), ~(parents != np.arange(parents.shape[1])).any(axis=0)
    while not done.all():
        ready = np.flatnonzero(~done & (done[parents] | (parents == np.arange(len(done)))).all(axis=0))
        errors[..., ready] += (weights[:, ready] * errors[..., parents[:, ready]]).sum(axis=-2)
        done[ready] = True
    return errors
