"""`magistan rank`."""

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("rank")
@click.argument("folders", metavar="DIR DIR...", nargs=-1, required=True)
@saved.group
@arguments.as_json
def command(folders: tuple[str, ...], group: str | None, as_json: bool) -> None:
    """Set saved fits of the same data side by side, best AIC first."""
    from magistan.results.ranking import ranking_json, ranking_text

    with saved.working():
        frame = magistan.rank({folder: saved.open_fit(folder, group) for folder in folders})
    if as_json:
        output.print_json(ranking_json(frame))
    else:
        click.echo(ranking_text(frame))
    output.warn(frame.attrs["warnings"])
    output.exit_unless(frame.converged.all())
