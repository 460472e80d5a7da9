"""What the commands that read a saved fit share."""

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
# Their names are the keywords of `predict` and `exposure`.
scenario = arguments.together(
    click.option("--doses", metavar="FILE", help="A regimen, which replaces the doses from its first time on."),
    click.option("--subject", "subjects", metavar="ID", multiple=True, help="Only this subject. May be repeated."),
    click.option(
        "--who",
        type=click.Choice(["subjects", "typical", "population"]),
        default="subjects",
        show_default=True,
        help="The fitted subjects, a typical subject on each one's doses, or the range of new subjects.",
    ),
    click.option("--draws", type=int, help="Draws behind each interval. [default: 2000]"),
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


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """Shows progress, and leaves it to the command to print a table's warnings."""
    with output.progress() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", magistan.FitWarning)
        progress("solving")
        yield progress


def ask(fitted: Any, question: Callable[..., "pd.DataFrame"], options: dict[str, Any]) -> dict[Any, "pd.DataFrame"]:
    """The answer of each group, or of a single fit under None. Warnings are printed."""
    options = {name: value for name, value in options.items() if value not in (None, ())}
    fits: Any = fitted if isinstance(fitted, magistan.Groups) else {None: fitted}
    if len(fits) > 1 and "subjects" in options:
        raise magistan.InputError(f"This fit has a group for each {fitted.by}. With --subject, name one by --group.")
    with working():
        answers = {name: question(fit, **options) for name, fit in fits.items()}
    for name, frame in answers.items():
        found = [*fits[name]._result.warnings, *frame.attrs["warnings"]]
        output.warn(found if name is None else (f"{fitted.by} = {name}: {warning}" for warning in found))
    return answers


def print_tables(answers: dict[Any, "pd.DataFrame"]) -> None:
    """One CSV, with a last column for the group if there are groups."""
    import pandas as pd

    output.print_csv(pd.concat(frame if name is None else frame.assign(group=name) for name, frame in answers.items()))
