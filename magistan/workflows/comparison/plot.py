"""The figure of a comparison: methods down the side, and one small panel for each thing compared."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

MOST_COLUMNS = 4
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def draw(summary: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Draw a `Comparison` from its two tables."""
    labels = list(estimates.index.unique("parameter"))
    bars = [*(name for name in summary.columns if name.startswith("curve_error")), "seconds"]
    count = len(labels) + len(bars)
    rows = -(-count // MOST_COLUMNS)
    columns = -(-count // rows)
    size = (max(2 + 2.6 * columns, 7), 0.5 + rows * (0.9 + 0.28 * len(summary)))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for panel, label in zip(panels, labels, strict=False):
        _intervals(panel, summary, estimates.loc[label])
    for panel, name in zip(panels[len(labels) :], bars, strict=False):
        drawn = panel.barh(np.arange(len(summary)), summary[name], height=0.55, color=COLOURS[: len(summary)])
        panel.bar_label(drawn, [f"{value:.3g}" if np.isfinite(value) else "" for value in summary[name]], padding=3)
        panel.margins(x=0.3)
    for panel, title in zip(panels, [*labels, *(name.replace("_", " ", 1) for name in bars)], strict=False):
        panel.set_title(title, fontsize="medium", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(3))
    for panel in panels[count:]:
        panel.remove()
    names = [name if status == "converged" else f"{name} ({status})" for name, status in summary.status.items()]
    panels[0].set_yticks(np.arange(len(summary)), names)
    panels[0].set_ylim(len(summary) - 0.5, -0.5)
    figure.suptitle("Estimates with 95% intervals. An open point has no interval, or did not converge.", size="medium")
    return figure


def _intervals(panel: Axes, summary: pd.DataFrame, estimates: pd.DataFrame) -> None:
    for method, row in estimates.iterrows():
        place = summary.index.get_loc(method)
        colour, trusted = COLOURS[place], summary.status[method] == "converged" and np.isfinite(row.lower)
        panel.plot([row.lower, row.upper], [place, place], color=colour)
        panel.plot(row.estimate, place, "o", color=colour, markerfacecolor=colour if trusted else "white")
    panel.grid(axis="x", color="0.92")
