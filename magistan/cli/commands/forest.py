"""`magistan forest`."""

from typing import Any

import click

import magistan
from magistan.cli import arguments, saved


def _by_column(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    found = {name.strip(): values for name, _, values in (each.rpartition("=") for each in given)}
    if "" in found or len(found) < len(given):
        raise magistan.InputError(f"--{option.name} needs a column and its values, once, as in WT=70. Correct it.")
    return found


@click.command("forest")
@saved.source
@click.option("--of", required=True, metavar="METRIC", help="Such as auc(conc) or peak(conc), or a definition.")
@click.option("--amount", type=float, metavar="A", help="The dose, which a metric needs.")
@click.option("--interval", type=float, metavar="T", help="The time between doses, which a metric needs.")
@click.option(
    "--at", metavar="COLUMN=LIST", multiple=True, callback=_by_column,
    help="Values to show. May be repeated. [default: the 5th and 95th percentiles, and each level]",
)  # fmt: skip
@click.option(
    "--reference", metavar="COLUMN=VALUE", multiple=True, callback=_by_column,
    help="The reference subject's value. May be repeated. [default: the median, or the commonest level]",
)  # fmt: skip
@saved.giving
@arguments.plot("the ratios")
@arguments.own_seed
@saved.group
@arguments.as_json
def command(source: str, group: str | None, as_json: bool, **options: Any) -> None:
    """Print how each covariate changes a typical subject's exposure at steady state, as ratios with 95% intervals.

    SOURCE is a saved fit, a model file with [values], or a control stream.
    """
    from magistan.results.dosing.forest import forest_json, forest_text

    known = saved.open_one(source, group)
    with saved.working():
        frame = known.forest(**options)
    saved.finish(known, frame, forest_json(frame) if as_json else forest_text(frame))
