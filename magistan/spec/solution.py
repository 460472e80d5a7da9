"""The `[solution]` section: the states in closed form, for the method `nlme`."""

import sympy

from magistan.spec.expressions import Scope
from magistan.spec.keys import Entry, shorten, suggest


def read_solution(section: Entry, scope: Scope) -> dict[str, sympy.Expr]:
    solution = {}
    for state, entry in section.items():
        if state not in scope.states:
            raise entry.error(f"'{shorten(state)}' is not a state. {suggest(state, scope.states)}")
        solution[state] = scope.stateless(entry)
    return solution
