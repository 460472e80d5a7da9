"""`smooth(x)`, as a rewriting of the model into a sum of cosines whose weights are ordinary parameters.

A fit chooses each term's basis and records it in the section `[smooth]`, so the fitted model's sections are complete.
"""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import sympy

from magistan.errors import InputError
from magistan.spec.basis import MOST_COSINES, Basis, Smooth, weight_names
from magistan.spec.functions import symbol
from magistan.spec.interpolation import lines
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import ModelSpec
from magistan.spec.occasions import rewritten
from magistan.spec.syntax import parse

SECTIONS = ("equations", "definitions", "initial", "observations", "doses")  # whose expressions may hold one
# Text in quotes is matched so that it is passed over.
_PART = re.compile(r"""'[^']*'|"[^"]*"|(?P<call>(?<!\w)smooth\s*\()|(?P<open>\()|(?P<close>\))""")


def _expressions(entry: Entry) -> Iterator[Entry]:
    if isinstance(entry.value, dict):
        for key, own in entry.items():
            if len(entry.place.path) != 2 or key not in ("where", "column", "unit"):
                yield from _expressions(own)
    elif isinstance(entry.value, str) and any(part["call"] for part in _PART.finditer(entry.value)):
        yield entry


def _calls(entry: Entry) -> list[tuple[int, int, str]]:
    """Return where each call starts and ends, and its argument."""
    parse(entry, {"smooth": "x"})
    found, opened = [], list[re.Match[str]]()
    for part in _PART.finditer(entry.value):
        if part["call"] and any(each["call"] for each in opened):
            raise entry.error("one smooth cannot stand inside another. Add the two, or multiply them.")
        if part["call"] or part["open"]:
            opened.append(part)
        elif part["close"] and (first := opened.pop())["call"]:
            found.append((first.start(), part.end(), entry.value[first.end() : part.start()].strip()))
    return found


def _numbers(entry: Entry, wanted: str, length: int | None = None) -> list[float]:
    values = entry.value if isinstance(entry.value, list) else []
    is_list = all(type(each) in (int, float) for each in values) and 0 < len(values) <= MOST_COSINES
    if entry.given and not (is_list and len(values) == (length or len(values))):
        raise entry.expected(wanted)
    return [float(each) for each in values]


def _basis(entry: Entry) -> Basis | None:
    """Check a term's entry in `[smooth]`, and return its basis if a fit has completed it."""
    entry.allow("size", "amplitude", "bandwidth", "range", "shift", "centre")
    amplitude, bandwidth, shift = (entry[key].number(above=0) for key in ("amplitude", "bandwidth", "shift"))
    if (size := entry["size"].whole_number(2)) and size > MOST_COSINES:
        raise entry["size"].expected(f"a whole number from 2 to {MOST_COSINES}")
    ends = _numbers(entry["range"], wanted := "the least and the greatest value, such as [0, 24]", 2)
    if ends and ends[0] >= ends[1]:
        raise entry["range"].expected(wanted)
    centre = _numbers(entry["centre"], "a number for each cosine, as a fit writes them", size)
    if centre and amplitude and bandwidth and ends:
        return Basis(ends[0], ends[1], shift, tuple(centre), amplitude, bandwidth)
    if centre or ends or shift:
        raise entry.error(
            "a fit writes range, shift and centre together with amplitude and bandwidth, and some are missing. Remove "
            "range, shift and centre, and the next fit will choose them."
        )
    return None


