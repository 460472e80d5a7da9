"""SAS, Stata and Parquet files as DataFrames. pandas reads them, and what it gets wrong is put right here."""

import io
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from magistan.data.names import USUAL_NAMES, bare
from magistan.errors import InputError
from magistan.process_state import ignoring_warnings

if TYPE_CHECKING:
    import pandas as pd

Decoder = Callable[[bytes], str]  # gives the encoding of a file's text, from all of that text

# SAS keeps times, dates and date-times as plain numbers, which only a column's format tells apart.
_SAS_CLOCK = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|[BE]8601TM|IS8601TM")
_SAS_MOMENT = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|[BE]8601DT|IS8601DT")
_SAS_DATE = re.compile(r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|[BE]8601DA|IS8601DA|WEEKDAT[EX]|WORDDAT[EX]")
_IBM_ZERO = 16.0**-65  # what pandas makes of a transport file's 0
_CARD = 80  # bytes; a transport file is padded with spaces to a whole number of these


def _sas_transport(raw: bytes, encoding_of: Decoder) -> "pd.DataFrame":
    import pandas as pd

    if raw.count(b"HEADER RECORD*******MEMBER") > 1:
        raise ValueError("it holds several data sets")
    reader: Any = pd.read_sas(io.BytesIO(raw), format="xport", encoding=None, iterator=True)
    # pandas counts empty text in the last rows as padding, and loses those rows.
    body = raw[reader.record_start :]
    reader.nobs = -(-len(body.rstrip(b" ")) // reader.record_length)
    if len(body) % _CARD or reader.nobs * reader.record_length > len(body):
        raise ValueError("it is cut short")
    frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    frame = frame.mask(frame.isin([_IBM_ZERO, -_IBM_ZERO]), 0.0)
    return _as_sas_shows(frame, [field["nform"].decode() for field in reader.fields], encoding_of)


def _sas_data_set(raw: bytes, encoding_of: Decoder) -> "pd.DataFrame":
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    # `read_sas` would take a time of day for a date.
    reader: Any = SAS7BDATReader(io.BytesIO(raw), convert_dates=False, encoding=None, convert_text=False)
    frame = reader.read()
    frame.columns = [name.encode("latin-1").decode(encoding_of(name.encode("latin-1"))) for name in frame.columns]
    return _as_sas_shows(frame, [column.format for column in reader.columns], encoding_of)


def _as_sas_shows(frame: "pd.DataFrame", formats: list[str], encoding_of: Decoder) -> "pd.DataFrame":
    import pandas as pd

    texts = dict.fromkeys(cell for name in frame if frame[name].dtype == object for cell in frame[name].dropna())
    encoding = encoding_of(b" ".join(texts))
    for name, shown in zip(frame.columns, formats, strict=False):
        column, shown = frame[name], shown.upper().rstrip("0123456789. \0")
        if column.dtype == object:
            frame[name] = column.map({cell: cell.decode(encoding) for cell in column.dropna().unique()})
        elif _SAS_CLOCK.fullmatch(shown):
            frame[name] = pd.to_timedelta(column, unit="s").astype(object)
        elif unit := "s" if _SAS_MOMENT.fullmatch(shown) else "D" if _SAS_DATE.fullmatch(shown) else None:
            frame[name] = pd.to_datetime(column, unit=unit, origin="1960-01-01", errors="coerce").dt.round("ms")
    return frame


def _stata(raw: bytes, _: Decoder) -> "pd.DataFrame":
    """Values have their labels, as Stata shows them, but a code such as EVID stays a number."""
    import pandas as pd

    frame, labelled = (pd.read_stata(io.BytesIO(raw), convert_categoricals=labels) for labels in (False, True))
    coded = {name for role, groups in USUAL_NAMES.items() if role != "subject" for group in groups for name in group}
    return labelled.assign(**{name: frame[name] for name in frame.columns if bare(name) in {*coded, "dv"}})


def _parquet(raw: bytes, _: Decoder) -> "pd.DataFrame":
    import pandas as pd

    return pd.read_parquet(io.BytesIO(raw))


class Format(NamedTuple):
    name: str
    start: re.Pattern[bytes]
    read: Callable[[bytes, Decoder], "pd.DataFrame"] | None = None


FORMATS = (
    Format("a SAS transport file", re.compile(rb"HEADER RECORD\*{7}LIBRARY"), _sas_transport),
    Format("a SAS data set", re.compile(rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"), _sas_data_set),
    Format("a Stata file", re.compile(rb"<stata_dta>|[\x69\x6c\x6e-\x73][\x01\x02]\x01"), _stata),
    Format("a Parquet file", re.compile(rb"PAR1[\x00-\x08\x15]"), _parquet),
    Format("a SAS transport file of version 8, or from PROC CPORT", re.compile(rb"HEADER RECORD\*|\*\*COMPRESSED\*\*")),
    Format("an xls workbook, or one with a password", re.compile(rb"\xd0\xcf\x11\xe0")),
    Format("compressed", re.compile(rb"\x1f\x8b")),
    Format("a PDF", re.compile(rb"%PDF")),
)


def binary_frame(raw: bytes, origin: str, encoding_of: Decoder) -> "pd.DataFrame | None":
    """None if the file is in none of the `FORMATS`."""
    found = next((each for each in FORMATS if each.start.match(raw)), None)
    if found is None:
        return None
    if found.read is None:
        raise InputError(f"{origin} is {found.name}, which cannot be read. Save the table as CSV or xlsx.")
    try:
        with ignoring_warnings(module=f"pandas|pyarrow|{__name__}"):
            return found.read(raw, encoding_of)
    except Exception as error:  # a damaged file fails anywhere in its reader
        cause = " ".join(str(error).split())
        raise InputError(f"{origin} cannot be read as {found.name} ({cause}). Save it again, or as CSV.") from None
