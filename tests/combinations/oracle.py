"""What the manual says that a table of doses means, worked out row by row with SciPy. Nothing here is magistan's.

The states are a gut, a central amount and the cumulative hazard.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import odeint
from scipy.stats import norm, poisson

EARLIER_HOURS = 72  # of doses before one at steady state, which is about 20 half-lives
CONCENTRATION, COUNT, EVENT = 1, 2, 3  # values of DVID


@dataclass
class Dose:
    state: int
    arrival: float
    amount: float
    length: float
    given: bool = False


def written_out(rows):
    """The rows, with one more for each dose from ADDL."""
    added = []
    for at, row in enumerate(rows):
        ends = [each["TIME"] for each in rows[at + 1 :] if each["EVID"] >= 3 or each["SS"] == 1]
        end = min([*ends, rows[-1]["TIME"] + 0.5])
        times = [row["TIME"] + count * row["II"] for count in range(1, row["ADDL"] + 1)]
        added += [row | {"TIME": time, "EVID": 1, "SS": 0, "WT": np.nan, "added": True} for time in times if time < end]
    merged = sorted([*rows, *added], key=lambda row: row["TIME"])
    for at, row in enumerate(merged):
        if row.get("added"):
            later = merged[at + 1 :]
            following = next((each for each in later if each["TIME"] > row["TIME"]), {"added": True})
            dosed = any(each["EVID"] in (1, 3, 4) for each in later if each["TIME"] == following.get("TIME"))
            row["OCC"] = (merged[at - 1] if dosed or following.get("added") else following)["OCC"]
    return merged


@dataclass
class Subject:
    """`values`(occasion) gives the parameters by name. `model` has the functions of a drawn combination."""

    model: object
    rows: list
    values: object

    def dose(self, row, time):
        known = self.values(row["OCC"]) | row
        lag, share, duration, rate = (self.model.timing(key, known) for key in ("lag", "f", "duration", "rate"))
        amount, flow = share * row["AMT"], rate if row["RATE"] == -1 else row["RATE"]
        return Dose(row["CMT"] - 1, time + lag, amount, duration if flow == -2 else amount / flow if flow else 0.0)

    def advance(self, x, start, end, doses, known, weight, path=None):
        """The states at `end`, before any bolus that is due then."""
        wait = self.model.timing("switch", known)
        marks = [wait, *(each.arrival + after for each in doses for after in (0, each.length, wait))]
        edges = sorted({start, end, *(mark for mark in marks if start < mark < end)})
        for low, high in pairwise(edges):
            middle, rates, x = (low + high) / 2, [0.0, 0.0], x.copy()
            for dose in doses:
                if not dose.length and not dose.given and dose.arrival <= low:
                    x[dose.state], dose.given = x[dose.state] + dose.amount, True
                elif dose.arrival < middle < dose.arrival + dose.length:
                    rates[dose.state] += float(dose.amount / dose.length)
            since = middle - max((dose.arrival for dose in doses if dose.arrival < middle), default=middle)
            slope = self.model.slope(known, weight, rates, max(middle, 0), since)
            times = np.linspace(low, high, 2 if path is None else 200)
            curve = odeint(slope, x, times, rtol=1e-8, atol=1e-9, tcrit=[high])
            x = curve[-1]
            if path is not None:
                path.append((times, curve[:, 1] / known["v"]))
        return x

    def weight(self, rows, at):
        """The weight as a function of time, from this row to the next."""
        given = [(place, row) for place, row in enumerate(rows) if not np.isnan(row["WT"])]
        last = [row for place, row in given if place <= at][-1]
        reset = next((place for place, row in enumerate(rows) if place > at and row["EVID"] >= 3), len(rows))
        later = [row for place, row in given if at < place < reset and row["TIME"] > rows[at]["TIME"]]
        if self.model.rule == "previous" or not later:
            return lambda time: last["WT"]
        if self.model.rule == "next":
            return lambda time: later[0]["WT"]
        rise = (later[0]["WT"] - last["WT"]) / (later[0]["TIME"] - last["TIME"])
        return lambda time: last["WT"] + rise * (time - last["TIME"])

    def follow(self, path=None):
        """Each written row, with the concentration and the cumulative hazard once it has happened."""
        rows, x, doses, found = written_out(self.rows), np.zeros(3), [], []
        known, columns, last = None, None, (0, 0)
        for at, row in enumerate(rows):
            time = row["TIME"]
            if at:
                x = self.advance(x, rows[at - 1]["TIME"], time, doses, known, self.weight(rows, at - 1), path)
            columns = columns if row.get("added") else row
            known = self.values(row["OCC"]) | columns | {"LAST": last[0]}
            if row["EVID"] >= 3 or row["SS"] == 1:
                x, doses = np.zeros(3), []
            if row["SS"]:
                earlier = [self.dose(row, time - back) for back in np.arange(row["II"], EARLIER_HOURS, row["II"])]
                steady = self.advance(np.zeros(3), time - EARLIER_HOURS, time, earlier, known, lambda _, r=row: r["WT"])
                x, doses = (x + steady) * [1, 1, 0], doses + earlier
            if row["EVID"] in (1, 4):
                doses.append(dose := self.dose(row, time))
                if dose.arrival == time and not dose.length:
                    x[dose.state], dose.given = x[dose.state] + dose.amount, True
            if not row.get("added"):
                conc = x[1] / known["v"]
                found.append(row | {"conc": conc, "level": conc + self.model.carried(*last), "cumulative": x[2]})
                if row["DVID"] == CONCENTRATION:
                    last = np.nan_to_num(row["DV"]), conc
                    known["LAST"] = last[0]
        return found


def density(model, followed, sd, correlation):
    """The observations' log-likelihood, and the statistics and weights of its Gauss-Newton matrix."""
    total, terms, counted, before = 0.0, [], 0.0, (-np.inf, 0.0)
    for at, row in enumerate(followed):
        value, conc = row["DV"], row["conc"]
        if row["EVID"] >= 3 or row["SS"]:
            counted, before = 0.0, (-np.inf, 0.0)
        if row["EVID"] == 0 and row["DVID"] == CONCENTRATION:
            centre, scale, value, limit = model.noise(row["level"], sd, value, row["LLOQ"])
            if value < limit:
                near = (limit - centre) / scale
                ratio = np.exp(norm.logpdf(near) - norm.logcdf(near))
                total, terms = total + norm.logcdf(near), [*terms, (near, ratio * (ratio + near))]
            else:
                alike, residual = model.alike(row["TIME"] - before[0]), (value - centre) / scale
                given = [(value, centre + scale * alike * before[1], scale * np.sqrt(1 - alike**2))]
                if not np.isnan(row["saliva"]):
                    given.append(
                        (row["saliva"], conc / 2 + sd * correlation * residual, sd * np.sqrt(1 - correlation**2))
                    )
                total, before = total - value * (model.error == "lognormal"), (row["TIME"], residual)
                for value, centre, scale in given:
                    total += norm.logpdf(value, centre, scale)
                    terms += [(centre, scale**-2), (np.log(scale), 2)]
        elif row["EVID"] == 0 and row["DVID"] == COUNT:
            total += poisson.logpmf(value, model.mean(conc))
            terms.append((np.log(model.mean(conc)), model.mean(conc)))
        elif row["EVID"] == 0:
            cumulative, hazard = row["cumulative"], model.hazard(conc)
            total, counted = total + value * np.log(hazard) - (cumulative - counted), cumulative
            rest = (each for each in followed[at + 1 :] if each["EVID"] >= 3 or each["SS"] or each["DVID"] == EVENT)
            is_last = next(rest, {"DVID": 0})["DVID"] != EVENT
            if cumulative > 0:
                terms += [(np.log(cumulative), cumulative * is_last), (np.log(hazard / cumulative), value)]
    return total, *np.array(terms).T
