"""What a reviewer should look at first. Each rule asks for a fault that is both significant and large."""

from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtrc

from magistan.core.numerics import numerics
from magistan.data.text.phrases import listed
from magistan.results.diagnostics.effects import association, random_effects
from magistan.results.diagnostics.precision import correlation_table, precision_table
from magistan.results.diagnostics.residuals import at_posterior_draw
from magistan.results.diagnostics.two_modes import two_modes
from magistan.results.fitted import Fitted
from magistan.results.misfit.screen import Screen, p_text, screen
from magistan.results.predictive_check import SURVIVAL, Check, predictive_check, time_bins
from magistan.results.text import counted

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.002  # the chance of each kind of false alarm
WIDE_RSE, HIGH_SHRINKAGE = 50, 30  # %
HIGH_CORRELATION, ILL_CONDITIONED = 0.95, 1000
DRIFT, STRONG = 0.3, 0.2  # a mean of residuals that matters, and a correlation
FAR_OUTSIDE = 0.2  # the share of a predictive check's points, where one in twenty is expected


class Item(NamedTuple):
    text: str
    part: str  # of the report, and the kind of its plot if it has one


def _drifts(own: "pd.DataFrame", across: str) -> bool:
    """Whether the mean of the NPDE, or of the drawn residuals, changes between bins.

    NPDE show a fault of the population, and drawn residuals one of each subject's shape. CWRES are not used, since
    their linearisation makes them drift under a true model.
    """
    for residual in (own.npde, own.drawn):
        known = np.isfinite(own[across]) & np.isfinite(residual)
        if known.sum() < 20:
            continue
        bins = time_bins(own[across][known].to_numpy())
        counts = np.bincount(bins)
        means = np.bincount(bins, residual[known]) / counts
        # One subject's NPDE in a bin may go together, which widens the error of their mean.
        sums = (residual[known] - means[bins]).groupby([bins, own.subject[known]]).sum()
        variances = np.maximum(counts, np.square(sums).groupby(level=0).sum()) / counts**2
        if chdtrc(len(counts), (means**2 / variances).sum()) < LEVEL / 3 and np.abs(means).max() > DRIFT:
            return True
    return False


def _serial_correlation(own: "pd.DataFrame") -> float:
    """Return the correlation of each drawn residual with the subject's next, if that is significant and large."""
    following = own.drawn.groupby(own.subject).shift(-1)
    strength, p = association(own.drawn[following.notna()].to_numpy(), following.dropna().to_numpy())
    return strength if p < LEVEL and strength > STRONG else 0.0


def _residuals(fit: Fitted) -> Iterator[Item]:
    prediction, drawn = at_posterior_draw(fit.result, fit.seed)
    residuals = fit.residuals.assign(drawn_pred=prediction, drawn=drawn)
    for name, own in residuals.groupby("name", sort=False):
        words = {"time": "time", "tad": "time after dose", "pred": "the prediction"}
        words = {} if name in fit.result.layout.system.spec.events else words  # an event's time decides its residual
        if drifts := [
            words[each] for each in words if _drifts(own, each) and not (each == "tad" and own.tad.equals(own.time))
        ]:
            yield Item(
                f"The residuals of {name} drift with {' and '.join(drifts)}: the model's shape is wrong.", "goodness"
            )
        strength, p = association(own.drawn.abs().to_numpy(), own.drawn_pred.to_numpy())
        if own.cwres.notna().any() and p < LEVEL and abs(strength) > STRONG:
            change = "grow" if strength > 0 else "shrink"
            yield Item(
                f"The residuals of {name} {change} as the prediction rises: try another error model.", "goodness"
            )
        if own.cwres.notna().any() and (alike := _serial_correlation(own)):
            yield Item(
                f"Successive residuals of {name} go together (r = {alike:.2f}). Mend the model's shape, or if that "
                "is right, try serial = true.",
                "goodness",
            )
        count, variance = own.npde.count(), own.npde.var()
        if count > 20 and abs(np.log(variance)) > max(DRIFT, 3.3 * np.sqrt(2 / count)):
            yield Item(f"The NPDE of {name} have a variance of {variance:.2f}, where the model expects 1.", "goodness")
    check = predictive_check(fit, Check(censored=True))[0]
    for name, own in check.groupby("name", sort=False):
        outside = int(((own.observed < own.lower) | (own.observed > own.upper)).sum())
        share = FAR_OUTSIDE * (2 if (own.statistic == SURVIVAL).all() else 1)  # whose points go together
        if outside > share * len(own) and bdtrc(outside - 1, len(own), 0.05) < LEVEL:
            yield Item(
                f"{outside} of {len(own)} points of the predictive check of {name} lie outside their bands.",
                "predictive_check",
            )


