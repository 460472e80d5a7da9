"""Starting values for a candidate, from the estimates of one that differs from it a little."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.core.system import to_estimation, to_natural
from magistan.data.study import Study
from magistan.spec.noise import NOISE_MODELS
from magistan.spec.residual_links import CORRELATION_TIME
from magistan.workflows.covariates.effects import ALLOMETRIC, POWER
from magistan.workflows.library import parts
from magistan.workflows.library.parts import Structure
from magistan.workflows.search.changes import HEIRS
from magistan.workflows.search.space import Candidate, Space

Values = dict[str, float]  # on their natural scales
SLACK = 0.02  # of a usual concentration, the least additive error that a new structure starts with
DELAYED = 0.35  # the share of the mean absorption time that a new lag, input or chain starts with


@dataclass(frozen=True)
class Sizes:
    """The rough sizes of a study's measurements and times."""

    observed: str  # the name of the concentration's observation
    conc: float
    early: float  # the time from a dose to a subject's nearest sample
    late: float  # the same, to a usual sample
    baseline: float  # of any effect
    change: float  # from there to a large effect, with its sign

    @classmethod
    def of(cls, space: Space) -> "Sizes":
        study = space.study
        observed, since = study.observations, since_dose(study)
        is_conc, owner = observed.endpoint == 0, study.records.subject[observed.record]
        nearest = np.full(len(study.subjects), np.inf)
        np.minimum.at(nearest, owner[is_conc & (since > 0)], since[is_conc & (since > 0)])
        own = observed.endpoint == observed.endpoint.max()
        baseline = np.median(observed.value[own][np.unique(owner[own], return_index=True)[1]])
        change = max(np.quantile(observed.value[own], [0.05, 0.95]) - baseline, key=abs)
        early, late = np.median(nearest[np.isfinite(nearest)]), np.median(since[own & (since > 0)])
        conc = np.median(np.abs(observed.value[is_conc]))
        return cls(next(iter(space.observations)), *map(float, (conc, early, late, baseline, change)))


def since_dose(study: Study) -> Any:
    """Return each observation's time since the last dose record, or NaN before the first; or with none, its time."""
    records, at = study.records, study.observations.record
    if not (records.route >= 0).any():
        return records.time[at]
    last = np.maximum.accumulate(np.where((records.route >= 0) | records.reset, np.arange(len(records.time)), 0))[at]
    return np.where(records.route[last] >= 0, records.time[at] - records.time[last], np.nan)


def natural_values(structure: Structure, values: Mapping[str, Any]) -> Values:
    typical = values["typical"]
    return {name: float(to_natural(structure.scale(name), np.array(typical[name]))) for name in structure.parameters}


def clearance(values: Values, sizes: Sizes) -> float:
    """Return the whole clearance at a usual concentration."""
    return values.get("cl", 0) + values.get("vmax", 0) / (values.get("km", 0) + sizes.conc)


def _absorption(old: Values, new: Structure, sizes: Sizes) -> list[Values]:
    """Keep the mean absorption time, and the part of it that is a delay."""
    delay, rest = old.get("tlag", 0) + old.get("dur", 0) / 2 + old.get("mtt", 0), 1 / old.get("ka", np.inf)
    total = delay + rest or sizes.early / 2
    if min(delay, rest) < total / 20:
        delay, rest = DELAYED * total, (1 - DELAYED) * total
    starts: dict[str | None, list[Values]] = {
        None: [{}],
        parts.FIRST_ORDER: [{"ka": 1 / total}],
        parts.LAG: [{"tlag": lag, "ka": 1 / (total - lag)} for lag in (0.8 * delay, min(delay, sizes.early) / 2)],
        parts.ZERO_ORDER: [{"dur": 1.7 * total}],
        parts.SEQUENTIAL: [{"dur": 2 * delay, "ka": 1 / rest}],
        parts.TRANSIT: [{"mtt": delay, "n": 3, "ka": 1 / rest}],
    }
    return [{"mtt": total, "n": old.get("n", 1.5)}] if new.chain == parts.EQUAL else starts[new.absorption]


def _compartments(old: Values, new: Structure, cl: float) -> list[Values]:
    """Start a new compartment both fast and slow."""
    v, v2, q = old["v"], old.get("v2", 0), old.get("q", 0)
    if new.compartments == 1:
        return [{"v": v + v2 * q / (q + cl)}]
    if "v3" in old:
        return [{"q": q + old["q3"] / 2, "v2": v2 + old["v3"]}]
    if new.compartments == 2:
        return [{"v": 0.6 * v, "q": 2 * cl, "v2": 0.5 * v}, {"v": 0.9 * v, "q": 0.3 * cl, "v2": v}]
    return [{"v2": 0.6 * v2, "q3": q / 6, "v3": v2}, {"v": 0.7 * v, "q": 4 * q, "v2": 0.4 * v, "q3": 0.8 * q, "v3": v2}]


