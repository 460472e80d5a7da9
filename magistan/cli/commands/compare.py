"""`magistan compare`."""

import sys
from typing import Any

import click

import magistan
from magistan.cli import arguments, output
from magistan.options import METHODS


@click.command("compare")
@arguments.model_and_data
@click.option("--methods", metavar="M,M,...", required=True, help=f"Any of: {', '.join(METHODS)}.")
@arguments.fitting
@arguments.plot("the comparison")
@arguments.as_json
def command(model: str, data: str | None, plot: str | None, as_json: bool, **options: Any) -> None:
    """Fit by several estimators, and print them side by side.

    A method that cannot fit the model gets a row with the reason. The exit status is 1 if a method failed or
    did not converge, or if none applied.
    """
    with output.progress() as progress:
        comparison = magistan.compare(magistan.Model.from_file(model), data, progress=progress, **options)
    if as_json:
        output.print_json(comparison.to_dict())
    else:
        click.echo(str(comparison))
    output.warn(comparison.warnings)
    if plot is not None:
        comparison.plot(plot)
    if not comparison.succeeded:
        sys.exit(output.NOT_CONVERGED)
