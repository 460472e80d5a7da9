"""What every estimator returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.results.estimates.outliers import Outlier, Outliers
from magistan.results.estimates.quantities import Estimate, Quantity, spread_of
from magistan.results.estimates.uncertainty import Uncertainty
from magistan.results.smooths import FittedSmooth, fitted_smooths
from magistan.spec.smooths import weights_of


@dataclass(frozen=True)
class Result:
    study: Study
    layout: ParameterMap  # also holds the model, as `layout.system.spec`
    uncertainty: Uncertainty  # or `Patients`, for whom only predictions are made
    estimates: tuple[Estimate, ...]
    engine: str
    converged: bool
    log_likelihood: float  # NaN for a method that has none
    warnings: tuple[str, ...]  # the estimator's own; those about the data are the study's
    diagnostics: Mapping[str, float] | None = None  # samplers only
    notes: tuple[str, ...] = ()  # facts that a reader needs and that are no cause for doubt, such as priors
    stan_code: str | Callable[[], str] | None = None  # the method's program, or what renders it when wanted
    outliers: tuple[Outlier, ...] = ()  # which the fit includes all the same
    laplace_error: float | None = None  # in standard errors, if it was measured
    nonmem: Mapping[str, Any] | None = None  # for a control stream, the estimates on its scales

    @property
    def held(self) -> tuple[Estimate, ...]:
        """The SDs and the correlations that the model fixes."""
        parameters, sds = self.layout.system.parameters, self.layout.held_sds
        known = self.layout.system.spec.random.known_correlations.items()
        return (
            *(Estimate(spread_of(parameters[index]), sd) for index, sd in sds.items()),
            *(Estimate(Quantity("random_correlation", ",".join(pair), "atanh"), value) for pair, value in known),
        )

    @property
    def shown(self) -> tuple[Estimate, ...]:
        """The estimates but the weights of `smooths`, with those `held` among the other SDs."""
        after = len(self.layout.fixed) + len(self.layout.spreads)
        weights = weights_of(self.layout.system.spec)
        before = (each for each in self.estimates[:after] if each.quantity.name not in weights)
        return (*before, *self.held, *self.estimates[after:])

    @property
    def smooths(self) -> list[FittedSmooth]:
        return fitted_smooths(self.layout, self.uncertainty, self.converged)

    @property
    def parameter_count(self) -> float:
        """What AIC and BIC count: the estimates, with each `smooth(x)` as its effective parameters."""
        return self.layout.size - sum(each.basis.size - each.effective for each in self.smooths)

    @property
    def program(self) -> str | None:
        return self.stan_code() if callable(self.stan_code) else self.stan_code

    def with_outliers(self, outliers: Outliers) -> "Result":
        """Their warning comes first, since they may be the cause of the others."""
        return replace(self, outliers=outliers.found, warnings=(*outliers.warnings, *self.warnings))
