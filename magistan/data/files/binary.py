"""SAS, Stata and Parquet files as DataFrames. pandas reads them, and what it gets wrong is put right here."""

import io
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from magistan.data.text.dates import LONGEST_CLOCK
from magistan.data.text.names import USUAL_NAMES, bare
from magistan.data.text.numbers import MISSING, is_number
from magistan.errors import InputError
from magistan.process_state import ignoring_warnings
from magistan.spec.model import DataOptions

if TYPE_CHECKING:
    import pandas as pd

Decoder = Callable[[bytes], str]  # gives the encoding of a file's text, from all of that text

# SAS keeps times, dates and date-times as plain numbers, which only a column's format tells apart.
_ISO = "(B|E|IS|ND)8601"
_SAS_CLOCK = re.compile(rf"TIME|TIMEAMPM|TOD|HHMM|MMSS|{_ISO}(T[MXZ]|LZ)|NLTIM(E|M?AP)|JTIME\w+")
_SAS_MOMENT = re.compile(
    rf"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|{_ISO}(D[NTXZ]|LX)|NLDATM\w*|[A-Z]{{3}}DFDT"
    r"|(JDATEY|JNENGO)TW?"
)
_SAS_DATE = re.compile(
    rf"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|{_ISO}DA|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|WEEKDAY|DAY"
    r"|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|YYMON|QTRR?|YEAR|(NL|J)DATE\w*|H(EB)?DATE|MINGUO|J?NENGOW?"
    r"|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)"
)
_SAS_PLAIN = re.compile(r"|BEST[DX]?|COMMAX?|NUMX|NLNUMI?|NLBEST|NEGPAREN|FRACT|[DEFZ]")
_CENSORED = re.compile(r"[<>≤≥]\s*[\d.l]|b[loq]{2,4}$", re.IGNORECASE)
_IBM_ZERO = 16.0**-65  # what pandas makes of a transport file's 0
_CARD = 80  # bytes; a transport file is padded with spaces to a whole number of these


class Reading(NamedTuple):
    """What a reader needs besides a file's bytes."""

    origin: str
    encoding_of: Decoder
    options: DataOptions
    warn: Callable[[str], object]

    def has_role(self, name: str, role: str) -> bool:
        if named := self.options.columns.get(role):
            return bare(name) == bare(named)
        return any(bare(name) in group for group in USUAL_NAMES[role])

    def doubt_format(self, name: str, shown: str) -> None:
        if self.has_role(name, "time"):
            self.warn(
                f"{self.origin}: {name} has the format {shown}, which is not a known format of times, so its stored "
                "numbers are read as elapsed time. If they are not that, give it a standard format, or save as CSV."
            )


def _sas_transport(raw: bytes, reading: Reading) -> "pd.DataFrame":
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
    return _as_sas_shows(frame, [field["nform"].decode() for field in reader.fields], reading)


def _sas_data_set(raw: bytes, reading: Reading) -> "pd.DataFrame":
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    # `read_sas` would take a time of day for a date.
    reader: Any = SAS7BDATReader(io.BytesIO(raw), convert_dates=False, encoding=None, convert_text=False)
    frame = reader.read()
    frame.columns = [
        name.encode("latin-1").decode(reading.encoding_of(name.encode("latin-1"))) for name in frame.columns
    ]
    return _as_sas_shows(frame, [column.format for column in reader.columns], reading)


def _as_sas_shows(frame: "pd.DataFrame", formats: list[str], reading: Reading) -> "pd.DataFrame":
    import pandas as pd

    texts = dict.fromkeys(cell for name in frame if frame[name].dtype == object for cell in frame[name].dropna())
    encoding = reading.encoding_of(b" ".join(texts))
    for name, shown in zip(frame.columns, formats, strict=False):
        column, shown = frame[name], shown.upper().rstrip("0123456789. \0")
        if column.dtype == object:
            frame[name] = column.map({cell: cell.decode(encoding) for cell in column.dropna().unique()})
        elif shown == "HOUR":  # shown as a decimal number of hours
            frame[name] = column / 3600
        elif (is_clock := _SAS_CLOCK.fullmatch(shown)) and not (column.abs() > LONGEST_CLOCK).any():
            frame[name] = pd.to_timedelta(column, unit="s").astype(object)
        elif unit := "s" if is_clock or _SAS_MOMENT.fullmatch(shown) else "D" if _SAS_DATE.fullmatch(shown) else None:
            frame[name] = pd.to_datetime(column, unit=unit, origin="1960-01-01", errors="coerce").dt.round("ms")
        elif not _SAS_PLAIN.fullmatch(shown):
            reading.doubt_format(name, shown)
    return frame


