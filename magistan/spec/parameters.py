"""The sections that say what is estimated: `[parameters]`, `[random]` and `[initial]`."""

import math
from itertools import combinations

import numpy as np
import sympy

from magistan.spec.expressions import Scope
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import Free, Parameter, RandomEffects
from magistan.spec.priors import INITIAL_FAMILIES, PARAMETER_FAMILIES, RANDOM_FAMILIES, read_prior

SCALES = ("log", "identity", "logit")
Blocks = tuple[tuple[str, ...], ...]


def read_parameter(name: str, entry: Entry) -> Parameter:
    if not isinstance(entry.value, dict):
        raise entry.expected("a table: {} to estimate it, { guess = 1 } to start at 1, { value = 1 } to hold it")
    entry.allow(
        "scale", "random", "occasion", "positive", "guess", "value", "prior", "sd", "occasion_sd", "lower", "upper",
        "cluster", "cluster_sd",
    )  # fmt: skip
    scale = entry["scale"].choice(SCALES, Parameter.scale)
    # The other scales are positive already, and must not be bounded again on the estimation scale.
    positive = entry["positive"].flag() and scale == "identity"
    lower, upper = _bounds(entry, scale, positive)
    sd = fixed_sd(entry, "sd", "random")
    return Parameter(
        name=name,
        scale=scale,
        random=entry["random"].flag(sd is not None),
        positive=positive,
        guess=_natural_value(entry["guess"], scale, positive),
        value=_natural_value(entry["value"], scale, positive),
        prior=read_prior(entry["prior"], PARAMETER_FAMILIES),
        sd=sd,
        lower=lower,
        upper=upper,
    )


def fixed_sd(entry: Entry, key: str, flag: str) -> float | None:
    """Return a parameter's `sd`, `occasion_sd` or `cluster_sd`, which implies its `flag`."""
    sd = entry[key].number()
    if sd is not None and sd <= 0:
        raise entry[key].expected(f"a number above 0. For no variability, leave out {key} and {flag}")
    if sd is not None and not entry[flag].flag(True):
        raise entry[key].error(f"this fixes the SD of a random effect, but {flag} is false. Remove one of them.")
    return sd


def _bounds(entry: Entry, scale: str, positive: bool) -> tuple[float | None, float | None]:
    """Return the bounds that are narrower than the scale's own range."""
    least, most = 0.0 if positive or scale != "identity" else -math.inf, 1.0 if scale == "logit" else math.inf
    lower, upper = entry["lower"].number(), entry["upper"].number()
    if lower is not None and lower < least:
        change = "remove positive = true" if positive else 'set scale = "identity"'
        raise entry["lower"].expected(f"0 or more, since this parameter is positive, or {change}")
    if upper is not None and upper > most:
        raise entry["upper"].expected("1 or less, as the logit scale needs, or choose another scale")
    low, high = least if lower is None else lower, most if upper is None else upper
    if low >= high:
        if upper is None:
            raise entry["lower"].expected("a number below 1, as the logit scale needs, or choose another scale")
        raise entry["upper"].expected(
            f"a number above the lower bound, which is {low:g}. To fix the parameter, give value"
        )
    for key in ("guess", "value"):
        given = entry[key].number()
        if given is not None and lower is not None and given < lower:
            raise entry["lower"].error(f"the bound {lower:g} excludes the {key}, {given:g}. Change one of them.")
        if given is not None and upper is not None and given > upper:
            raise entry["upper"].error(f"the bound {upper:g} excludes the {key}, {given:g}. Change one of them.")
    return None if low == least else low, None if high == most else high


def _natural_value(entry: Entry, scale: str, positive: bool) -> float | None:
    value = entry.number()
    if value is None:
        return None
    if scale == "log" and value <= 0:
        raise entry.expected('a number above 0, as the log scale needs, or set scale = "identity"')
    if scale == "logit" and not 0 < value < 1:
        raise entry.expected('a number between 0 and 1, as the logit scale needs, or set scale = "identity"')
    if positive and value <= 0:
        raise entry.expected("a number above 0, or remove positive = true")
    return value


def read_random(section: Entry, parameters: tuple[Parameter, ...]) -> RandomEffects:
    section.allow("correlated", "fixed", "prior", "df")
    blocks, known = _with_known(section["fixed"], _blocks(section["correlated"], parameters))
    prior = read_prior(section["prior"], RANDOM_FAMILIES)
    widest = max(map(len, blocks), default=1)
    if prior is not None and prior.arguments[0] <= widest - 1:
        raise section["prior"].expected(f"a df above {widest - 1}, as {widest} correlated parameters need")
    if prior is not None and known:
        raise section["prior"].error("this cannot be combined with known correlations. Remove one.")
    return RandomEffects(blocks, prior, section["df"].number(above=0), known)


