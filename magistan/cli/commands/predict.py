"""`magistan predict`."""

from typing import Any

import click

import magistan
from magistan.cli import output, saved


@click.command("predict")
@saved.folder
@click.option("--until", type=float, metavar="T", help="Where curves end. [default: each subject's last record]")
@click.option("--at", "times", type=float, metavar="T", multiple=True, help="Only this time. May be repeated.")
@click.option("--of", "names", metavar="NAME", multiple=True, help="Only this observation, state or definition.")
@saved.scenario
@saved.group
def command(folder: str, group: str | None, **options: Any) -> None:
    """Print a saved fit's curves with 95% bands, as CSV.

    The columns are subject, time, name, estimate, lower and upper.
    """
    fitted = saved.open_fit(folder, group)
    saved.print_tables(saved.ask(fitted, magistan.Fit.predict, options))
    output.exit_unless(fitted.converged)
