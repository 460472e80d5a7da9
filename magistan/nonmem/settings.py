"""`$ESTIMATION`, `$ABBREVIATED`, and the reserved variables that change what NONMEM does."""

import re

from magistan.nonmem.code import Program
from magistan.nonmem.records import Stream

_METHODS = {"IMP": "importance", "SAEM": "importance", "DIRECT": "importance", "BAYES": "nuts", "NUTS": "nuts"}
_NAMES = {"0": "FO", "ZERO": "FO", "1": "FOCE", "COND": "FOCE"}
_REFUSED = {
    **dict.fromkeys(("YLO", "YUP", "CTLO", "CTUP"), "a bound on the observations"),
    **dict.fromkeys(("TSCALE", "XSCALE"), "a change of the time scale"),
    "I_SS": "an initial steady state", "A_UFLG": "a change of the amounts", "RPTO": "repeated records",
    "RPTI": "repeated records", "CORRL2(1)": "correlated errors",
    "DF_ETA": "Student's random effects",
}  # fmt: skip


def read_settings(stream: Stream) -> dict[str, str]:
    """Our method for the last `$ESTIMATION`, with a note that says so."""
    records = stream.all("ESTIMATION")
    if stream.all("SIMULATION"):
        stream.notes.append("$SIMULATION is left out, so the data are fitted as they are.")
    if not records:
        stream.notes.append("There is no $ESTIMATION, so the method is laplace.")
        return {"method": "laplace"}
    options = list(records[-1].options())
    given = [each.value.upper() for each in options if each.is_short_for("METHOD")][-1:] or ["0"]
    name = next((ours for theirs, ours in _NAMES.items() if given[0].startswith(theirs)), given[0])
    method = next((ours for theirs, ours in _METHODS.items() if name.startswith(theirs)), "laplace")
    if method == "laplace" and any(each.is_short_for("LAPLACIAN", "LAPLACE") for each in options):
        name = "LAPLACE"
    stream.notes.append(f"NONMEM's {name} becomes the method {method}.")
    if name in ("FO", "FOCE") and not any(each.is_short_for("INTERACTION") for each in options):
        stream.notes.append("The residual error follows each subject's own prediction, as with INTERACTION.")
    if any(
        (each.is_short_for("MAXEVALS") and each.value == "0") or (each.name.upper() == "EONLY" and each.value == "1")
        for each in options
    ):
        stream.notes.append("The stream only evaluates its estimates, and here they are fitted.")
    return {"method": method} | ({"curvature": "observed"} if name == "LAPLACE" else {})


def read_replacements(stream: Stream) -> dict[str, str]:
    found = {}
    for line in stream.lines("ABBREVIATED"):
        for old, new in re.findall(r"(?i)\bREPL\w*\s+([\w(),]+)\s*=\s*(\S+)", line.code):
            if re.search(r"[,:]|\bTO\b", old + new.upper()):
                raise line.refusal("REPLACE with a list of indices", "Write the IF statements that it stands for.")
            found[old.upper()] = new.upper()
    return found


def check_settings(program: Program, in_pk: bool) -> None:
    for name, line in program.lines.items():
        if name in _REFUSED:
            raise line.refusal(f"{name}, {_REFUSED[name]},")
        if in_pk and name == "CALLFL" and program.values[name].constant == 1:
            raise line.refusal("calling $PK once for each subject", "Remove this if the covariates do not change.")
