"""`$LEVEL`, for the ETAs that belong to a cluster of subjects."""

import re

from magistan.nonmem.inputs import Inputs
from magistan.nonmem.records import Stream

_RANGE = r"(\d{1,3})(?:\s*(?:TO|:)\s*(\d{1,3})(?:\s*BY\s*(-?[1-9]\d?))?)?\s*\[[^\[\]]*\]"


def read_level(stream: Stream, inputs: Inputs) -> tuple[str | None, set[int]]:
    """Return the column that tells clusters apart, and their ETAs."""
    items = [each for record in stream.all("LEVEL") for each in record.items()]
    if not items:
        return None, set()
    if len(items) > 1:
        raise items[1].line.refusal("a second level above the subject, in $LEVEL,")
    (name, value, line), found = items[0], set[int]()
    if name.upper() not in inputs.columns or not re.fullmatch(rf"\((?:[\s,]*{_RANGE})+\s*\)", value.upper()):
        raise line.error("$LEVEL needs a column of $INPUT and its ETAs, as in SITE=(3[1],4[2]). Correct it.")
    for first, last, step in re.findall(_RANGE, value.upper()):
        way = -1 if int(last or first) < int(first) else 1
        found.update(range(int(first), int(last or first) + way, way * abs(int(step or 1))))
    return inputs.columns[name.upper()], found
