"""Results to standard output, and progress and warnings to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from magistan.options import COMPILING

if TYPE_CHECKING:
    import pandas as pd

NOT_CONVERGED = 1


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A line that shows the latest message, on a terminal. Elsewhere only a compilation is announced."""
    if not sys.stderr.isatty():
        yield lambda message: click.echo(message, err=True) if message.endswith(COMPILING) else None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("loading") as status:
        yield lambda message: status.update(Text(message))


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def exit_unless(converged: bool) -> None:
    if not converged:
        sys.exit(NOT_CONVERGED)


def print_csv(frame: "pd.DataFrame", decimal: str | None = None, digits: int = 10) -> None:
    """A file or a pipe gets UTF-8, whatever the console's code page."""
    from magistan.results.export import csv_text

    text = csv_text(frame, decimal, digits)
    click.echo(text if sys.stdout.isatty() else text.encode("utf-8", "replace"), nl=False)
