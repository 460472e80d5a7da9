"""The `[simulation]` section: the true values that `simulate` draws from. Fits ignore it."""

from collections.abc import Collection, Iterator

from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import Free, ModelSpec, TrueValues
from magistan.spec.noise import CUT, ORDINAL
from magistan.spec.parameters import _natural_value


def read_simulation(section: Entry, spec: ModelSpec) -> TrueValues:
    """Read and check the true values that are given. What is missing matters only once data are simulated."""
    section.allow("fixed", "random_sd", "occasion_sd", "random_correlation", "noise", "initial")
    parameters = {parameter.name: parameter for parameter in spec.parameters if not parameter.effect_on}
    fixed = {}
    for name, entry in _named(section["fixed"], parameters, "a parameter"):
        _natural_value(entry, parameters[name].scale, parameters[name].positive)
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
    shifted = [parameter.effect_on for parameter in spec.parameters if parameter.effect_on]
    by_occasion = _named(section["occasion_sd"], shifted, "a parameter with occasion = true")
    return TrueValues(
        fixed=fixed,
        random_sd={name: _spread(entry) for name, entry in spreads},
        occasion_sd={name: _spread(entry) for name, entry in by_occasion},
        random_correlation=_correlations(section["random_correlation"], spec),
        noise=_noise(section["noise"], spec),
        initial=initial,
    )


def _named(table: Entry, names: Collection[str], what: str) -> Iterator[tuple[str, Entry]]:
    for name, entry in table.items():
        if name not in names:
            raise entry.error(f"'{shorten(name)}' is not {what}. {suggest(name, names)}")
        yield name, entry


def _spread(entry: Entry) -> float:
    value = entry.number() or 0.0
    if value < 0:
        raise entry.expected("a standard deviation, which is 0 or more")
    return value


def _correlations(table: Entry, spec: ModelSpec) -> dict[frozenset[str], float]:
    found: dict[frozenset[str], float] = {}
    for key, entry in table.items():
        pair = frozenset(name.strip() for name in key.split(","))
        if len(pair) != 2 or not any(pair <= set(block) for block in spec.random.blocks):
            raise entry.error('name two parameters of one block of [random] correlated, in quotes, as in "cl,v" = 0.5.')
        if pair in found:
            raise entry.error("this pair is given twice. Remove one.")
        found[pair] = entry.number() or 0.0
        if abs(found[pair]) > 1:
            raise entry.expected("a correlation, from -1 to 1")
    return found


def _noise(table: Entry, spec: ModelSpec) -> dict[tuple[str, str], float]:
    endpoints = {each.name: each for each in spec.endpoints if each.terms or each.distribution == ORDINAL}
    found: dict[tuple[str, str], float] = {}
    for name, entry in _named(table, endpoints, "an observation whose noise is estimated"):
        terms, ordinal = endpoints[name].terms, endpoints[name].distribution == ORDINAL
        if not isinstance(entry.value, dict):
            raise entry.expected("{ " + ", ".join(f"{term} = 0.1" for term in terms or [f"{CUT}1"]) + " }")
        terms = terms or tuple(f"{CUT}{number + 1}" for number in range(len(entry.value)))
        entry.allow(*terms)
        values = {
            term: entry[term].number() or 0.0 if ordinal else _spread(entry[term])
            for term in terms
            if entry[term].given
        }
        if ordinal and sorted(set(values.values())) != list(values.values()):
            raise entry.expected("cuts that rise from one to the next")
        found |= {(name, term): value for term, value in values.items()}
    return found
