"""`magistan search`."""

from typing import Any

import click

from magistan.cli import arguments, output


@click.command("search")
@click.argument("source", metavar="[MODEL]")
@click.argument("data", required=False)
@click.option("--route", type=click.Choice(["oral", "iv"]), help="[default: what the data suggest, or else both]")
@click.option("--try", "columns", metavar="COLUMN,…", help="The covariates to try. [default: all]")
@click.option("--effect", metavar="COLUMN", help="Also model this column, or the rows that meet this condition.")
@click.option("--column", metavar="ROLE=NAME", multiple=True, help="A column with an unusual name. May be repeated.")
@arguments.pool
@click.option("--out", metavar="DIR", help="Save the fit, model.toml and report.html here, and resume after a kill.")
@arguments.as_json
def command(source: str, data: str | None, as_json: bool, **options: Any) -> None:
    """Find a model for a data file, and give the reasons for it.

    Given a model file, it keeps the equations, and searches the random effects, residual error and covariates.
    """
    from magistan.workflows.search.run import search

    with output.progress() as progress:
        found = search(source, data, progress=progress, **options)
    if as_json:
        output.print_json(found.to_dict())
    else:
        click.echo(str(found))
    output.warn(found.warnings)
    output.exit_unless(found.fit.converged)