def with_smooths(model: Entry, build: Callable[[Entry], ModelSpec]) -> ModelSpec:
    """Write out each `smooth(x)` in a model's sections, and `build` the model from those."""
    holders = [each for section in SECTIONS for each in _expressions(model[section])]
    sections = copy.deepcopy(model.value) if holders else model.value
    terms: dict[str, tuple[str, Basis | None]] = {}
    for entry in holders:
        stem, pieces, done = re.sub(r"\W+", "_", entry.place.path[1]), list[str](), 0
        for start, end, argument in _calls(entry):
            name = next(each for at in count(1) if (each := stem if at == 1 else f"{stem}_{at}") not in terms)
            terms[name] = argument, _basis(model["smooth"][name])
            pieces, done = [*pieces, entry.value[done:start], f"smooth_{name}"], end
        *tables, key = entry.place.path
        table = sections
        for each in tables:
            table = table[each]
        table[key] = "".join([*pieces, entry.value[done:]])
    for name, entry in model["smooth"].items():
        if name not in terms:
            raise entry.error(f"no smooth(x) stands in an entry called '{shorten(name)}'. {suggest(name, terms)}")
    if not terms:
        return build(model)
    definitions, parameters = _declarations(terms)
    for section in ("equations", "parameters", "definitions"):
        for name, entry in model[section].items():
            if name in definitions or name in parameters:
                raise entry.error(f"smooth(x) needs the name '{name}' for itself. Choose another.")
    sections["definitions"] = sections.get("definitions", {}) | definitions
    sections["parameters"] = sections.get("parameters", {}) | parameters
    spec, added = build(Entry(sections, model.place)), {("definitions", name) for name in definitions}
    for name, (_, basis) in terms.items():
        spec = rewritten(spec, partial(_filled_in, weight_names(name, basis), basis))
    smooths = tuple(
        Smooth(name, text, spec.definitions[f"smooth_{name}_of"].xreplace(lines(spec.covariates)), basis)
        for name, (text, basis) in terms.items()
    )
    return replace(
        spec,
        smooths=smooths,
        definitions={name: value for name, value in spec.definitions.items() if name not in definitions},
        sections=model.value,
        expression_keys=spec.expression_keys - added,
    )


def _declarations(terms: Mapping[str, tuple[str, Basis | None]]) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the terms' definitions and parameters. The arc tangent only marks a term's place, for `_filled_in`."""
    definitions, parameters = dict[str, str](), dict[str, Any]()
    for name, (argument, basis) in terms.items():
        weights, x = weight_names(name, basis), f"smooth_{name}_of"
        definitions |= {x: argument, f"smooth_{name}": f"atan({weights[0]} + {x})"}
        keys = {"prior": "normal(0, 1)"} if basis else {"value": 0}
        parameters |= {weight: {"scale": "identity", **keys} for weight in weights}
    return definitions, parameters


def _filled_in(weights: list[str], basis: Basis | None, expression: sympy.Expr) -> sympy.Expr:
    """Put a term in place of its mark, out of which SymPy may have taken a minus sign."""
    first, filled = symbol(weights[0]), {}
    for mark in expression.atoms(sympy.atan):
        for sign in (1, -1):
            if sign * first in sympy.Add.make_args(mark.args[0]):
                filled[mark] = sign * basis.written(sign * mark.args[0] - first, weights) if basis else sympy.S.Zero
    return expression.xreplace(filled)


def section_for(basis: Basis) -> dict[str, Any]:
    """Return a term's entry in `[smooth]`."""
    entry = {"amplitude": basis.amplitude, "bandwidth": basis.bandwidth, "range": [basis.low, basis.high]}
    return entry | ({"shift": basis.shift} if basis.shift else {}) | {"centre": list(basis.centre)}


def weights_of(spec: ModelSpec) -> set[str]:
    return {name for term in spec.smooths for name in term.weights}


def flattened(spec: ModelSpec) -> ModelSpec:
    """Return the model with every term held at zero."""
    weights = weights_of(spec)
    held = (replace(each, value=0.0, prior=None) if each.name in weights else each for each in spec.parameters)
    zeros = dict.fromkeys(map(symbol, weights), sympy.S.Zero)
    return rewritten(replace(spec, parameters=tuple(held), smooths=()), lambda expression: expression.xreplace(zeros))


def require_fitted(spec: ModelSpec) -> None:
    for term in spec.smooths:
        if term.basis is None:
            raise InputError(
                f"{spec.origin}: {term.label} is unknown until the model has been fitted. Use a saved fit, or write a "
                "known function in its place."
            )
