"""`magistan design`."""

from typing import Any

import click

from magistan.cli import arguments, saved


@click.command("design")
@saved.source
@click.argument("design")
@click.option("--optimise", "--optimize", is_flag=True, help="Move the samples between EARLIEST and LATEST.")
@click.option(
    "--information", type=click.Choice(["linear", "exact"]), help="[default: linear, wherever it serves the model]"
)
@click.option("--power", metavar="NAME", help="Give the power to detect this fixed effect.")
@click.option("--check", type=int, metavar="N", help="Simulate and fit so many studies, to compare.")
@click.option("--out", metavar="FILE", help="Write the optimised design here.")
@arguments.plot("the curves with their samples")
@arguments.own_seed
@arguments.pool
@saved.group
@arguments.as_json
def command(source: str, design: str, group: str | None, as_json: bool, **options: Any) -> None:
    """Print the precision that a planned study would give, and find its best sampling times.

    SOURCE is a saved fit, a model file with [values], or a control stream. DESIGN is a data file with no
    measurements, in which each ID is an arm of as many subjects as its column SUBJECTS says.
    """
    from magistan.workflows.design.text import design_json, design_text

    known = saved.open_one(source, group)
    with saved.working() as progress:
        frame = known.design(design, progress=progress, **options)
    saved.tell_notes(known)
    saved.finish(known, frame, design_json(frame) if as_json else design_text(frame))
