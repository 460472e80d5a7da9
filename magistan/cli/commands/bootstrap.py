"""`magistan bootstrap`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("bootstrap")
@saved.folder
@click.option("--samples", type=int, default=200, show_default=True, help="Replicates to fit.")
@click.option("--stratify", metavar="COLUMN", help="Resample within each of this column's values.")
@arguments.seed
@arguments.pool
@arguments.as_json
def command(folder: str, as_json: bool, **options: Any) -> None:
    """Fit resamples of a saved fit's subjects, and save their intervals with it.

    A run that was killed goes on where it stopped. The exit status is 1 if too few replicates converged.
    """
    fit = magistan.load(folder)
    if isinstance(fit, magistan.Groups):
        raise magistan.InputError(
            f"{folder} has a fit for each {fit.by}. Fit all subjects at once, and use --stratify."
        )
    with saved.working() as progress:
        table = fit.bootstrap(folder=folder, progress=progress, **options)
    found = fit._fitted.bootstrap
    if as_json:
        output.print_json(found.to_dict(fit._result))
    else:
        click.echo(found.text(fit._result))
    output.warn(table.attrs["warnings"])
    output.exit_unless(found.is_sound)
