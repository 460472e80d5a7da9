"""What each target is given. Whatever is not listed here is refused by name, so a new feature cannot go missing."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from magistan.errors import InputError
from magistan.spec.interpolation import LINE
from magistan.spec.model import ROLES, Free, ModelSpec
from magistan.spec.noise import CUSTOM, EVENT, NOISE_MODELS, NORMAL
from magistan.workflows.export.printing import CONDITIONS
from magistan.workflows.export.statements import Statements, formula, walk

# The sections in which any key will do: they hold expressions by name, or have no bearing on the likelihood.
OPEN_SECTIONS = ("equations", "definitions", "initial", "solution", "values", "simulation")
KEYS = {
    "parameters": "scale random occasion positive guess value sd occasion_sd lower upper",
    "random": "correlated",
    "doses": "into bioavailability lag duration rate",
    "observations": f"of column where unit distribution levels repeated {CUSTOM} error sd lower_limit upper_limit",
    # The data are written as they were understood, so these have done their work.
    "data": "file start restart occasion ignore drop columns covariates categories date_order format comment null "
    f"time_unit sheet encoding decimal {' '.join(ROLES)}",
    "settings": "method posterior curvature nu neighbours tempering insert bandwidth",
}
CHOICES = {
    "scale": ("log", "identity", "logit"),
    "error": ("additive", "proportional", "combined", "summed", "lognormal"),
    "distribution": ("normal", "poisson", "negative_binomial", "bernoulli", "ordinal", "event"),
}
OPERATIONS = (
    *CONDITIONS, "number", "name", "sum", "product", "negative", "reciprocal", "power", "ifelse", "min", "max", "abs",
    "exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh", "erf", "phi", "lgamma", "trunc",
)  # fmt: skip


@dataclass(frozen=True)
class Scope:
    """A target, with what it takes beyond `KEYS`: further sections, and further keys as `section.key`."""

    title: str
    further: tuple[str, ...] = ()
    free_starts: bool = False
    outcomes: bool = True  # whether it takes observations that are not normal

    def refusal(self, spec: ModelSpec, what: str, remedy: str = "") -> InputError:
        remedy = remedy or "Export a model without that, or export to toml, which keeps everything."
        return InputError(f"{spec.origin}: the export to {self.title} cannot express {what}. {remedy}")

    def check_model(self, spec: ModelSpec) -> None:
        if spec.smooths:  # whose expressions are not those of its sections
            raise self.refusal(spec, "smooth()")
        if found := list(dict.fromkeys(self._unknown(spec))):
            raise self.refusal(spec, ", or ".join(found))

    def _unknown(self, spec: ModelSpec) -> Iterator[str]:
        for section, entries in spec.sections.items():
            if section in (*OPEN_SECTIONS, *self.further) or not entries:
                continue
            if section not in KEYS:
                yield f"[{section}]"
                continue
            for table in entries.values() if section in ("parameters", "observations") else [entries]:
                for key, value in table.items() if isinstance(table, Mapping) else ():
                    if key in CHOICES and value not in CHOICES[key]:
                        yield f'[{section}] {key} = "{value}"'
                    elif not (value is False or key in KEYS[section].split() or f"{section}.{key}" in self.further):
                        yield f"[{section}] {key}"
        for keys in sorted(spec.expression_keys):
            text: Any = reduce(lambda part, key: part[key] if isinstance(part, Mapping) else part, keys, spec.sections)
            yield from (f"{each.kind}()" for each in walk(formula(text)) if each.kind not in OPERATIONS)
        for kind in (each.distribution for each in spec.endpoints if not self.outcomes and each.distribution != NORMAL):
            yield f"[observations] {CUSTOM}" if kind == CUSTOM else f'[observations] distribution = "{kind}"'
        if not self.free_starts and any(isinstance(each, Free) for each in spec.initial.values()):
            yield 'an [initial] value that is "free"'

    def check_study(self, model: Statements) -> None:
        """Refuse what no target is given, among the things that only the data can show."""
        spec, study = model.spec, model.study
        if any(each.part in LINE for each in spec.covariates):
            raise self.refusal(spec, '[data] covariates = "linear"')
        if study is None:
            return
        observed = study.observations
        is_log = np.array([NOISE_MODELS[each.error].logarithmic for each in spec.endpoints])[observed.endpoint]
        if (np.isfinite(observed.lower + observed.upper) & ~(is_log & (observed.lower <= 0))).any():
            raise self.refusal(spec, "a value that is censored on both sides, by LIMIT")
        if study.records.steady.any() and spec.events:
            raise self.refusal(spec, f'a dose at steady state beside distribution = "{EVENT}"')
        if study.records.steady.any() and spec.reads_doses:
            raise self.refusal(spec, "a dose at steady state beside tad() or last_dose()")
