"""The log densities of counts, categories and events, since NONMEM has no distributions of its own."""

from collections.abc import Mapping

from magistan.spec.model import Endpoint, hazard_state
from magistan.spec.noise import BERNOULLI, CUSTOM, DISPERSION, EVENT, NEGATIVE_BINOMIAL, ORDINAL, POISSON
from magistan.spec.syntax import Tree
from magistan.workflows.export.statements import LAST_ROW, VALUE, formula, name

_FORMULAS = {
    POISSON: "y * log(f) - f - lgamma(y + 1)",
    NEGATIVE_BINOMIAL: f"lgamma(y + 1 / {DISPERSION}) - lgamma(1 / {DISPERSION}) - lgamma(y + 1)"
    f" + y * log({DISPERSION} * f) - (y + 1 / {DISPERSION}) * log(1 + {DISPERSION} * f)",
    BERNOULLI: "y * f - log(1 + exp(f))",
    # The hazards between a subject's rows add up to the cumulative one on its last.
    EVENT: "ifelse(y == 1, log(f), 0) - last * cumulative",
    CUSTOM: "f",
}


def log_density(endpoint: Endpoint, prediction: Tree, terms: Mapping[str, Tree]) -> Tree:
    """Return the log density of `VALUE`, from the prediction and the estimated `terms`."""
    if endpoint.distribution == ORDINAL:
        below = [f"1 / (1 + exp(f - {cut}))" for cut in terms]
        chances = [" - ".join(filter(None, pair)) for pair in zip([*below, "1"], ["", *below], strict=True)]
        pairs = zip(endpoint.levels, chances, strict=True)
        text = f"log({' + '.join(f'(y == {level!r}) * ({chance})' for level, chance in pairs)})"
    else:
        text = _FORMULAS[endpoint.distribution]
    cumulative = name(hazard_state(endpoint.name))
    return formula(text, y=name(VALUE), f=prediction, last=name(LAST_ROW), cumulative=cumulative, **terms)