def _with_known(entry: Entry, blocks: Blocks) -> tuple[Blocks, dict[str, tuple[float, ...]]]:
    """Join the blocks that known correlations span, and put those effects first. Also return `RandomEffects.known`."""
    random, given = [name for block in blocks for name in block], {}
    known: dict[str, tuple[float, ...]] = {}
    estimated = {frozenset(pair) for block in blocks for pair in combinations(block, 2)}
    for key, value in entry.items():
        pair = frozenset(name.strip() for name in key.split(","))
        if len(pair) != 2 or not pair <= set(random) or pair in given:
            raise value.error(f'name two random parameters once, as in "cl,v" = 0.6. They are: {", ".join(random)}.')
        given[pair] = value.number() or 0.0
        joined = tuple(name for block in blocks if not pair.isdisjoint(block) for name in block)
        blocks = tuple(dict.fromkeys(block if pair.isdisjoint(block) else joined for block in blocks))
    named = set().union(*given)
    for block in blocks:
        names = [name for name in block if name in named]
        for pair in map(frozenset, combinations(block, 2)) if names else ():
            if pair not in given and (pair in estimated) == (pair <= named):
                raise entry.error(
                    f"the correlation of {' and '.join(sorted(pair))} is neither known nor free. In a block, give "
                    "every correlation among the parameters named here, and list the whole block in correlated."
                )
        matrix = [[given.get(frozenset([a, b]), float(a == b)) for a in names] for b in names]
        try:
            factor = np.linalg.cholesky(np.reshape(matrix, (len(names), len(names))))
        except np.linalg.LinAlgError:
            raise entry.error(
                "no random effects can have these correlations. Keep each between -1 and 1, and make them consistent."
            ) from None
        known |= {name: tuple(factor[at, : at + 1].tolist()) for at, name in enumerate(names)}
    return tuple(tuple(sorted(block, key=lambda name: name not in named)) for block in blocks), known


def _blocks(entry: Entry, parameters: tuple[Parameter, ...]) -> tuple[tuple[str, ...], ...]:
    """Return each block as it was written, placed where the earliest of its parameters is declared."""
    names = [parameter.name for parameter in parameters]
    random = [parameter.name for parameter in parameters if parameter.random]
    block_of: dict[str, tuple[str, ...]] = {}
    for block in [random] if entry.value is True else _written_blocks(entry):
        for name in block:
            if name not in names:
                raise entry.error(f"'{shorten(name)}' is not a random parameter. {suggest(name, random)}")
            if name not in random:
                raise entry.error(f"'{name}' is not random. Give it random = true, or remove it here.")
            if name in block_of:
                raise entry.error(f"'{name}' is named twice. Put each parameter in one block, once.")
            block_of[name] = tuple(block)
    return tuple(dict.fromkeys(block_of.get(name, (name,)) for name in random))


def _written_blocks(entry: Entry) -> list[list[str]]:
    def is_block(value: object) -> bool:
        return isinstance(value, list) and all(isinstance(name, str) for name in value)

    if not entry.given or entry.value is False:
        return []
    if is_block(entry.value):
        return [entry.value]
    if isinstance(entry.value, list) and all(map(is_block, entry.value)):
        return entry.value
    raise entry.expected('true, false, or a list of blocks such as [["cl", "v"]]')


def read_initial(section: Entry, scope: Scope) -> dict[str, sympy.Expr | Free]:
    initial: dict[str, sympy.Expr | Free] = {}
    for state, entry in section.items():
        if state not in scope.states:
            raise entry.error(f"'{shorten(state)}' is not a state. {suggest(state, scope.states)}")
        if isinstance(entry.value, dict):
            entry.allow("prior")
            initial[state] = Free(read_prior(entry["prior"], INITIAL_FAMILIES))
        elif isinstance(entry.value, str) and entry.value.strip() == "free":
            if "free" in scope.parameters or "free" in scope.definitions:
                raise entry.error(
                    "\"free\" is ambiguous, because the model has a 'free' of its own. "
                    'Write "(free)" for that, or {} for a free initial value.'
                )
            initial[state] = Free()
        else:
            initial[state] = scope.stateless(entry)
    return initial
