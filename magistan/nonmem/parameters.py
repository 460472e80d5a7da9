"""THETA, OMEGA and SIGMA as the model's parameters, and the way back."""

import math
import re
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from magistan.arrays import Floats
from magistan.nonmem import nodes
from magistan.nonmem.draft import Draft
from magistan.nonmem.estimates import Block, Theta
from magistan.nonmem.nodes import ETA, ONE, THETA, ZERO, Node, leaf, make, number
from magistan.nonmem.pairing import Move, factors, is_still, outside_exp

ESTIMATE = "estimate"  # a leaf that stands for one of the fit's, by its path in the JSON
_PLAIN = {"scale": "identity", "value": 0}  # the keys of a parameter that is only its random effect
_SD_KEYS = {"random": "sd", "occasion": "occasion_sd", "cluster": "cluster_sd"}  # by the key of each level
_SINGULAR = 1e-6  # a correlation matrix's least eigenvalue, under which it has fewer effects than rows


def estimate(*path: str) -> Node:
    return leaf(ESTIMATE, path)


@dataclass
class Places:
    """NONMEM's estimates as expressions in the fit's. One that is absent keeps its initial value."""

    theta: dict[int, Node] = field(default_factory=dict)
    omega: dict[tuple[int, int], Node] = field(default_factory=dict)  # by row and column, from 1
    sigma: dict[tuple[int, int], Node] = field(default_factory=dict)
    # What a prior can name: each THETA's parameter and whether that is its exponential, each block of effects by their
    # ETAs, and the observation whose only term each EPS is.
    parameters: dict[int, tuple[str, bool]] = field(default_factory=dict)
    effects: list[dict[int, str]] = field(default_factory=list)
    errors: dict[int, str] = field(default_factory=dict)


def name_in(label: str) -> str:
    """Return the name that a comment gives, as CL in `1. CL (L/h)` or `[CL]`."""
    label = re.sub(r"^[\W\d_]*((THETA|ETA|EPS|OMEGA|SIGMA|TH|OM)[\W_]*\d+)?[^\w\[]*", "", label, flags=re.IGNORECASE)
    words = re.split(r"\s*[\](,;:=]|\s+-+\s|\s\[|\s{2}|\t", label.lstrip("["))[0].split()
    if words and re.fullmatch(r"(?i)ln|log|[a-z]", words[0]) and re.match(r"(?i)\[?(ln|log|\w\])", label):
        return "" if len(words[0]) > 1 or words[0].upper() in "PAF" else words[0]
    return "_".join(words[:1] if len(words) > 3 or (words and words[0].isupper() and words[-1].islower()) else words)


def _number(value: float) -> float | int:
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.12g}")


def _theta_keys(theta: Theta, is_log: bool, has_prior: bool) -> dict[str, Any]:
    initial = theta.initial
    if theta.fixed and initial is not None:
        return {"value": _number(math.exp(initial) if is_log else initial)} | (
            {} if is_log or initial > 0 else {"scale": "identity"}
        )
    if is_log:
        return {} if initial is None else {"guess": float(f"{math.exp(initial):.4g}")}
    keys: dict[str, Any] = {} if theta.lower >= 0 and not has_prior else {"scale": "identity"}
    keys |= {"positive": True} if has_prior and theta.lower == 0 else {}
    keys |= {} if initial is None or (theta.lower == initial == 0) else {"guess": _number(initial)}
    bounds = {"lower": theta.lower or math.inf, "upper": theta.upper}
    return keys | {side: _number(bound) for side, bound in bounds.items() if math.isfinite(bound)}


def _is_logarithm(draft: Draft, own: Node, theta: Theta) -> bool:
    """Say whether the code has only exp(THETA + …), so that the exponential is the better parameter."""
    if math.isfinite(theta.lower) or math.isfinite(theta.upper) or abs(theta.initial or 0) > 100:
        return False
    logarithm = make("log", leaf(nodes.PARAMETER, ""))
    first = nodes.rewritten(draft.roots, {own: logarithm})
    second = nodes.rewritten([first[root] for root in draft.roots], outside_exp)
    return logarithm not in nodes.walk(second[first[root]] for root in draft.roots)


