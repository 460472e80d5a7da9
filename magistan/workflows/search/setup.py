"""From a data file, or a model file with its data, to the space that is searched and the first candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.baseline_covariates import BaselineCovariate, all_traits, observation_labels, positions
from magistan.data.columns.roles import Columns
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Study
from magistan.data.table import Table
from magistan.data.text.names import bare
from magistan.data.text.phrases import listed
from magistan.data.usual_columns import UsualColumns
from magistan.errors import InputError
from magistan.results.criteria import common_parameters
from magistan.results.text import counted
from magistan.spec.model import ModelSpec
from magistan.spec.noise import NORMAL
from magistan.workflows.covariates.effects import read_candidate
from magistan.workflows.library import parts
from magistan.workflows.library.parts import Structure
from magistan.workflows.search.space import Candidate, Space, independent
from magistan.workflows.search.starts import since_dose

ORAL, INTRAVENOUS = ROUTES = ("oral", "iv")
SERIAL_GAPS = 3  # between a subject's samples, with fewer of which serial errors only mimic a random effect
HIGH = 0.5  # of its peak, above which a first sample shows no absorption
WEIGHTS = ("wt", "wgt", "weight", "bw", "bwt", "wtkg", "weightkg", "bodyweight", "tbw", "wtbl")
DOSES = ("dose", "dos", "amount", "dosegroup", "doselevel")  # whose effect would hide a saturable process
LIBRARY_NAMES = {*parts.MEANINGS, "gut", "central", "peripheral", "deep", "transit", "conc", "ce", "response", "ktr"}


def _require_subjects(study: Study) -> None:
    if len(study.subjects) < 2:
        raise InputError(
            f"{study.origin} has one subject with observations, and a search compares models of a population. Name the "
            "subjects' column with --column subject=NAME, or fit this subject with a model from magistan new."
        )


def _is_measurement(columns: Columns, study: Study, trait: BaselineCovariate) -> bool:
    """Say whether a column changes within subjects and is empty beside every dose, as a second observation is."""
    beside = columns.parsed(columns.require(trait.name, ""))[0][positions(columns, study)[study.records.route >= 0]]
    return not trait.is_constant and trait.numbers is not None and len(beside) > 0 and not np.nan_to_num(beside).any()


def _covariates(
    columns: Columns, study: Study, names: Sequence[str] | None, assumed: list[str]
) -> dict[str, BaselineCovariate]:
    """Read the covariates that were named, or else those columns that can be covariates."""
    traits, unfit = {}, []
    for name in [each.name for each in all_traits(columns, study)] if names is None else names:
        try:
            trait = read_candidate(columns, study, name)
            if (trait.labels == "").any():
                raise InputError(f"{study.origin}: some subjects have no {trait.name}. Fill it in, or leave it out.")
            if not columns.spec.parameters and trait.name in LIBRARY_NAMES:
                raise InputError(f"The search has a {trait.name} of its own, which hides that column. Rename it.")
        except InputError:
            if names is not None:
                raise
            unfit.append(name)
        else:
            if names is not None or not (bare(name) in DOSES or _is_measurement(columns, study, trait)):
                traits[trait.name] = trait
    if names is None:
        assumed.append(
            f"The covariates tried were {listed(traits, most=40)}." if traits else "No column is a covariate."
        )
    if unfit:
        assumed.append(f"Not tried, since some subjects lack a value or the name cannot be used: {listed(unfit)}.")
    return traits


def _errors(study: Study, endpoint: int, may_be_zero: bool) -> tuple[str, ...]:
    """Return the residual errors that give all of an endpoint's observations a density."""
    observed = study.observations
    own = observed.endpoint == endpoint
    is_positive = bool((observed.value[own] > 0).all())
    return ("additive", "combined", *("proportional", "lognormal") * (is_positive and not may_be_zero))


def _has_occasions(columns: Columns, study: Study) -> bool:
    """Say whether any subject is observed on several."""
    if (column := columns.find(columns.spec.data.occasion or "")) is None:
        return False
    labels = observation_labels(columns, study, column)
    return len(set(zip(study.records.subject[study.observations.record], labels, strict=True))) > len(study.subjects)


def _sampling_gaps(spec: ModelSpec, study: Study) -> dict[str, float]:
    """Return the median time between samples, for each observation whose residuals can be serial."""
    observed, found = study.observations, {}
    for at, each in enumerate(spec.endpoints):
        record = observed.record[observed.endpoint == at]
        gaps = np.diff(study.records.time[record])[np.diff(study.records.runs[record]) == 0]
        is_linked = any(other.correlated for other in spec.endpoints)
        is_plain = not (each.df or each.truncated or is_linked or observed.censored[observed.endpoint == at].any())
        if is_plain and len(gaps) >= SERIAL_GAPS * len(study.subjects) and gaps.all():
            found[each.name] = float(np.median(gaps))
    return found


