"""`magistan fit`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("fit")
@arguments.model_and_data
@arguments.own_method
@arguments.fitting
@arguments.se
@click.option("--by", metavar="COLUMN", help="Fit each of this column's values alone, and compare them.")
@click.option("--out", metavar="DIR", help="Save the fit in this folder, with tables of its records and subjects.")
@arguments.as_json
def command(model: str, data: str | None, out: str | None, as_json: bool, **options: Any) -> None:
    """Fit a model and print its estimates.

    MODEL is a TOML file or a NONMEM control stream. DATA is a table; by default, the model's own.
    """
    if out is not None:
        from magistan.results.saving.folder import as_folder, check_target

        check_target(as_folder(out))
    with output.progress() as progress:
        fit = magistan.Model.from_file(model).fit(data, progress=progress, **options)
    try:
        if out is not None:
            with saved.working():
                cautions = fit.save(out, tables=True)
            output.warn(cautions)
    finally:  # a full disk must not lose the estimates too
        if as_json:
            output.print_json(fit.to_dict())
        else:
            click.echo(str(fit))
        output.warn(fit.warnings)
    output.exit_unless(fit.converged)
