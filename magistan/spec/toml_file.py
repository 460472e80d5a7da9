"""Reading a model file's TOML, allowing for what editors and word processors do to it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from magistan.errors import InputError
from magistan.spec.keys import shorten
from magistan.spec.text import decode

MAX_FILE_BYTES = 1_000_000

# Comments and proper strings are matched so that nothing inside them is repaired.
_PIECE = re.compile(
    r"""\#[^\n]*
    | \"\"\"(?:[^\\]|\\[\s\S])*?(?:\"{3,5}|\Z) | '''[\s\S]*?(?:'{3,5}|\Z)
    | file\s*=\s*["“”„](?P<path>[^"“”\n]*\\[^"“”\n]*)["“”]
    | "(?:[^"\\\n]|\\.)*" | '[^'\n]*'
    | ["“”„](?P<double>[^"“”\n]*)["“”]
    | ['‘’‚](?P<single>[^'‘’\n]*)['‘’]
    | (?P<space>[^\S\n\t ]|[\u200b\ufeff])
    | (?P<word>[\w\u0300-\u036f]+)(?=\s*[=.\]])
    | \w+ | ["'].*""",
    re.VERBOSE,
)
_DELIBERATE_ESCAPE = re.compile(r"\\(?:\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
_REMEDIES = {
    "Cannot overwrite": "This name or key is given twice; remove one.",
    "Cannot declare": "This section is given twice; merge the two.",
    "Duplicate": "This key is given twice; remove one.",
    "Invalid value": "Put expressions and other text in quotes, and write true and false in lower case.",
    "Illegal character": 'Close the quotes on the same line, or use """ around several lines.',
    "Unescaped": "Use single quotes around text that has a backslash.",
    "Unclosed inline": "Keep { … } on one line, with commas between its keys.",
    "Expected newline": "Put an expression in quotes, and write decimals with a point.",
}


def read_toml(path: Path, origin: str) -> tuple[dict[str, Any], str]:
    """Return the sections, and the text as plain TOML."""
    text = decode(read_limited(path, origin), origin)
    try:
        return tomllib.loads(repaired := _PIECE.sub(_repair, text)), repaired
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, origin) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{origin}: a value is nested too deeply or has too many digits to be read. Simplify it."
        ) from None


def read_limited(path: Path, origin: str, limit: int = MAX_FILE_BYTES, kind: str = "model file") -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{origin}: there is no such {kind}. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{origin}: this cannot be read ({cause}). Give the path of a {kind}.") from None
    if len(raw) > limit:
        raise InputError(
            f"{origin}: the limit on a {kind}'s length is {limit:,} bytes. "
            "Check that this is the model and not the data, or shorten it."
        )
    return raw


def _repair(piece: re.Match[str]) -> str:
    """Return the TOML that was meant by a Windows path, curly quotes, an odd space or a bare non-ASCII key."""
    if (path := piece["path"]) is not None:
        literal = "\\" in _DELIBERATE_ESCAPE.sub("", path)
        return 'file = "{}"'.format(path.replace("\\", "\\\\") if literal else path)
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    if piece["space"] is not None:
        return " "
    if piece["word"] is not None and not piece["word"].isascii():
        return f'"{piece["word"]}"'
    return piece.group()


def _syntax_error(message: str, text: str, origin: str) -> InputError:
    cause = re.sub(r" \(at [^()]*\)$", "", message)
    position = re.search(r"\(at line (\d+), column \d+\)$", message)
    lines = text.split("\n")[: int(position[1])] if position else text.rstrip().split("\n")
    headers = [header[1] for line in lines if (header := re.match(r"\s*(\[[\w.]+\])", line))]
    section = f"{headers[-1]}, " if headers else ""
    remedy = next(
        (remedy for start, remedy in _REMEDIES.items() if cause.startswith(start)),
        'Write each line as [section] or name = "value", and keep { … } on one line.',
    )
    return InputError(
        f"{origin}: {section}line {len(lines)}: `{shorten(lines[-1])}` is not valid TOML "
        f"({shorten(cause, 100)}). {remedy}"
    )
