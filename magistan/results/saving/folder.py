"""A saved fit's folder.

One rename of `fit.json` replaces the fit, so a reader finds the old one or the new.
"""

import hashlib
import json
import os
import re
import secrets
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from magistan.errors import InputError
from magistan.version import __version__

FORMAT, VERSION = "magistan fit", 1
MANIFEST, REPORT = "fit.json", "report.html"
PROGRESS = ".magistan-progress-"  # starts the name of the folder of a workflow that has not finished
REPORT_MARK = '<meta name="generator" content="magistan'
ABANDONED_AFTER = 3600  # seconds; a younger file that no fit names may belong to a save that is under way

_DRAFT = re.compile(r"\.magistan-[0-9a-f]{16}\.tmp")
_OURS = re.compile(rf"arrays-[0-9a-f]{{16}}\.npz|{_DRAFT.pattern}")
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def as_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"{folder!r} is not the name of a folder. Give one, such as run1.")
    return Path(os.path.expanduser(folder))


def array_name(content: bytes) -> str:
    return f"arrays-{hashlib.sha256(content).hexdigest()[:16]}.npz"


def _lock(file: BinaryIO) -> bool:
    """Whether the file is now ours alone, until it is closed or this process dies.

    Windows needs no lock, since it removes no file that is open.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _is_abandoned(path: Path) -> bool:
    """A draft is locked while it is written. Anything else, or a draft on a disk without locks, is judged by age."""
    if _DRAFT.fullmatch(path.name):
        with path.open("r+b") as file:
            if _lock(file):
                return True
    return time.time() - path.stat().st_mtime > ABANDONED_AFTER


def replace_file(path: Path, content: bytes) -> None:
    """Write all of it or nothing."""
    draft = path.with_name(f".magistan-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        try:
            os.replace(draft, path)
        except FileNotFoundError:  # another save took the draft for abandoned, in the moment that it was not locked
            return replace_file(path, content)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows cannot open a folder, and has no need to
        handle = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder} is not a saved fit: {cause}. Give a folder that `fit --out` wrote.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(folder, f"{MANIFEST} cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{folder} is not a saved fit: magistan did not write its {MANIFEST}. Give another folder.")
    if type(manifest.get("format_version")) is not int or manifest["format_version"] < 1:
        raise damaged(folder, "it has no format version")
    if manifest["format_version"] > VERSION:
        raise InputError(
            f"{folder} was saved in format {manifest['format_version']} by a newer magistan. This one, "
            f"{__version__}, reads formats up to {VERSION}. Upgrade it: pip install --upgrade magistan."
        )
    return manifest


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder} is a damaged fit ({cause}). Copy the whole folder again, or fit again.")


def read_arrays(folder: Path, name: str) -> bytes:
    try:
        content = (folder / name).read_bytes() if _OURS.fullmatch(name) else b""
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    if array_name(content) != name:
        raise InputError(f"{name[:40]} is not as it was written")
    return content


def _unwritable(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"The fit cannot be saved in {folder} ({getattr(error, 'strerror', None) or error}). Nothing there "
        "was replaced. Make room, or choose another folder."
    )


def check_target(folder: Path) -> set[str]:
    """Refuse a folder that a fit cannot or must not be saved in.

    Returns the files of the fit that it holds.
    """
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder, so a fit cannot be saved in it. Choose another name.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(0, "Permission denied")
        names = {path.name for path in folder.iterdir()} - _CLUTTER if folder.exists() else set()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None
    names = {name for name in names if not name.startswith(PROGRESS)}
    if MANIFEST in names:
        try:
            read_manifest(folder)
        except InputError as error:
            raise InputError(f"{str(error).split('. ')[0]}, so it is not overwritten. Choose another folder.") from None
        return set(_OURS.findall((folder / MANIFEST).read_text("utf-8", "replace")))
    if not all(map(_OURS.fullmatch, names)):
        raise InputError(
            f"{folder} holds other files and no saved fit, so it is left alone. Choose a new or empty folder."
        )
    return set()


def is_our_report(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return REPORT_MARK.encode() in file.read(1000)
    return False


def _unedited(folder: Path, manifest: Mapping[str, Any]) -> dict[str, str]:
    """The further files of the fit that the folder holds, with their digests, as far as they are still as written."""
    found = {}
    with suppress(AttributeError):
        for name, digest in manifest.get("files", {}).items():
            with suppress(OSError, ValueError):
                if Path(name).name == name and hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest:
                    found[name] = digest
    return found


def _of_each_fit(manifest: Mapping[str, Any], key: str) -> list[Any]:
    try:
        return [entry.get(key) for entry in manifest["fits"]]
    except (LookupError, TypeError, AttributeError):  # there is no fit, or a damaged one
        return []


def _json(value: Any, margin: str = "\n") -> str:
    """Return the value as JSON with a line for each key. A list of plain values stays on one line."""
    if isinstance(value, dict) and value:
        lines = (f"{margin} {json.dumps(str(key))}: {_json(each, margin + ' ')}" for key, each in value.items())
        return "{" + ",".join(lines) + margin + "}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_json(each, margin) for each in value) + "]"
    return json.dumps(value, allow_nan=False)


def write_folder(
    folder: Path, manifest: Mapping[str, Any], arrays: Mapping[str, bytes], files: Mapping[str, bytes]
) -> list[str]:
    """Save a fit, and return a warning for each thing that is not written, is removed, or is now out of date.

    The user's own files stay. An earlier fit's report and further files go with it, unless this is the same fit.
    """
    earlier = check_target(folder)
    before = read_manifest(folder) if (folder / MANIFEST).exists() else {}
    ours, reports = _unedited(folder, before), {REPORT} if is_our_report(folder / REPORT) else set()
    is_same = earlier == arrays.keys() and json.dumps(before.get("model")) == json.dumps(manifest["model"])
    blocked = [name for name in files if name not in ours and os.path.lexists(folder / name)]
    files = {name: content for name, content in files.items() if name not in blocked}
    # The model file that a covariate search wrote may be the one that has now been fitted.
    kept = {name: digest for name, digest in ours.items() if is_same or name == manifest["model"]["origin"]} | {
        name: hashlib.sha256(content).hexdigest() for name, content in files.items()
    }
    manifest = {**manifest, "files": kept}
    text = _json({"format": FORMAT, "format_version": VERSION, **manifest})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in arrays.items():
            replace_file(folder / name, content)
        replace_file(folder / MANIFEST, text.encode() + b"\n")
    except (OSError, ValueError) as error:
        for name in arrays.keys() - earlier:
            with suppress(OSError, ValueError):
                (folder / name).unlink()
        raise _unwritable(folder, error) from None
    for path in folder.iterdir():
        with suppress(OSError):
            spare = _OURS.fullmatch(path.name) and path.name not in arrays
            if spare and (path.name in earlier or _is_abandoned(path)):
                path.unlink()
    warnings = [
        f"{folder / name} is not as magistan wrote it, so it is left alone. Move it, and save again."
        for name in blocked
    ]
    for name in [] if is_same else sorted((ours.keys() | reports) - kept.keys()):
        with suppress(OSError):
            (folder / name).unlink()
            warnings.append(f"{folder / name} was of the earlier fit, so it has been removed with it.")
    if (bootstraps := _of_each_fit(before, "bootstrap")) != _of_each_fit(manifest, "bootstrap"):
        if any(bootstraps):
            warnings.append(f"The bootstrap that was saved in {folder} has been replaced or removed.")
        if is_same and reports:
            warnings.append(f"{folder / REPORT} is kept, but its bootstrap is out of date. Run magistan report again.")
    for name, content in files.items():
        try:
            replace_file(folder / name, content)
        except OSError as error:
            warnings.append(f"The fit is saved, but {folder / name} cannot be written ({error.strerror}). Make room.")
    return warnings
