"""Finding the columns of a data file that has no model yet, and saying what was assumed of them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.arrays import Flags
from magistan.data.build import build_study
from magistan.data.columns.covariates import select
from magistan.data.columns.roles import Columns
from magistan.data.read import read_table
from magistan.data.records.subjects import natural_order, place_rows
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Study
from magistan.data.table import Table
from magistan.data.text.numbers import is_number
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.spec.keys import suggest
from magistan.spec.load import build_spec
from magistan.spec.model import ROLES, ModelSpec

if TYPE_CHECKING:
    import pandas as pd

Named = Mapping[str, str] | Iterable[str] | str | None
OBSERVED = "observed"
# Besides the names that every model knows, in order of preference and in their bare form.
_OBSERVED = ("dv", "conc", "concentration", "cp", "cobs", "obs", "observed", "observation", "y", "value")
_FURTHER = {"amount": ("dose", "amount"), "ii": ("interval", "tau"), "occasion": ("occ", "occasion", "period")}
_KINDS = ("dvid", "ytype", "cmt")
_MODELLED = {MODELLED_RATE: "rate", MODELLED_DURATION: "duration"}
_LISTS = ("drop", "categories")
_KEYS = (OBSERVED, *ROLES, "occasion", "restart", "ignore", *_LISTS, "time_unit", "sheet", "encoding", "decimal")


@dataclass(frozen=True)
class UsualColumns:
    """A table with the entries of a model file that read it."""

    table: Table
    data: dict[str, Any]  # the `[data]` section, without `file`
    observations: dict[str, dict[str, str]]  # `column` and any `where`, of the concentration and then of any effect
    has_dose_rows: bool
    dose_column: str | None  # one that repeats each subject's only dose on every row, in a file with no dose rows
    assumed: tuple[str, ...]  # sentences for the reader
    other_kinds: tuple[str, ...] = ()  # conditions for the observed column's rows that measure something else
    dose_compartments: tuple[str, ...] = ()  # the values of CMT on dose rows
    modelled: tuple[str, ...] = ()  # the keys of `[doses]` that codes in RATE ask for

    @cached_property
    def spec(self) -> ModelSpec:
        """Return a model that only reads the table: doses add up in one state, which is what is observed."""
        several = self.dose_compartments if len(self.dose_compartments) > 1 else ()
        sections = {
            "equations": {"_given": "0"},
            "initial": {"_given": self.dose_column} if self.dose_column else {},
            "doses": {"into": dict.fromkeys(several, "_given") or "_given", **dict.fromkeys(self.modelled, 1)}
            if self.has_dose_rows
            else {},
            "observations": {name: {"of": "_given", **keys} for name, keys in self.observations.items()},
            "data": self.data,
        }
        return build_spec({name: entries for name, entries in sections.items() if entries}, self.table.origin)

    @cached_property
    def study(self) -> Study:
        return build_study(self.spec, self.table)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.spec, self.table)


def named_columns(named: Named) -> dict[str, Any]:
    """Read `--column ROLE=NAME`, given as such texts or as a dictionary."""
    if isinstance(named, Mapping):
        pairs = list(named.items())
    else:
        pairs = [str(each).partition("=")[::2] for each in ([named] if isinstance(named, str) else named or ())]
    found: dict[str, Any] = {}
    for role, name in ((str(role).strip(), str(name).strip()) for role, name in pairs):
        if not name:
            raise InputError(f"column = {role!r} names no column. Write ROLE=NAME, such as observed=CONC.")
        if role not in _KEYS:
            raise InputError(f"column: {role!r} is no role. {suggest(role, _KEYS)}")
        found[role] = [*found.get(role, []), *name.split(",")] if role in _LISTS else name
    return found


def _reader(data: Mapping[str, Any], where: str | None = None) -> ModelSpec:
    observations = {"_any": {"of": "t"} | ({"where": where} if where else {})}
    return build_spec({"observations": observations, "data": data}, "the columns")


def _first(columns: Columns, names: Iterable[str], taken: Iterable[int | None]) -> int | None:
    return next((at for name in names for at in columns.usual(name) if at not in taken), None)


def _filled(columns: Columns, column: int) -> Flags:
    return columns.labels(column) != ""


def _observed(columns: Columns, is_dose: Flags, taken: set[int | None]) -> int:
    """Return the column with a usual name, or else the only one whose numbers are missing beside every dose."""
    if (usual := _first(columns, _OBSERVED, taken)) is not None:
        return usual
    given = {at: np.nan_to_num(columns.parsed(at)[0]) != 0 for at in columns.spare if at not in taken}
    likely = [at for at, own in given.items() if is_dose.any() and own.any() and not own[is_dose].any()]
    if len(likely) != 1:
        raise columns.absent(
            "there is no column of observations", "Call it DV, or name it with --column observed=NAME."
        )
    return likely[0]


def _first_kind(columns: Columns, rows: Flags, among: Flags) -> tuple[str | None, list[str]]:
    """Return the condition for the first kind of measurement `among` these rows, and those for the others there."""
    for column in (at for name in _KINDS for at in columns.usual(name) if columns.name(at).isidentifier()):
        labels = columns.labels(column)
        kinds = [each for each in dict.fromkeys(labels[among]) if each]
        if kinds and len(set(labels[rows]) - {""}) > 1:
            is_numeric = all(map(is_number, kinds))
            first, *others = natural_order(set(kinds)) if is_numeric else sorted(kinds, key=_is_no_concentration)
            if not (labels[rows & ~among] == first).any():
                where, *rest = (
                    f"{columns.name(column)} == {each if is_numeric else repr(each)}" for each in (first, *others)
                )
                return where, rest
    return None, []


def _is_no_concentration(kind: str) -> bool:
    return kind.casefold() not in (*_OBSERVED, "pk")


def _restarts_by_occasion(columns: Columns, occasion: int) -> bool:
    """Say whether time goes back only where a new occasion begins, and does so somewhere."""
    place = place_rows(columns)
    order = np.argsort(place.subject, kind="stable")
    labels = columns.labels(occasion)[order]
    back = (np.diff(place.time[order]) < 0) & (np.diff(place.subject[order]) == 0)
    return bool(back.any() and (labels[1:] != labels[:-1])[back].all())


def _name(column: str) -> str:
    return re.sub(r"\W+", "_", column.split("(")[0].split("[")[0]).strip("_").lstrip("0123456789") or "DV"


def find_columns(source: "pd.DataFrame | str | Path", named: Named = None, effect: str | None = None) -> UsualColumns:
    """Read a table and find its columns. An `effect` is a column, or a condition on the rows of the observed one."""
    data = named_columns(named)
    wanted, assumed = data.pop(OBSERVED, None), []
    table = read_table(source, _reader(data).data)
    if not len(table):
        raise InputError(f"{table.origin} is empty: it has no records. Add one row for each, under a header.")
    columns = Columns(_reader(data), table)
    observed = columns.require(wanted, "column observed") if wanted else None
    own_column = columns.find(effect) if effect else None
    for role, names in _FURTHER.items():
        found = _first(columns, names, {*columns.roles.values(), observed, own_column})
        is_needed = role != "ii" or {"ss", "addl"} & set(columns.roles)
        if role in data or role in columns.roles or found is None or not is_needed:
            continue
        if role != "occasion" or (_filled(columns, found).all() and len(set(columns.labels(found))) > 1):
            data[role] = columns.name(found)
            assumed.append(f"{data[role]} was taken as the {'dosing interval' if role == 'ii' else role}.")
    columns, every = Columns(_reader(data), table), np.ones(len(table), bool)
    occasion = columns.require(data["occasion"], "column occasion") if "occasion" in data else None
    if occasion is not None and "restart" not in data and _restarts_by_occasion(columns, occasion):
        data["restart"] = "occasion"
        assumed.append(f"Time starts again with each {data['occasion']}, so each was taken to start with no drug left.")

    is_dose, dose_column = columns.code("amount", every) != 0, None
    if "evid" not in columns.roles and is_dose.all():
        dose_column, is_dose = columns.name(columns.roles["amount"]), ~every
        if not dose_column.isidentifier():
            raise InputError(f"{table.origin}: every row has a {dose_column!r}. Call that column DOSE, if it is one.")
        subject, amounts = place_rows(columns).subject, columns.code("amount", every)
        columns.refuse(
            amounts != amounts[np.unique(subject, return_index=True)[1]][subject],
            f"every row has a {dose_column}, which changes within the subject. Give the doses rows of their own.",
        )
        data.pop("amount", None)
        assumed = [each for each in assumed if not each.endswith("as the amount.")]
        assumed.append(f"{dose_column} is on every row, so it was taken as one dose at time 0.")

    if observed is None:
        observed = _observed(columns, is_dose, {*columns.roles.values(), occasion, own_column})
        assumed += [f"{columns.name(observed)} was taken as the concentration."] * (not columns.usual("dv"))
    name, rows = columns.name(observed), _filled(columns, observed) & ~is_dose
    rows &= (columns.code("evid", every) == 0) & (columns.code("mdv", every) == 0)
    if not rows.any():
        raise InputError(
            f"{table.origin} has no observations: {name} has no value but beside events or MDV = 1. Add them."
        )
    effects: dict[str, dict[str, str]] = {}
    where, kinds = _first_kind(columns, rows, rows)
    if effect and own_column is not None:
        if own_column == observed:
            raise InputError(
                f"{name} cannot be both the concentration and the effect. Name the concentration's column."
            )
        effects[_name(columns.name(own_column))] = {"column": columns.name(own_column)}
    elif effect:
        if effect.isidentifier():
            columns.require(effect, "effect")
        condition = _reader(data, effect).endpoints[0].where
        assert condition is not None
        rest = rows & ~select(columns, condition, rows)[0]
        if not rest.any() or (rest == rows).all():
            which = "every" if rest.sum() == 0 else "no"
            raise InputError(f"{table.origin}: {which} observation meets effect = {effect!r}. Give the effect's rows.")
        where, kinds = _first_kind(columns, rows, rest)
        where = where or f"not ({effect})"
        effects["effect"] = {"column": name, "where": effect}
    if kinds:
        assumed.append(f"The rows with {where} were taken as the concentration, and not those with {listed(kinds)}.")
    first = {"column": name} | ({"where": where} if where else {})
    into = set(columns.labels(columns.roles["cmt"])[is_dose]) - {"", "0"} if "cmt" in columns.roles else set()
    modelled = tuple(key for code, key in _MODELLED.items() if code in columns.code("rate", is_dose))
    return UsualColumns(
        table, data, {_name(name): first} | effects, bool(is_dose.any()), dose_column, tuple(assumed), tuple(kinds),
        tuple(natural_order(into)), modelled,
    )  # fmt: skip