def add_thetas(draft: Draft, thetas: list[Theta], positive: list[Node], places: Places, priors: int) -> None:
    """Make each THETA a parameter. NONMEM lets none of the expressions in `positive` go below zero.

    So many of the first have normal `priors`, and keep their own scale.
    """
    unsigned = factors([*positive, *(each.operands[0] for each in nodes.walk(draft.roots) if each.kind == "log")])
    for index in sorted(draft.used(THETA)):
        own, theta = leaf(THETA, index), thetas[index - 1]
        is_log = _is_logarithm(draft, own, theta)
        holders = [
            draft.names[each]
            for each in nodes.walk(draft.roots)
            if each in draft.names and nodes.leaves([each], THETA) == [own]
        ]
        holders = [name for name in holders if not name.startswith("MU_") and "(" not in name and name != "Y"]
        label = name_in(theta.label)
        wishes = [*[label] * (not is_log), *holders[:1], label, f"THETA_{index}"]
        remark = f"{'exp(THETA' if is_log else 'THETA'}({index}){')' * is_log} {theta.label}"
        parameter = draft.add(_theta_keys(theta, is_log, index <= priors), remark, *wishes)
        draft.rewrite({own: make("log", parameter) if is_log else parameter})
        draft.rewrite(outside_exp)
        if not theta.fixed and not is_log and theta.lower < 0 and own not in unsigned:
            draft.signed.add(parameter.value)
        if not theta.fixed:
            found = estimate("fixed", parameter.value)
            places.theta[index] = make("log", found) if is_log else found
            places.parameters[index] = parameter.value, is_log
            draft.pinned |= {parameter.value} if index <= priors else set()


def _partner(draft: Draft, effect: Node, key: str) -> str | None:
    """Return the parameter to which this effect can be given, on the scale that it is then given."""
    for name, keys in draft.parameters.items():
        if key in keys or _SD_KEYS[key] in keys or keys.get("value") == 0:
            continue
        own, is_settled = (
            leaf(nodes.PARAMETER, name),
            name in draft.pinned or not {*_SD_KEYS, *_SD_KEYS.values()}.isdisjoint(keys),
        )
        is_log = "scale" not in keys
        is_positive = is_log or (keys.get("guess", keys.get("value", 0)) > 0 and name not in draft.signed)
        if is_positive and (is_log or not is_settled) and is_still(draft.roots, {own: Move(1), effect: Move(0, -1)}):
            if not is_log:
                del keys["scale"]
                draft.parameters[name] = {key: value for key, value in keys.items() if key != "lower" or value > 0}
            return name
        if not (is_log and is_settled) and is_still(draft.roots, {own: Move(0, 1), effect: Move(0, -1)}):
            keys |= {"scale": "identity", "positive": True} if is_log and "value" not in keys else {"scale": "identity"}
            return name
    return None


def place_effect(draft: Draft, effect: Node, block: Block, at: int, key: str) -> str:
    """Give the effect to its THETA, or else make it a parameter. `key` is that of its level."""
    name, index = _partner(draft, effect, key), block.first + at
    if name is None:
        label = name_in(block.labels[at])
        wishes = [label] * (label not in draft.names.values()) + [draft.names.get(effect, ""), f"ETA_{label or index}"]
        parameter = draft.add(dict(_PLAIN), f"ETA({index}) {block.labels[at]}", *wishes)
        draft.rewrite({effect: parameter})
        name = parameter.value
    else:
        draft.rewrite({effect: ZERO})
        draft.remarks[name] = f"{draft.remarks[name].rstrip()}, with ETA({index})"
    draft.parameters[name] |= (
        {_SD_KEYS[key]: _number(math.sqrt(block.covariance[at, at]))} if block.fixed else {key: True}
    )
    return name


def _factor(draft: Draft, block: Block, label: str) -> tuple[list[list[Node]], dict[tuple[int, int], Node]]:
    """Return a block's Cholesky factor, as numbers if it is fixed and otherwise as parameters; and its covariances."""
    size = len(block.members)
    shortfall = max(-2 * np.linalg.eigvalsh(block.covariance)[0], 0)
    values = np.linalg.cholesky(block.covariance + np.diag(shortfall + 1e-12 * block.covariance.diagonal() + 1e-200))
    factor, fitted = ([[ZERO] * size for _ in range(size)] for _ in range(2))
    for row, column in zip(*np.tril_indices(size), strict=True):
        if block.fixed or not values[row, column]:
            factor[row][column] = fitted[row][column] = number(float(f"{values[row, column]:.10g}"))
            continue
        keys = {"guess": float(f"{values[row, column]:.4g}")} | ({} if row == column else {"scale": "identity"})
        place = f"{label}({block.first + row},{block.first + column})"
        wishes = (f"SD_{name_in(block.labels[row]) or f'{label}_{block.first}'}",) if size == 1 else ()
        remark = f"the root of {place}" if size == 1 else f"the Cholesky factor's entry for {place}"
        factor[row][column] = draft.add(keys, remark, *wishes, f"ROOT_{place}")
        fitted[row][column] = estimate("fixed", factor[row][column].value)
    return factor, {(row, column): _product(fitted, row, column) for row in range(size) for column in range(row + 1)}


def _product(factor: list[list[Node]], row: int, column: int) -> Node:
    """Return an entry of the matrix that has this Cholesky factor."""
    return nodes.total("+", map(make, "*" * len(factor), factor[row], factor[column]))


def known_entries(draft: Draft, blocks: list[Block]) -> dict[Node, Node]:
    """Return the entries of OMEGA that the code reads and that are not estimated, as numbers."""
    found = {}
    for row, column in draft.used(nodes.OMEGA):
        block = next(each for each in blocks if row in each.members)
        if column not in block.members or block.fixed:
            value = block.covariance[row - block.first, column - block.first] if column in block.members else 0
            found[leaf(nodes.OMEGA, (row, column))] = number(_number(float(value)))
    return found