def _first_samples(study: Study) -> Floats:
    """Return (4, subjects) the first sample's time after its dose, its value, that dose's next, and its peak."""
    observed, since, found = study.observations, since_dose(study), []
    own = np.flatnonzero((observed.endpoint == 0) & (since >= 0))
    dosed = study.records.time[observed.record] - since
    for rows in np.split(own, np.flatnonzero(np.diff(study.records.subject[observed.record[own]])) + 1):
        values = observed.value[rows[np.isclose(dosed[rows], dosed[rows[0]])]]
        # A sample by itself is set against the study's usual value.
        peak = values.max() if len(values) > 1 else np.median(observed.value[own])
        found.append([since[rows[0]], values[0], values[1] if len(values) > 1 else np.nan, max(peak, 1e-300)])
    return np.array(found).T


def _route(found: UsualColumns, route: str | None) -> tuple[tuple[str | None, ...], str]:
    """Return the absorptions to try, the likeliest first, and a sentence on why."""
    study, oral = found.study, tuple(each for each in parts.ABSORPTIONS if each)
    rates = study.records.rate[study.records.route >= 0]
    if (rates == MODELLED_RATE).any():
        raise InputError(
            f"{study.origin}: no model of the library has RATE = -1. Write -2, or search from a model file."
        )
    if (rates == MODELLED_DURATION).any():
        kinds = (parts.ZERO_ORDER, parts.SEQUENTIAL)[: 1 if route == INTRAVENOUS else 2]
        return kinds, "RATE is -2, so the doses were taken as inputs whose duration is estimated."
    if route:
        return (None,) if route == INTRAVENOUS else oral[:2] if rates.any() else oral, ""
    if rates.any():
        return (None,), "Doses have rates, so they were taken as intravenous."
    since, first, second, peak = _first_samples(study)
    if (since == 0).any() and np.median((first / peak)[since == 0]) > HIGH:
        return (None,), "Concentrations are high at the time of the first dose, so the doses were taken as intravenous."
    rises = (second > first)[known := ~np.isnan(second)]
    is_low = 2 * known.sum() > len(known) and np.median((first / peak)[known]) < HIGH
    if is_low or rises.sum() - len(rises) / 2 > np.sqrt(len(rises)):  # by two SDs of a sign test
        return oral, "Concentrations rise after a dose, so the doses were taken as oral or otherwise extravascular."
    return (None, *oral), "The route was not given and the data do not make it plain, so both were tried."


def _rows(found: UsualColumns, is_bolus: bool, assumed: list[str]) -> tuple[UsualColumns, bool]:
    """Leave out concentrations that every model would predict to be zero, and those that are written as zero.

    They would drive an additive error to zero, and a proportional one has no density there. Also return whether any
    of the first kind remain, since no simple condition selects them.
    """
    study, columns, (name, keys) = found.study, found.columns, next(iter(found.observations.items()))
    records, observed = study.records, study.observations
    own, time = observed.endpoint == 0, records.time[observed.record]
    began = np.full(records.runs[-1] + 1, np.inf if found.has_dose_rows else 0.0)
    np.minimum.at(
        began, records.runs[records.route >= 0], np.where(records.steady > 0, -np.inf, records.time)[records.route >= 0]
    )
    early: Flags = own & (~(since_dose(study) >= 0) | ((time <= began[records.runs[observed.record]]) & (not is_bolus)))
    zero, conditions = own & (observed.value == 0) & ~observed.censored, []
    clock = columns.name(columns.roles["time"])
    written = columns.parsed(columns.roles["time"])[0][positions(columns, study)[observed.record]]
    if early.any() and clock.isidentifier() and written[early].max() < written[own & ~early].min(initial=np.inf):
        conditions.append(f"{clock} > {written[early].max():.12g}")
        assumed.append(f"{counted(int(early.sum()), 'concentration')} from before any drug had arrived: left out.")
        zero, early = zero & ~early, np.zeros_like(early)
    if (
        zero.any()
        and keys["column"].isidentifier()
        and not columns.parsed(columns.require(keys["column"], name))[1].any()
    ):
        conditions.append(f"{keys['column']} != 0")
        assumed.append(
            f"{counted(int(zero.sum()), 'concentration')} of exactly 0: left out. If such values were below a limit, "
            "write them as <0.1, with the limit, and they are used."
        )
        early &= ~zero
    if conditions:
        where = " and ".join([*[keys.get("where", "")] * ("where" in keys), *conditions])
        found = replace(found, observations=found.observations | {name: keys | {"where": where}})
    return found, bool(early.any())


