"""The noise models: how an observation's spread depends on its prediction. And the other distributions' names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseModel:
    """Each of the `terms` gives an SD of size × prediction ^ power, on the log scale if `logarithmic`.

    Their squares add up to the variance, or if they are `summed`, they themselves add up to the SD.
    """

    terms: tuple[str, ...]
    powers: tuple[int, ...]
    logarithmic: bool = False
    summed: bool = False

    @property
    def needs_signal(self) -> bool:
        """Say whether the density is undefined where the prediction is zero."""
        return self.logarithmic or 0 not in self.powers


NOISE_MODELS = {
    "additive": NoiseModel(("additive",), (0,)),
    "proportional": NoiseModel(("proportional",), (1,)),
    "combined": NoiseModel(("additive", "proportional"), (0, 1)),
    "summed": NoiseModel(("additive", "proportional"), (0, 1), summed=True),
    "lognormal": NoiseModel(("lognormal",), (0,), logarithmic=True),
}

NORMAL, POISSON, NEGATIVE_BINOMIAL, BERNOULLI, ORDINAL, EVENT = DISTRIBUTIONS = (
    "normal", "poisson", "negative_binomial", "bernoulli", "ordinal", "event",
)  # fmt: skip
COUNTS = (POISSON, NEGATIVE_BINOMIAL)
CUSTOM = "log_likelihood"  # stands in for the distribution of an observation that has that key
DISPERSION, CUT = "dispersion", "cut_"
MOST_LEVELS = 30
