"""The parts of a model file that the comparators and the paper's posterior do not have."""

from magistan.errors import InputError
from magistan.options import METHODS, Options
from magistan.spec.clusters import cluster_effects
from magistan.spec.model import ModelSpec
from magistan.spec.noise import NORMAL
from magistan.spec.occasions import occasion_effects
from magistan.spec.previous import copies


def check_scope(spec: ModelSpec, options: Options) -> None:
    if spec.smooths and spec.shares:
        raise InputError(f"{spec.origin}: a model cannot have both smooth(x) and a [mixture]. Remove one of them.")
    if spec.smooths and options.se == "sandwich":
        raise InputError(
            f"{spec.origin}: smooth(x) has no sandwich standard errors. Use the Hessian's, or a bootstrap."
        )
    beyond_paper = {
        "smooth(x)": bool(spec.smooths),
        "between-occasion variability ([parameters] occasion)": bool(occasion_effects(spec)),
        "clusters ([data] cluster)": spec.data.cluster is not None,
        "a mixture ([mixture])": bool(spec.shares),
        "an observation that is not normal": any(each.distribution != NORMAL for each in spec.endpoints),
        "serial or correlated residuals": any(each.serial or each.correlated for each in spec.endpoints),
        "[priors]": bool(spec.priors),
        "known correlations ([random] fixed)": bool(spec.random.known),
        "an sd that is an expression": spec.has_companions,
        "previous() of a state": bool(copies(spec)),
    }
    beyond_comparators = beyond_paper | {
        "a fixed SD ([parameters] sd)": any(each.sd is not None for each in spec.parameters),
        "bounds ([parameters] lower and upper)": any(each.is_bounded for each in spec.parameters),
        "truncated observations": any(each.truncated for each in spec.endpoints),
    }
    if cluster_effects(spec) and spec.settings.curvature == "observed":
        raise InputError(
            f'{spec.origin}: curvature = "observed" cannot fit variability between clusters. Remove it from [settings].'
        )
    for feature, present in beyond_comparators.items():
        if present and ".comparators." in METHODS[options.method]:
            raise InputError(f"{spec.origin}: the method {options.method} cannot fit {feature}. Use laplace or nuts.")
        if present and options.posterior == "paper" and feature in beyond_paper:
            raise InputError(f"{spec.origin}: the paper posterior cannot fit {feature}. Use the normalised one.")