def _stata(raw: bytes, reading: Reading) -> "pd.DataFrame":
    import pandas as pd

    reader: Any = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True)
    with reader:
        reader.variable_labels()  # which reads the header
        # pandas leaves as numbers a time that is aligned left, or that counts leap seconds.
        reader._fmtlist = [shown.replace("%-", "%").replace("%tC", "%tc") for shown in reader._fmtlist]
        frame, labels = reader.read(), reader.value_labels()
    names = reading.options.names if len(reading.options.names) == frame.shape[1] else frame.columns
    for own, name, shown, labelled in zip(frame.columns, names, reader._fmtlist, reader._lbllist, strict=True):
        if shown.startswith("%tb"):  # a calendar of the user's own, such as one of working days
            reading.doubt_format(name, shown)
        if labelled in labels and frame[own].dtype.kind in "iuf":
            frame[own] = _labelled(frame[own], labels[labelled], name, reading)
    return frame


def _labelled(column: "pd.Series", labels: dict[int, str], name: str, reading: Reading) -> Any:
    """Return a column as Stata shows it, with labels for its codes, unless it is the codes that the model reads."""
    options, codes = reading.options, column.dropna().unique()
    labels = {code: labels[code] for code in codes if labels.get(code)}
    uses = {each.text is None for each in options.expected if bare(each.column) == bare(name)}
    is_name = reading.has_role(name, "subject") or bare(name) in map(bare, options.categories)
    has_role = bare(name) == "dv" or any(reading.has_role(name, role) for role in USUAL_NAMES)
    if False not in uses:  # it is compared with no text
        # A label that is itself a value, such as 100, <0.5 or NA, stands for that value.
        values = {
            code: text for code, text in labels.items() if text in MISSING or is_number(text) or _CENSORED.match(text)
        }
        if not is_name and (uses or has_role):
            if len(labels) < len(codes) and (words := [code for code in labels if code not in values]):
                reading.warn(
                    f"{reading.origin}: {name} is read as numbers, so its value {words[0]:g} counts as that, though it "
                    f"has the label {labels[words[0]]!r}. If that is no measurement, make it missing."
                )
            is_scale = len(labels) == len(codes) and len(values) < len(labels)
            labels = {code: text for code, text in values.items() if not (is_scale and is_number(text))}
        elif len(set(labels.values())) < len(labels):  # labels would merge subjects or categories
            labels = {}
    return [labels.get(code, code) for code in column.to_numpy()] if labels else column


def _parquet(raw: bytes, _: Reading) -> "pd.DataFrame":
    import pandas as pd

    return pd.read_parquet(io.BytesIO(raw))


class Format(NamedTuple):
    name: str
    start: re.Pattern[bytes]
    read: Callable[[bytes, Reading], "pd.DataFrame"] | None = None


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


def binary_frame(
    raw: bytes, origin: str, encoding_of: Decoder, options: DataOptions, warn: Callable[[str], object]
) -> "pd.DataFrame | None":
    """Read a binary file as a DataFrame, or return None if it is in none of the `FORMATS`."""
    found = next((each for each in FORMATS if each.start.match(raw)), None)
    if found is None:
        return None
    if found.read is None:
        raise InputError(f"{origin} is {found.name}, which cannot be read. Save the table as CSV or xlsx.")
    try:
        with ignoring_warnings(module=f"pandas|pyarrow|{__name__}"):
            return found.read(raw, Reading(origin, encoding_of, options, warn))
    except Exception as error:  # a damaged file fails anywhere in its reader
        cause = " ".join(str(error).split())
        raise InputError(f"{origin} cannot be read as {found.name} ({cause}). Save it again, or as CSV.") from None
