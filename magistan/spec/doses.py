"""The `[doses]` section."""

import re

import sympy

from magistan.spec.expressions import Scope
from magistan.spec.keys import Entry, shorten, suggest
from magistan.spec.model import NO_STATE, Route

_WHOLE = re.compile(r"0*([0-9]+)(?:\.0*)?")


def read_routes(section: Entry, scope: Scope) -> tuple[Route, ...]:
    keys = ("bioavailability", "lag", "duration", "rate")
    section.allow("into", *keys)
    if scope.reads_doses and not section["into"].given:
        return (_unreceived(section, scope),)
    if not section.value:
        return ()
    if not scope.states:
        raise section.error("nothing receives the doses. Give [equations], or read them with tad() and last_dose().")
    compartments = _compartments(section["into"], scope)
    share, lag, duration, rate = (_by_state(section[key], compartments, scope) for key in keys)
    return tuple(
        Route(
            state, labels, share.get(state, sympy.S.One), lag.get(state, sympy.S.Zero), duration.get(state),
            rate.get(state),
        )
        for state, labels in compartments.items()
    )  # fmt: skip


def _unreceived(section: Entry, scope: Scope) -> Route:
    """Read doses that no state receives, and that act through tad() and last_dose() alone."""
    for key, entry in section.items():
        if key != "lag":
            raise entry.error("no state receives the doses. Name one with into, or put this into the expressions.")
    lag = _amount(section["lag"], scope) if section["lag"].given else sympy.S.Zero
    return Route((*scope.states, NO_STATE)[0], (), sympy.S.Zero, lag)


def _label(key: str) -> str:
    """Return a CMT value as text, with one spelling for each whole number."""
    whole = _WHOLE.fullmatch(key.strip())
    return whole[1] if whole else key.strip()


def _state(entry: Entry, scope: Scope) -> str:
    state = entry.text("the name of a state") or ""
    if state not in scope.states:
        raise entry.error(f"'{shorten(state)}' is not a state. {suggest(state, scope.states)}")
    return state


def _compartments(into: Entry, scope: Scope) -> dict[str, tuple[str, ...]]:
    """Return the CMT values of each state that is dosed."""
    if into.value in (None, {}):
        raise into.error(f'the doses have nowhere to go. Name a state, as in into = "{scope.states[0]}".')
    if not isinstance(into.value, dict):
        return {_state(into, scope): ()}
    states: dict[str, str] = {}
    for key, entry in into.items():
        if _label(key) in states:
            raise entry.error(f"the CMT value {_label(key)} is given twice. Remove one.")
        states[_label(key)] = _state(entry, scope)
    return {state: tuple(label for label in states if states[label] == state) for state in states.values()}


def _by_state(entry: Entry, compartments: dict[str, tuple[str, ...]], scope: Scope) -> dict[str, sympy.Expr]:
    """Return one key's expression, for the states that have one."""
    if not entry.given:
        return {}
    if not isinstance(entry.value, dict):
        return dict.fromkeys(compartments, _amount(entry, scope))
    state_of = {label: state for state, labels in compartments.items() for label in labels}
    state_of |= {state: state for state in compartments}
    named = {_label(key) for key in entry.value}
    values: dict[str, sympy.Expr] = {}
    for key, item in entry.items():
        state = state_of.get(_label(key))
        if state is None:
            raise item.error(f"'{shorten(key)}' is not a state or CMT value of into. {suggest(key, state_of)}")
        value = _amount(item, scope)
        covered = state in named or named.issuperset(compartments[state])
        if values.setdefault(state, value) != value or not covered:
            raise item.error(
                f"all doses into '{state}' share one {entry.place.path[-1]}. Give it once, under the "
                "state's name; its expression can use the CMT column."
            )
    return values


def _amount(entry: Entry, scope: Scope) -> sympy.Expr:
    value = scope.stateless(entry, timeless=True)
    if value.is_Number and value < 0:
        raise entry.expected("a value of 0 or more")
    return value
