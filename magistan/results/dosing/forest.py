"""How much each covariate changes a typical subject's exposure, as a ratio to that of a reference subject."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from magistan.arrays import Floats
from magistan.core.classes import class_rows
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.text.numbers import is_number
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.magi.lattice import uniform_points
from magistan.results.dosing.metrics import Metrics
from magistan.results.dosing.regimens import Administration, History, number_list
from magistan.results.dosing.target import read_target
from magistan.results.estimates.quantities import TAILS
from magistan.results.estimates.uncertainty import Samples
from magistan.results.prediction.covariate_ranges import centres, covariate_columns
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.patients import Patients
from magistan.results.prediction.posterior import POINTS
from magistan.results.prediction.scenario import check_number
from magistan.results.prediction.subjects import MOST_FAILED, doubts
from magistan.results.prediction.values import PopulationValues
from magistan.results.smooths import beyond_data
from magistan.results.text import aligned, number
from magistan.spec.keys import suggest
from magistan.spec.model import ModelSpec

if TYPE_CHECKING:
    import pandas as pd

Value = float | str
PERCENTILES = (5, 95)


def _values(spec: ModelSpec, name: str, given: Any) -> list[Value]:
    """Read a column's values: as text if the model compares it with text, and otherwise as numbers."""
    if name not in (known := covariate_columns(spec)):
        raise InputError(f"The model reads no column {name!r}. {suggest(str(name), known)}")
    if all(each.text is None for each in spec.covariates if each.column == name):
        return number_list(name, given).tolist()
    texts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    return [float(each) if is_number(str(each).strip()) else str(each).strip() for each in texts]


