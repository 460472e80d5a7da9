"""The `[mixture]` section: classes of subjects that no column tells apart.

A class's name is one more parameter of each subject, which is 1 for its members and 0 for the rest. So whatever draws
a subject's parameters draws its class too. A fit tries each subject in every class, and there the name is a covariate.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import sympy

from magistan.spec.expressions import Scope
from magistan.spec.functions import symbol
from magistan.spec.keys import Entry
from magistan.spec.model import CLASS, Covariate, ModelSpec, Parameter
from magistan.spec.probing import value_at

ROUNDING = 1e-6  # by which the shares' sum may miss 1


def class_parameters(section: Entry) -> tuple[Parameter, ...]:
    """Return a parameter for each class. Until its class is drawn, a subject is in the first."""
    names = [name for name, _ in section.items()]
    if len(names) == 1:
        raise section.error('a mixture needs two classes or more, such as poor = "share" and usual = "1 - share".')
    return tuple(Parameter(name, "identity", value=float(name == names[0]), level=CLASS) for name in names)


def read_shares(model: Entry, scope: Scope) -> dict[str, sympy.Expr]:
    """Return each class's share, which is the same for all subjects who have the same covariates."""
    section = model["mixture"]
    shares = {name: scope.stateless(entry, timeless=True) for name, entry in section.items()}
    varying = ("random", "sd", "occasion", "occasion_sd", "cluster", "cluster_sd")
    barred = {name: f"the class '{name}'" for name in shares} | {
        name: f"'{name}', which has a random effect"
        for name, entry in model["parameters"].items()
        if any(entry[key].value for key in varying)
    }
    for name, share in shares.items():
        for culprit in (text for other, text in barred.items() if symbol(other) in share.free_symbols):
            raise section[name].error(
                f"a share cannot depend on {culprit}. Use numbers, columns and parameters that all subjects share."
            )
    return shares


def check_shares(section: Entry, spec: ModelSpec) -> None:
    """Refuse shares that do not add up to 1, and classes that nothing sets apart."""
    if not spec.shares:
        return
    held = {symbol(each.name): each.value for each in spec.parameters if each.value is not None}
    total = sum(value_at(share, held) for share in spec.shares.values())
    if math.isfinite(total) and abs(total - 1) > ROUNDING:
        raise section.error('the shares must add up to 1. Write the last as 1 less the others, such as "1 - share".')
    for name, share in spec.shares.items():
        if share.free_symbols <= held.keys() and value_at(share, held) < 0:
            raise section[name].expected("a share from 0 to 1")


def with_known_classes(spec: ModelSpec) -> ModelSpec:
    """Return the model that reads each subject's class from further covariates, which come last."""
    return replace(
        spec,
        parameters=tuple(each for each in spec.parameters if each.level != CLASS),
        covariates=(*spec.covariates, *(Covariate(name, name, used_in="[mixture]") for name in spec.shares)),
    )


def require_use(section: Entry, shares: Mapping[str, sympy.Expr], expressions: list[sympy.Expr]) -> None:
    """Refuse classes that the model treats alike. One that it never names is the reference for the others."""
    used = set().union(*(each.free_symbols for each in expressions))
    if len(unused := [name for name in shares if symbol(name) not in used]) > 1:
        raise section.error(
            f"nothing sets '{unused[0]}' apart from '{unused[1]}'. Use a class's name in the model, where it is 1 for "
            f'its members and 0 for the rest, as in "cl * ratio^{unused[0]}".'
        )
