"""Arguments and options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from magistan.options import ENGINES, METHODS, POSTERIORS, STANDARD_ERRORS, Options

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _with_default(name: str, kind: Any, help: str) -> Decorator:
    return click.option(f"--{name}", type=kind, default=getattr(Options, name), show_default=True, help=help)


def plot(what: str) -> Decorator:
    """`--plot FILE`, which is checked before the fits start."""

    def check(context: click.Context, option: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            from magistan.results.report.figure_files import check_destination

            check_destination(path)
        return path

    return click.option(
        "--plot", metavar="FILE", callback=check, help=f"Also draw {what} to this .png, .pdf or .svg file."
    )


model_and_data = together(click.argument("model"), click.argument("data", required=False))
method = _with_default("method", click.Choice(list(METHODS)), "The estimator.")
own_method = click.option(
    "--method", type=click.Choice(list(METHODS)), help="The estimator. [default: the model's, otherwise laplace]"
)
engine = _with_default("engine", click.Choice(ENGINES), "auto is the embedded Stan, or native for a large problem.")
posterior = click.option(
    "--posterior", type=click.Choice(POSTERIORS), help="[default: the model's, otherwise normalised]"
)
se = _with_default("se", click.Choice(STANDARD_ERRORS), "The standard errors; sandwich ones are robust.")
seed = _with_default("seed", int, "For everything random.")
own_seed = click.option("--seed", type=int, help="For everything random. [default: a fit's own, otherwise 1]")
jobs = click.option("--jobs", type=int, help="Cores to use. [default: 1, or one for each chain]")
pool = together(
    click.option("--jobs", type=int, help="Processes to use. [default: one for each core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
sampling = together(
    _with_default("chains", int, "For samplers."),
    _with_default("warmup", int, "Warm-up iterations in each chain."),
    _with_default("draws", int, "Draws kept from each chain."),
)
# Their names are the keywords of `Model.fit`.
fitting = together(engine, posterior, seed, jobs, sampling)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
