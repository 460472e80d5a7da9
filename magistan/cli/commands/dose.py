"""`magistan dose`."""

from typing import Any

import click

from magistan.cli import arguments, saved


@click.command("dose")
@saved.source
@click.argument("patients")
@click.option("--target", required=True, metavar="TARGET", help='A condition, such as "400 <= auc(conc) <= 600".')
@click.option("--amounts", metavar="LIST", help="Such as 250,500,750 or 250:3000:250. A target with == needs none.")
@click.option("--intervals", required=True, metavar="LIST", help="The times between doses.")
@click.option("--at", type=float, metavar="TIME", help="When the new doses take over.")
@click.option("--steady", is_flag=True, help="Judge the regimens at steady state.")
@saved.giving
@click.option("--per", metavar="COLUMN", help="Amounts are per unit of this column, such as weight.")
@click.option("--pool", is_flag=True, help="Give the share of all these people who meet the target.")
@click.option("--by", metavar="COLUMN", help="Give that share for each of this column's values.")
@arguments.plot("the forecast and the chances")
@arguments.own_seed
@saved.group
@arguments.as_json
def command(source: str, group: str | None, as_json: bool, **options: Any) -> None:
    """Rank regimens by their chance of meeting a target. This is not a medical device.

    SOURCE is a saved fit, a model file with [values], or a control stream. PATIENTS is a data file of covariates,
    with any doses so far and any samples. TARGET may use auc(x), average(x), peak(x), minimum(x), trough(x),
    at(x, time after the dose) and fraction_above(x, level), which are of one dosing interval.
    """
    from magistan.results.dosing.tables import regimen_json, regimen_text

    known = saved.open_one(source, group)
    with saved.working() as progress:
        frame = known.dose(progress=progress, **options)
    saved.finish(known, frame, regimen_json(frame) if as_json else regimen_text(frame))
