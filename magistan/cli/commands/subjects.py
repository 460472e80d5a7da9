"""`magistan subjects`."""

from typing import Any

import click

from magistan.cli import arguments, saved


@click.command("subjects")
@saved.source
@saved.patients
@saved.draws
@saved.group
@arguments.as_json
@saved.as_csv
def command(source: str, group: str | None, as_json: bool, as_csv: bool, **options: Any) -> None:
    """Print each subject's parameters, with 95% intervals.

    SOURCE is a saved fit, a model file with [values], or a control stream.
    """
    from magistan.results.prediction.wide_tables import wide_json, wide_text

    saved.print_wide(saved.open_source(source, group), "subjects", options, as_json, as_csv, wide_json, wide_text)
