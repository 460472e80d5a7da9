"""Fits to JSON and NumPy arrays, and back without fitting. `docs/reference/saved-fits.md` describes the format."""

import io
import os
import platform
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import numpy as np

from magistan.core.classes import class_rows, copies
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.build import build_study, leave_out
from magistan.data.records.outcomes import with_levels
from magistan.data.study import Account, Study
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.results.bootstrap import Bootstrap
from magistan.results.estimates.outliers import Outlier
from magistan.results.estimates.quantities import Estimate, Quantity, quantities
from magistan.results.estimates.uncertainty import ByClass, Gaussian, Samples, Uncertainty
from magistan.results.fitted import Fitted
from magistan.results.prediction.subjects import STATISTICS
from magistan.results.result import Result
from magistan.results.saving.folder import (
    MANIFEST,
    array_name,
    as_folder,
    damaged,
    read_arrays,
    read_manifest,
    write_folder,
)
from magistan.results.saving.manifest import MANIFEST_RULE, faults
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.version import __version__

LIBRARIES = ("numpy", "scipy", "sympy", "pandas", "stanli", "cmdstanpy", "arviz")
_GAUSSIAN = ("omega", "covariance", "phi", "phi_covariance", "phi_slope")
_STATISTIC = "statistic_"
MOST_ROWS = 10**8  # the account of a study takes memory for every row number up to its last


