"""`magistan simulate`."""

import os
from typing import Any

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("simulate")
@click.argument("model")
@click.argument("design", required=False)
@arguments.seed
@saved.group
def command(model: str, design: str | None, seed: int, group: str | None) -> None:
    """Print a simulated data set, as CSV.

    MODEL is a model file with true values in [simulation], or a saved fit's folder. DESIGN is a data file
    whose measurements may be missing; by default, the model's or the fit's own data.
    """
    is_saved = os.path.isdir(model) or group is not None
    source: Any = saved.open_fit(model, group) if is_saved else magistan.Model.from_file(model)
    if isinstance(source, magistan.Groups):
        raise magistan.InputError(f"{model} has a fit for each {source.by}. Name one with --group.")
    with saved.working():
        frame = source.simulate(design, seed=seed)
    spec = source._result.layout.system.spec if is_saved else source._spec
    output.print_csv(frame, spec.data.decimal, digits=15)
    output.warn(frame.attrs["warnings"])
    output.exit_unless(not is_saved or source.converged)
