"""The usual names of columns, and how a name is matched."""

import re
import unicodedata
from collections.abc import Sequence

# For each role, groups of names in order of preference. Two columns from one group are ambiguous.
USUAL_NAMES: dict[str, tuple[tuple[str, ...], ...]] = {
    "subject": (("id",), ("subject", "subj", "usubjid", "subjid", "subjectid", "patient", "patientid", "individual")),
    "time": (("time",), ("t",), ("datetime",)),
    "amount": (("amt",),),
    "duration": (("dur", "tinf"),),
    **{role: ((role,),) for role in ("rate", "evid", "mdv", "cmt", "ii", "addl", "ss", "cens", "limit")},
}

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_SPACING = re.compile(r"[\s_.-]")


def folded(name: str) -> str:
    """Return a name without regard to letter case or to how its accents are encoded."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def without_unit(name: str) -> str:
    """Strip a name of its unit, so that `Time (h)` becomes `time`."""
    return _UNIT.sub("", folded(name))


def bare(name: str) -> str:
    """Reduce `Subject ID` to `subjectid`, the form in which the usual names are listed."""
    return _SPACING.sub("", without_unit(name))


def matching(names: Sequence[str], name: str) -> list[int]:
    """Return the columns of this name. Exact spelling comes first, then any letter case, then `name (unit)`."""
    for form in (str.strip, folded, without_unit):
        wanted = form(name)
        matches = [at for at, own in enumerate(names) if form(own) == wanted]
        if matches and wanted:
            return matches
    return []
