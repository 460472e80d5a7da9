"""The states before a dose at steady state: dosing intervals are repeated until each lane stops changing."""

import numpy as np

from magistan.arrays import Floats
from magistan.results.curves.agenda import Lanes, Schedule
from magistan.results.curves.flow import Flow
from magistan.results.curves.march import TOLERANCE, march

SETTLED = 10 * TOLERANCE  # what is left of the approach, relative to each state
MOST_CYCLES = 2100  # in all; a lane that has not settled by then has no steady state
# An approach is geometric, and is skipped to its limit, if one ratio foretells the change to this share of 1 - ratio.
GEOMETRIC = 0.3
NEGLIGIBLE = 1e-7  # of the largest state: such a state's own changes are the solver's noise


def steady_states(flow: Flow, schedule: Schedule, lanes: Lanes, initial: Floats) -> Floats:
    """(states, lanes), or NaN.

    A state that only accumulates, and that nothing reads, keeps its initial value.
    """
    system, records = flow.system, schedule.records
    expressions = [*system.spec.equations, *(endpoint.of for endpoint in system.spec.endpoints)]
    read = set().union(*(expression.free_symbols for expression in expressions))
    settling = np.flatnonzero([state in read for state in system.states])
    result = np.full_like(initial, np.nan)
    going, x, change = np.arange(len(lanes.first)), initial, np.full_like(initial[settling], np.nan)
    cycles, spent = 1, 0
    while len(going) and spent + cycles <= MOST_CYCLES:
        own, moved = lanes.take(going), x
        interval = records.steady[own.first]
        for back in range(cycles - 1, -1, -1):
            end = records.time[own.first] - back * interval
            moved = march(flow, schedule, own, schedule.cycle(own, end), (end - interval, moved))
        spent += cycles
        new = initial[:, going]
        new[settling] = moved[settling]
        size = np.abs(new[settling]) + NEGLIGIBLE * np.abs(new[settling]).max(axis=0, initial=0) + 1e-300
        earlier, change = change / size, (new - x)[settling]
        latest = change / size
        ratio = (latest * earlier).sum(axis=0) / (np.square(earlier).sum(axis=0) + 1e-300)
        left = np.abs(latest).max(axis=0, initial=0)
        # Rounding keeps the ratio from being seen once the change is this small.
        settled = (left < SETTLED * (1 - np.abs(ratio))) | (left < 1e-3 * SETTLED)
        result[:, going[settled]] = new[:, settled]
        if flow.timed:  # intervals differ, so only a longer run-in comes closer
            cycles *= 2
        else:
            miss = np.abs(latest - ratio * earlier).max(axis=0, initial=0)
            skips = (ratio > 0) & (ratio < 1 - SETTLED) & (miss < GEOMETRIC * (1 - ratio) * left)
            new[settling] += np.where(skips, change * ratio / (1 - ratio), 0.0)
            change[:, skips] = np.nan
        keep = ~settled & np.isfinite(left)
        going, x, change = going[keep], new[:, keep], change[:, keep]
    return result
