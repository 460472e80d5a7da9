"""`magistan exposure`."""

from functools import partial
from typing import Any

import click

from magistan.cli import arguments, saved


@click.command("exposure")
@saved.source
@click.option("--of", metavar="NAME", required=True, help="An observation, a state or a definition.")
@click.option("--from", "start", type=float, metavar="T", required=True, help="The window's start.")
@click.option("--to", "end", type=float, metavar="T", required=True, help="Its end, which may be past the data.")
@click.option("--above", type=float, metavar="X", help="Also give P(Cmax > X).")
@click.option("--below", type=float, metavar="X", help="Also give P(Cmin < X).")
@saved.scenario
@saved.group
@arguments.as_json
@saved.as_csv
def command(source: str, group: str | None, as_json: bool, as_csv: bool, **options: Any) -> None:
    """Print each subject's Cmax, Tmax, Cmin, AUC, minimum and average, with 95% intervals.

    Cmin is the lowest value from the peak to the window's end. The minimum is the lowest in the whole window.
    SOURCE is a saved fit, a model file with [values], or a control stream.
    """
    from magistan.results.prediction.exposure import exposure_text
    from magistan.results.prediction.wide_tables import wide_json

    text = partial(exposure_text, above=options["above"], below=options["below"])
    saved.print_wide(saved.open_source(source, group), "exposure", options, as_json, as_csv, wide_json, text)
