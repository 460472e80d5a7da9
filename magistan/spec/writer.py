"""Writing model files: from sections, and as changes to a user's own file that keep its comments and order."""

from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

Sections = Mapping[str, Mapping[str, Any]]


def _item(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return tomlkit.item(value)
    # Parsing is how tomlkit is told to leave spaces inside the braces.
    pairs = ", ".join(f"{tomlkit.key(key).as_string()} = {_item(each).as_string()}" for key, each in value.items())
    return tomlkit.value(f"{{ {pairs} }}" if pairs else "{}")


def _one_line(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def model_text(sections: Sections, heading: Sequence[str] = (), remarks: Mapping[tuple[str, str], str] = {}) -> str:
    """Write sections as a model file. `heading` is comment lines, and `remarks` are comments by section and key."""
    document = tomlkit.document()
    for line in heading:
        document.add(tomlkit.comment(_one_line(line)))
    for name, entries in sections.items():
        table = tomlkit.table()
        for key, value in entries.items():
            item = _item(value)
            table.add(key, item.comment(_one_line(remarks[name, key])) if (name, key) in remarks else item)
        if entries:
            document.add(name, table)
    return tomlkit.dumps(document)


def changed_text(text: str, before: Sections, after: Sections) -> str:
    """Rewrite or add only the entries of the model file `text` that differ between `before` and `after`."""
    document = tomlkit.parse(text)

    def update(table: Any, old: Mapping[str, Any], new: Mapping[str, Any], depth: int) -> None:
        for key in old.keys() - new.keys():
            del table[key]
        for key, value in new.items():
            if key in old and old[key] == value:
                continue
            if not depth and key not in table:
                table[key] = tomlkit.table()
            is_table = isinstance(value, Mapping) and (not depth or isinstance(old.get(key), Mapping))
            # An inline table that gains or loses keys is written again, since tomlkit would spoil its spaces.
            if is_table and not (depth and isinstance(table[key], InlineTable) and value.keys() != old[key].keys()):
                update(table[key], old.get(key, {}), value, depth + 1)
            else:
                table[key] = _item(value)

    update(document, before, after, 0)
    return tomlkit.dumps(document)