def _effects(fit: Fitted) -> Iterator[Item]:
    effects, blocks = random_effects(fit.result), fit.result.layout.system.spec.random.blocks
    for name, values in effects.items():
        tests = {trait.name: association(values, trait) for trait in fit.traits}
        level = 5 * LEVEL / max(len(effects) * len(tests), 1)
        if found := [f"{column} (r = {r:.2f})" for column, (r, p) in tests.items() if p < level and abs(r) > STRONG]:
            yield Item(f"The random effect of {name} goes with {listed(found)}: try a covariate.", "covariates")
    for each in two_modes(fit.result, 5 * LEVEL):
        yield Item(
            f"The random effect of {each.name} has two modes, with {each.share:.0%} of the subjects in the "
            f"{'upper' if each.gap > 0 else 'lower'} one: try a covariate, or a [mixture].",
            "effects",
        )
    apart = [pair for pair in combinations(effects, 2) if not any(set(pair) <= set(block) for block in blocks)]
    for first, second in apart:
        strength, p = association(effects[first], effects[second])
        if p < LEVEL / len(apart) and abs(strength) > 2 * STRONG:
            yield Item(
                f"The effects on {first} and {second} go together (r = {strength:.2f}): try [random] correlated.",
                "effects",
            )


def _estimates(fit: Fitted) -> Iterator[Item]:
    table, correlation = precision_table(fit.result, fit.diagnostics), correlation_table(fit.result)
    signed = [each.quantity.label for each in fit.result.estimates if each.quantity.scale == "identity"]
    if vague := table.index[table.rse > WIDE_RSE].difference(signed, sort=False).tolist():
        yield Item(f"The relative standard error is above {WIDE_RSE}% for {listed(vague)}.", "estimates")
    if shrunk := table.index[(table.shrinkage > HIGH_SHRINKAGE) & (table.kind != "noise")].tolist():
        yield Item(
            f"Shrinkage is above {HIGH_SHRINKAGE}% for {listed(shrunk)}, so plots of that effect say little.", "effects"
        )
    close = [
        f"{a} and {b}" for a, b in combinations(correlation.index, 2) if abs(correlation.at[a, b]) > HIGH_CORRELATION
    ]
    if close:
        yield Item(
            f"The estimates of {'; '.join(close[:3])} have a correlation beyond {HIGH_CORRELATION}.", "correlation"
        )
    elif (condition := correlation.attrs["condition_number"]) > ILL_CONDITIONED:
        yield Item(f"The condition number is {condition:,.0f}: the model may have too many parameters.", "correlation")


def _equations(screened: Screen) -> Iterator[Item]:
    for trial in screened.significant[:1]:
        yield Item(
            f"The equations miss something, perhaps {trial.term.label} ({p_text(trial.p)}): run magistan misfit.",
            "misfit",
        )


@numerics()
def attention(fit: Fitted, screened: Screen | None = None) -> list[Item]:
    """List the items, the gravest first. `screened` is the fit's screen, if that has been run."""
    result, warnings = fit.result, [*fit.result.study.warnings, *fit.result.warnings]
    items = [Item("The fit did not converge, so nothing here is final.", "estimates")] * (not result.converged)
    items += [Item(f"Some rows are outliers: {listed(str(each.row) for each in result.outliers)}.", "rows")] * bool(
        result.outliers
    )
    items += [Item(each, "predictive_check") for each in fit.limits[1]]
    items += [*_equations(screened or screen(result)), *_residuals(fit), *_effects(fit), *_estimates(fit)]
    if fit.bootstrap and fit.bootstrap.warnings:
        items.append(Item(f"{fit.bootstrap.heading}.", "bootstrap"))
    return items + [Item(f"The fit has {counted(len(warnings), 'warning')}.", "estimates")] * bool(warnings)
