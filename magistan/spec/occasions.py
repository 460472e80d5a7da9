"""Between-occasion variability, as a rewriting of the model.

Wherever a parameter with `occasion = true` stands, it gains the effect of the occasion then in force. That effect is
one more random parameter, of mean zero and in a block by itself, and the occasion is one more covariate.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import sympy

from magistan.spec.functions import OnOccasion, Step, symbol
from magistan.spec.keys import Entry
from magistan.spec.model import WITHIN, Covariate, ModelSpec, Parameter
from magistan.spec.parameters import fixed_sd

# The covariate that counts a subject's occasions from 0. No user can write this name.
OCCASION = "(occasion)"


def effect_of(parameter: Parameter, level: str, sd: float | None) -> Parameter:
    """Return the effect on a parameter of an occasion or a cluster. No user can write its name."""
    name = f"{parameter.name} ({level})"
    return Parameter(name, "identity", True, value=0.0, sd=sd, effect_on=parameter.name, level=level)


def shift(parameter: Parameter, value: sympy.Expr, effect: sympy.Expr) -> sympy.Expr:
    """Return a parameter's `value` on its natural scale, once an effect is added on its estimation scale."""
    if parameter.scale == "identity":
        return value + effect
    scaled = value * sympy.exp(effect)
    return scaled if parameter.scale == "log" else scaled / (1 - value + scaled)


def _shifted(parameter: Parameter, effects: Sequence[Parameter]) -> sympy.Expr:
    value = symbol(parameter.name)
    for each in (each for each in effects if each.effect_on == parameter.name):
        own = symbol(each.name)
        value = shift(parameter, value, OnOccasion(own, symbol(OCCASION)) if each.level == WITHIN else own)
    return value


def rewritten(part: Any, change: Callable[[sympy.Expr], sympy.Expr]) -> Any:
    """Return a model or a part of one, with every expression in it changed."""
    if isinstance(part, sympy.Expr):
        return change(part)
    if isinstance(part, tuple):
        return tuple(rewritten(each, change) for each in part)
    if isinstance(part, Mapping):
        return {key: rewritten(each, change) for key, each in part.items()}
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{field.name: rewritten(getattr(part, field.name), change) for field in fields(part)})
    return part


def with_occasion_effects(spec: ModelSpec, model: Entry) -> ModelSpec:
    """Add an effect for each parameter that varies by occasion, after all the user's own parameters."""
    effects, shifted = [], {}
    for parameter in spec.own_parameters:
        entry = model["parameters"][parameter.name]
        sd = fixed_sd(entry, "occasion_sd", "occasion")
        if not entry["occasion"].flag(sd is not None):
            continue
        if spec.data.occasion is None:
            raise entry["occasion"].error(
                'nothing says which occasion a row belongs to. Name that column, as in [data] occasion = "OCC".'
            )
        effects.append(effect_of(parameter, WITHIN, sd))
        shifted[symbol(parameter.name)] = _shifted(parameter, effects)
    if not effects or spec.data.occasion is None:
        return spec
    return replace(
        rewritten(spec, lambda expression: expression.xreplace(shifted)),
        parameters=(*spec.parameters, *effects),
        random=replace(spec.random, blocks=(*spec.random.blocks, *((each.name,) for each in effects))),
        covariates=(*spec.covariates, Covariate(OCCASION, spec.data.occasion, used_in="[data] occasion")),
    )


def by_occasion(spec: ModelSpec) -> dict[str, sympy.Expr]:
    """Return each parameter that an occasion or a cluster shifts, as the model's expressions hold it on an occasion."""
    names = {each.effect_on for each in spec.parameters}
    return {each.name: _shifted(each, spec.parameters) for each in spec.parameters if each.name in names}


def on_typical_occasion(expression: sympy.Expr) -> sympy.Expr:
    return expression.xreplace(dict.fromkeys(expression.atoms(OnOccasion), sympy.S.Zero))


def without_occasion_effects(spec: ModelSpec) -> ModelSpec:
    """Remove the occasions' effects. The model keeps their covariate, and so reads the same studies."""
    effects = {(each.name,) for each in occasion_effects(spec)}
    return replace(
        rewritten(spec, on_typical_occasion),
        parameters=tuple(each for each in spec.parameters if each.level != WITHIN),
        random=replace(spec.random, blocks=tuple(block for block in spec.random.blocks if block not in effects)),
    )


def occasion_effects(spec: ModelSpec) -> list[Parameter]:
    return [each for each in spec.parameters if each.level == WITHIN]


def occasion_covariate(spec: ModelSpec) -> int | None:
    """Return the occasion's index among the covariates."""
    return next((index for index, each in enumerate(spec.covariates) if each.name == OCCASION), None)


def written_out(spec: ModelSpec, occasions: int) -> tuple[list[Parameter], dict[sympy.Expr, sympy.Expr]]:
    """Return the effects of each occasion after the first, in turn; and each `OnOccasion` as a choice among all."""
    effects = occasion_effects(spec)
    later = [replace(each, name=f"{each.name} {number}") for number in range(2, occasions + 1) for each in effects]
    return later, {
        OnOccasion(symbol(each.name), symbol(OCCASION)): _chosen([each, *later[index :: len(effects)]])
        for index, each in enumerate(effects)
    }


def _chosen(effects: Sequence[Parameter]) -> sympy.Expr:
    reached = [Step(symbol(OCCASION) - number) for number in range(-1, len(effects))]
    return sympy.Add(*(symbol(each.name) * (reached[at] - reached[at + 1]) for at, each in enumerate(effects)))
