"""Text as people save and type it: decoding files, and finding the name that was meant."""

import codecs
import difflib
import re
from collections.abc import Iterable

from magistan.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def decode(raw: bytes, origin: str, encoding: str | None = None) -> str:
    """The text of a file, with `\\n` line ends. A byte-order mark overrules `encoding`."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(chosen) if chosen else _utf8_or_code_page(raw)
    except LookupError:
        raise InputError(
            f"{origin}: '{chosen}' is not a text encoding. Use one such as utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError:
        raise InputError(f"{origin}: this is not valid {chosen} text. Save the file as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # DOS programs end a file with Ctrl-Z
    if "\x00" in text:
        raise InputError(f"{origin}: this is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and punctuation in UTF-16 put a zero in every second byte, which no other text has."""
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_code_page(raw: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            if encoding == "utf-8" and (text := _non_latin(raw)) is not None:
                return text
    return raw.decode("latin-1")


def _non_latin(raw: bytes) -> str | None:
    """The text, if it is in another script. Detectors misjudge a few accents, so those never reach one."""
    runs = [len(run) for run in re.findall(rb"[\x80-\x9f\xa1-\xff]+", raw)]
    if 2 * sum(length for length in runs if length >= 3) <= sum(runs):
        return None
    from charset_normalizer import from_bytes  # slow to import and seldom needed

    guess = from_bytes(raw, cp_isolation=_NON_LATIN_PAGES).best()
    return None if guess is None else str(guess)


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that `name` most resembles, whatever the letter case, or None if none is close."""
    folded: dict[str, str] = {}
    for choice in choices:
        if choice == name:
            return choice
        folded.setdefault(choice.casefold(), choice)
    # One wrong letter in two is a similarity of a half.
    cutoff = 0.5 if len(name) <= 2 else 0.6
    matches = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None
