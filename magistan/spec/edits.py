"""Edits of a model's sections. Each returns a new model, and keeps the user's spelling in all that it leaves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from magistan.spec.model import ModelSpec
from magistan.spec.syntax import as_factor, renamed

Keys = tuple[str, ...]


def _with(table: Mapping[str, Any], keys: Keys, value: Any) -> dict[str, Any]:
    own = _with(table.get(keys[0], {}), keys[1:], value) if keys[1:] else value
    return {key: each for key, each in {**table, keys[0]: own}.items() if each is not None}


def _renamed(part: Any, keys: Keys, old: str, new: str) -> Any:
    if isinstance(part, Mapping):  # an observation may be its expression alone, with no key `of`
        return {**part, keys[0]: _renamed(part[keys[0]], keys[1:], old, new)}
    return renamed(part, old, new) if isinstance(part, str) else part


@dataclass(frozen=True)
class ModelSource:
    """A model as it was written. `build_spec` checks its `sections` once the edits are done."""

    sections: Mapping[str, Any]
    expression_keys: frozenset[Keys]

    @classmethod
    def of(cls, spec: ModelSpec) -> "ModelSource":
        return cls(spec.sections, spec.expression_keys)

    def with_entry(self, keys: Keys, value: Any) -> "ModelSource":
        """Set an entry that holds no expression, such as a parameter or a setting. None removes it."""
        return replace(self, sections=_with(self.sections, keys, value))

    def with_definition(self, name: str, expression: str) -> "ModelSource":
        """Add a definition, or change one where it stands."""
        keys = "definitions", name
        return ModelSource(_with(self.sections, keys, expression), self.expression_keys | {keys})

    def with_factor(self, name: str, factor: str) -> "ModelSource":
        """Multiply a definition by an expression."""
        return self.with_definition(name, f"{as_factor(str(self.sections['definitions'][name]))} * {as_factor(factor)}")

    def reading(self, new: str, instead_of: str) -> "ModelSource":
        """Replace a name in every expression. Its declaration stays, as do columns and functions of that name."""
        sections = self.sections
        for keys in self.expression_keys:
            sections = _renamed(sections, keys, instead_of, new)
        return replace(self, sections=sections)
