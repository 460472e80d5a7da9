"""Variability between clusters of subjects, as a rewriting of the model.

Wherever a parameter with `cluster = true` stands, it gains its cluster's effect. That effect is one more random
parameter of each subject, of mean zero and in a block by itself. A fit makes it the same throughout a cluster.
"""

from dataclasses import replace

import sympy

from magistan.spec.functions import symbol
from magistan.spec.keys import Entry
from magistan.spec.model import CLUSTER, ModelSpec, Parameter
from magistan.spec.occasions import effect_of, occasion_effects, rewritten, shift
from magistan.spec.parameters import fixed_sd


def cluster_effects(spec: ModelSpec) -> list[Parameter]:
    return [each for each in spec.parameters if each.level == CLUSTER]


def with_cluster_effects(spec: ModelSpec, model: Entry) -> ModelSpec:
    """Add an effect for each parameter that varies by cluster, after all others but those of the occasions."""
    effects, shifted = [], {}
    for parameter in spec.own_parameters:
        entry = model["parameters"][parameter.name]
        sd = fixed_sd(entry, "cluster_sd", "cluster")
        if not entry["cluster"].flag(sd is not None):
            continue
        if spec.data.cluster is None:
            raise entry["cluster"].error(
                'nothing says which cluster a subject is in. Name that column, as in [data] cluster = "SITE".'
            )
        if spec.shares or spec.random.df:
            other = "a mixture ([mixture])" if spec.shares else "Student-t random effects ([random] df)"
            raise entry["cluster"].error(f"variability between clusters cannot be combined with {other}. Remove one.")
        effects.append(effect_of(parameter, CLUSTER, sd))
        shifted[symbol(parameter.name)] = shift(parameter, symbol(parameter.name), symbol(effects[-1].name))
    if not effects:
        return spec
    later, parameters, blocks = len(occasion_effects(spec)), list(spec.parameters), list(spec.random.blocks)
    parameters[len(parameters) - later : len(parameters) - later] = effects
    blocks[len(blocks) - later : len(blocks) - later] = [(each.name,) for each in effects]
    spec = rewritten(spec, lambda expression: expression.xreplace(shifted))
    return replace(spec, parameters=tuple(parameters), random=replace(spec.random, blocks=tuple(blocks)))


def without_cluster_effects(spec: ModelSpec) -> ModelSpec:
    """Return the model of a typical cluster."""
    names = [each.name for each in cluster_effects(spec)]
    zeros = dict.fromkeys(map(symbol, names), sympy.S.Zero)
    return replace(
        rewritten(spec, lambda expression: expression.xreplace(zeros)),
        parameters=tuple(each for each in spec.parameters if each.level != CLUSTER),
        random=replace(spec.random, blocks=tuple(block for block in spec.random.blocks if block[0] not in names)),
    )
