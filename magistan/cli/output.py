"""Results to standard output, and progress and warnings to standard error."""

import io
import json
import select
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from magistan.options import COMPILING

if TYPE_CHECKING:
    import pandas as pd

NOT_CONVERGED, BAD_INPUT = 1, 2


class _Checked(io.RawIOBase):
    """Writes every byte to a standard stream, or notes why it could not and drops the rest."""

    def __init__(self, stream: Any) -> None:
        # Python's own buffer would keep what failed, and fail again at exit. A closed stream is None.
        self._target = stream and getattr(stream.buffer, "raw", stream.buffer)
        self.failure = ""

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._target is not None and self._target.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._target is None else self._target.fileno()

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        if rest and self._target is None:
            self.failure = "it is closed"
        try:
            while rest and not self.failure:
                if (count := self._target.write(rest)) is None:  # a full pipe that does not wait by itself
                    select.select([], [self._target], [])
                rest = rest[count:]
        except OSError as error:
            self.failure = error.strerror or str(error)
        return len(data)


def _checked(stream: Any) -> Any:
    """A console that cannot show a subject's name gets an escape for it. A stream of text alone stays as it is."""
    if stream is not None and not hasattr(stream, "buffer"):
        return stream
    return io.TextIOWrapper(_Checked(stream), stream and stream.encoding, "backslashreplace", write_through=True)


@contextmanager
def checked_streams() -> Iterator[None]:
    """A command whose output is lost still saves its files, and then ends with one message and a status."""
    streams = {"output": _checked(sys.stdout), "error": _checked(sys.stderr)}
    with redirect_stdout(streams["output"]), redirect_stderr(streams["error"]):
        try:
            yield
        except SystemExit:  # which is how click ends every command
            for name, stream in streams.items():
                if failure := getattr(getattr(stream, "buffer", None), "failure", ""):
                    click.echo(
                        f"Error: standard {name} cannot be written ({failure}), so what it holds is incomplete. Make "
                        "room, or send it elsewhere.",
                        err=True,
                    )
                    sys.exit(BAD_INPUT)
            raise


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A line that shows the latest message, on a terminal. Elsewhere only a compilation is announced."""
    if not sys.stderr.isatty():
        yield lambda message: click.echo(message, err=True) if message.endswith(COMPILING) else None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("loading") as status:
        yield lambda message: status.update(Text(message))


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def exit_unless(converged: bool) -> None:
    if not converged:
        sys.exit(NOT_CONVERGED)


def print_csv(frame: "pd.DataFrame", decimal: str | None = None, digits: int = 10) -> None:
    """A file or a pipe gets UTF-8, whatever the console's code page."""
    from magistan.results.saving.csv_text import csv_text

    text = csv_text(frame, decimal, digits)
    click.echo(text if sys.stdout.isatty() else text.encode("utf-8", "replace"), nl=False)
