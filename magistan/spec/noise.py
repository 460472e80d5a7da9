"""The noise models: how an observation's spread depends on its prediction."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseModel:
    """The variance is the sum over `terms` of (size × prediction ^ power)², on the log scale if `logarithmic`."""

    terms: tuple[str, ...]
    powers: tuple[int, ...]
    logarithmic: bool = False

    @property
    def needs_signal(self) -> bool:
        """Whether the density is undefined where the prediction is zero."""
        return self.logarithmic or 0 not in self.powers


NOISE_MODELS = {
    "additive": NoiseModel(("additive",), (0,)),
    "proportional": NoiseModel(("proportional",), (1,)),
    "combined": NoiseModel(("additive", "proportional"), (0, 1)),
    "lognormal": NoiseModel(("lognormal",), (0,), logarithmic=True),
}
