"""A fit as plain text."""

from collections.abc import Sequence

import numpy as np

from magistan.data.study import Account
from magistan.data.text.phrases import named
from magistan.results.estimates.quantities import SPREADS, Estimate
from magistan.results.result import Result

HEADINGS = {
    "fixed": "Fixed effects",
    "random_sd": "Between-subject SD",
    "random_correlation": "Correlations",
    "cluster_sd": "Between-cluster SD",
    "occasion_sd": "Between-occasion SD",
    "noise": "Noise",
    "noise_correlation": "Correlations of the noise",
}


def number(value: float, digits: int = 4) -> str:
    """With this many significant digits, trailing zeros included; a dash for NaN."""
    if not np.isfinite(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """The lines of a table whose first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def account_lines(account: Account) -> list[str]:
    uses = [counted(account.doses, "dose")] * bool(account.doses)
    censored = f" ({account.censored:,} censored)" if account.censored else ""
    uses.append(f"{account.observations:,} with observations{censored}")
    uses += [counted(account.other_events, "other event")] * bool(account.other_events)
    uses.append(f"{sum(map(len, account.left_out.values())):,} left out")
    return [
        f"{counted(account.read, 'row')} read: {', '.join(uses)}",
        *(f"  {named('row', rows)}: {reason}" for reason, rows in account.left_out.items()),
    ]


def estimate_rows(result: Result, estimates: Sequence[Estimate] | None = None) -> list[list[str]]:
    """Headings, which have empty cells, and a row for each of the result's estimates or of these."""
    scales = {parameter.name: parameter.scale for parameter in result.layout.system.spec.parameters}

    def name(each: Estimate) -> str:
        kind, own, _, term = each.quantity
        if kind in SPREADS and scales[own] != "identity":
            return f"{own} ({scales[own]} scale)"
        return f"{own} ({term})" if term else own

    rows = []
    for kind, heading in HEADINGS.items():
        members = [each for each in estimates or result.shown if each.quantity.kind == kind]
        rows += [[heading, "", "", ""]] * bool(members)
        for each in members:
            missing = "fixed" if each in result.held else "none"
            interval = f"{number(each.lower)} to {number(each.upper)}" if np.isfinite(each.lower) else missing
            rows.append([f"  {name(each)}", number(each.estimate), number(each.se, 3), interval])
    return rows


def headline(result: Result, method: str, seconds: float) -> list[str]:
    study = result.study
    facts = [counted(len(study.subjects), "subject"), counted(len(study.observations.value), "observation")]
    if study.clusters:
        facts[0] += f" in {counted(len({study.clusters[name] for name in study.subjects}), 'cluster')}"
    if np.isfinite(result.log_likelihood):
        facts.append(f"log-likelihood {result.log_likelihood:.2f}")
    lines = [
        f"{'Converged' if result.converged else 'DID NOT CONVERGE'} in {seconds:.1f} s "
        f"({method}, {result.layout.system.posterior} posterior, {result.engine} engine)",
        ", ".join(facts),
    ]
    if result.diagnostics:
        lines.append(
            ", ".join(f"{key} {value:{'.0f' if value >= 1000 else '.4g'}}" for key, value in result.diagnostics.items())
        )
    return lines


def describe(result: Result, method: str, seconds: float) -> str:
    table = aligned([["", "estimate", "SE", "95% interval"], *estimate_rows(result)])
    notes = [*(each.note for each in result.smooths), *account_lines(result.study.account), *result.notes]
    return "\n".join([*headline(result, method, seconds), "", *table, "", *notes])
