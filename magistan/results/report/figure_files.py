"""Saving a figure under a name that the user gave."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from magistan.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".pdf", ".svg")


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a path where the figure cannot be saved. This is cheap enough to call before the fits."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"The plot cannot be written to {path}. End its name with one of: {', '.join(FORMATS)}.")
    if not Path(path).parent.is_dir():
        raise InputError(f"The plot cannot be written to {path}: its folder does not exist. Create it first.")


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    check_destination(path)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another file.") from None
