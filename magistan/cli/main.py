"""The `magistan` command."""

import atexit
import gc
import pkgutil
from importlib import import_module
from typing import Any

import click

from magistan.cli import commands, output
from magistan.errors import InputError
from magistan.version import __version__

# New objects between searches for garbage: more than the imports make. A fit leaves almost none for them to find.
COLLECT_AFTER = 500_000


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(COLLECT_AFTER)
        atexit.register(gc.freeze)  # the system takes the memory back, so Python need not search it for garbage
        try:
            with output.checked_streams():
                return super().main(*arguments, **options)
        finally:
            gc.set_threshold(*thresholds)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return import_module(f"{commands.__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(output.BAD_INPUT)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="magistan")
def main() -> None:
    """Fit mixed-effects ODE models by MAGI-ME.

    The exit status is 0 on success, 1 if a fit did not converge, and 2 on bad input or if output cannot be written.
    """
