"""`magistan import`."""

import sys

import click


@click.command("import")
@click.argument("stream")
def command(stream: str) -> None:
    """Print a NONMEM control stream as a model file.

    Save it in the stream's folder, since the path of the data is relative to that.
    """
    from magistan.nonmem.translate import translate

    text = translate(stream).spec.text or ""
    click.echo(text if sys.stdout.isatty() else text.encode("utf-8"), nl=False)
