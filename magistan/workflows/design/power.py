"""The power of Wald's test that an effect is absent, at the 5% level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy
from scipy.special import ndtr, ndtri

from magistan.errors import InputError
from magistan.results.estimates.quantities import TAILS
from magistan.results.prediction.values import PopulationValues
from magistan.spec.functions import symbol
from magistan.spec.keys import suggest

CRITICAL, WANTED = float(ndtri(TAILS[1])), 0.8


@dataclass(frozen=True)
class Effect:
    name: str
    value: float
    null: float  # 1 for a factor, and otherwise 0
    scale: str  # on which the fit's interval is symmetric

    @classmethod
    def of(cls, values: PopulationValues, name: object) -> "Effect":
        """Take the effect for a factor if a covariate drops out of the model at 1, and does not at 0."""
        system, fixed = values.layout.system, {each.name: each for each in values.values if each.kind == "fixed"}
        if not isinstance(name, str) or name not in fixed:
            raise InputError(f"power = {name!r} is not a fixed effect that is estimated. {suggest(str(name), fixed)}")
        spec = system.spec
        parts = [*spec.equations, *system.readings, *(each for route in spec.routes for each in route.expressions)]
        parts += [each for each in spec.initial.values() if isinstance(each, sympy.Expr)]

        def covariates_at(value: int) -> int:
            return sum(len(each.xreplace({symbol(name): sympy.Integer(value)}).free_symbols & read) for each in parts)

        read = set(system.covariates)
        null = float(covariates_at(1) < covariates_at(0))
        return cls(name, values.values[fixed[name]], null, fixed[name].scale)

    def is_found(self, fits: "pd.DataFrame") -> "pd.Series[bool]":
        """Say whether each fit's interval leaves out the null value. On a log scale none holds 0, so the SE decides."""
        if self.scale == "identity" or self.null:
            return (fits.lower > self.null) | (fits.upper < self.null)
        return fits.estimate > CRITICAL * fits.se

    def power(self, se: float, subjects: int) -> dict[str, str | float | None]:
        """Return the power, and the subjects in all that `WANTED` needs if the arms keep their shares."""
        is_logged = self.null and self.scale == "log"
        z = abs(self.value * np.log(self.value) if is_logged else self.value - self.null) / se
        needed = int(np.ceil(subjects * ((CRITICAL + ndtri(WANTED)) / z) ** 2)) if z > 1e-6 else None
        power = float(ndtr(z - CRITICAL) + ndtr(-z - CRITICAL))
        return {"name": self.name, "null": self.null, "power": power, "subjects": needed}
