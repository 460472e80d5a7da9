"""Warnings about columns that the model does not read, but that look as if they should change the answer."""

import numpy as np

from magistan.data.columns.roles import Columns
from magistan.data.records.doses import Doses
from magistan.data.records.measurements import Measurements
from magistan.data.text.phrases import listed

# Other programs' names for dosing columns, and the name that has the same meaning here.
_DOSING_COLUMNS = {
    "DUR": ("duration", "infdur", "infusionduration", "inftime", "infusiontime"),
    "RATE": ("infrate", "infusionrate"),
    "ADDL": ("additionaldoses",),
    "SS": ("steadystate",),
}
_MISSING_CODES = (-99, -999, -9999)
_SERIAL_DAYS = (25_569, 73_051)  # a spreadsheet's numbers for the years 1970 to 2100


def check_unread_columns(columns: Columns, doses: Doses, measurements: Measurements) -> None:
    """Refuse those that would change the dosing, and warn of the rest."""
    if columns.spec.data.is_nonmem:  # where a name means nothing unless it is reserved
        return
    conditions = [endpoint.where for endpoint in columns.spec.endpoints if endpoint.where is not None]
    selectors = {columns.find(covariate.column) for where in conditions for covariate in where.covariates}
    read = {*columns.covariates, *columns.roles.values(), *measurements.sources, *selectors}
    _check_dosing(columns, doses, read)
    if columns.spec.routes and "rate" in columns.roles:
        rate = np.nan_to_num(columns.parsed(columns.roles["rate"])[0])
        columns.warn(
            (rate != 0) & (doses.route < 0) & ~measurements.used.any(axis=0),
            "the row has a RATE but is no dose, so it neither starts nor changes an infusion. Write each "
            "stretch of constant rate as a dose with its own AMT and RATE.",
        )
    _check_values(columns, measurements, read, selectors)
    if "time" in columns.roles:
        _check_serial_dates(columns, measurements)


def _check_serial_dates(columns: Columns, measurements: Measurements) -> None:
    times = columns.parsed(columns.roles["time"])[0][measurements.used.any(axis=0)]
    if len(times) and _SERIAL_DAYS[0] < times.min() <= times.max() < min(_SERIAL_DAYS[1], 1.2 * times.min()):
        columns.warnings.append(
            f"{columns.table.origin}: times are near {times.min():.0f}, like a spreadsheet's dates shown as numbers. "
            "They are taken as they are, and not as hours since the first record. If they are dates, format them so."
        )


def _check_dosing(columns: Columns, doses: Doses, read: set[int | None]) -> None:
    given = doses.route >= 0
    for usual, names in _DOSING_COLUMNS.items():
        for column in set(columns.usual(*names)) - read:
            settled = (doses.rate != 0) & (usual in ("DUR", "RATE"))
            columns.refuse(
                given & ~settled & (np.nan_to_num(columns.parsed(column)[0]) != 0),
                f"{columns.name(column)} looks as if it describes the dose, but it is not read. Rename it to "
                f'{usual} if it does, and set [data] drop = ["{columns.name(column)}"] if it does not.',
            )
    for column in set(columns.usual("adm", "admid")) - read:
        kinds = columns.labels(column)
        if len(set(kinds[given])) > len(set(doses.route[given])):
            columns.refuse(
                given & (kinds != kinds[given][0]),
                f"{columns.name(column)} tells kinds of dose apart, but it is not read. Set [data] cmt = "
                f'"{columns.name(column)}" and give each of its values a state in [doses] into.',
            )


def _check_values(
    columns: Columns, measurements: Measurements, read: set[int | None], selectors: set[int | None]
) -> None:
    for index, endpoint in enumerate(columns.spec.endpoints):
        used = measurements.used[index]
        for column in set(columns.usual("dvid", "ytype", "cmt")) - selectors - columns.covariates:
            values = [kind for kind in dict.fromkeys(columns.labels(column)[used]) if kind]
            if len(values) > 1 and len(set(measurements.sources)) == 1:
                columns.warnings.append(
                    f"{columns.table.origin}: {endpoint.name} takes rows with several values of "
                    f"{columns.name(column)} ({listed(values)}). If they measure different things, "
                    f"select one with where = \"{columns.name(column)} == '{values[0]}'\"."
                )
        exact = used & np.isnan(measurements.lower[index]) & ~np.isnan(measurements.value[index])
        for column in set(columns.usual("blq", "bql", "bloq")) - read:
            columns.warn(
                exact & (columns.parsed(column)[0] == 1),
                f"{columns.name(column)} is 1, but that column is not read and the value counts as exact. "
                f"To censor it, give {endpoint.name} a lower_limit.",
            )
        columns.warn(
            exact & np.isin(measurements.value[index], _MISSING_CODES),
            f"{endpoint.name} has a value such as -99, which is used as measured. Write . if it is missing.",
        )
    for column in columns.covariates:
        columns.warn(
            np.isin(columns.parsed(column)[0], _MISSING_CODES),
            f"{columns.name(column)} has a value such as -99, which is used as it is. Write . for a gap.",
        )
