"""A model file from the library."""

import os
import tomllib
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from magistan.data.build import build_study
from magistan.data.usual_columns import Named, UsualColumns, find_columns
from magistan.errors import InputError
from magistan.model import Data, Model
from magistan.options import check_choice
from magistan.results.text import aligned
from magistan.spec.load import build_spec
from magistan.spec.writer import changed_text, model_text
from magistan.workflows.library import parts
from magistan.workflows.library.parts import Structure, compose, in_words, remarks

COMPOSED, INTRAVENOUS = "pk", "none"
NAMED = ("tmdd", "myelosuppression", "tumour-growth", "viral-dynamics", "logistic-growth", "epidemic")
ABSORPTIONS = {name or INTRAVENOUS: name for name in parts.ABSORPTIONS}
# In hours and litres, for a dose of about 100.
EXAMPLE = {
    "tlag": 0.5, "dur": 2, "mtt": 1, "n": 4, "ka": 1.2, "cl": 3, "vmax": 10, "km": 1.5, "v": 30, "q": 10, "v2": 45,
    "q3": 2, "v3": 100, "e0": 100, "ke0": 0.4, "kout": 0.2, "emax": 0.8, "ec50": 1,
}  # fmt: skip
ILLUSTRATIVE = "# These values are made up, to simulate from. A fit does not read them.\n"


def _text_of(name: str) -> str:
    return (files(__package__) / "named" / f"{name}.toml").read_text("utf-8")


def listing() -> str:
    """Return what the library holds, as a table."""
    rows = [["Models", ""], [f"  {COMPOSED}", "Pharmacokinetics, and perhaps an effect, from the parts below."]]
    rows += [[f"  {name}", _text_of(name).splitlines()[0].removeprefix("# ")] for name in NAMED]
    tables: dict[str, dict[Any, tuple[str, Any]]] = {
        "compartments": parts.COMPARTMENTS,
        "absorption": {name: parts.ABSORPTIONS[each] for name, each in ABSORPTIONS.items()},
        "elimination": parts.ELIMINATIONS,
        "effect": parts.EFFECTS,
    }
    for flag, choices in tables.items():
        rows += [
            ["", ""],
            [f"--{flag}", ""],
            *([f"  {name}", f"{words[0].upper()}{words[1:]}."] for name, (words, _) in choices.items()),
        ]
    return "\n".join(aligned(rows, 2))


def _composed(structure: Structure, dose: str | None) -> str:
    sections, random = compose(structure, dose), structure.usually_random
    sections["parameters"] = {
        name: keys | {"random": True} if name in random else keys for name, keys in sections["parameters"].items()
    }
    sections["observations"] = {"DV": {"of": "conc", "error": "combined"}}
    fixed = {name: EXAMPLE[name] for name in structure.parameters}
    noise = {"DV": {"additive": 0.02, "proportional": 0.1}}
    if structure.effect:
        sections["observations"]["effect"], noise["effect"] = {"of": "response", "error": "additive"}, {"additive": 3}
        fixed["emax"] *= 1 if structure.is_turnover else -fixed["e0"]
    sections["values"] = {"fixed": fixed, "random_sd": dict.fromkeys(random, 0.25), "noise": noise}
    return model_text(sections, in_words(structure), remarks(structure))


def _for_data(text: str, found: UsualColumns, source: Data) -> str:
    """Return a model file that reads these data, and has no made-up values."""
    before = tomllib.loads(text)
    (first, keys), *others = before["observations"].items()
    ((_, own),) = found.observations.items()
    observations = {first: keys | {key: value for key, value in own.items() if value != first}}
    for (name, keys), where in zip(others, [*found.other_kinds, None], strict=False):
        observations[name] = keys | ({"column": own["column"], "where": where} if where else {})
    file = {"file": Path(source).as_posix()} if isinstance(source, str | os.PathLike) else {}
    after = before | {"observations": observations, "data": file | found.data}
    if found.dose_column and "doses" in before:
        after["initial"] = after.get("initial", {}) | {after.pop("doses")["into"]: found.dose_column}
    return (
        changed_text(text, before, {name: each for name, each in after.items() if each and name != "values"}).rstrip()
        + "\n"
    )


def new(
    name: str | None = None, *, compartments: int | None = None, absorption: str | None = None,
    elimination: str | None = None, effect: str | None = None, data: Data = None, column: Named = None,
) -> Model:  # fmt: skip
    """Return a model from the library, whose `to_toml` is a commented model file.

    With no `name` it is composed from parts: by default one compartment, first-order absorption and linear elimination.
    With `data` it reads that table's columns, and otherwise it has made-up values to simulate from.

    >>> magistan.new(compartments=2, absorption="lag")
    <Model with states gut, central, peripheral and parameters tlag, ka, cl, v, q, v2>
    """
    chosen = {"compartments": compartments, "absorption": absorption, "elimination": elimination, "effect": effect}
    name = "tumour-growth" if name == "tumor-growth" else name
    if name is not None:
        check_choice("name", name, (COMPOSED, *NAMED))
    if name in NAMED and (given := [key for key, value in chosen.items() if value is not None]):
        raise InputError(f"{name} is not composed from parts, so {given[0]} does not apply. Leave out one of them.")
    if column and data is None:
        raise InputError("column names the columns of a data file. Give data too, or leave it out.")
    if compartments is not None and (isinstance(compartments, bool) or compartments not in tuple(parts.COMPARTMENTS)):
        raise InputError(f"compartments = {compartments!r} cannot be used. Give 1, 2 or 3.")
    for key, choices in (("absorption", ABSORPTIONS), ("elimination", parts.ELIMINATIONS), ("effect", parts.EFFECTS)):
        if chosen[key] is not None:
            check_choice(key, chosen[key], choices)
    found = None if data is None else find_columns(data, column)
    structure = Structure(
        ABSORPTIONS[absorption or parts.FIRST_ORDER], int(compartments or 1), elimination or parts.LINEAR, effect
    )
    text = _text_of(name) if name and name in NAMED else _composed(structure, found.dose_column if found else None)
    text = _for_data(text, found, data) if found else text.replace("[values]\n", f"[values]\n{ILLUSTRATIVE}")
    model = Model._of(replace(build_spec(tomllib.loads(text), "the library's model"), text=text))
    if found:
        build_study(model._spec, found.table)  # refuses data that this model cannot read
    return model
