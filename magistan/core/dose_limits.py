"""Lags, bioavailabilities, durations and rates that no dose can have."""

from collections.abc import Sequence

import numpy as np

from magistan.arrays import Floats
from magistan.core.event_times import DURATION, LAG, RATE, SHARE
from magistan.core.schedule import Schedule
from magistan.core.system import System
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Records
from magistan.data.text.phrases import named
from magistan.errors import InputError

MOST_DRAWS = 200  # are enough to see a share that could move the end of a 95% interval
NOTICED = 0.025  # that share


def check_dosing(
    system: System, records: Records, subjects: Sequence[str], origin: str, phi: Floats | None = None
) -> list[str]:
    """Refuse a known value in `[doses]` that is negative or undefined, or a rate of zero.

    Return a warning for each estimated one that is negative at φ (parameters, draws, subjects).
    """
    doses, warnings = np.flatnonzero(records.route >= 0), list[str]()
    if not len(doses):
        return warnings
    at = np.zeros((len(system.theta), 1, len(subjects))) if phi is None else phi[:, :MOST_DRAWS]
    timings = Schedule(system, records, at, np.zeros(len(subjects), int), settles=False).route_timings(doses)
    rate, owner = records.rate[doses], records.subject[doses]
    for key, kind, used in (
        ("lag", LAG, True),
        ("bioavailability", SHARE, True),
        ("duration", DURATION, rate == MODELLED_DURATION),
        ("rate", RATE, rate == MODELLED_RATE),
    ):
        values = timings[kind]
        estimated = np.isin(kind * len(system.spec.routes) + records.route[doses], system.timings.moving)
        sound = np.isfinite(values[0]) & (values[0] > 0 if key == "rate" else values[0] >= 0)
        for dose in np.flatnonzero(used & ~estimated & ~sound)[:1]:
            raise InputError(
                f"{origin}, row {records.row[doses[dose]]} (subject {subjects[owner[dose]]}): [doses] {key} comes to "
                f"{values[0, dose]:g}. It must be {'above zero' if key == 'rate' else 'zero or more'}: correct the "
                "expression or the columns that it uses."
            )
        negative = used & ((values[0] < 0) | ((values < 0).mean(axis=0) > NOTICED))
        if phi is not None and negative.any():
            warnings.append(
                f"[doses] {key} comes out negative for {named('subject', [subjects[each] for each in owner[negative]])}"
                ", which no dose can be, so these results are not to be trusted. Keep it positive, as with a "
                "parameter on the log scale."
            )
    return warnings