def library_versions() -> dict[str, str]:
    versions = {"magistan": __version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def save(
    fits: Mapping[Any, Fitted], by: str | None, folder: str | os.PathLike[str], files: Mapping[str, str] = {}
) -> list[str]:
    """Each group's fit, or without `by` one fit under None, with these further `files`. Returns any warnings."""
    entries, arrays = [], {}
    for group, fit in fits.items():
        content = _pack(fit.result)
        arrays[array_name(content)] = content
        entries.append({"group": group, "arrays": array_name(content), **_describe(fit)})
    spec = fit.result.layout.system.spec
    manifest = {
        "versions": fit.versions or library_versions(),
        "model": {"origin": Path(spec.origin).name, "sections": spec.sections},
        "by": by,
        "fits": entries,
    }
    return write_folder(
        as_folder(folder), manifest, arrays, {name: text.encode("utf-8", "replace") for name, text in files.items()}
    )


def restore(folder: str | os.PathLike[str]) -> tuple[dict[Any, Fitted], str | None]:
    """What `save` was given."""
    path = as_folder(folder)
    manifest = read_manifest(path)
    try:
        for fault in faults(manifest, MANIFEST_RULE):
            raise InputError(f"in {MANIFEST}, {fault}")
        spec = build_spec(manifest["model"]["sections"], manifest["model"]["origin"])
        fits = {entry["group"]: _restore(spec, entry, path, manifest["versions"]) for entry in manifest["fits"]}
        named = fits.keys() - {None}
        is_whole = len(fits) == len(manifest["fits"]) and (
            fits.keys() == {None} if manifest["by"] is None else len(named) == len(fits) > 0
        )
        _require(is_whole, "its fits are not one for each group")
    except InputError as error:  # a remedy for a model or a data file would not help here
        raise damaged(path, str(error).split(". ")[0]) from None
    except (LookupError, TypeError, ValueError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile) as error:
        raise damaged(path, f"its content is not as expected: {error!r}") from None
    return fits, manifest["by"]


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise InputError(fault)


def _number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they are written as the text that `float` reads."""
    return value if isinstance(value, int) else float(value) if np.isfinite(value) else str(float(value))


def _observations(study: Study) -> np.ndarray:
    """(observations, 4): the row, the endpoint, the time and the value."""
    observed, records = study.observations, study.records
    return np.column_stack(
        [records.row[observed.record], observed.endpoint, records.time[observed.record], observed.value]
    )


def _pack(result: Result) -> bytes:
    uncertainty = result.uncertainty
    arrays: dict[str, Any] = {
        "sizes": result.layout.sizes,
        "levels": result.layout.levels,
        "observations": _observations(result.study),
    }
    if result.layout.system.spec.shares:
        arrays["chances"] = cast("ByClass", uncertainty).chances
        uncertainty = uncertainty.each if isinstance(uncertainty, ByClass) else uncertainty
    if isinstance(uncertainty, Gaussian):
        arrays |= {name: getattr(uncertainty, name) for name in _GAUSSIAN}
        arrays |= {} if uncertainty.is_normal else {"scatter": uncertainty.scatter}
    else:
        arrays |= {"omega_draws": uncertainty.omega_draws, "phi_draws": uncertainty.phi_draws}
        arrays |= {_STATISTIC + name: values for name, values in uncertainty.statistics.items()}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _describe(fit: Fitted) -> dict[str, Any]:
    result = fit.result
    return {
        "method": fit.method,
        "engine": result.engine,
        "posterior": result.layout.system.posterior,
        "seed": int(fit.seed),
        "seconds": fit.seconds,
        "converged": bool(result.converged),
        "log_likelihood": _number(result.log_likelihood),
        "estimates": [
            each.quantity._asdict() | {name: _number(getattr(each, name)) for name in STATISTICS}
            for each in result.estimates
        ],
        "warnings": result.warnings,
        "notes": result.notes,
        "laplace_error": result.laplace_error,
        "nonmem": result.nonmem,
        "bootstrap": fit.bootstrap and {key: value for key, value in asdict(fit.bootstrap).items() if key != "of"},
        "outliers": [each._asdict() for each in result.outliers],
        "diagnostics": result.diagnostics and {name: _number(value) for name, value in result.diagnostics.items()},
        **result.layout.names,
        "subjects": result.study.subjects,
        "rows": asdict(result.study.account),
        "data_warnings": result.study.warnings,
        "stan_code": result.program,
        "data": fit.table.to_json(),
    }


def _restore(spec: ModelSpec, entry: Mapping[str, Any], folder: Path, versions: Mapping[str, str]) -> Fitted:
    with np.load(io.BytesIO(read_arrays(folder, entry["arrays"])), allow_pickle=False) as file:
        arrays = dict(file)
    table = Table.from_json(entry["data"])
    is_square = len(table.names) == len(table.marks) == len(table.cells) and set(map(len, table.cells)) == {len(table)}
    _require(is_square, "its data's columns differ in length")
    last_row = max([*table.rows, *(row for row, _ in table.skipped)])
    _require(len(set(table.rows)) == len(table) and last_row <= MOST_ROWS, "its data's rows are misnumbered")
    study = _rebuild_study(spec, table, entry, arrays["observations"])
    system = System(with_levels(spec, study), entry["posterior"], study.most_occasions)
    layout = ParameterMap(system, arrays["sizes"], arrays["levels"])
    same = list(study.subjects) == entry["subjects"] and np.array_equal(_observations(study), arrays["observations"])
    same = same and all(entry[key] == names for key, names in layout.names.items())
    _require(same, "its model and data are not the ones that its estimates are for")
    _check_arrays(arrays, len(entry["omega"]), len(entry["phi"]), len(study.subjects), spec)
    uncertainty: Uncertainty
    chances = arrays["chances"] if spec.shares else None
    if "omega_draws" in arrays:
        statistics = {name.removeprefix(_STATISTIC): arrays[name] for name in arrays if name.startswith(_STATISTIC)}
        uncertainty = Samples(arrays["omega_draws"], arrays["phi_draws"], statistics, chances, class_rows(system))
    else:
        uncertainty = Gaussian(**{name: arrays[name] for name in _GAUSSIAN}, scatter=arrays.get("scatter"))
        uncertainty = uncertainty if chances is None else ByClass.of(uncertainty, chances)
    diagnostics = entry["diagnostics"] and {
        name: value for name, value in entry["diagnostics"].items() if not isinstance(value, str)
    }  # one that is not finite is left out, as a sampler leaves it out
    result = Result(
        study=study,
        layout=layout,
        uncertainty=uncertainty,
        estimates=tuple(
            Estimate(
                Quantity(each["kind"], each["name"], each["scale"], each["term"]),
                *(float(each[name]) for name in STATISTICS),
            )
            for each in entry["estimates"]
        ),
        engine=entry["engine"],
        converged=entry["converged"],
        log_likelihood=float(entry["log_likelihood"]),
        warnings=tuple(entry["warnings"]),
        diagnostics=diagnostics,
        notes=tuple(entry["notes"]),
        stan_code=entry["stan_code"],
        outliers=tuple(Outlier(**each) for each in entry.get("outliers") or ()),
        laplace_error=entry.get("laplace_error"),
        nonmem=entry.get("nonmem"),
    )
    bootstrap = Bootstrap(**entry["bootstrap"], of=study.units) if entry.get("bootstrap") else None
    _check_agreement(result, bootstrap)
    return Fitted(result, table, entry["method"], entry["seed"], entry["seconds"], versions, bootstrap)


def _check_arrays(arrays: Mapping[str, np.ndarray], omega: int, phi: int, subjects: int, spec: ModelSpec) -> None:
    """The numbers are the lengths of the arrays' axes. A mixture's Gaussian is of each subject in every class."""
    each = subjects * copies(spec)
    draws = arrays["omega_draws"].shape[:2] if "omega_draws" in arrays else ()
    shapes = {
        "sizes": (phi,),
        "levels": (len(spec.endpoints),),
        "chances": (len(spec.shares), subjects),
        "omega": (omega,),
        "covariance": (omega, omega),
        "phi": (phi, each),
        "phi_covariance": (phi, phi, each),
        "phi_slope": (omega, phi, each),
        "scatter": (phi, *arrays.get("scatter", np.empty(0)).shape[1:2], each),
        "omega_draws": (*draws, omega),
        "phi_draws": (*draws, phi, subjects),
    }
    for name, values in arrays.items():
        shape, kinds = (draws, "biuf") if name.startswith(_STATISTIC) else (shapes.get(name, values.shape), "f")
        _require(values.shape == shape and values.dtype.kind in kinds, f"its array {name} has the wrong shape or type")
    _require((arrays["sizes"] > 0).all(), "its array sizes is not positive")


def _check_agreement(result: Result, bootstrap: Bootstrap | None) -> None:
    """Check the parts of `fit.json` that refer to one another."""
    estimates, account = result.estimates, result.study.account
    _require(
        tuple(each.quantity for each in estimates) == quantities(result.layout), "its estimates are not its model's"
    )
    _require(not any(each.se < 0 or each.lower > each.upper for each in estimates), "an interval is impossible")
    may_be_lost = isinstance(result.uncertainty, Gaussian) and not result.converged
    _require(may_be_lost or np.isfinite(result.uncertainty.omega).all(), "its estimates are not numbers")
    counted = account.doses + account.observations + account.other_events + sum(map(len, account.left_out.values()))
    _require(counted == account.read, "its count of rows does not add up")
    _require(all(each.subject in result.study.subjects for each in result.outliers), "an outlier is of no subject")
    lengths = {len(each) for each in bootstrap.values if each is not None} if bootstrap else set()
    _require(lengths <= {len(estimates)}, "its bootstrap is not of its estimates")


def _rebuild_study(spec: ModelSpec, table: Table, entry: Mapping[str, Any], used: np.ndarray) -> Study:
    """The table's study, less the observations that the estimator left out, with the fit's own account."""
    # A table that has been fitted with no `restart` was sorted, whatever its times look like.
    study = build_study(replace(spec, data=replace(spec.data, restart=spec.data.restart or "never")), table)
    key = [len(spec.endpoints), 1]
    study = leave_out(study, ~np.isin(_observations(study)[:, :2] @ key, used[:, :2] @ key), "the fit left them out")
    rows = entry["rows"]
    account = Account(**rows | {"left_out": {why: tuple(numbers) for why, numbers in rows["left_out"].items()}})
    return replace(study, account=account, warnings=tuple(entry["data_warnings"]))
