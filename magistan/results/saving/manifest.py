"""What each value of a saved fit's `fit.json` must be. It is checked on loading, so that no later step meets damage."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from magistan.options import ENGINES, METHODS, POSTERIORS
from magistan.results.prediction.subjects import STATISTICS

# A rule is a test, a list of the one rule for its items, or a dictionary of a rule for each key. A key that ends in ?
# may be absent or null, and * stands for every key. Other keys are left for later versions.
Rule = Callable[[Any], bool] | list[Any] | dict[str, Any]
_NO_CHARACTER = re.compile(r"[\ud800-\udc7f\udd00-\udfff]")  # the other surrogates stand for bytes in a file's name


def _text(value: Any) -> bool:
    return isinstance(value, str) and (value.isascii() or not _NO_CHARACTER.search(value))


def _flag(value: Any) -> bool:
    return isinstance(value, bool)


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**31


def _finite(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else type(value) is int and abs(value) < 2**63


def _number(value: Any) -> bool:
    return _finite(value) or value in ("nan", "inf", "-inf")


def _size(value: Any) -> bool:
    return _finite(value) and value >= 0


def _one_of(*choices: Any) -> Rule:
    return lambda value: value in choices


def _or_null(rule: Rule) -> Rule:
    return lambda value: value is None or not any(faults(value, rule))


def _skipped_row(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and _count(value[0]) and _text(value[1])


_FIT = {
    "group": _or_null(_text),
    **dict.fromkeys(["omega", "phi", "subjects", "warnings", "data_warnings", "notes"], [_text]),  # noqa: RUF024
    "arrays": _text,
    "method": _one_of(*METHODS),
    "engine": _one_of(*ENGINES),
    "posterior": _one_of(*POSTERIORS),
    "seed": _count,
    "seconds": _size,
    "converged": _flag,
    "log_likelihood": _number,
    "estimates": [dict.fromkeys(["kind", "name", "scale", "term"], _text) | dict.fromkeys(STATISTICS, _number)],
    "diagnostics": _or_null({"*": _number}),
    "stan_code": _or_null(_text),
    "laplace_error?": _size,
    "outliers?": [{"subject": _text, "time": _finite, "name": _text, "row": _count}],
    "nonmem?": {
        "objective": _or_null(_finite),
        "theta": [_or_null(_finite)],
        "omega": [[_or_null(_finite)]],
        "sigma": [[_or_null(_finite)]],
    },
    "bootstrap?": {
        "seed": _count,
        "stratify": _or_null(_text),
        "values": [_or_null([_finite])],
        "failures": {"*": [_count]},
    },
    "rows": dict.fromkeys(["read", "doses", "observations", "censored", "other_events"], _count)
    | {"left_out": {"*": [_count]}},
    "data": {
        "names": [_text],
        "cells": [[_text]],
        "rows": [_count],
        "origin": _text,
        "marks": [_one_of(".", ",", "?")],
        "declared": _flag,
        "skipped": [_skipped_row],
        "warnings": [_text],
        "edition?": _count,
    },
}
MANIFEST_RULE = {
    "versions": {"magistan": _text, "*": _text},
    "model": {"origin": _text, "sections": {}},
    "by": _or_null(_text),
    "fits": [_FIT],
}


def faults(value: Any, rule: Rule, place: str = "") -> Iterator[str]:
    """Yield a description of each part of a value that breaks its rule."""
    if not (rule(value) if callable(rule) else isinstance(value, type(rule))):
        yield f"{place.lstrip('.')} cannot be {ascii(value)[:40]}"
    elif isinstance(rule, list):
        if not (callable(rule[0]) and all(map(rule[0], value))):  # which is quicker for a column of cells
            for at, item in enumerate(value):
                yield from faults(item, rule[0], f"{place}[{at}]")
    elif isinstance(rule, dict):
        for key, own in rule.items():
            for name in value if key == "*" else [key.removesuffix("?")]:
                if key.endswith("?") and value.get(name) is None:
                    continue
                where = f"{place}.{name}"
                yield from faults(value[name], own, where) if name in value else [f"{where.lstrip('.')} is missing"]
