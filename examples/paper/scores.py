"""The cells of the replicate tables. Every fit that ended is counted, whether or not it converged."""

import numpy as np
import pandas as pd
from common import decimals, show

GROWTH_HEADER = ["η", "RMSE", "cover", "σ", "RMSE", "cover", "σ_b", "RMSE", "cover", "MSE × 10⁵"]
RUN_HEADER = ["CPU s", "converged"]


def summary(study):
    return study.summary(unconverged=True)


def trajectory_mse(study):
    """The mean over the observed states."""
    return study.overall(unconverged=True)["mean"].filter(like="trajectory_mse").mean()


def cpu_seconds(study):
    return study.overall(unconverged=True)["mean"]["cpu_seconds"]


def run_cells(study):
    lost = [f", {study.counts[status]} {status}" for status in ("failed", "timed out") if study.counts[status]]
    return [decimals(cpu_seconds(study), 2), f"{study.counts['converged']}/{len(study.fits())}{''.join(lost)}"]


def growth_cells(study):
    table, cells = summary(study), []
    for label, places in (("theta", 3), ("additive(y)", 4), ("sd(theta)", 3)):
        row = table.loc[label]
        cells += [decimals(row["mean"], places), decimals(row.rmse, places), decimals(row.coverage, 2)]
    return [*cells, decimals(1e5 * trajectory_mse(study), 2), *run_cells(study)]


def _with_covariances(values, names):
    """The fixed effects and the upper triangle of Σ, from values under the labels of a summary."""
    found = {f"η{'₁₂₃'[index]}": values[name] for index, name in enumerate(names)}
    for row, column in zip(*np.triu_indices(len(names)), strict=True):
        first, second = names[row], names[column]
        correlation = 1 if row == column else values[f"cor({first},{second})"]
        found[f"Σ({row + 1},{column + 1})"] = correlation * values[f"sd({first})"] * values[f"sd({second})"]
    return found


def as_the_paper_has_them(study):
    """The `truth`, `mean`, `sd` and `rmse` of η and of Σ, which a fit gives as SDs and correlations."""
    table = summary(study)
    names = table.index[table.kind == "fixed"]
    fits = study.estimates().estimate.unstack().reindex(columns=table.index).astype(float)
    fits, truth = (pd.DataFrame(_with_covariances(fits, names)), pd.Series(_with_covariances(table.truth, names)))
    rmse = ((fits - truth) ** 2).mean() ** 0.5
    return pd.DataFrame({"truth": truth, "mean": fits.mean(), "sd": fits.std(), "rmse": rmse})


def show_fixed_effects(studies):
    """`studies` are by name. The brackets hold Monte Carlo standard errors."""
    rows = []
    for name, study in studies.items():
        table = summary(study)
        for label, row in table[table.kind == "fixed"].iterrows():
            own = study.estimates().query("parameter == @label")
            paired = own.estimate - own.subjects_mean
            rows.append(
                [
                    name,
                    label,
                    f"{row.bias:+.4f} ({decimals(row.bias_mcse, 4)})",
                    f"{paired.mean():+.4f} ({decimals(paired.sem(), 4)})",
                    decimals(abs(row.bias) / row.sd, 2),
                    decimals(row.rmse, 4),
                    decimals(row.floor, 4),
                    decimals(row.coverage, 2),
                ]
            )
    header = ["Fit", "Effect", "Bias", "Paired bias", "Bias / SD", "RMSE", "Floor", "Coverage"]
    show("Fixed effects, with Monte Carlo errors in brackets", header, rows)


def show_troubles(studies):
    """Each fit that did not converge, with the seed that `Model.simulate` makes its data from."""
    for name, study in studies.items():
        for number, fit in study.fits().query("status != 'converged'").iterrows():
            print(f"{name}, replicate {number} (seed {fit.seed}), {fit.status}: {fit.messages[:160]!r}")
