"""`magistan stancode`."""

from pathlib import Path

import click

import magistan
from magistan.cli import arguments, output


@click.command("stancode")
@arguments.model_and_data
@arguments.method
@arguments.posterior
@click.option("--out", metavar="DIR", help="Also write model.stan, data.json and inits.json here.")
def command(model: str, data: str | None, method: str, posterior: str | None, out: str | None) -> None:
    """Print the Stan program that a method runs."""
    with output.progress():
        files = magistan.Model.from_file(model)._stan_files(data, method, posterior)
    if out is not None:
        output.warn(files.write(Path(out)))
    click.echo(files.code, nl=False)
