"""The page's templates, which escape everything that they are given, and a fit's table for notebooks."""

from functools import cache
from typing import Any

import jinja2

from magistan.results.result import Result
from magistan.results.text import estimate_rows, headline


@cache
def templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def overview(result: Result, method: str, seconds: float) -> dict[str, Any]:
    """What `summary.html.jinja` needs."""
    return {
        "converged": result.converged,
        "headline": headline(result, method, seconds),
        "warnings": [*result.study.warnings, *result.warnings],
        "estimates": estimate_rows(result),
        "further": [],
    }


def summary_html(result: Result, method: str, seconds: float) -> str:
    return templates().get_template("summary.html.jinja").render(fit=overview(result, method, seconds))
