"""The parts of a model file that the comparators and the paper's posterior do not have."""

from magistan.errors import InputError
from magistan.options import METHODS, Options
from magistan.spec.model import ModelSpec
from magistan.spec.noise import NORMAL


def check_scope(spec: ModelSpec, options: Options) -> None:
    beyond_paper = {
        "between-occasion variability ([parameters] occasion)": any(each.effect_on for each in spec.parameters),
        "a mixture ([mixture])": bool(spec.shares),
        "an observation that is not normal": any(each.distribution != NORMAL for each in spec.endpoints),
        "an sd that is an expression": spec.has_companions,
    }
    beyond_comparators = beyond_paper | {
        "a fixed SD ([parameters] sd)": any(each.sd is not None for each in spec.parameters),
        "bounds ([parameters] lower and upper)": any(each.is_bounded for each in spec.parameters),
        "truncated observations": any(each.truncated for each in spec.endpoints),
    }
    for feature, present in beyond_comparators.items():
        if present and ".comparators." in METHODS[options.method]:
            raise InputError(f"{spec.origin}: the method {options.method} cannot fit {feature}. Use laplace or nuts.")
        if present and options.posterior == "paper" and feature in beyond_paper:
            raise InputError(f"{spec.origin}: the paper posterior cannot fit {feature}. Use the normalised one.")
