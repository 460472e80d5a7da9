"""What the report shows."""

import base64
import gc
import io
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from magistan.core.numerics import numerics
from magistan.errors import InputError
from magistan.process_state import ignoring_warnings
from magistan.results.diagnostics.effects import random_effects
from magistan.results.diagnostics.precision import correlation_table, precision_table
from magistan.results.fitted import Fitted
from magistan.results.misfit.screen import p_text, screen
from magistan.results.prediction.exposure import TITLES, exposure
from magistan.results.prediction.occasions import occasion_table
from magistan.results.prediction.scenario import Scenario
from magistan.results.prediction.simulation import SIMULATED_COLUMN
from magistan.results.prediction.subjects import subject_table
from magistan.results.prediction.wide_tables import cell, column_names
from magistan.results.predictive_check import Check, usual_checks
from magistan.results.report import effect_plots, figures, subject_plots
from magistan.results.report.attention import attention
from magistan.results.report.dose_plots import draw_forest
from magistan.results.report.forests import forests
from magistan.results.report.html import overview, templates
from magistan.results.report.residual_plots import draw_goodness
from magistan.results.report.smooth_plots import draw_smooths
from magistan.results.report.style import Units
from magistan.results.result import Result
from magistan.results.saving.folder import is_our_report, replace_file
from magistan.results.saving.storage import library_versions
from magistan.results.saving.tables import draws_for
from magistan.results.text import HEADINGS, account_lines, estimate_rows
from magistan.spec.noise import NORMAL
from magistan.spec.writer import model_text
from magistan.version import __version__

MOST_SUBJECTS = 60  # whose curves are drawn
PANELS_ON_PAGE = 20
TERMS = 5  # of the screen's, that are listed


def write_report(
    fits: Mapping[str, Fitted],
    path: str | os.PathLike[str],
    comparison: Sequence[list[str]] = (),
    cautions: Sequence[str] = (),
    preface: tuple[str, str] | None = None,
) -> None:
    """Write each fit under its heading. Groups have a table that compares them, and warnings.

    A `preface` goes before the fits. It is a title, and HTML from another template that escapes its values.
    """
    target = Path(path)
    if os.path.lexists(target) and not is_our_report(target):
        raise InputError(f"{target} exists, and is not a report that magistan wrote. Move it, or choose another name.")
    try:
        replace_file(target, _page(fits, comparison, cautions, preface).encode("utf-8", "replace"))
    except OSError as error:
        raise InputError(f"{target} cannot be written ({error.strerror}). Choose another place.") from None


@numerics()
def _page(
    fits: Mapping[str, Fitted],
    comparison: Sequence[list[str]],
    cautions: Sequence[str],
    preface: tuple[str, str] | None,
) -> str:
    first = next(iter(fits.values()))
    spec, versions = first.result.layout.system.spec, first.versions or library_versions()
    return (
        templates()
        .get_template("page.html.jinja")
        .render(
            title=f"Fit of {Path(spec.origin).name} to {first.table.origin}",
            version=__version__,
            comparison=comparison,
            preface=preface,
            warnings=cautions,
            fits=[_section(fit) | {"group": name} for name, fit in fits.items()],
            model=model_text(spec.sections),
            seed=first.seed,
            versions=", ".join(f"{name} {version}" for name, version in versions.items()),
        )
    )


def _section(fit: Fitted) -> dict[str, Any]:
    result, residuals, units = fit.result, fit.residuals, figures.units_of(fit)
    study, spec, effects = result.study, result.layout.system.spec, random_effects(result)
    names, judged = figures.curve_names(fit), figures.checked_names(fit)
    draws = draws_for(len(study.subjects) * max(len(names), 1))
    log = {name: figures.spans_decades(fit, name) for name in (*names, *judged)}
    scenario = Scenario.of(result, fit.seed, draws=draws)
    amounts = [each.name for each in spec.endpoints if each.distribution == NORMAL and each.name in names]
    exposures = {name: _exposure(scenario, name, units) for name in amounts if spec.has_memory}
    parameters = subject_table(result, draws, fit.seed)
    shown = figures.telling_subjects(fit, MOST_SUBJECTS)
    curves, doubts = _curves(fit, names if spec.needs_time or np.ptp(study.records.time) else [], shown, log)
    return overview(result, fit.method, fit.seconds) | _estimates(fit) | {
        "attention": attention(fit, screened := screen(result)),
        "screen": screened,
        "screened": [["term", "test"], *([each.term.label, p_text(each.p)] for each in screened.significant[:TERMS])],
        "smooths": (terms := result.smooths) and _picture(draw_smooths, terms),
        "smooth_notes": [each.note for each in terms],
        "simulated": "1" in dict(zip(fit.table.names, fit.table.cells, strict=True)).get(SIMULATED_COLUMN, ()),
        "account": account_lines(study.account),
        "outliers": [[f"{each.row}", each.subject, f"{each.time:g}", each.name] for each in result.outliers],
        "doubts": list(dict.fromkeys([*scenario.warnings, *doubts])),
        "subjects": len(study.subjects),
        "shown": len(shown),
        "draws": draws,
        "curves": curves,
        "parameters": _rows(parameters, {name: name for name in chain(*column_names(parameters))}),
        "occasions": _occasions(result, draws, fit.seed) if study.occasions else None,
        "effects": effects and _picture(figures.draw_effects, fit),
        "covariates": effects and fit.traits and _picture(effect_plots.draw_covariates, effects, fit.traits),
        "goodness": {
            name: _picture(draw_goodness, residuals[residuals.name == name], units, log[name], spec.events)
            for name in judged
        },
        "unjudged": [each.name for each in spec.endpoints if each.name not in judged],
        "has_outcomes": any(each.distribution != NORMAL and each.name in judged for each in spec.endpoints),
        "checks": {
            _check_title(check): _picture(figures.draw_check, fit, own, log, check)
            for check in usual_checks(fit)
            if (own := figures.checked_names(fit, check.against))
        },
        "exposure": {name: found for name, found in exposures.items() if found},
        "forests": [each if isinstance(each, str) else [_picture(draw_forest, each)] for each in forests(fit)],
        "engine": result.engine,
        "stan_code": result.program,
    }  # fmt: skip


