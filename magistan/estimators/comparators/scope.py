"""The parts of a model file that no comparator fits."""

from magistan.errors import InputError
from magistan.spec.model import ModelSpec


def refuse_beyond_comparators(spec: ModelSpec, method: str) -> None:
    features = {
        "between-occasion variability ([parameters] occasion)": any(each.effect_on for each in spec.parameters),
        "a fixed SD ([parameters] sd)": any(each.sd is not None for each in spec.parameters),
        "bounds ([parameters] lower and upper)": any(each.is_bounded for each in spec.parameters),
    }
    for feature, present in features.items():
        if present:
            raise InputError(f"{spec.origin}: the method {method} cannot fit {feature}. Use laplace or nuts.")