def _subjects(
    values: PopulationValues, seen: Mapping[str, BaselineCovariate], at: Mapping[str, Any], reference: Mapping[str, Any]
) -> tuple[dict[str, Value], list[tuple[str, Value]]]:
    """Return the reference subject, and each column and value that is to be set beside it."""
    spec, known = values.layout.system.spec, values.covariates
    tried = {name: _values(spec, name, given) for name, given in at.items()}
    usual: dict[str, Value] = {name: own[(len(own) - 1) // 2] for name, own in tried.items()}
    usual |= centres(spec) | {name: each.reference for name, each in known.items()}
    for name, given in reference.items():
        if len(own := _values(spec, name, given)) > 1:
            raise InputError(f"The reference has {len(own)} values of {name}. Give one.")
        usual[name] = own[0]
    names = [name for name in covariate_columns(spec) if name != spec.data.columns.get("amount", "AMT")]
    if lacking := [name for name in names if name not in usual]:
        raise InputError(f"The reference subject has no value of {listed(lacking)}. Give it, as in {lacking[0]}=1.")
    for name, each in () if tried else known.items():
        ends = [] if each.lower is None else [each.lower, each.upper]
        if ends and name in seen:
            ends = [float(f"{x:.3g}") for x in np.nanpercentile(seen[name].numbers, PERCENTILES)]  # type: ignore[arg-type]
        tried[name] = list(each.levels or dict.fromkeys(ends))  # type: ignore[arg-type]
    if not (rows := [(name, value) for name, own in tried.items() for value in own]):
        raise InputError(
            f"{spec.origin} does not say which values its covariates take. Give some, as in {names[0]}=50,70,100."
            if names
            else f"{spec.origin} reads no covariate, so a forest has no rows. Use a model with covariates."
        )
    return {name: usual[name] for name in names}, rows


def _intervals(logs: Floats, deviates: Floats | None) -> Floats:
    """Return the ends (2, rows) for log ratios (draws, rows).

    The part that is linear in the `deviates` has known quantiles, so its own Monte Carlo error is taken off.
    """
    solved = np.isfinite(logs).mean(axis=0) > 1 - MOST_FAILED
    logs = np.where(solved, logs, 0)
    ends = np.nanquantile(logs, TAILS, axis=0)
    if deviates is not None:
        design = np.vstack([np.ones(len(logs)), deviates]).T
        slopes = np.linalg.lstsq(design, np.where(np.isfinite(logs), logs, np.nanmedian(logs, axis=0)))[0][1:]
        ends += np.outer(ndtri(TAILS), np.linalg.norm(slopes, axis=0)) - np.quantile(deviates.T @ slopes, TAILS, axis=0)
    return np.where(solved, ends, np.nan)


def forest(
    values: PopulationValues, seen: Mapping[str, BaselineCovariate], of: Any, amount: Any, interval: Any, seed: int,
    at: Mapping[str, Any], reference: Mapping[str, Any], into: Any = None, duration: Any = None,
) -> "pd.DataFrame":  # fmt: skip
    """Return a row for each covariate's value. `seen` has the study's own, and `attrs` the reference and warnings."""
    import pandas as pd

    target = read_target(values.layout.with_occasions(1).system, of, "of")
    layout, known = (
        replace(values.layout.with_occasions(1), system=target.system),
        values.fit and values.fit.uncertainty,
    )
    values, system = replace(values, layout=layout), target.system
    usual, rows = _subjects(values, seen, at, reference)
    people = Patients.of(values, pd.DataFrame([usual, *(usual | {name: value} for name, value in rows)]), seed)

    deviates: Floats | None = ndtri(uniform_points(np.random.default_rng(seed).random(values.root.shape[1:]), POINTS))
    omega = values.omega_at(deviates)[: POINTS * bool(values.root.size)]  # type: ignore[arg-type]
    if isinstance(known, Samples) and values.root.size:
        omega, deviates = np.concatenate(known.omega_draws), None
    starts = np.repeat(values.starts[0, :, None, None], 1 + len(rows), axis=2)
    phi = new_subjects(
        layout, np.vstack([values.omega, omega]), starts, None, people.study, np.zeros(1 + len(rows), int)
    )
    if target.metrics:
        if (
            amount is None
            or interval is None
            or min(check_number("amount", amount), check_number("interval", interval)) <= 0
        ):
            raise InputError(f"{of} is of a dosing interval at steady state. Give an amount and an interval above 0.")
        history = History.of(people.study, people.columns, Administration.of(system.spec, into, duration, None))
        own = Metrics(target, history, phi, float(interval))
        found = own.evaluate(target.function(target.value), own.at(float(amount)))[0]
        records, window = history.dosed(float(amount), float(interval)), history.start + np.c_[[0, float(interval)]]
    else:
        found = system.stateless(target.function(target.value), phi, people.study.records.covariates[:, None])[0]
        records, window = people.study.records, np.zeros((2, 1 + len(rows)))
    if not found[0, 0] > 0:
        raise InputError(f"{of} is {found[0, 0]:g} for the reference subject, so it has no ratios. Choose another.")
    ratios = found[:, 1:] / found[:, :1]
    ends = np.exp(_intervals(np.log(ratios[1:]), deviates)) if len(omega) else np.full((2, len(rows)), np.nan)
    frame = pd.DataFrame(rows, columns=["covariate", "value"], dtype=object)
    frame = frame.assign(estimate=ratios[0], lower=ends[0], upper=ends[1])
    warnings = [each for each in people.warnings if each not in people.study.warnings]
    for row in class_rows(system)[phi[class_rows(system), 0, 0] > 0]:
        warnings.append(
            f"The ratios are within the class {system.parameters[row].name}, and leave out any change in its share."
        )
    warnings += beyond_data(system, records, phi[:, 0], window)
    if values.fit and doubts(values.fit):
        warnings += doubts(values.fit)
    elif not len(omega):
        warnings.append("The population's values come with no uncertainty, so the ratios have no intervals.")
    elif np.isnan(ends).any():
        warnings.append("Some ratios have no interval, since the curve has no steady state or cannot be solved.")
    regimen = f" at steady state on {amount:g} every {interval:g}" if target.metrics else ""
    frame.attrs = {"reference": usual, "of": f"{of}{regimen}", "value": float(found[0, 0]), "warnings": warnings}
    return frame


def shown(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def forest_json(frame: "pd.DataFrame") -> dict[str, Any]:
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return {"reference": frame.attrs["reference"], "rows": rows, "warnings": frame.attrs["warnings"]}


def forest_heading(frame: "pd.DataFrame") -> str:
    reference = ", ".join(f"{name} = {shown(value)}" for name, value in frame.attrs["reference"].items())
    return f"{frame.attrs['of']} is {number(frame.attrs['value'], 3)} for a typical subject with {reference}."


def forest_text(frame: "pd.DataFrame") -> str:
    rows = [
        [
            name,
            shown(value),
            number(ratio, 3),
            f"{number(lower, 3)} to {number(upper, 3)}" if lower == lower else "none",
        ]
        for name, value, ratio, lower, upper in frame.itertuples(index=False)
    ]
    return "\n".join([forest_heading(frame), "", *aligned([["covariate", "value", "ratio", "95% interval"], *rows])])
