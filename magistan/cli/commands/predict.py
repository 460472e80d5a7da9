"""`magistan predict`."""

from typing import Any

import click

from magistan.cli import saved


@click.command("predict")
@saved.source
@click.option("--until", type=float, metavar="T", help="Where curves end. [default: each subject's last record]")
@click.option("--at", "times", type=float, metavar="T", multiple=True, help="Only this time. May be repeated.")
@click.option("--of", "names", metavar="NAME", multiple=True, help="Only this observation, state or definition.")
@saved.scenario
@saved.group
def command(source: str, group: str | None, **options: Any) -> None:
    """Print curves with 95% bands, as CSV.

    The columns are subject, time, name, estimate, lower and upper.
    SOURCE is a saved fit, a model file with [values], or a control stream.
    """
    known = saved.open_source(source, group)
    saved.print_tables(saved.ask(known, "predict", options))
    saved.exit_for(known)
