"""Pictures of the subjects' random effects."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from magistan.arrays import Floats
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.results.diagnostics.effects import association
from magistan.results.report.style import (
    BLUE,
    FIGURE_WIDTH,
    GREY,
    ORANGE,
    lay_out,
    points,
    quantiles,
    style,
    trend,
)

ACROSS = 4  # panels
MOST_PAIRS, MOST_PANELS = 12, 64  # past these, the strongest associations are drawn


def _grid(figure: Figure, count: int, across: int = ACROSS) -> Any:
    across = min(across, count)
    down = -(-count // across)
    figure.set_size_inches(min(FIGURE_WIDTH, 3.2 * across), 0.2 + 2.3 * down)
    grid = lay_out(figure, down, across, (0.7, 0.8), (0.75, 0.5, 0.15, 0.3)).ravel()
    for axes in grid[count:]:
        axes.remove()
    return grid[:count]


def _strongest(pairs: list[tuple], strengths: list[tuple[float, float]], most: int) -> list[tuple]:
    kept = sorted(np.argsort([p for _, p in strengths], kind="stable")[:most])
    return [(*pairs[at], f"r = {strengths[at][0]:.2f}, p = {strengths[at][1]:.2g}") for at in kept]


def _against(axes: Any, x: Floats, y: Floats) -> None:
    axes.axhline(0, color=GREY, linewidth=0.9)
    points(axes, x, y, np.zeros(len(x), bool), BLUE)


def draw_effects(figure: Figure, effects: Mapping[str, Floats], sds: Mapping[str, float]) -> None:
    """Each one's distribution beside the model's, and then their pairs."""
    pairs = list(combinations(effects, 2))
    shown = _strongest(pairs, [association(effects[a], effects[b]) for a, b in pairs], MOST_PAIRS)
    grid = iter(_grid(figure, 2 * len(effects) + len(shown)))
    for name, values in effects.items():
        values, sd = values[np.isfinite(values)], max(sds[name], 1e-12)
        reach = max(3.2 * sd, np.abs(values).max(initial=0))
        along, axes = np.linspace(-reach, reach, 80), next(grid)
        counts, edges = np.histogram(values, np.linspace(-reach, reach, 2 * int(np.clip(np.sqrt(len(values)), 5, 14))))
        axes.stairs(counts / max(len(values), 1) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.45)
        axes.plot(along, np.exp(-0.5 * (along / sd) ** 2) / (sd * np.sqrt(2 * np.pi)), color=GREY)
        style(axes, name, f"eta({name})", "density")
        quantiles(axes := next(grid), values, sd)
        style(axes, name, "the model's quantile", f"eta({name})")
    for axes, (first, second, title) in zip(grid, shown, strict=True):
        _against(axes, effects[first], effects[second])
        trend(axes, effects[first], effects[second])
        style(axes, title, f"eta({first})", f"eta({second})")


def draw_covariates(figure: Figure, effects: Mapping[str, Floats], traits: Sequence[BaselineCovariate]) -> None:
    """Each effect against each covariate."""
    pairs = list(product(traits, effects))
    shown = _strongest(pairs, [association(effects[name], trait) for trait, name in pairs], MOST_PANELS)
    grid = _grid(figure, len(shown), len(effects) if len(effects) in (3, 5) else ACROSS)
    for axes, (trait, name, title) in zip(grid, shown, strict=True):
        if trait.is_category:
            codes, known = trait.codes, trait.codes >= 0
            _against(axes, (codes + np.arange(len(codes)) * 0.618 % 0.4 - 0.2)[known], effects[name][known])
            present = np.unique(codes[known])
            axes.hlines(
                [effects[name][codes == each].mean() for each in present], present - 0.3, present + 0.3, color=ORANGE
            )
            axes.set_xticks(
                range(len(trait.levels)),
                [each[: max(24 // len(trait.levels), 2)] for each in trait.levels],
                parse_math=False,
            )
        else:
            _against(axes, trait.numbers, effects[name])
            trend(axes, trait.numbers, effects[name])
        style(axes, title, trait.name[:30], f"eta({name})")