def _effect(old: Values, new: Structure, sizes: Sizes) -> list[Values]:
    e0, ec50 = old.get("e0", abs(sizes.baseline) or abs(sizes.change)), sizes.conc
    share = abs(sizes.change) / e0
    reach = min(1.2 * share, 0.9) if share < 1 or sizes.change < 0 else share / (1 + share)
    emax = reach if new.inhibits else (reach / (1 - reach) if new.is_turnover else 1.3 * sizes.change)
    rate = old.get("kout", old.get("ke0", 2 / sizes.late))
    return [{"e0": e0, "kout": rate, "ke0": rate, "emax": emax, "ec50": ec50, "hill": 1, "slope": emax / ec50 / 3}]


def _structural(old: Values, before: Structure, new: Structure, sizes: Sizes) -> list[Values]:
    """Return starts for those parameters that a change of one part affects."""
    conc, cl = sizes.conc, clearance(old, sizes)
    if new.effect != before.effect:
        return _effect(old, new, sizes)
    if new.curve != before.curve:
        fresh = _effect(old, new, sizes)[0]
        if "emax" in old:  # the line passes through the curve at a usual concentration
            fresh["slope"] = old["emax"] / (old["ec50"] + conc)
        elif "slope" in old:
            fresh["emax"] = 2 * old["slope"] * conc
        return [{name: value for name, value in fresh.items() if name not in old}]
    if new.compartments != before.compartments:
        return _compartments(old, new, cl)
    if new.elimination == before.elimination:
        return _absorption(old, new, sizes)
    if new.elimination == parts.MIXED:
        km = min(old.get("km", conc), conc)
        return [{"cl": cl / 2, "vmax": cl * (km + conc) / 2, "km": km}]
    return [{"cl": cl, "vmax": 4 * cl * conc, "km": 3 * conc}]


def _noise(space: Space, candidate: Candidate, noise: Mapping[str, float]) -> dict[str, float]:
    """Return the terms of each residual error, with the SD of a usual observation as it was."""
    found, observed = dict(noise), space.study.observations
    names = [each.name for each in space.base(candidate.structure).endpoints]
    for name, error in candidate.errors:
        terms = [f"{term}({name})" for term in NOISE_MODELS[error].terms]
        known = {term: noise[f"{term}({name})"] for term in NOISE_MODELS if f"{term}({name})" in noise}
        if len(known) != len(terms) or not all(each in noise for each in terms):
            values = observed.value[observed.endpoint == names.index(name)]
            usual = float(np.median(np.abs(values))) or 1.0
            sizes = [size * (1 if term == "additive" else usual) for term, size in known.items()]
            sd = float(np.linalg.norm(sizes)) if sizes else float(values.std()) / 2
            shares = {"additive": 0.3 if len(terms) > 1 else 1, "proportional": 1 / usual, "lognormal": 1 / usual}
            found |= {f"{term}({name})": sd * shares[term] for term in NOISE_MODELS[error].terms}
    return {f"{CORRELATION_TIME}({name})": gap for name, gap in space.sampling_gaps.items()} | found


def start_of(space: Space, candidate: Candidate, parent: Candidate, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a start in the form of `by_name` from the `values` of a `parent`, but for any change of structure."""
    typical, steps = dict(values["typical"]), dict(values["sizes"])
    before = {(each.parameter, each.covariate): each for each in space.effects(parent)}
    for effect in space.effects(candidate):
        kin = (before.get((name, effect.covariate)) for name in (effect.parameter, *HEIRS.get(effect.parameter, ())))
        old = next(filter(None, kin), None)
        for at, name in enumerate(effect.coefficients):
            steps[name], typical[name] = effect.size, 0.0
            if old and old.form == effect.form:
                typical[name] = values["typical"][old.coefficients[at]]
            elif old and (old.form, effect.form) == (ALLOMETRIC, POWER):
                typical[name] = float(old.terms[0][0])
    return {**values, "typical": typical, "sizes": steps, "noise": _noise(space, candidate, values["noise"])}


def restructured_starts(sizes: Sizes, new: Structure, was: Structure, start: dict[str, Any]) -> list[dict[str, Any]]:
    """Return starts for a new structure that give about the curves of the one that it `was`."""
    starts, noise = [], dict(start["noise"])
    # An additive error that has vanished would not let the curves pass through shapes that miss the lowest values.
    if (term := f"additive({sizes.observed})") in noise and not new.effect:
        noise[term] = max(noise[term], SLACK * sizes.conc)
    start = start | {"noise": noise}
    for changed in _structural(natural_values(was, start), was, new, sizes):
        own = {name: value for name, value in changed.items() if name in new.parameters}
        typical = {name: to_estimation(new.scale(name), value) for name, value in own.items()}
        steps = {name: abs(value) if new.scale(name) == "identity" else 1.0 for name, value in own.items()}
        starts.append(start | {"typical": start["typical"] | typical, "sizes": start["sizes"] | steps})
    return starts


def with_structure_of(structure: Structure, start: dict[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """Return the start with an `earlier` fit's typical values, for those of the structure's parameters that it had."""
    names = [name for name in structure.parameters if name in earlier["typical"]]
    return start | {key: start[key] | {name: earlier[key][name] for name in names} for key in ("typical", "sizes")}