def _independent(block: Block) -> list[list[int]]:
    """Return the places in each part that zeros set apart. NONMEM holds those zeros."""
    count, labels = connected_components(block.covariance != 0)
    parts = [np.flatnonzero(labels == each).tolist() for each in range(count)]
    if not block.fixed and not all(block.covariance[np.ix_(part, part)].all() or len(part) == 1 for part in parts):
        return []
    return parts


def _correlations(block: Block, part: list[int]) -> Floats:
    own = block.covariance[np.ix_(part, part)]
    return own / np.sqrt(np.outer(own.diagonal(), own.diagonal()))


def _level(block: Block, clustered: set[int]) -> str:
    if len(own := {"cluster" if each in clustered else "random" for each in block.members}) > 1:
        raise block.line.error("$LEVEL names only some of this block's ETAs. Give those a block of their own.")
    return own.pop()


def add_effects(draft: Draft, blocks: list[Block], places: Places, clustered: set[int], held: bool) -> None:
    """Add the ETAs. Those of a block that the model's own random effects cannot be scale standard ones.

    That is a block that is shared, read, banded or singular, or that correlates the effects of a cluster. Where
    all estimates are `held`, any correlated block is, so that its ETAs are among each subject's results.
    """
    used, shared = draft.used(ETA), {block.same_as for block in blocks}
    read = {row for row, _ in draft.used(nodes.OMEGA)}
    for block in blocks:
        family = [each for each in blocks if block.first in (each.first, each.same_as)]
        copies, is_read = (
            [each for each in family if used & set(each.members)],
            any(read & set(each.members) for each in family),
        )
        if block.same_as or not (copies or is_read):
            continue
        parts, key = _independent(block), _level(block, clustered)
        wide = [_correlations(block, part) for part in parts if len(part) > 1]
        is_singular = block.fixed and any(held or np.linalg.eigvalsh(each)[0] < _SINGULAR for each in wide)
        if is_read or block.first in shared or not parts or is_singular or (wide and key == "cluster"):
            factor, covariances = _factor(draft, block, "OMEGA")
            draft.rewrite(
                {
                    leaf(nodes.OMEGA, (each.first + a, each.first + b)): _product(factor, a, b)
                    for each in family
                    for a, b in np.ndindex(block.covariance.shape)
                }
            )
            for copy in copies:
                if block.fixed:  # as a definition, each ETA is among a subject's results
                    draft.names = {leaf(ETA, each): f"ETA_{each}" for each in copy.members} | draft.names
                units = [
                    draft.add(
                        _PLAIN | {_SD_KEYS[_level(copy, clustered)]: 1}, f"ETA({each}), standardised", f"Z_{each}"
                    )
                    for each in copy.members
                ]
                draft.rewrite(
                    {
                        leaf(ETA, each): nodes.total("+", map(make, "*" * len(row), row, units))
                        for each, row in zip(copy.members, factor, strict=True)
                    }
                )
            for copy in family:
                places.omega |= {(copy.first + a, copy.first + b): node for (a, b), node in covariances.items()}
            continue
        for part in parts:
            names = {
                at: place_effect(draft, leaf(ETA, block.first + at), block, at, key)
                for at in part
                if block.first + at in used
            }
            if block.fixed:
                for a, b in combinations(names, 2):
                    draft.correlations[f"{names[a]},{names[b]}"] = _number(float(_correlations(block, [a, b])[0, 1]))
                continue
            draft.blocks += [list(names.values())] * (len(names) > 1)
            label = "{}" if key == "random" else "cluster_sd({})"
            places.effects += [{block.first + at: label.format(name) for at, name in names.items()}]
            for a, b in ((a, b) for a in names for b in names if b <= a):
                spreads = make("*", estimate(f"{key}_sd", names[a]), estimate(f"{key}_sd", names[b]))
                correlation = ONE if a == b else estimate("random_correlation", f"{names[b]},{names[a]}")
                places.omega[block.first + a, block.first + b] = make("*", spreads, correlation)


def error_factors(draft: Draft, blocks: list[Block], wanted: set[int], places: Places) -> dict[int, dict[int, Node]]:
    """Express each of these EPS as multiples of independent standard errors."""
    found, roots = dict[int, dict[int, Node]](), {}
    for block in blocks:
        family = [each for each in blocks if (block.same_as or block.first) in (each.first, each.same_as)]
        if not any(wanted & set(each.members) for each in family):
            continue
        if block.same_as is None:
            roots[block.first] = _factor(draft, block, "SIGMA")
        factor, covariances = roots[block.same_as or block.first]
        found |= {
            each: dict(zip(block.members, row, strict=True)) for each, row in zip(block.members, factor, strict=True)
        }
        places.sigma |= {(block.first + a, block.first + b): node for (a, b), node in covariances.items()}
    return found
