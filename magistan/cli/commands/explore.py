"""`magistan explore`."""

from typing import Any

import click

from magistan.cli import arguments, output


@click.command("explore")
@click.argument("data")
@click.option("--column", metavar="ROLE=NAME", multiple=True, help="A column with an unusual name. May be repeated.")
@click.option("--route", type=click.Choice(["oral", "iv"]), help="[default: what the curves suggest]")
@click.option("--out", metavar="DIR", help="Write the page explore.html and the table noncompartmental.csv here.")
@arguments.as_json
def command(data: str, as_json: bool, **options: Any) -> None:
    """Describe a data file before it has a model.

    This gives what was read, non-compartmental figures, the covariates and suspicious rows.
    """
    from magistan.workflows.explore.exploration import explore

    found = explore(data, **options)
    if as_json:
        output.print_json(found.to_dict())
    else:
        click.echo(str(found))
    output.warn(found.warnings)
