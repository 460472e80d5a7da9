"""The lines of verbatim Fortran that only steer printing or the solver."""

import re

from magistan.nonmem.records import Line

_SOLVER = r"(?:IDUM\d|IMAX|MXSTEP)"
_PRINTING = r"(?:WRITE|OPEN|CLOSE|REWIND|FLUSH|CALL *FLUSH|\d+ +FORMAT) *\(.*|PRINT *[*'\"\d].*"
_HARMLESS = re.compile(
    rf"|!.*|FIRST|MAIN|LAST|USE +\w.*|(?:COMMON */ *PRCOMG */|INTEGER\b) *{_SOLVER}(?: *, *{_SOLVER})*"
    rf"|MXSTEP *= *\d+|(?:IF *\(.*\) *)?(?:{_PRINTING})"
)


def is_verbatim(line: Line) -> bool:
    return line.code.lstrip().startswith('"')


def without_verbatim(lines: list[Line], notes: list[str]) -> list[Line]:
    """Return the abbreviated code, and refuse any Fortran that could change the likelihood."""
    own = {line: line.code.strip()[1:].strip().upper() for line in lines if is_verbatim(line)}
    limits_steps, goes_on = any("PRCOMG" in text for text in own.values()), False  # otherwise IMAX is the user's own
    for line, text in own.items():
        if not (goes_on or _HARMLESS.fullmatch(text) or (limits_steps and re.fullmatch(r"IMAX *= *\d+", text))):
            raise line.refusal("verbatim Fortran that does more than steer printing or the solver")
        goes_on = text.endswith("&")
    if own:
        notes.append("The verbatim Fortran only steers printing or NONMEM's solver, and is left out.")
    return [line for line in lines if line not in own]
