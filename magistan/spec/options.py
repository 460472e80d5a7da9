"""The `[data]` and `[settings]` sections."""

import os
from pathlib import Path

from magistan.options import METHODS, POSTERIORS
from magistan.spec.expressions import Scope
from magistan.spec.keys import Entry
from magistan.spec.model import ROLES, Covariate, DataOptions, Settings

RESTARTS = ("subject", "occasion", "never")
DATE_ORDERS = ("dmy", "mdy", "ymd", "ydm")
CURVATURES = ("expected", "observed")
BANDWIDTHS = ("likelihood", "error")


def read_data_options(section: Entry, folder: Path | None, scope: Scope, expected: list[Covariate]) -> DataOptions:
    """Read the `[data]` section. `expected` is what the other sections read from the data."""
    section.allow(
        "file",
        "start",
        "restart",
        "occasion",
        "cluster",
        "ignore",
        "drop",
        "columns",
        "covariates",
        "categories",
        "date_order",
        "format",
        "comment",
        "null",
        "time_unit",
        "sheet",
        "encoding",
        "decimal",
        *ROLES,
    )
    decimal = section["decimal"]
    if decimal.value not in (None, ".", ","):
        raise decimal.expected('"." or ","')
    columns = {role: column for role in ROLES if (column := section[role].text("a column's name"))}
    ignore, occasion = scope.condition(section["ignore"]), section["occasion"].text("a column's name")
    categories, cluster = _names(section["categories"]), section["cluster"].text("a column's name")
    return DataOptions(
        columns=columns,
        file=_file(section["file"], folder),
        start=_start(section["start"]),
        restart=section["restart"].choice(RESTARTS, "") if section["restart"].given else None,
        occasion=occasion,
        cluster=cluster,
        ignore=ignore,
        drop=_names(section["drop"]),
        names=_names(section["columns"]),
        categories=categories,
        date_order=section["date_order"].choice(DATE_ORDERS, "") if section["date_order"].given else None,
        is_nonmem=_is_nonmem(section),
        comment=section["comment"].text("one character") or DataOptions.comment,
        null=str(section["null"].whole_number(least=0) or 0),
        time_unit=section["time_unit"].text("a unit, such as h") or "",
        sheet=section["sheet"].text("the sheet's name"),
        encoding=_encoding(section["encoding"]),
        decimal=decimal.value,
        expected=(
            *expected,
            *(ignore.covariates if ignore else ()),
            *(Covariate(name, name) for name in (*columns.values(), occasion, cluster, *categories) if name),
        ),
    )


def _is_nonmem(section: Entry) -> bool:
    is_nonmem = section["format"].choice(("table", "nonmem"), "table") == "nonmem"
    if is_nonmem and not section["columns"].given:
        raise section["format"].error("NONMEM takes columns by position. Give their names in columns.")
    if section["comment"].given and not (is_nonmem and len(section["comment"].text("one character") or "") == 1):
        raise section["comment"].expected('one character, with format = "nonmem"')
    if section["null"].given and not is_nonmem:
        raise section["null"].expected('a whole number, with format = "nonmem"')
    return is_nonmem


def _start(entry: Entry) -> float | str | None:
    if isinstance(entry.value, str) and entry.value != "first":
        raise entry.expected('a number without quotes, or "first"')
    return entry.value if entry.value == "first" else entry.number()


def _names(entry: Entry) -> tuple[str, ...]:
    names = entry.value if isinstance(entry.value, list) else [entry.value] * entry.given
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise entry.expected('a list of columns\' names, such as ["ID", "TIME"]')
    return tuple(name.strip() for name in names)


def _file(entry: Entry, folder: Path | None) -> Path | None:
    text = entry.text("the data file's path")
    if text is None:
        return None
    if any(character < " " for character in text):
        raise entry.error(
            f"the path {text!r} has a control character, probably from a backslash. "
            "Write the path with forward slashes."
        )
    # Forward slashes work everywhere, so a model written on Windows can be moved with its data.
    path = Path(os.path.expanduser(text.replace("\\", "/")))
    return path if folder is None else folder / path


def _encoding(entry: Entry) -> str | None:
    wanted = "a text encoding such as utf-8, utf-16 or cp1252"
    encoding = entry.text(wanted)
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise entry.expected(wanted) from None
    return encoding


def read_settings(section: Entry) -> Settings:
    section.allow("method", "posterior", "curvature", "nu", "neighbours", "tempering", "insert", "bandwidth")
    posterior = section["posterior"]
    if posterior.value == "normalized":
        posterior = Entry("normalised", posterior.place)
    return Settings(
        method=section["method"].choice(METHODS, Settings.method),
        posterior=posterior.choice(POSTERIORS, Settings.posterior),
        curvature=section["curvature"].choice(CURVATURES, Settings.curvature),
        nu=section["nu"].number(above=2) or Settings.nu,
        neighbours=section["neighbours"].whole_number(least=1) or Settings.neighbours,
        tempering=section["tempering"].flag(Settings.tempering),
        insert=section["insert"].whole_number(least=0),
        bandwidth=section["bandwidth"].choice(BANDWIDTHS, Settings.bandwidth),
    )
