"""`magistan report`."""

import click

import magistan
from magistan.cli import output, saved


@click.command("report")
@saved.folder
def command(folder: str) -> None:
    """Write DIR/report.html, one self-contained page about a saved fit."""
    from magistan.results.saving.folder import REPORT, as_folder

    fitted, path = magistan.load(folder), as_folder(folder) / REPORT
    with saved.working():
        fitted.report(path)
    click.echo(path)
    output.warn(fitted.warnings)
    output.exit_unless(fitted.converged)
