"""`magistan exposure`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("exposure")
@saved.folder
@click.option("--of", metavar="NAME", required=True, help="An observation, a state or a definition.")
@click.option("--from", "start", type=float, metavar="T", required=True, help="The window's start.")
@click.option("--to", "end", type=float, metavar="T", required=True, help="Its end, which may be past the data.")
@click.option("--above", type=float, metavar="X", help="Also give P(Cmax > X).")
@click.option("--below", type=float, metavar="X", help="Also give P(Cmin < X).")
@saved.scenario
@saved.group
@arguments.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def command(folder: str, group: str | None, as_json: bool, as_csv: bool, **options: Any) -> None:
    """Print each subject's Cmax, Tmax, Cmin, AUC, minimum and average, with 95% intervals.

    Cmin is the lowest value from the peak to the window's end. The minimum is the lowest in the whole window.
    """
    from magistan.results.prediction.exposure import exposure_json, exposure_text

    if as_json and as_csv:
        raise magistan.InputError("--json and --csv were both given. Choose one.")
    fitted = saved.open_fit(folder, group)
    answers = saved.ask(fitted, magistan.Fit.exposure, options)
    if as_json:
        found = {name: exposure_json(frame) for name, frame in answers.items()}
        output.print_json(found.get(None, {"groups": found}))
    elif as_csv:
        saved.print_tables(answers)
    else:
        for name, frame in answers.items():
            heading = "" if name is None else f"{fitted.by} = {name}\n"
            click.echo(heading + exposure_text(frame, options["above"], options["below"]))
    output.exit_unless(fitted.converged)
