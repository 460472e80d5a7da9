"""The `[observations]` section."""

import sympy

from magistan.spec.expressions import Scope
from magistan.spec.functions import symbol
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import Endpoint
from magistan.spec.noise import NOISE_MODELS
from magistan.spec.priors import NOISE_FAMILIES, read_prior


def read_endpoint(name: str, entry: Entry, scope: Scope) -> Endpoint:
    if not name.strip():
        raise entry.error("an observation has an empty name. Name it after its column.")
    if isinstance(entry.value, str):
        entry = Entry({"of": entry.value}, entry.place)
    if not isinstance(entry.value, dict):
        raise entry.expected('an expression in quotes, or a table such as { of = "central / v" }')
    entry.allow("of", "error", "df", "sd", "column", "where", "lower_limit", "upper_limit", "prior")
    error = entry["error"].choice(NOISE_MODELS, Endpoint.error)
    limit_above = 0 if NOISE_MODELS[error].logarithmic else None
    endpoint = Endpoint(
        name=name,
        of=scope.expression(entry["of"]) if entry["of"].given else _namesake(name, entry, scope),
        column=entry["column"].text("a column's name") or name,
        error=error,
        df=entry["df"].number(above=0),
        sd=_number_or_column(entry["sd"], above=0),
        where=scope.condition(entry["where"]),
        lower_limit=_number_or_column(entry["lower_limit"], limit_above),
        upper_limit=_number_or_column(entry["upper_limit"], limit_above),
        prior=read_prior(entry["prior"], NOISE_FAMILIES),
    )
    _check_agreement(endpoint, entry)
    return endpoint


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
            f"one known sd cannot give both terms of {endpoint.error} noise. "
            "Remove sd, or choose an error with one term."
        )
    if endpoint.sd is not None and endpoint.prior is not None:
        raise entry["prior"].error("noise with a known sd is not estimated. Remove either sd or prior.")
    lower, upper = endpoint.lower_limit, endpoint.upper_limit
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise entry["lower_limit"].expected(f"a number below upper_limit, which is {upper:g}")
    if isinstance(lower, str) and lower == upper:
        raise entry["lower_limit"].expected("a different column from that of upper_limit")
