"""`magistan misfit`."""

import click

import magistan
from magistan.cli import arguments, output, saved


@click.command("misfit")
@saved.folder
@saved.group
@arguments.plot("each finding's curve")
@arguments.as_json
def command(folder: str, group: str | None, plot: str | None, as_json: bool) -> None:
    """Say where a saved fit's equations are wrong, and what is missing."""
    from magistan.workflows.misfit.findings import misfit_json, misfit_text

    fit = saved.open_fit(folder, group)
    if isinstance(fit, magistan.Groups):
        raise magistan.InputError(f"{folder} has a fit for each {fit.by}. Name one with --group.")
    with saved.working() as progress:
        findings = fit.misfit(plot=plot, progress=progress)
    if as_json:
        output.print_json(misfit_json(findings))
    else:
        click.echo(misfit_text(findings))
    output.warn(findings.attrs["warnings"])
