"""The `[observations]` section."""

from dataclasses import replace

import sympy

from magistan.errors import InputError
from magistan.spec.expressions import Scope
from magistan.spec.functions import symbol
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import Endpoint, hazard_state
from magistan.spec.noise import CUSTOM, DISTRIBUTIONS, EVENT, MOST_LEVELS, NOISE_MODELS, NORMAL, ORDINAL
from magistan.spec.priors import NOISE_FAMILIES, read_prior
from magistan.spec.residual_links import correlated_names
from magistan.spec.syntax import OF_DOSES, parse

# The keys that only one distribution has.
_OWN_KEYS = {
    NORMAL: ("error", "df", "sd", "lower_limit", "upper_limit", "truncated", "prior", "serial", "correlated"),
    ORDINAL: ("levels",),
    EVENT: ("repeated",),
}


def read_endpoint(name: str, entry: Entry, scope: Scope) -> Endpoint:
    if not name.strip():
        raise entry.error("an observation has an empty name. Name it after its column.")
    if isinstance(entry.value, str):
        entry = Entry({"of": entry.value}, entry.place)
    if not isinstance(entry.value, dict):
        raise entry.expected('an expression in quotes, or a table such as { of = "central / v" }')
    entry.allow(
        "of", "column", "where", "unit", "distribution", CUSTOM, *(key for keys in _OWN_KEYS.values() for key in keys)
    )
    distribution, column = _distribution(entry), entry["column"].text("a column's name") or name
    density = _density(entry[CUSTOM], column, scope) if distribution == CUSTOM else None
    if entry["of"].given:
        of = scope.expression(entry["of"])
    else:
        of = _namesake(name, entry, scope) if density is None else density
    endpoint = Endpoint(
        name=name,
        of=of,
        column=column,
        where=scope.condition(entry["where"]),
        distribution=distribution,
        unit=entry["unit"].text("a unit, such as mg/L") or "",
        companion=symbol(hazard_state(name)) if distribution == EVENT else density,
        levels=_levels(entry["levels"]),
        repeated=entry["repeated"].flag() if entry["repeated"].given else None,
    )
    return _with_noise(endpoint, entry, scope) if distribution == NORMAL else endpoint


def _distribution(entry: Entry) -> str:
    if entry[CUSTOM].given and entry["distribution"].given:
        raise entry[CUSTOM].error("this is the whole density, so it cannot have a distribution too. Remove one.")
    chosen = CUSTOM if entry[CUSTOM].given else entry["distribution"].choice(DISTRIBUTIONS, NORMAL)
    for owner, keys in _OWN_KEYS.items():
        for key in keys:
            if owner != chosen and entry[key].given:
                raise entry[key].error(f'this belongs to distribution = "{owner}", and not to {chosen}. Remove it.')
    return chosen


def _density(entry: Entry, column: str, scope: Scope) -> sympy.Expr:
    if column in (*scope.states, *scope.parameters, *scope.definitions):
        raise entry.error(
            f"the column's name, {shorten(column)}, stands for the observed value here, but the model gives it another "
            "meaning. Rename one."
        )
    return scope.expression(entry)


def _levels(entry: Entry) -> tuple[float, ...]:
    if not entry.given:
        return ()
    values = entry.value if isinstance(entry.value, list) else []
    numbers = sorted({float(each) for each in values if type(each) in (int, float)})
    if not 2 <= len(numbers) == len(values) <= MOST_LEVELS:
        raise entry.expected(f"a list of 2 to {MOST_LEVELS} different numbers, such as [0, 1, 2]")
    return tuple(numbers)


def _with_noise(endpoint: Endpoint, entry: Entry, scope: Scope) -> Endpoint:
    error = entry["error"].choice(NOISE_MODELS, Endpoint.error)
    limit_above = 0 if NOISE_MODELS[error].logarithmic else None
    endpoint = replace(
        endpoint,
        error=error,
        df=entry["df"].number(above=0),
        sd=_number_or_column(entry["sd"], above=0),
        lower_limit=_number_or_column(entry["lower_limit"], limit_above),
        upper_limit=_number_or_column(entry["upper_limit"], limit_above),
        truncated=entry["truncated"].flag(),
        serial=entry["serial"].flag(),
        correlated=correlated_names(entry["correlated"]),
        prior=read_prior(entry["prior"], NOISE_FAMILIES),
    )
    _check_agreement(endpoint, entry)
    return _with_sd_expression(endpoint, entry["sd"], scope) if isinstance(endpoint.sd, str) else endpoint


def _with_sd_expression(endpoint: Endpoint, entry: Entry, scope: Scope) -> Endpoint:
    """Read `sd` as an expression if it reads the model. Anything else may be a column's name."""
    try:
        names = set(parse(entry).names)
    except InputError:
        if any(sign in entry.value for sign in "*+^"):
            raise
        return endpoint
    if names & {*scope.states, *scope.parameters, *scope.definitions, "t"} or any(
        f"{name}(" in entry.value for name in OF_DOSES
    ):
        return replace(endpoint, sd=None, companion=scope.expression(entry))
    return endpoint if entry.value.strip() in names else replace(endpoint, sd_formula=scope.condition(entry))


def _namesake(name: str, entry: Entry, scope: Scope) -> sympy.Expr:
    if name in scope.states:
        return symbol(name)
    if name in scope.definitions:
        return scope.definitions[name]
    raise entry.error(
        f"'{shorten(name)}' is not a state or a definition, so say what it measures with of = \"…\". "
        + suggest(name, [*scope.states, *scope.definitions])
    )


def _number_or_column(entry: Entry, above: float | None) -> float | str | None:
    if not isinstance(entry.value, str):
        return entry.number(above)
    if entry.value.strip().lstrip("+-").replace(".", "", 1).isdecimal():
        raise entry.expected("a number without quotes, or a column's name in quotes")
    return entry.text("a column's name")


def _check_agreement(endpoint: Endpoint, entry: Entry) -> None:
    if endpoint.sd is not None and len(NOISE_MODELS[endpoint.error].terms) > 1:
        raise entry["sd"].error(
            f"one sd cannot give both terms of {endpoint.error} noise. "
            "Remove sd, or remove error and write the whole SD as an expression."
        )
    if endpoint.sd is not None and endpoint.prior is not None:
        raise entry["prior"].error("noise with an sd has no term of its own. Remove either sd or prior.")
    lower, upper = endpoint.lower_limit, endpoint.upper_limit
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise entry["lower_limit"].expected(f"a number below upper_limit, which is {upper:g}")
    if isinstance(lower, str) and lower == upper:
        raise entry["lower_limit"].expected("a different column from that of upper_limit")
