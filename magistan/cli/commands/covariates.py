"""`magistan covariates`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output


@click.command("covariates")
@arguments.model_and_data
@click.option("--on", required=True, metavar="P,P,…", help="The parameters that a covariate may act on.")
@click.option("--try", "columns", required=True, metavar="COLUMN,…", help="The covariates to try on each.")
@click.option("--forward", type=float, default=0.01, show_default=True, help="The p-value that adds an effect.")
@click.option("--backward", type=float, default=0.001, show_default=True, help="The p-value that keeps one.")
@arguments.own_method
@arguments.seed
@arguments.pool
@click.option("--out", metavar="DIR", help="Save the final fit and its model.toml here, and resume here after a kill.")
@arguments.as_json
def command(model: str, data: str | None, as_json: bool, **options: Any) -> None:
    """Search for covariates, forward and then backward, and fit the final model."""
    with output.progress() as progress:
        found = magistan.Model.from_file(model).covariates(data, progress=progress, **options)
    if as_json:
        output.print_json(found.to_dict())
    else:
        click.echo(str(found))
    output.warn(found.warnings)
    output.exit_unless(found.fit.converged)
