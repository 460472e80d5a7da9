"""What the report shows."""

import base64
import gc
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from magistan.core.numerics import numerics
from magistan.errors import InputError
from magistan.results.diagnostics.residuals import shrinkage
from magistan.results.fitted import Fitted
from magistan.results.folder import is_our_report, replace_file
from magistan.results.prediction.exposure import TITLES, exposure, with_interval
from magistan.results.prediction.occasions import occasion_table
from magistan.results.prediction.scenario import Scenario
from magistan.results.prediction.simulation import SIMULATED_COLUMN
from magistan.results.prediction.subjects import DRAWS, subject_table
from magistan.results.report import figures, plots
from magistan.results.report.html import overview, templates
from magistan.results.result import Result
from magistan.results.storage import library_versions
from magistan.results.text import account_lines
from magistan.version import __version__

MOST_SUBJECTS = 60  # whose curves are drawn
PANELS_ON_PAGE = 20
# Its tables share this many draws among subjects and endpoints, within limits, so that a report takes seconds.
ALL_DRAWS, FEWEST_TABLE_DRAWS = 40_000, 400
WIDE_RANGE = 30  # positive observations that span more than this factor are plotted on a log scale


def write_report(
    fits: Mapping[str, Fitted],
    path: str | os.PathLike[str],
    comparison: Sequence[list[str]] = (),
    cautions: Sequence[str] = (),
) -> None:
    """Each fit under its heading. Groups have a table that compares them, and warnings."""
    target = Path(path)
    if os.path.lexists(target) and not is_our_report(target):
        raise InputError(f"{target} exists, and is not a report that magistan wrote. Move it, or choose another name.")
    try:
        replace_file(target, _page(fits, comparison, cautions).encode("utf-8", "replace"))
    except OSError as error:
        raise InputError(f"{target} cannot be written ({error.strerror}). Choose another place.") from None


@numerics()
def _page(fits: Mapping[str, Fitted], comparison: Sequence[list[str]], cautions: Sequence[str]) -> str:
    first = next(iter(fits.values()))
    spec, versions = first.result.layout.system.spec, first.versions or library_versions()
    return (
        templates()
        .get_template("page.html.jinja")
        .render(
            title=f"Fit of {Path(spec.origin).name} to {first.table.origin}",
            version=__version__,
            comparison=comparison,
            warnings=cautions,
            fits=[_section(fit) | {"group": name} for name, fit in fits.items()],
            model=as_toml(spec.sections),
            seed=first.seed,
            versions=", ".join(f"{name} {version}" for name, version in versions.items()),
        )
    )


def _section(fit: Fitted) -> dict[str, Any]:
    result, residuals = fit.result, fit.residuals
    study = result.study
    names = [each.name for each in result.layout.system.spec.endpoints if (residuals.name == each.name).any()]
    draws = int(np.clip(round(ALL_DRAWS / len(study.subjects) / len(names), -2), FEWEST_TABLE_DRAWS, DRAWS))
    shown = figures.telling_subjects(fit, MOST_SUBJECTS)
    curves, typical, doubts = figures.curve_tables(fit, names, shown)
    labels = list(dict.fromkeys(curves.subject))
    pages = [
        curves[curves.subject.isin(labels[at : at + PANELS_ON_PAGE])] for at in range(0, len(labels), PANELS_ON_PAGE)
    ]
    values = {name: residuals.observed[residuals.name == name] for name in names}
    log = {name: bool(own.min() > 0 and own.max() > WIDE_RANGE * own.min()) for name, own in values.items()}
    scenario = Scenario.of(result, fit.seed, draws=draws)
    exposures = {name: _exposure(scenario, name) for name in names}
    parameters = subject_table(result, draws, fit.seed)
    aic, bic = fit.criteria
    criteria = [f"AIC {aic:.2f}, BIC {bic:.2f}"] * bool(np.isfinite(aic))
    return overview(result, fit.method, fit.seconds) | {
        "notes": [*criteria, *result.notes],
        "simulated": "1" in dict(zip(fit.table.names, fit.table.cells, strict=True)).get(SIMULATED_COLUMN, ()),
        "account": account_lines(study.account),
        "outliers": [[f"{each.row}", each.subject, f"{each.time:g}", each.name] for each in result.outliers],
        "doubts": list(dict.fromkeys([*scenario.warnings, *doubts])),
        "subjects": len(study.subjects),
        "shown": len(shown),
        "draws": draws,
        "curves": {
            name: [
                _picture(plots.draw_curves, page[page.name == name], typical, residuals, log[name]) for page in pages
            ]
            for name in names
        },
        "parameters": _rows(parameters, {name: name for name in parameters.columns[::4]}),
        "occasions": _occasions(result, draws, fit.seed) if study.occasions else None,
        "goodness": {
            name: _picture(plots.draw_goodness, residuals[residuals.name == name], log[name]) for name in names
        },
        "shrinkage": [
            ["", "shrinkage"],
            *(
                [name, f"{value:.0%}" if np.isfinite(value) else "-"]
                for name, value in shrinkage(result, fit.diagnostics).items()
            ),
        ],
        "check": _picture(figures.draw_check, fit, names, all(log.values())),
        "exposure": {name: found for name, found in exposures.items() if found},
        "engine": result.engine,
        "stan_code": result.program,
    }


def _occasions(result: Result, draws: int, seed: int) -> list[list[str]]:
    table = occasion_table(result, draws, seed)
    heading, *rows = _rows(table, {name: name for name in table.columns[::4]})
    return [[*table.index.names, *heading[1:]], *([*label, *cells] for label, *cells in rows)]


def _exposure(scenario: Scenario, name: str) -> tuple[str, list[list[str]]] | None:
    lasting = np.flatnonzero(scenario.courses.end > scenario.courses.start)
    if not len(lasting):
        return None
    courses = scenario.courses.select(lasting)
    frame = exposure(replace(scenario, courses=courses), name, np.array([courses.start, courses.end]))
    windows = ["window", *(f"{start:g} to {end:g}" for start, end in zip(courses.start, courses.end, strict=True))]
    rows = [[label, window, *rest] for window, (label, *rest) in zip(windows, _rows(frame, TITLES), strict=True)]
    return _picture(plots.draw_exposure, frame), rows


def _rows(frame: Any, titles: Mapping[str, str]) -> list[list[str]]:
    rows = [
        [label, *(with_interval(row, name) for name in titles)]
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


@_without_collection()
def _picture(draw: Callable[..., None], *arguments: Any) -> str:
    """An SVG image as a data address. An image cannot run a script, and the browser's fonts show any name."""
    figure, buffer = Figure(), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "magistan"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure, *arguments)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    image = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b" ", buffer.getvalue())  # XML allows no control characters
    return "data:image/svg+xml;base64," + base64.b64encode(image).decode()


def as_toml(sections: Mapping[str, Any]) -> str:
    """A model's sections as a model file."""

    def pair(key: str, value: Any) -> str:
        name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
        if isinstance(value, dict):
            return f"{name} = {{ {', '.join(map(pair, value, value.values()))} }}" if value else f"{name} = {{}}"
        return f"{name} = {json.dumps(value, ensure_ascii=False)}"

    return "\n\n".join("\n".join([f"[{name}]", *map(pair, table, table.values())]) for name, table in sections.items())
