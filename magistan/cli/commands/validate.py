"""`magistan validate`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, output


@click.command("validate")
@arguments.model_and_data
@arguments.fitting
@arguments.plot("both answers")
@arguments.as_json
def command(model: str, data: str | None, plot: str | None, as_json: bool, **options: Any) -> None:
    """Check the Laplace fit against NUTS, and give a verdict.

    The exit status is 0 if Laplace is adequate, and 1 if it is not or if NUTS did not converge.
    """
    with output.progress() as progress:
        validation = magistan.validate(magistan.Model.from_file(model), data, progress=progress, **options)
    if as_json:
        output.print_json(validation.to_dict())
    else:
        click.echo(str(validation))
    output.warn(validation.warnings)
    if plot is not None:
        validation.plot(plot)
    output.exit_unless(bool(validation.passed))
