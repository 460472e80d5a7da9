"""`magistan export`."""

import click

from magistan.cli import arguments, saved
from magistan.workflows.export import EXPORTS


@click.command("export")
@saved.source
@click.option("--to", type=click.Choice(EXPORTS), required=True, help="The language to write the model in.")
@click.option("--out", metavar="DIR", required=True, help="The folder for the model and its data.")
@saved.group
@arguments.as_json
def command(source: str, to: str, out: str, group: str | None, as_json: bool) -> None:
    """Write a model with its values for NONMEM, nlmixr2 or Stan, or as one model file."""
    known = saved.open_one(source, group)
    with saved.working() as progress:
        written = known.export(to, out, progress=progress)
    files, notes = written.file.tolist(), written.attrs["notes"]
    saved.finish(known, written, {"files": files, "notes": notes} if as_json else "\n".join([*files, *notes]))
