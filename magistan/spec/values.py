"""The `[values]` section: the population that simulations, predictions and doses start from. Fits ignore it."""

from collections.abc import Collection, Iterator

import numpy as np

from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import CLUSTER, WITHIN, CovariateRange, Free, ModelSpec, StatedValues
from magistan.spec.noise import CUT, ORDINAL
from magistan.spec.parameters import _natural_value
from magistan.spec.residual_links import CORRELATION, CORRELATION_TIME, link_terms

Errors = dict[str, float]


def read_values(model: Entry, spec: ModelSpec) -> StatedValues:
    """Read and check the values that are given. What is missing matters only once they are used."""
    if model["values"].given and model["simulation"].given:
        raise model["simulation"].error("this is the older name of [values], and the model has both. Remove one.")
    section, errors = model["simulation" if model["simulation"].given else "values"], Errors()
    section.allow(
        "fixed",
        "random_sd",
        "occasion_sd",
        "cluster_sd",
        "random_correlation",
        "noise",
        CORRELATION,
        "initial",
        "covariance",
        "covariates",
    )
    parameters = {parameter.name: parameter for parameter in spec.own_parameters}
    fixed = {}
    for name, entry in _named(section["fixed"], parameters, "a parameter"):
        _natural_value(entry := _estimate(entry, name, errors), parameters[name].scale, parameters[name].positive)
        fixed[name] = float(entry.value)
    random = [name for name, parameter in parameters.items() if parameter.random]
    free = [name for name, value in spec.initial.items() if isinstance(value, Free)]
    initial = {}
    for name, entry in _named(section["initial"], free, 'a state whose initial value is "free"'):
        entry.allow("mean", "sd")
        if (mean := entry["mean"].number()) is None:
            raise entry.expected("a mean and an SD, such as { mean = 1, sd = 0.1 }")
        initial[name] = (mean, _spread(entry["sd"]))
    spreads = _named(section["random_sd"], random, "a random parameter")

    def at_level(level: str) -> dict[str, float]:
        shifted = [each.effect_on or "" for each in spec.parameters if each.level == level]
        given = _named(section[f"{level}_sd"], shifted, f"a parameter with {level} = true")
        return {name: _spread(_estimate(entry, f"{level}_sd({name})", errors)) for name, entry in given}

    columns = dict.fromkeys(each.column for each in spec.covariates)
    return StatedValues(
        section=section.place.path[0],
        fixed=fixed,
        random_sd={name: _spread(_estimate(entry, f"sd({name})", errors)) for name, entry in spreads},
        occasion_sd=at_level(WITHIN),
        cluster_sd=at_level(CLUSTER),
        random_correlation=_correlations(section["random_correlation"], spec, errors),
        noise=_noise(section["noise"], spec, errors),
        noise_correlation=_noise_correlations(section[CORRELATION], spec, errors),
        initial=initial,
        errors=errors,
        covariance=read_covariance(section["covariance"]),
        covariates={name: _range(entry) for name, entry in _named(section["covariates"], columns, "a covariate")},
    )


def _named(table: Entry, names: Collection[str], what: str) -> Iterator[tuple[str, Entry]]:
    for name, entry in table.items():
        if name not in names:
            raise entry.error(f"'{shorten(name)}' is not {what}. {suggest(name, names)}")
        yield name, entry


def _estimate(entry: Entry, label: str, errors: Errors) -> Entry:
    """Return the number itself, which may come with its standard error as `fit --json` gives it."""
    if not isinstance(entry.value, dict):
        return entry
    entry.allow("estimate", "se", "lower", "upper")
    if not entry["estimate"].given or ((entry["lower"].given or entry["upper"].given) and not entry["se"].given):
        raise entry.expected("a number, or one with its standard error, such as { estimate = 4.5, se = 0.2 }")
    if error := _spread(entry["se"]):
        errors[label] = error
    return entry["estimate"]


def _spread(entry: Entry) -> float:
    value = entry.number() or 0.0
    if value < 0:
        raise entry.expected("a standard deviation, which is 0 or more")
    return value


