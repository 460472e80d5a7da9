"""A seeded combination of features, as a model file's sections with simulated data, and as plain functions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tests.combinations.oracle import CONCENTRATION, COUNT, EVENT, Subject

TYPICAL = {"ka": 1.1, "cl": 5.0, "v": 20.0, "f": 0.8, "lag": 1.37, "duration": 2.23, "rate": 31.0, "switch": 16.6}
KEYS = {"f": "bioavailability", "lag": "lag", "duration": "duration", "rate": "rate"}
# How a quantity gets its value. Each may also be multiplied by a power of the column FED.
SOURCES = ("number", "fixed", "estimated", "random", "occasion")
BY_FED, SD, NOISE, SUBJECTS, HOURS = 0.71, 0.08, 0.1, 2, 48
WIDER = 10_000  # the first seed that draws more than dosing features
CORRELATION, CORRELATION_TIME, BY_CLASS = 0.6, 7.0, 1.2
MEMORIES = {"observed": "DV", "state": "conc", "steering": "DV"}  # what previous() reads


@dataclass(frozen=True)
class Combination:
    seed: int
    sources: dict  # by quantity; one that is absent has its default
    fed: dict  # by quantity: the source of the base that FED raises, if it reads that column
    rule: str  # of the weight between records
    clock: str  # that the switch reads
    error: str
    limit: str | None
    kinds: tuple  # of observations
    saturable: bool
    steady: tuple  # the values of SS that may occur
    memory: str | None = None  # one of MEMORIES
    link: str | None = None  # "serial", or "correlated" with a second column
    level: str | None = None  # "mixture" or "cluster"
    known: tuple = ()  # two random effects whose correlation is known
    has_prior: bool = False

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)

        def pick(*choices):
            return choices[random.integers(len(choices))]

        sources = {name: pick(*SOURCES) for name in TYPICAL if name in ("ka", "v") or random.random() < 0.6}
        sources["cl"] = pick("random", "occasion")
        if sources.get("switch") == "occasion" or random.random() < 0.4:
            sources.pop("switch", None)
        fed = {name: pick(*SOURCES[:3]) for name in sources if name not in ("cl", "v", "switch") and pick(0, 1)}
        steady = pick((0,), (0,), (0, 0, 1), (0, 1, 2))
        adds = 2 in steady  # which is defined for linear equations only
        kinds = (CONCENTRATION, *pick((), (), (COUNT,), (EVENT,), (COUNT, EVENT)))
        drawn = cls(
            seed, sources, fed, pick("previous", "next", "linear"), "t" if adds else pick("t", "tad()"),
            pick("additive", "combined", "lognormal"), pick(None, "number", "column"), kinds, not adds and pick(0, 1),
            steady,
        )  # fmt: skip
        if seed < WIDER:
            return drawn
        memory = pick(None, *MEMORIES)
        link = pick(None, "serial", "correlated") if memory is None else pick("serial", "correlated")
        link = link if MEMORIES.get(memory) != "DV" else None
        own = [name for name, source in sources.items() if source == "random"]
        return replace(
            drawn, memory=memory, link=link, level=pick(None, "mixture", "cluster"), has_prior=bool(pick(0, 1)),
            known=tuple(own[:2]) if len(own) > 1 and pick(0, 1, 1) else (),
            limit=None if memory or link else drawn.limit, steady=(0,) if memory == "state" else steady,
        )  # fmt: skip

    @cached_property
    def typical(self):
        """Every quantity's value, and each base of a power of FED."""
        values = {name: TYPICAL[name] for name in self.sources} | {f"{name}_fed": BY_FED for name in self.fed}
        # A switch that varies comes early, where it seldom reaches a sample and puts a kink into the likelihood.
        is_early = "switch" in values and (self.clock != "t" or self.sources["switch"] == "random")
        return values | ({"switch": 2.5} if is_early else {})

    def source(self, name):
        return self.sources.get(name) or self.fed[name.removesuffix("_fed")]

    # The model as plain functions, for the oracle.

    def timing(self, name, known):
        default = {"f": 1.0, "switch": np.inf}.get(name, 0.0)
        return known.get(name, default) * known.get(f"{name}_fed", 1.0) ** known["FED"]

    def slope(self, known, weight, rates, time, since_dose):
        ka, v = float(self.timing("ka", known)), float(known["v"])
        switched = (time if self.clock == "t" else since_dose) > self.timing("switch", known)

        cl = known["cl"] * BY_CLASS ** known.get("poor", 0) * (1 + 0.01 * known["LAST"] * (self.memory == "steering"))
        cl, saturable, hazard = float(cl * (1 + 0.5 * switched)), self.saturable, self.hazard

        def slope(x, now):
            gut, central, _ = x.tolist()
            conc = central / v
            eliminated = cl * (weight(now) / 70) ** 0.75 * (1 + saturable / (1 + conc)) * conc
            return rates[0] - ka * gut, rates[1] + ka * gut - eliminated, hazard(conc)

        return slope

    def hazard(self, conc):
        return 0.02 * (1 + conc)

    def mean(self, conc):
        return 2 + conc

    def carried(self, value, conc):
        """What the last concentration's row adds to the next one's prediction."""
        return 0.2 * {"observed": value, "state": conc}.get(self.memory, 0)

    def alike(self, gap):
        """The correlation of two residuals in turn."""
        return np.exp(-gap / CORRELATION_TIME) * (self.link == "serial")

    def share(self, rows):
        """Of the poor class."""
        return 0.3 + 0.2 * rows[0]["FED"]

    def noise(self, conc, sd, value, limit):
        """The centre and SD of a concentration, with its value and limit on the same scale."""
        limit = {None: -np.inf, "number": 1.5, "column": limit}[self.limit]
        if self.error == "lognormal":
            return np.log(conc + 0.5), sd, np.log(value), np.log(max(limit, 1e-300))
        return conc + 0.5, sd * np.hypot(1, (conc + 0.5) * (self.error == "combined")), value, limit

    # The same model, for magistan.

    def _text(self, name):
        def written(name):
            return str(self.typical[name]) if self.source(name) == "number" else name

        return f"({written(name)} * {written(name + '_fed')}^FED)" if name in self.fed else written(name)

    @cached_property
    def sections(self):
        keys = {"estimated": {}, "random": {"random": True}, "occasion": {"occasion": True}}
        parameters = {
            name: keys.get(self.source(name), {"value": value})
            for name, value in self.typical.items()
            if self.source(name) != "number"
        }
        cl = "cl * (WT / 70)^0.75" + " * (1 + 1 / (1 + conc))" * self.saturable
        cl += f" * (1 + 0.5 * ({self.clock} > {self._text('switch')}))" if "switch" in self.sources else ""
        last = f"previous({MEMORIES.get(self.memory)}, 0, DVID == {CONCENTRATION})"
        cl += f" * (1 + 0.01 * {last})" * (self.memory == "steering") + f" * {BY_CLASS}^poor" * (
            self.level == "mixture"
        )
        parameters["cl"] = parameters["cl"] | ({"cluster": True} if self.level == "cluster" else {})
        level = {
            "error": self.error,
            "of": "conc + 0.5" + f" + 0.2 * {last}" * (self.memory in ("observed", "state")),
            "serial": self.link == "serial",
            "lower_limit": {"number": 1.5, "column": "LLOQ"}.get(self.limit),
        }
        observations = {
            CONCENTRATION: ("level", level),
            COUNT: ("count", {"of": "2 + conc", "distribution": "poisson"}),
            EVENT: ("attack", {"of": "0.02 * (1 + conc)", "distribution": "event", "repeated": True}),
        }
        saliva = {"of": "conc / 2", "where": f"DVID == {CONCENTRATION}", "correlated": ["level"]}
        return {
            "equations": {"gut": f"-{self._text('ka')} * gut", "central": f"{self._text('ka')} * gut - {cl} * conc"},
            "definitions": {"conc": f"central / {self._text('v')}"},
            "parameters": parameters,
            "doses": {"into": {1: "gut", 2: "central"}} | {KEYS[n]: self._text(n) for n in KEYS if n in self.sources},
            "observations": {
                name: own | {"column": "DV", "where": f"DVID == {kind}"}
                for kind, (name, own) in observations.items()
                if kind in self.kinds
            }
            | ({"saliva": saliva} if self.link == "correlated" else {}),
            "mixture": {"poor": "0.3 + 0.2 * FED", "usual": "0.7 - 0.2 * FED"} if self.level == "mixture" else {},
            "random": {"fixed": {",".join(self.known): CORRELATION}} if self.known else {},
            "priors": {"fixed": {"mean": {"cl": 4}, "covariance": {"cl": [0.04]}}} if self.has_prior else {},
            "data": {"covariates": {"WT": self.rule}, "occasion": "OCC"}
            | ({"cluster": "SITE"} if self.level == "cluster" else {}),
        }

    def truth(self, noise):
        """The `[simulation]` section."""

        def having(*sources):
            return [name for name in self.typical if self.source(name) in sources]

        terms = ("additive", "proportional") if self.error == "combined" else (self.error,)
        own = dict.fromkeys(terms, noise) | ({"correlation_time": CORRELATION_TIME} if self.link == "serial" else {})
        linked = self.link == "correlated"
        return {
            "fixed": {name: self.typical[name] for name in having(*SOURCES[2:])},
            "random_sd": dict.fromkeys(having("random"), SD),
            "occasion_sd": dict.fromkeys(having("occasion"), SD),
            "cluster_sd": {"cl": SD} if self.level == "cluster" else {},
            "noise": {"level": own} | ({"saliva": {"additive": noise}} if linked else {}),
            "noise_correlation": {"level,saliva": CORRELATION} if linked else {},
        }

    # The data.

    def _design(self, subject, random):
        """Doses and samples on the hour, so that they often meet, and so that no lagged dose meets either."""
        blank = dict.fromkeys(("EVID", "AMT", "CMT", "RATE", "II", "ADDL", "SS", "DVID"), 0) | {"DV": np.nan}
        rates = [0, 0, 43, *[-2, -2] * ("duration" in self.sources), *[-1, -1] * ("rate" in self.sources)]
        rows = []
        for time in [0, *np.sort(random.choice(np.arange(1, HOURS - 6), 3, replace=False))]:
            steady, interval = random.choice(self.steady), random.choice([6, 8, 12])
            added = random.choice([0, 0, 1, 3])
            dose = {"AMT": random.choice([60, 100]), "CMT": random.choice([1, 2]), "RATE": random.choice(rates)}
            dose |= {"SS": steady, "ADDL": added, "II": interval * bool(steady or added)}
            dose["EVID"] = 4 if time and random.random() < 0.15 and self.memory != "state" else 1
            if EVENT in self.kinds and steady and time:  # which would otherwise be refused
                rows.append(blank | {"TIME": time, "DVID": EVENT, "DV": 0.0})
            rows.append(blank | dose | {"TIME": time})
            if random.random() < 0.3:  # a second dose, whose infusion overlaps the first one's
                rows.append(blank | dose | {"TIME": time + 1, "EVID": 1, "SS": 0, "ADDL": 0, "II": 0})
        times = [*random.choice(np.arange(1, HOURS), 9, replace=False), *[HOURS] * len(self.kinds)]
        kinds = [*random.choice(self.kinds, 9), *self.kinds]
        rows += [blank | {"TIME": time, "DVID": kind} for time, kind in zip(times, kinds, strict=True)]
        rows.sort(key=lambda row: (row["TIME"], row["EVID"] == 0 and row["DVID"] != EVENT, row["EVID"] > 0))
        weights, ends = random.uniform(60, 95, HOURS + 1), np.sort(random.uniform(0, HOURS, 2))
        given = random.random(HOURS + 1) < 0.4
        given[[0, *(row["TIME"] for row in rows if row["SS"] or row["EVID"] == 4)]] = True
        for at, row in enumerate(rows):
            time = row["TIME"]
            row |= {"ID": subject, "ROW": 100 * subject + at, "TIME": float(time), "FED": random.integers(2)}
            row |= {"WT": float(weights[time]) if given[time] else np.nan, "OCC": 1 + int(np.searchsorted(ends, time))}
            row["LLOQ"] = random.choice([1.0, 2.0])
            row["SITE"], row["saliva"] = 1, np.nan
        return rows

    @cached_property
    def subjects(self):
        """Each one's rows, with values drawn about the oracle's curves."""
        random, found = np.random.default_rng([self.seed, 1]), []
        for subject in range(1, SUBJECTS + 1):
            rows = self._design(subject, random)
            varying = [name for name in self.typical if self.source(name) in SOURCES[3:]]
            own = self.typical | {name: self.typical[name] * np.exp(random.normal(0, SD)) for name in varying}
            last = 0, 0
            for row, followed in zip(rows, Subject(self, rows, lambda _, own=own: own).follow(), strict=True):
                centre, sd, *_ = self.noise(followed["conc"] + self.carried(*last), NOISE, 1.0, 1.0)
                level = random.normal(centre, sd)
                level = np.exp(level) if self.error == "lognormal" else level
                values = {
                    CONCENTRATION: level,
                    COUNT: random.poisson(self.mean(followed["conc"])),
                    EVENT: random.integers(2),
                }
                row["DV"] = values.get(row["DVID"], np.nan) if np.isnan(row["DV"]) else row["DV"]
                if row["DVID"] == CONCENTRATION:
                    last = level, followed["conc"]
                    if self.link == "correlated" and (row["TIME"] == HOURS or random.random() < 0.7):
                        row["saliva"] = random.normal(followed["conc"] / 2, NOISE)
            found.append(rows)
        return found

    @property
    def data(self):
        return pd.DataFrame([row for rows in self.subjects for row in rows])
