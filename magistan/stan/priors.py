"""Weak proper priors for the population parameters that the user gave none, since sampling needs them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import FLAT_WIDTH, ParameterMap
from magistan.spec.model import Prior
from magistan.spec.priors import log_density
from magistan.stan.coordinates import jacobian_powers, later_cuts, ranges, spreads, to_free

# A default prior's SD. On a log scale its central 95% spans a factor of 130 each way. An SD or a noise term
# gets this many times its rough size.
WIDTH = 2.5
# The same for a fixed effect on the identity scale, in multiples of its rough size.
IDENTITY_WIDTH = 10.0


class Default(NamedTuple):
    """A normal prior on the coordinate at `place`, or if `positive`, on its exponential."""

    place: int
    label: str
    location: float
    scale: float
    positive: bool

    def __str__(self) -> str:
        if self.positive and self.location == 0:
            return f"{self.label} ~ half-normal({self.scale:g})"
        return f"{self.label} ~ normal({self.location:g}, {self.scale:g}){' above 0' * self.positive}"


@dataclass(frozen=True)
class Priors:
    """The user's priors are the layout's. Correlations without one are uniform: LKJ(1)."""

    layout: ParameterMap
    defaults: tuple[Default, ...]

    @classmethod
    def weak(cls, layout: ParameterMap, omega: Floats) -> "Priors":
        """The defaults take their units from ω, a rough estimate, so they are the same in any units."""
        spec, parameters, values = layout.system.spec, layout.system.parameters, layout.values(omega)
        found = []
        for place, index in enumerate(layout.fixed):
            parameter, value = parameters[index], values[place]
            if parameter.prior or spec.has_joint_prior(parameter.name):
                continue
            if parameter.scale == "identity":
                label, scale = parameter.name, IDENTITY_WIDTH * max(layout.sizes[index], abs(value))
            else:
                label, scale = f"{parameter.scale}({parameter.name})", WIDTH
            found.append((place, label, value, scale, layout.logarithmic[place]))
        for index, before, diagonal, _ in spreads(layout):
            if diagonal is not None and not spec.has_variance_prior(parameters[index].name):
                size = max(layout.sizes[index], np.linalg.norm(omega[[*before, diagonal]]))
                shifted = parameters[index].effect_on
                label = f"{parameters[index].level}_sd({shifted})" if shifted else f"sd({parameters[index].name})"
                found.append((diagonal, label, 0.0, WIDTH * size, True))
        for place, term in enumerate(layout.noise, layout.slices[2].start):
            endpoint = spec.endpoints[term.endpoint]
            size = layout.levels[term.endpoint] if term.name == "additive" else 1.0
            if term.is_cut:
                found.append((place, f"{term.name}({endpoint.name})", values[place], IDENTITY_WIDTH, False))
            elif term.is_correlation:
                found.append(
                    (
                        place,
                        f"atanh(noise_cor({spec.endpoints[term.partner or 0].name},{endpoint.name}))",
                        0.0,
                        1.0,
                        False,
                    )
                )
            elif not term.is_size:
                found.append((place, f"{term.name}({endpoint.name})", 0.0, IDENTITY_WIDTH * values[place], True))
            elif not endpoint.prior:
                found.append((place, f"{term.name}({endpoint.name})", 0.0, WIDTH * max(size, abs(values[place])), True))
        # Rounded, so that what is printed is what is used.
        return cls(
            layout,
            tuple(
                Default(place, label, float(f"{location:.3g}"), float(f"{scale:.2g}"), bool(positive))
                for place, label, location, scale, positive in found
            ),
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """For `Result.notes`."""
        layout, system = self.layout, self.layout.system
        lines = list(map(str, self.defaults))
        spec = system.spec
        if any(
            block[1:] and not (spec.has_variance_prior(block[0]) or block[-1] in spec.random.known)
            for block in spec.random.blocks
        ):
            lines.append("correlations ~ LKJ(1)")
        for row, start in enumerate(system.free_starts, len(system.parameters)):
            if not start.free.prior:
                lines.append(f"{system.spec.states[start.state]}(0) ~ normal(0, {FLAT_WIDTH * layout.sizes[row]:.3g})")
        return (f"Default priors: {'; '.join(lines)}.",) if lines else ()

    @property
    def context(self) -> dict[str, Any]:
        """For `render`: what the chunks `coordinates` and `priors` need."""
        linear, bounded = jacobian_powers(self.layout)
        return {
            "defaults": self.defaults,
            "factor_rows": [row for row in spreads(self.layout) if row.diagonal is not None],
            "ranges": {each.place: each for each in ranges(self.layout)},
            "signed_noise": np.flatnonzero(self.layout.signed_noise).tolist(),
            "later_cuts": later_cuts(self.layout),
            "jacobian": list(zip(linear.tolist(), bounded.tolist(), strict=True)),
        }

    @property
    def data(self) -> dict[str, Floats]:
        """The defaults' numbers are data, so that one compiled program serves other data sets."""
        table = np.tile([0.0, 1.0], (self.layout.size, 1))
        for each in self.defaults:
            table[each.place] = each.location, each.scale
        return {"prior_location": table[:, 0], "prior_scale": table[:, 1]}

    def default_density(self, omega: Floats) -> Floats:
        """The log density of the defaults at ω (..., size), which may be complex, with no Jacobian."""
        values = self.layout.values(omega)
        for _, before, diagonal, _ in spreads(self.layout):
            if diagonal is not None:
                values[..., diagonal] = np.sqrt(np.square(omega[..., [*before, diagonal]]).sum(axis=-1))
        total = np.zeros(omega.shape[:-1], omega.dtype)
        for each in self.defaults:
            total = total + log_density(Prior("normal", (each.location, each.scale)), values[..., each.place])
        return total

    def as_layout(self, jacobian: bool) -> ParameterMap:
        """The layout with these priors, for a Laplace fit. With `jacobian`, its mode is the sampler's."""
        layout = self.layout
        return _WithPriors(layout.system, layout.sizes, layout.levels, self, jacobian)


@dataclass(frozen=True)
class _WithPriors(ParameterMap):
    priors: Priors
    jacobian: bool

    @property
    def has_prior(self) -> bool:
        return True

    def log_prior(self, omega: Floats) -> Floats:
        total = super().log_prior(omega) + self.priors.default_density(omega)
        if self.jacobian:
            linear, bounded = jacobian_powers(self)
            free = to_free(self, omega)
            for each in ranges(self):
                free[..., each.place], total = omega[..., each.place], total + each.log_slope(omega)
            total = total + free @ linear - np.log(np.cosh(free * (bounded > 0))) @ bounded
        return total
