"""What the commands that read a saved fit, or any other model with values, share."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import magistan
from magistan.cli import arguments, output
from magistan.options import check_choice

if TYPE_CHECKING:
    import pandas as pd

folder = click.argument("folder", metavar="DIR")
group = click.option("--group", metavar="VALUE", help="Only this group of a fit that was made with --by.")
source = click.argument("source")
patients = click.option(
    "--patients", metavar="FILE", help="Covariates, with any doses and samples. [default: the source's own data]"
)
draws = click.option("--draws", type=int, help="Draws behind each interval. [default: 2000]")
as_csv = click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
giving = arguments.together(
    click.option("--duration", type=float, metavar="T", help="Infuse each dose over this time."),
    click.option("--into", metavar="STATE", help="Where the doses go, if the model has several routes."),
)
# Their names are the keywords of `predict` and `exposure`.
scenario = arguments.together(
    patients,
    click.option("--doses", metavar="FILE", help="A regimen, which replaces the doses from its first time on."),
    click.option("--subject", "subjects", metavar="ID", multiple=True, help="Only this subject. May be repeated."),
    click.option(
        "--who",
        type=click.Choice(["subjects", "typical", "population"]),
        default="subjects",
        show_default=True,
        help="The fitted subjects, a typical subject on each one's doses, or the range of new subjects.",
    ),
    draws,
)


def open_fit(path: str, name: str | None) -> Any:
    """The `Fit` or `Groups` in a folder, or one of its groups."""
    fitted = magistan.load(path)
    if name is None:
        return fitted
    if not isinstance(fitted, magistan.Groups):
        raise magistan.InputError(f"{path} was not fitted with --by, so it has no groups. Leave out --group.")
    check_choice("--group", name, fitted)
    return fitted[name]


def open_source(path: str, name: str | None) -> Any:
    """As `open_fit`, or the `Model` in a model file or a control stream."""
    is_file = os.path.isfile(path) or (
        not os.path.exists(path) and os.path.splitext(path)[1].lower() in (".toml", ".mod", ".ctl")
    )
    return (
        magistan.Model.from_file(path)
        if is_file and name is None and not path.endswith(".json")
        else open_fit(path, name)
    )


def open_one(path: str, name: str | None) -> Any:
    """As `open_source`, where a fit by groups must have one of them named."""
    if isinstance(known := open_source(path, name), magistan.Groups):
        raise magistan.InputError(f"{path} has a fit for each {known.by}. Name one with --group.")
    return known


def _fit_warnings(known: Any) -> list[str]:
    return list(known._result.warnings) if isinstance(known, magistan.Fit) else []


def tell_notes(known: Any) -> None:
    """Say which of a control stream's estimates were used."""
    if isinstance(known, magistan.Model) and known._translation:
        for note in known._values().notes:
            click.echo(note, err=True)


def exit_for(known: Any) -> None:
    output.exit_unless(isinstance(known, magistan.Model) or known.converged)


def finish(known: Any, frame: "pd.DataFrame", answer: dict[str, Any] | str) -> None:
    """Print a table's text or JSON, and its warnings with those of any fit that it rests on."""
    found = [*frame.attrs["warnings"], *_fit_warnings(known)]
    if isinstance(answer, str):
        click.echo(answer)
    else:
        output.print_json(answer | {"warnings": found})
    output.warn(found)
    exit_for(known)


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """Shows progress, and leaves it to the command to print a table's warnings."""
    with output.progress() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", magistan.FitWarning)
        progress("solving")
        yield progress


def ask(fitted: Any, question: str, options: dict[str, Any]) -> dict[Any, "pd.DataFrame"]:
    """The answer of each group, or of a single fit under None. Warnings are printed."""
    options = {name: value for name, value in options.items() if value not in (None, ())}
    fits: Any = fitted if isinstance(fitted, magistan.Groups) else {None: fitted}
    if len(fits) > 1 and "subjects" in options:
        raise magistan.InputError(f"This fit has a group for each {fitted.by}. With --subject, name one by --group.")
    with working():
        answers = {name: getattr(fit, question)(**options) for name, fit in fits.items()}
    for name, frame in answers.items():
        found = [*_fit_warnings(fits[name]), *frame.attrs["warnings"]]
        output.warn(found if name is None else (f"{fitted.by} = {name}: {warning}" for warning in found))
    tell_notes(fitted)
    return answers


def print_tables(answers: dict[Any, "pd.DataFrame"]) -> None:
    """One CSV, with a last column for the group if there are groups."""
    import pandas as pd

    output.print_csv(pd.concat(frame if name is None else frame.assign(group=name) for name, frame in answers.items()))


def print_wide(
    known: Any, question: str, options: dict[str, Any], as_json: bool, as_csv: bool,
    to_json: Callable[["pd.DataFrame"], Any], to_text: Callable[["pd.DataFrame"], str],
) -> None:  # fmt: skip
    """Print the table that a method gives, with a row for each subject, for a source or for each of its groups."""
    if as_json and as_csv:
        raise magistan.InputError("--json and --csv were both given. Choose one.")
    answers = ask(known, question, options)
    if as_json:
        found = {name: to_json(frame) for name, frame in answers.items()}
        output.print_json(found.get(None, {"groups": found, "warnings": getattr(known, "warnings", [])}))
    elif as_csv:
        print_tables(answers)
    else:
        for name, frame in answers.items():
            click.echo(("" if name is None else f"{known.by} = {name}\n") + to_text(frame))
    exit_for(known)
