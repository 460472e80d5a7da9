"""A covariate's effect on a parameter, and the model with some such effects."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, count

import numpy as np

from magistan.data.baseline_covariates import MOST_LEVELS, BaselineCovariate, read_baseline_covariate
from magistan.data.columns.roles import Columns
from magistan.data.study import Study
from magistan.data.text.numbers import is_number
from magistan.errors import InputError
from magistan.results.diagnostics.effects import association
from magistan.spec.edits import ModelSource
from magistan.spec.keys import Place, suggest
from magistan.spec.model import ModelSpec
from magistan.spec.syntax import check_name

POWER, EXPONENTIAL, FACTOR, ALLOMETRIC = "power", "exponential", "factor", "allometric"
COLLINEAR_ABOVE = 0.8


@dataclass(frozen=True)
class Effect:
    parameter: str
    covariate: str
    form: str
    terms: tuple[tuple[str, str], ...]  # each coefficient's name, or an allometric power, and what it goes with
    size: float  # a large coefficient

    @property
    def label(self) -> str:
        return f"{self.covariate} on {self.parameter}"

    @property
    def coefficients(self) -> list[str]:
        return [name for name, _ in self.terms if self.form != ALLOMETRIC]

    @property
    def factor(self) -> str:
        template = {EXPONENTIAL: "exp({0} * {1})", FACTOR: "{0}^{1}"}.get(self.form, "{1}^{0}")
        return " * ".join(template.format(*term).removesuffix("^1") for term in self.terms)

    @property
    def shift(self) -> str:
        """Write the effect as a term to add, for a parameter that may be negative."""
        return " + ".join(f"{name} * {'log' * (self.form == POWER)}{value}" for name, value in self.terms)


def declared(spec: ModelSpec) -> list[str]:
    return [*spec.states, *(each.name for each in spec.parameters), *spec.definitions]


def _fresh(name: str, taken: set[str]) -> str:
    name = re.sub(r"\W+", "_", name).strip("_")
    name = next(
        each for each in (name if at == 1 else f"{name}_{at}" for at in count(1)) if each.casefold() not in taken
    )
    taken.add(name.casefold())
    return name


def read_candidate(columns: Columns, study: Study, name: str) -> BaselineCovariate:
    trait = read_baseline_covariate(columns, study, columns.require(name, "the covariates to try"))
    check_name(trait.name, Place(f"{study.origin}, a covariate to try"))
    if trait.name in declared(columns.spec):
        raise InputError(f"The model has a {trait.name} of its own, which hides that column. Rename one.")
    if len(trait.levels) < 2:
        raise InputError(
            f"{study.origin}: {trait.name} has the same value throughout, so it explains nothing. Leave it out."
        )
    if trait.is_category and len(trait.levels) > MOST_LEVELS:
        cause = next((f"{each!r} is no number" for each in trait.levels if not is_number(each)), "it is text")
        cause = "[data] categories lists it" if trait.is_declared else cause
        raise InputError(
            f"{study.origin}: {trait.name} is a category, since {cause}, but has {len(trait.levels)} levels, and the "
            f"limit is {MOST_LEVELS}. Correct it, or merge levels."
        )
    return trait


def effect_of(
    parameter: str, trait: BaselineCovariate, taken: set[str], form: str | None = None, digits: int = 4
) -> Effect:
    """Return the effect in this form or its usual one, about the median to so many digits. Its names join `taken`."""
    stem = f"{parameter}_{trait.name}"
    if trait.is_category:
        commonest = trait.levels[np.bincount(trait.codes[trait.codes >= 0]).argmax()]
        written = {
            each: each if trait.numbers is not None else f'"{each}"' if "'" in each else f"'{each}'"
            for each in trait.levels
        }
        terms = [
            (_fresh(f"{stem}_{each}", taken), f"({trait.name} == {written[each]})")
            for each in trait.levels
            if each != commonest
        ]
        return Effect(parameter, trait.name, FACTOR, tuple(terms), 1.0)
    assert trait.numbers is not None
    median = float(f"{np.nanmedian(trait.numbers):.{digits}g}")
    form = form or (POWER if trait.least > 0 else EXPONENTIAL)
    sign, spread = "/" if form == POWER else "+" if median < 0 else "-", np.nanstd(trait.numbers)
    about = f"({trait.name} {sign} {repr(abs(median)).removesuffix('.0')})"
    return Effect(
        parameter, trait.name, form, ((_fresh(stem, taken), about),), 1 / spread if form != POWER and spread else 1.0
    )


def candidates(
    spec: ModelSpec, names: Iterable[str], parameters: Sequence[str], traits: Sequence[BaselineCovariate]
) -> list[Effect]:
    """List each covariate's effect on each parameter. `names` are the columns', which no coefficient may hide."""
    known = [*(each.name for each in spec.parameters if not each.effect_on), *spec.definitions]
    for name in parameters:
        if name not in known:
            raise InputError(f"{spec.origin} has no parameter or definition {name!r}. {suggest(name, known)}")
    taken = {each.casefold() for each in (*declared(spec), *names)}
    return [effect_of(parameter, trait, taken) for parameter in parameters for trait in traits]


def collinear(traits: Sequence[BaselineCovariate], among: Collection[str] | None = None) -> list[str]:
    """Warn of nearly collinear pairs, or only of those with a member `among` these."""
    pairs = ((a, b) for a, b in combinations(traits, 2) if among is None or a.name in among or b.name in among)
    strengths = ((a, b, association(a, b)[0]) for a, b in pairs)
    return [
        f"{a.name} and {b.name} are nearly collinear (a correlation of {strength:.2f}), so the search cannot well tell "
        "which of them acts. Choose between them by what you know."
        for a, b, strength in strengths
        if abs(strength) > COLLINEAR_ABOVE
    ]


def with_effects(spec: ModelSpec, effects: Sequence[Effect]) -> ModelSource:
    """Add effects to a model. A parameter keeps its name, and the expressions read a definition in its place."""
    model, taken = ModelSource.of(spec), {each.casefold() for each in declared(spec)}
    taken |= {name.casefold() for each in effects for name, _ in each.terms} | {
        each.covariate.casefold() for each in effects
    }
    parameters = {each.name: each for each in spec.parameters}
    for name in dict.fromkeys(each.parameter for each in effects):
        own, parameter = [each for each in effects if each.parameter == name], parameters.get(name)
        is_signed = parameter is not None and parameter.scale == "identity" and not parameter.positive
        change = " + ".join(each.shift for each in own) if is_signed else " * ".join(each.factor for each in own)
        for each in own:
            keys = {"scale": "identity"} if is_signed or each.form != FACTOR else {}
            for coefficient in each.coefficients:
                model = model.with_entry(("parameters", coefficient), keys)
        if parameter is None:
            model = model.with_factor(name, change)
            continue
        new, value = _fresh(f"{name}_i", taken), f"{name} {'+' if is_signed else '*'} {change}"
        value = f"1 / (1 + (1 - {name}) / ({value}))" if parameter.scale == "logit" else value
        model = model.reading(new, instead_of=name).with_definition(new, value)
    return model