def library_space(
    found: UsualColumns, route: str | None, names: Sequence[str] | None
) -> tuple[Space, list[Candidate], list[str]]:
    """Return the space for these observations, the first candidates, and what was assumed."""
    if not (found.has_dose_rows or found.dose_column):
        raise found.columns.absent(
            "there are no doses",
            "Give each dose a row with its amount in AMT, or name that column with --column amount=NAME.",
        )
    if len(found.dose_compartments) > 1:
        raise InputError(
            f"{found.table.origin}: doses go to several compartments (CMT {listed(found.dose_compartments)}), and the "
            "library's models have one route. Write a model file with [doses] for each, and search from that file."
        )
    _require_subjects(found.study)
    if not (since_dose(found.study)[found.study.observations.endpoint == 0] > 0).any():
        raise InputError(f"{found.table.origin}: no observation comes after a dose. Check the times and the amounts.")
    (absorptions, why), assumed = _route(found, route), list(found.assumed)
    assumed += [why] * bool(why)
    has_rates = bool(found.study.records.rate.any())
    found, may_be_zero = _rows(found, absorptions == (None,) and not has_rates, assumed)
    study, columns, data = found.study, found.columns, dict(found.data)
    if not has_rates and (
        unused := [columns.name(columns.roles[r]) for r in ("rate", "duration") if r in columns.roles]
    ):
        data["drop"] = [*data.get("drop", []), *unused]  # a rate of 0 would make a zero-order input a bolus
        data.pop("rate", None)
    covariates = _covariates(columns, study, names, assumed)
    weights = (name for name, each in covariates.items() if bare(name) in WEIGHTS and each.least > 0)
    observations: dict[str, Any] = {
        name: {"of": of} | {key: value for key, value in keys.items() if (key, value) != ("column", name)}
        for (name, keys), of in zip(found.observations.items(), ("conc", "response"), strict=False)
    }
    errors = {name: _errors(study, at, may_be_zero and not at) for at, name in enumerate(observations)}
    space = Space(
        found.table, study, errors, covariates, _has_occasions(columns, study), _sampling_gaps(found.spec, study),
        observations=observations, data=data,
        dose_column=found.dose_column, absorptions=absorptions,
        weight=next((name for name in weights if not covariates[name].is_category), None),
    )  # fmt: skip
    return space, _first_candidates(space), assumed


def _first_candidates(space: Space) -> list[Candidate]:
    """Return the simplest model of each route that is possible."""
    errors, is_open = ((next(iter(space.errors)), "combined"),), space.absorptions[0] is None
    structures = map(Structure, space.absorptions[: 1 + is_open])
    firsts = [Candidate(each, independent(each.usually_random), errors) for each in structures]
    # A flip-flop would otherwise win by mimicking a bolus whose clearance and volume are correlated.
    return firsts[:1] + [replace(firsts[0], blocks=frozenset([firsts[0].random]))] * (len(firsts) > 1) + firsts[1:]


def own_space(
    spec: ModelSpec, table: Table, study: Study, names: Sequence[str] | None
) -> tuple[Space, list[Candidate], list[str]]:
    """Return the same for the user's model, which is the first candidate."""
    _require_subjects(study)
    beyond = {
        "[mixture]": spec.shares,
        "clusters": "cluster" in spec.sections.get("data", {}),
        "smooth(x)": spec.smooths,
    }
    if feature := next((name for name, present in beyond.items() if present), None):
        raise InputError(
            f"{spec.origin}: a search cannot take a model with {feature}. Search without, and add that after."
        )
    assumed, written, common = list[str](), spec.sections.get("parameters", {}), common_parameters(spec)
    columns, parameters = Columns(spec, table), spec.own_parameters
    # A coefficient that goes with another parameter's random effect gets none of its own.
    locked = {
        each.name for each in parameters if not each.random and (each.value is not None or each.name not in common)
    }
    locked |= {name for name, keys in written.items() if {"sd", "occasion_sd"} & set(keys)}
    searched = {
        each.name: at
        for at, each in enumerate(spec.endpoints)
        if each.distribution == NORMAL and each.terms and not each.prior
    }
    occasions = frozenset(each.effect_on for each in spec.parameters if each.effect_on)
    first = Candidate(
        None,
        frozenset(frozenset(block) for block in spec.random.blocks if block[0] in written),
        tuple((name, spec.endpoints[at].error) for name, at in searched.items()),
        occasions=occasions,
        serial=frozenset(name for name, at in searched.items() if spec.endpoints[at].serial),
    )
    space = Space(
        table, study, {name: _errors(study, at, False) for name, at in searched.items()},
        _covariates(columns, study, names, assumed), _has_occasions(columns, study),
        _sampling_gaps(spec, study), spec, frozenset(locked - (occasions - first.random)),
    )  # fmt: skip
    return space, [first], assumed
