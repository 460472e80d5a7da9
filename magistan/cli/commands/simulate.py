"""`magistan simulate`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("simulate")
@saved.source
@click.argument("design", required=False)
@click.option("--replicates", type=int, metavar="N", help="Simulate so many data sets, with a column replicate.")
@click.option("--individual", is_flag=True, help="Add pred, ipred and each subject's parameters.")
@arguments.seed
@saved.group
def command(source: str, group: str | None, **options: Any) -> None:
    """Print a simulated data set, as CSV.

    SOURCE is a saved fit, a model file with [values], or a control stream. DESIGN is a data file whose measurements
    may be missing; by default, the source's own data.
    """
    known = saved.open_one(source, group)
    with saved.working():
        frame = known.simulate(**options)
    spec = known._spec if isinstance(known, magistan.Model) else known._result.layout.system.spec
    output.print_csv(frame, spec.data.decimal, digits=15)
    saved.tell_notes(known)
    output.warn(frame.attrs["warnings"])
    saved.exit_for(known)
