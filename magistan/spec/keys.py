"""Checked access to a model's sections, with errors that say where the mistake is."""

import json
import math
import numbers
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.errors import InputError
from magistan.spec.text import nearest

_DEEPEST_VALUE = 6  # a name in a block of `correlated` is four levels down, and nothing valid is deeper
_CHOICES_LISTED = 20


def shorten(text: str, length: int = 60) -> str:
    """Put `text` on one line, and cut it to fit in a message."""
    text = " ".join(text.split())
    return text if len(text) <= length else text[: length - 1] + "…"


def suggest(name: str, choices: Collection[str]) -> str:
    """Return the nearest match, if any, and the valid choices."""
    if not choices:
        return "There are none to choose from."
    match = nearest(name, choices)
    listed = ", ".join(list(choices)[:_CHOICES_LISTED]) + (", …" if len(choices) > _CHOICES_LISTED else "")
    return (f"Did you mean '{match}'? " if match else "") + f"The choices are: {listed}."


@dataclass(frozen=True)
class Place:
    """A position in a model: its section, then its keys."""

    origin: str
    path: tuple[str, ...] = ()

    def __truediv__(self, key: str) -> "Place":
        return Place(self.origin, (*self.path, key))

    def __str__(self) -> str:
        if not self.path:
            return self.origin
        section, *keys = map(shorten, self.path)
        return f"[{section}] {'.'.join(keys)}".rstrip()

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {self}: {message}" if self.path else f"{self.origin}: {message}")


def plain(value: Any, place: Place, depth: int = 0) -> Any:
    """Return a deep copy in JSON's types. A key whose value is None counts as not given."""
    if depth > _DEEPEST_VALUE:
        raise place.error("tables or lists are nested too deeply. Give a number, a text or a flat table.")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, numbers.Real):
        try:
            finite = math.isfinite(value)
        except OverflowError:
            finite = False
        if not finite:
            raise place.error("this is not a finite number. Give a finite one, or leave the key out.")
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, list | tuple):
        return [plain(item, place, depth + 1) for item in value]
    if isinstance(value, Mapping):
        copy = {}
        for key, item in value.items():
            if str(key) in copy:
                raise (place / str(key)).error("this key is given twice. Remove one.")
            if item is not None:
                copy[str(key)] = plain(item, place / str(key), depth + 1)
        return copy
    raise place.error(f"a value of type {type(value).__name__} cannot be used. Give a number, or text in quotes.")


@dataclass(frozen=True)
class Entry:
    """A value as the user gave it. `entry[key]` is an entry too, whose value is None if it was not given."""

    value: Any
    place: Place

    @property
    def given(self) -> bool:
        return self.value is not None

    def error(self, message: str) -> InputError:
        return self.place.error(message)

    def expected(self, wanted: str) -> InputError:
        found = shorten(json.dumps(self.value, ensure_ascii=False))
        return self.error(f"{found} cannot be used here. Give {wanted}.")

    def __getitem__(self, key: str) -> "Entry":
        return Entry(self._table().get(key), self.place / key)

    def items(self) -> Iterator[tuple[str, "Entry"]]:
        return ((key, self[key]) for key in self._table())

    def _table(self) -> dict[str, Any]:
        if self.given and not isinstance(self.value, dict):
            raise self.expected("a table of keys and values")
        return self.value or {}

    def allow(self, *keys: str) -> None:
        """Refuse a table that has any other key."""
        kind = "key" if self.place.path else "section"
        for key, entry in self.items():
            if key not in keys:
                raise entry.error(f"unknown {kind} '{shorten(key)}'. {suggest(key, keys)}")

    def flag(self, default: bool = False) -> bool:
        if self.given and not isinstance(self.value, bool):
            raise self.expected("true or false, without quotes")
        return self.value if self.given else default

    def number(self, above: float | None = None) -> float | None:
        if not self.given:
            return None
        if isinstance(self.value, bool) or not isinstance(self.value, int | float):
            raise self.expected("a number, without quotes")
        if above is not None and self.value <= above:
            raise self.expected(f"a number above {above:g}")
        return float(self.value)

    def whole_number(self, least: int) -> int | None:
        value = self.number()
        if value is not None and (value < least or not value.is_integer()):
            raise self.expected(f"a whole number, {least} or more")
        return None if value is None else int(value)

    def text(self, wanted: str) -> str | None:
        if self.given and not (isinstance(self.value, str) and self.value.strip()):
            raise self.expected(f"{wanted}, in quotes")
        return self.value.strip() if self.given else None

    def choice(self, choices: Collection[str], default: str) -> str:
        value = self.text("one of " + ", ".join(choices)) or default
        if value not in choices:
            raise self.error(f"unknown value '{shorten(value)}'. {suggest(value, choices)}")
        return value
