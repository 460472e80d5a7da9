"""The observations' EPS as noise: a plain error model where they are one, and otherwise an SD that is an expression."""

from collections import Counter

from magistan.nonmem import nodes
from magistan.nonmem.draft import Draft
from magistan.nonmem.estimates import Block
from magistan.nonmem.nodes import ONE, SIGMA, TWO, ZERO, Node, leaf, make
from magistan.nonmem.observations import Observation
from magistan.nonmem.parameters import Places, error_factors, estimate
from magistan.spec.noise import NOISE_MODELS


def _root_of_squares(terms: list[Node]) -> Node:
    terms = [each for each in terms if each is not ZERO]
    return terms[0] if len(terms) == 1 else make("sqrt", nodes.total("+", (make("^", each, TWO) for each in terms)))


def provisional_sd(observation: Observation, blocks: list[Block]) -> Node:
    """Express the residual SD by SIGMA's diagonal, for comparison with the stream's own use of it."""
    held = {each: block.covariance[at, at] for block in blocks if block.fixed for at, each in enumerate(block.members)}
    variances = (nodes.number(held[at]) if at in held else leaf(SIGMA, (at, at)) for at, _ in observation.errors)
    return _root_of_squares(
        [
            make("*", make("sqrt", variance), each)
            for variance, (_, each) in zip(variances, observation.errors, strict=True)
        ]
    )


def add_noise(
    draft: Draft, observations: dict[str, Observation], blocks: list[Block], places: Places
) -> dict[str, str]:
    """Add the residual errors, and return the `error` of each plain one. The draft has each EPS's multiplier."""
    slopes = {
        name: {index: draft.outputs.pop(("EPS", name, str(index))) for index, _ in each.errors}
        for name, each in observations.items()
    }
    read = {
        index
        for each in nodes.leaves([*draft.roots, *(s for own in slopes.values() for s in own.values())], SIGMA)
        for index in each.value
    }
    counts, shared = Counter(index for own in slopes.values() for index in own), {each.same_as for each in blocks}
    free = {
        each.first
        for each in blocks
        if len(each.members) == 1 and not (each.fixed or each.same_as or each.first in shared)
    }
    errors = {}
    for name, own in slopes.items():
        terms = {
            index: {ONE: "additive", draft.outputs.get(("observations", name, "of")): "proportional"}.get(each, "")
            for index, each in own.items()
        }
        error = next((key for key, model in NOISE_MODELS.items() if sorted(terms.values()) == list(model.terms)), None)
        if error and all(index in free - read and counts[index] == 1 for index in own):
            errors[name] = error
            places.errors |= dict.fromkeys(own, name) if len(own) == 1 else {}
            places.sigma |= {
                (index, index): make("^", estimate("noise", name, term), TWO) for index, term in terms.items()
            }
    others = {name: own for name, own in slopes.items() if own and name not in errors}
    factors = error_factors(draft, blocks, read.union(*others.values()), places)

    def multiples(own: dict[int, Node]) -> list[Node]:
        units = dict.fromkeys(unit for index in own for unit in factors[index])
        return [
            nodes.total("+", (make("*", factors[index].get(unit, ZERO), each) for index, each in own.items()))
            for unit in units
        ]

    for name, own in others.items():
        draft.outputs["observations", name, "sd"] = _root_of_squares(multiples(own))

    def covariance(first: int, second: int) -> Node:
        return nodes.total(
            "+", (make("*", each, factors[second].get(unit, ZERO)) for unit, each in factors[first].items())
        )

    draft.rewrite({leaf(SIGMA, pair): covariance(*pair) for pair in draft.used(SIGMA)})
    return errors
