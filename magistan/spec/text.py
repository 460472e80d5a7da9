"""Text as people save and type it: decoding files, and finding the name that was meant."""

import codecs
import difflib
import re
from collections.abc import Collection, Iterable
from contextlib import suppress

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
_PAGES = ["utf-8", "cp1252", "cp1250", "cp1254", "cp1257", *_NON_LATIN_PAGES]
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][@-{}~\x80-\xff]*")
# In cp1252: the signs of units and of typography, and a word with a few accents.
_SIGNS = re.compile(r"[µ°±²³×·£€§®™½ºª\xa0\[\]]|(?<![^\W\d])[–—“”„«»](?![^\W\d])|(?<=[A-Za-z])[’–”»]")
_ACCENTED = re.compile(r"(?:[A-Za-z_]|[À-ÖØ-öø-ÿŠšŽžœ](?![^A-Za-z_]{2}))*")


def decode(raw: bytes, origin: str, encoding: str | None = None) -> str:
    """Return the text of a file, with `\\n` line ends. A byte-order mark overrules `encoding`."""
    chosen = encoding_of(raw, encoding)[0]
    try:
        text = raw.decode(chosen)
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
    """Recognise UTF-16 with no byte-order mark: its digits put a zero in every second byte, as no other text does."""
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def encoding_of(raw: bytes, stated: str | None = None, expected: Collection[str] = ()) -> tuple[str, bool]:
    """Return a file's encoding, and whether that is beyond doubt. `expected` are words that its text may hold."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if known := marked or stated or _unmarked_utf16(raw) or (raw.isascii() and "utf-8"):
        return known, True
    texts = {}
    for page in _PAGES:
        with suppress(UnicodeDecodeError):
            texts[page] = raw.decode(page)
    patterns = [
        re.compile(rf"(?<!\w){re.escape(word)}(?!\w)", re.IGNORECASE) for word in expected if not word.isascii()
    ]
    found = {page: sum(bool(each.search(text)) for each in patterns) for page, text in texts.items()}
    pages = [page for page in texts if found[page] == max(found.values())]
    if "utf-8" in pages or (any(found.values()) and len({texts[page] for page in pages}) == 1):
        return pages[0], True
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(raw)))
    if "cp1252" in pages and 2 * sum(map(_is_western, words)) > len(words):
        return "cp1252", True
    usual = pages[0] if "cp1252" in pages or any(found.values()) else "latin-1"
    return _other_script(words, pages) or usual, False


def _is_western(word: bytes) -> bool:
    letters = _SIGNS.sub("", word.decode("cp1252"))
    return not letters or bool(_ACCENTED.fullmatch(letters) and re.search("[A-Za-z]", letters))


def _other_script(words: list[bytes], pages: list[str]) -> str | None:
    """Choose the likeliest of these code pages. Detectors misjudge a few accents, so those never reach one."""
    runs = [len(run) for word in words for run in re.findall(rb"[\x80-\x9f\xa1-\xff]+", word)]
    others = [page for page in pages if page in _NON_LATIN_PAGES]
    if not others or ("cp1252" in pages and max(runs, default=0) < 3):
        return None
    from charset_normalizer import from_bytes  # slow to import and seldom needed

    guess = from_bytes(b" ".join(words), cp_isolation=others).best()
    return None if guess is None else guess.encoding


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `name` most resembles, whatever the letter case, or None if none is close."""
    folded: dict[str, str] = {}
    for choice in choices:
        if choice == name:
            return choice
        folded.setdefault(choice.casefold(), choice)
    # One wrong letter in two is a similarity of a half.
    cutoff = 0.5 if len(name) <= 2 else 0.6
    matches = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None