def _check_title(check: Check) -> str:
    return ("By time" if check.against == "time" else "By time after dose") + (
        f", for each {check.by}" if check.by else ""
    )


def _estimates(fit: Fitted) -> dict[str, Any]:
    result, (aic, bic) = fit.result, fit.criteria
    table, correlation = precision_table(result, fit.diagnostics), correlation_table(result)
    figures = iter(
        table[["rse", "cv", "shrinkage"]]
        .iloc[np.argsort([list(HEADINGS).index(each) for each in table.kind], kind="stable")]
        .to_numpy()
    )
    rows = [
        row
        + [
            f"{each:.{int(abs(each) < 10)}f}" if np.isfinite(each) else ""
            for each in (next(figures) if row[1] else [np.nan] * 3)
        ]
        for row in estimate_rows(result)
    ]
    notes = [f"AIC {aic:.2f}, BIC {bic:.2f}, mixed BIC {fit.mixed_bic:.2f}"] * bool(np.isfinite(aic))
    if result.laplace_error is not None:
        notes.append(
            f"Exact maximum likelihood would move the estimates by up to {result.laplace_error:.2g} standard errors."
        )
    return {
        "estimates": rows,
        "further": ["RSE %", "CV %", "shrinkage %"],
        "notes": [*notes, *result.notes],
        "condition": correlation.attrs["condition_number"],
        "correlation": [
            ["", *correlation.index[:-1]],
            *(
                [label, *(f"{each:.2f}" if column < at else "" for column, each in enumerate(row[:-1]))]
                for at, (label, row) in enumerate(zip(correlation.index, correlation.to_numpy(), strict=True))
                if at
            ),
        ],
        "bootstrap": fit.bootstrap,
        "resampled": fit.bootstrap
        and [["", "estimate", "SD", "95% of replicates"], *estimate_rows(result, fit.bootstrap.estimates(result))],
    }


def _curves(
    fit: Fitted, names: list[str], shown: list[str], log: Mapping[str, bool]
) -> tuple[dict[str, list[str]], list[str]]:
    """Each name's pages of subjects, and warnings."""
    if not names:
        return {}, []
    curves, typical, seen, doubts = figures.curve_tables(fit, names, shown)
    labels, others = (
        list(dict.fromkeys(curves.subject)),
        (typical, seen, figures.dose_times(fit), figures.units_of(fit)),
    )
    pages = [curves.subject.isin(labels[at : at + PANELS_ON_PAGE]) for at in range(0, len(labels), PANELS_ON_PAGE)]
    return {
        name: [
            _picture(subject_plots.draw_curves, curves[page & (curves.name == name)], *others, log.get(name, False))
            for page in pages
        ]
        for name in dict.fromkeys(curves.name)
    }, doubts


def _occasions(result: Result, draws: int, seed: int) -> list[list[str]]:
    table = occasion_table(result, draws, seed)
    heading, *rows = _rows(table, {name: name for name in table.columns[::4]})
    return [[*table.index.names, *heading[1:]], *([*label, *cells] for label, *cells in rows)]


def _exposure(scenario: Scenario, name: str, units: Units) -> tuple[str, list[list[str]]] | None:
    lasting = np.flatnonzero(scenario.courses.end > scenario.courses.start)
    if not len(lasting):
        return None
    courses = scenario.courses.select(lasting)
    frame = exposure(replace(scenario, courses=courses), name, np.array([courses.start, courses.end]))
    windows = ["window", *(f"{start:g} to {end:g}" for start, end in zip(courses.start, courses.end, strict=True))]
    rows = [[label, window, *rest] for window, (label, *rest) in zip(windows, _rows(frame, TITLES), strict=True)]
    return _picture(subject_plots.draw_exposure, frame, name, units), rows


def _rows(frame: Any, titles: Mapping[str, str]) -> list[list[str]]:
    rows = [
        [label, *(cell(row, name) for name in titles)]
        for label, row in zip(frame.index, frame.to_dict("records"), strict=True)
    ]
    return [["subject", *titles.values()], *rows]


@contextmanager
def _without_collection() -> Iterator[None]:
    """A figure is a great many objects that all stay alive, which Python would search for garbage again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _picture(draw: Callable[..., Any], *arguments: Any) -> str:
    """An SVG image as a data address. An image cannot run a script, and the browser's fonts show any name."""
    figure, buffer = Figure(), io.BytesIO()
    with (
        ignoring_warnings("Glyph .* missing|Matplotlib currently does not support"),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "magistan"}),
        _without_collection(),
    ):
        draw(figure, *arguments)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    image = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b" ", buffer.getvalue())  # XML allows no control characters
    return "data:image/svg+xml;base64," + base64.b64encode(image).decode()
