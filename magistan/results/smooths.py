"""A fit's `smooth(x)` terms: their curves, their effective parameters, and forecasts that go beyond their data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.study import Records
from magistan.ode.solve import MEASURES, measures_at
from magistan.results.estimates.quantities import TAILS, interval_json
from magistan.results.estimates.uncertainty import Gaussian, Samples
from magistan.spec.basis import Basis

if TYPE_CHECKING:
    import pandas as pd

POINTS = 41  # in a curve's table, evenly spaced along the basis's axis
COLUMNS = ("x", "estimate", "lower", "upper")
FLAT_BELOW = 0.1  # effective parameters
BEYOND = 0.05  # the share of its range by which a forecast may pass an argument's data without a warning


def band(basis: Basis, mean: Floats, covariance: Floats) -> Floats:
    """Return the `COLUMNS` (4, points) of the function whose coefficients have this mean and covariance."""
    cosines = basis(x := basis.at(np.linspace(0, 1, POINTS)))
    errors = np.sqrt((cosines @ covariance * cosines).sum(axis=1))
    return np.vstack([x, cosines @ mean, cosines @ mean + np.outer(ndtri(TAILS), errors)])


def curve_json(curve: Floats) -> list[dict[str, float | None]]:
    return [{"x": x} | interval_json(value, lower=low, upper=high) for x, value, low, high in curve.T.tolist()]


@dataclass(frozen=True)
class FittedSmooth:
    name: str
    text: str  # of its argument
    label: str
    basis: Basis
    curve: Floats  # (`COLUMNS`, points)
    effective: float  # parameters: each weight counts for the share of its prior variance that the data remove

    @property
    def note(self) -> str:
        x, estimate = self.curve[:2]
        if self.effective < FLAT_BELOW:
            return (
                f"{self.label} is flat: the data ask for no such term. Its band does not show how large one could be."
            )
        return (
            f"{self.label} has {self.effective:.1f} effective parameters. It lies between {estimate.min():.3g} and "
            f"{estimate.max():.3g}, for {self.text} from {x[0]:.3g} to {x[-1]:.3g}."
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "against": self.text,
            "amplitude": self.basis.amplitude,
            "bandwidth": self.basis.bandwidth,
            "effective_parameters": self.effective,
            "curve": curve_json(self.curve),
        }


def fitted_smooths(layout: ParameterMap, uncertainty: Gaussian | Samples, converged: bool) -> list[FittedSmooth]:
    """A fit that did not converge has no bands."""
    names, found = [layout.system.parameters[index].name for index in layout.fixed], []
    for term in layout.system.spec.smooths:
        assert term.basis
        own, spreads = [names.index(name) for name in term.weights], term.basis.spreads
        if isinstance(uncertainty, Gaussian):
            covariance = uncertainty.covariance[np.ix_(own, own)]
            curve = band(term.basis, spreads * uncertainty.omega[own], covariance * np.outer(spreads, spreads))
        else:
            draws, x = np.concatenate(uncertainty.omega_draws)[:, own], term.basis.at(np.linspace(0, 1, POINTS))
            covariance = np.cov(draws.T)
            curve = np.vstack([x, np.quantile(draws * spreads @ term.basis(x).T, [0.5, *TAILS], axis=0)])
        curve[2:] = curve[2:] if converged else np.nan
        effective = float(np.fmax(len(own) - np.trace(covariance), 0))
        found.append(FittedSmooth(term.name, term.text, term.label, term.basis, curve, effective))
    return found


def smooth_table(terms: Sequence[FittedSmooth]) -> "pd.DataFrame":
    import pandas as pd

    rows = [(each.name, each.text, *row) for each in terms for row in each.curve.T.tolist()]
    return pd.DataFrame(rows, columns=["term", "against", *COLUMNS])


def beyond_data(system: System, records: Records, phi: Floats, window: Floats) -> list[str]:
    """Warn of each term whose argument leaves its range, at φ (parameters, subjects) in `window` (2, subjects)."""
    warnings = []
    for term in system.spec.smooths:
        assert term.basis
        window = np.array([window[0], np.maximum(window[1], np.nextafter(window[0], np.inf))])
        measures = measures_at(system, records, phi[:, None], term.argument, window)
        ends = np.array([np.fmin.reduce(measures[MEASURES.index("minimum")], None), np.fmax.reduce(measures[0], None)])
        if (outside := ends[np.abs(term.basis.share(ends) - 0.5) > 0.5 + BEYOND]).size:
            warnings.append(
                f"Here {term.text} reaches {' and '.join(f'{each:.3g}' for each in dict.fromkeys(outside))}, but the "
                f"data behind {term.label} cover only {term.basis.low:.3g} to {term.basis.high:.3g}. The function is "
                "taken to level off outside that range, so this may be wrong by more than its intervals say."
            )
    return warnings
