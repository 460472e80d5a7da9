"""`magistan new`."""

from typing import Any

import click


@click.command("new")
@click.argument("name", required=False)
@click.option("--compartments", type=int, metavar="N", help="1, 2 or 3. [default: 1]")
@click.option("--absorption", metavar="A", help="[default: first-order]")
@click.option("--elimination", metavar="E", help="[default: linear]")
@click.option("--effect", metavar="F", help="The model of an effect, if one is measured.")
@click.option("--data", metavar="FILE", help="Make the model read this file's columns.")
@click.option("--column", metavar="ROLE=NAME", multiple=True, help="A column with an unusual name. May be repeated.")
def command(name: str | None, **options: Any) -> None:
    """Print a model file from the library. With no arguments, list the models and parts."""
    from magistan.workflows.library.new import listing, new

    if name is None and all(each in (None, ()) for each in options.values()):
        click.echo(listing())
    else:
        click.echo(new(name, **options).to_toml(), nl=False)
