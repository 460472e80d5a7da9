"""`magistan report`."""

import click

import magistan
from magistan.cli import output, saved

REASONS = b'<h2 id="decisions">'


@click.command("report")
@saved.folder
def command(folder: str) -> None:
    """Write DIR/report.html, one self-contained page about a saved fit."""
    from magistan.results.saving.folder import REPORT, as_folder

    fitted, path = magistan.load(folder), as_folder(folder) / REPORT
    with saved.working():
        if path.is_file() and REASONS in path.read_bytes():  # which the saved fit cannot give again
            kept = path.replace(path.with_name("search.html"))
            output.warn([f"The search's report, with the reasons for the model, is now {kept}."])
        fitted.report(path)
    click.echo(path)
    output.warn(fitted.warnings)
    output.exit_unless(fitted.converged)
