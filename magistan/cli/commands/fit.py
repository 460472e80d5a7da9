"""`magistan fit`."""

import sys
from typing import Any

import click

import magistan
from magistan.cli import arguments, output


@click.command("fit")
@arguments.model_and_data
@arguments.method
@arguments.fitting
@arguments.as_json
def command(model: str, data: str | None, as_json: bool, **options: Any) -> None:
    """Fit a model and print its estimates.

    MODEL is a TOML file. DATA is a CSV, TSV, space-separated or xlsx file; by default, the model's [data] file.
    """
    with output.progress() as progress:
        fit = magistan.Model.from_file(model).fit(data, progress=progress, **options)
    if as_json:
        output.print_json(fit.to_dict())
    else:
        click.echo(str(fit))
    output.warn(fit.warnings)
    if not fit.converged:
        sys.exit(output.NOT_CONVERGED)
