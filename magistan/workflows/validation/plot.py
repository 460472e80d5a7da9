"""The figure of a validation: a panel for each population parameter, then the curves that differ most."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, MaxNLocator
from scipy.stats import norm

from magistan.arrays import Floats
from magistan.results.estimates.quantities import Estimate, working_errors, working_values
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.result import Result
from magistan.workflows.comparison.plot import COLOURS
from magistan.workflows.validation.agreement import working_draws

NUTS, LAPLACE = COLOURS[:2]
SHOWN = (0.001, 0.999)  # the quantiles of the draws that a histogram spans


def draw(
    laplace: Result, nuts: Result, parameters: pd.DataFrame, curves: pd.DataFrame, bands: pd.DataFrame, verdict: str
) -> Figure:
    gaussian, layout = laplace.uncertainty, laplace.layout
    assert isinstance(gaussian, Gaussian)
    columns = 3 if len(parameters) <= 6 else 4
    rows = -(-len(parameters) // columns) + 1
    figure = Figure(figsize=(3.1 * columns, 1 + 2.2 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    modes, errors = (
        working_values(layout, gaussian.omega),
        working_errors(layout, gaussian.omega, gaussian.covariance),
    )
    for panel, estimate, mode, error, draws in zip(
        panels.flat, laplace.estimates, modes, errors, working_draws(nuts).T, strict=False
    ):
        _marginal(panel, estimate, mode, error, draws)
        _title(panel, estimate.quantity.label, parameters.loc[estimate.quantity.label], nuts.converged)
    worst = curves.sort_values(["agrees", "difference"], ascending=[True, False])
    for panel, ((subject, name), row) in zip(panels[-1], worst.iterrows(), strict=False):
        _curve(panel, bands[(bands.subject == subject) & (bands.name == name)])
        _title(panel, f"{name}, subject {subject}", row, nuts.converged)
    for panel in panels.flat:
        panel.spines[["top", "right"]].set_visible(False)
        if not panel.has_data():
            panel.remove()
    figure.suptitle(textwrap.fill(verdict, 34 * columns), fontsize="medium", parse_math=False)
    keys = [Patch(color=NUTS, alpha=0.4, label="NUTS"), Line2D([], [], color=LAPLACE, label="Laplace")]
    title = "The last row has the curves that differ most, with 95% bands."
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, title=title)
    return figure


def _title(panel: Axes, name: str, row: pd.Series, judged: bool) -> None:
    parts = ((row.difference, "{:+.2f} SD"), (row.width_ratio, "width × {:.2f}"))
    figures = ", ".join(form.format(value) for value, form in parts if np.isfinite(value))
    weight = "bold" if judged and not row.agrees else "normal"
    panel.set_title(f"{name}\n{figures}", fontsize="small", fontweight=weight, parse_math=False)


def _marginal(panel: Axes, estimate: Estimate, mode: float, error: float, draws: Floats) -> None:
    """Draw one posterior on the working scale, where Laplace's is normal, and label it on the natural one."""
    if not np.isfinite(draws).all():
        return
    low, high = np.quantile(draws, SHOWN)
    panel.hist(draws, 40, range=(low, high), density=True, color=NUTS, alpha=0.4)
    if np.isfinite(estimate.se):
        grid = np.linspace(min(low, mode - 3 * error), max(high, mode + 3 * error), 300)
        panel.plot(grid, norm.pdf(grid, mode, error), color=LAPLACE)
    else:  # an estimate at a boundary is drawn at the edge
        panel.axvline(np.clip(mode, low, high), color=LAPLACE, linestyle=":")
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    fine = np.linspace(*panel.get_xlim(), 1000)
    natural = estimate.quantity.natural(fine)
    ticks = np.asarray(MaxNLocator(4).tick_values(natural[0], natural[-1]))
    if natural[0] > 0 and natural[-1] > 6 * natural[0]:  # round numbers would crowd at one end
        ticks = np.array([float(f"{value:.1g}") for value in natural[[125, 375, 625, 875]]])
    ticks = ticks[(ticks > natural[0]) & (ticks < natural[-1])]
    panel.xaxis.set_major_locator(FixedLocator(np.interp(ticks, natural, fine).tolist()))
    panel.set_xticklabels([f"{value:g}" for value in ticks.round(12)])


def _curve(panel: Axes, band: pd.DataFrame) -> None:
    panel.fill_between(band.time, band.nuts_lower, band.nuts_upper, color=NUTS, alpha=0.3, linewidth=0)
    panel.plot(band.time, band.nuts, color=NUTS, linewidth=1)
    panel.plot(band.time, band.laplace, color=LAPLACE, linewidth=1)
    panel.plot(band.time, band[["laplace_lower", "laplace_upper"]], color=LAPLACE, linewidth=0.7, linestyle="--")
    panel.set_xlabel("time")