def _correlations(table: Entry, spec: ModelSpec, errors: Errors) -> dict[frozenset[str], float]:
    found: dict[frozenset[str], float] = {}
    for key, entry in table.items():
        pair = frozenset(name.strip() for name in key.split(","))
        block = next((block for block in spec.random.blocks if pair <= set(block)), ())
        if len(pair) != 2 or not block:
            raise entry.error('name two parameters of one block of [random] correlated, in quotes, as in "cl,v" = 0.5.')
        if pair in found:
            raise entry.error("this pair is given twice. Remove one.")
        found[pair] = _estimate(entry, f"cor({','.join(sorted(pair, key=block.index))})", errors).number() or 0.0
        if any(set(own) == pair and x != found[pair] for own, x in spec.random.known_correlations.items()):
            raise entry.error("[random] fixed gives this correlation another value. Remove one.")
        if abs(found[pair]) > 1:
            raise entry.expected("a correlation, from -1 to 1")
    return found


def _noise(table: Entry, spec: ModelSpec, errors: Errors) -> dict[tuple[str, str], float]:
    endpoints = {
        each.name: each for each in spec.endpoints if each.terms or each.serial or each.distribution == ORDINAL
    }
    found: dict[tuple[str, str], float] = {}
    for name, entry in _named(table, endpoints, "an observation whose noise is estimated"):
        own = endpoints[name]
        terms, ordinal = (*own.terms, *[CORRELATION_TIME] * own.serial), own.distribution == ORDINAL
        if not isinstance(entry.value, dict):
            raise entry.expected("{ " + ", ".join(f"{term} = 0.1" for term in terms or [f"{CUT}1"]) + " }")
        terms = terms or tuple(f"{CUT}{number + 1}" for number in range(len(entry.value)))
        entry.allow(*terms)
        given = {term: _estimate(entry[term], f"{term}({name})", errors) for term in terms if entry[term].given}
        values = {term: each.number() or 0.0 if ordinal else _spread(each) for term, each in given.items()}
        if ordinal and sorted(set(values.values())) != list(values.values()):
            raise entry.expected("cuts that rise from one to the next")
        found |= {(name, term): value for term, value in values.items()}
    return found


def _noise_correlations(table: Entry, spec: ModelSpec, errors: Errors) -> dict[frozenset[str], float]:
    names, found = [each.name for each in spec.endpoints], {}
    pairs = [(names[first], names[second]) for second, first in link_terms(spec) if first != second]
    keys = {",".join(each): pair for pair in pairs for each in (pair, pair[::-1])}
    for key, entry in _named(table, keys, "a pair of observations whose residuals are correlated"):
        value = _estimate(entry, f"noise_cor({','.join(keys[key])})", errors).number() or 0.0
        if not abs(value) < 1:
            raise entry.expected("a correlation between -1 and 1")
        found[frozenset(keys[key])] = value
    return found


def read_covariance(table: Entry) -> dict[str, tuple[float, ...]]:
    """Read a lower triangle, which has a key for each of its rows."""
    rows = dict(table.items())
    matrix = np.zeros((len(rows), len(rows)))
    for at, entry in enumerate(rows.values()):
        if not isinstance(entry.value, list) or len(entry.value) != at + 1:
            raise entry.expected(f"a list of {at + 1} numbers: the covariances with the rows above, then the variance")
        matrix[at, : at + 1] = matrix[: at + 1, at] = [Entry(each, entry.place).number() for each in entry.value]
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    # Figures that were rounded for print may leave it a little short of one.
    if np.linalg.eigvalsh(matrix / np.outer(sizes, sizes)).min(initial=0) < -0.01:
        raise table.error("these numbers are no covariance matrix. Check them, and their order.")
    return dict(zip(rows, map(tuple, matrix.tolist()), strict=True))


def _range(entry: Entry) -> CovariateRange:
    entry = entry if isinstance(entry.value, dict) else Entry({"reference": entry.value}, entry.place)
    entry.allow("reference", "lower", "upper", "levels")
    reference, levels = entry["reference"].value, entry["levels"].value or []
    if not isinstance(levels, list) or not all(type(each) in (int, float, str) for each in (reference, *levels)):
        raise entry.expected("{ reference = 70, lower = 45, upper = 110 }, or { reference = 0, levels = [0, 1] }")
    lower, upper = entry["lower"].number(), entry["upper"].number()
    if (lower, upper) != (None, None) and (None in (lower, upper) or isinstance(reference, str)):
        raise entry.expected("three numbers, such as { reference = 70, lower = 45, upper = 110 }")
    return CovariateRange(reference, lower, upper, tuple(levels))
