"""`magistan table`."""

import sys

import click

import magistan
from magistan.cli import output, saved
from magistan.results.publication import TABLE_FORMATS


@click.command("table")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--to", type=click.Choice(TABLE_FORMATS), help="The format. [default: as --out ends, or markdown]")
@click.option("--out", metavar="FILE", help="Write the table here, and do not print it.")
@saved.group
def command(folders: tuple[str, ...], to: str | None, out: str | None, group: str | None) -> None:
    """Tabulate saved fits for a paper, with RSE, CV%, shrinkage and any bootstrap."""
    with saved.working():
        frame = magistan.table({folder: saved.open_fit(folder, group) for folder in folders}, to, out)
    text = frame.attrs["text"] if out is None else f"{out}\n"
    click.echo(text if sys.stdout.isatty() else text.encode("utf-8", "replace"), nl=False)
    output.warn(frame.attrs["warnings"])
    output.exit_unless(frame.converged.all())
