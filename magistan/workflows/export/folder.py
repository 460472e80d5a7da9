"""`export`: the choice of target, and the folder that its files go to."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from magistan.core.numerics import numerics
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.nuts.fit import Pilot
from magistan.model import Model, working
from magistan.options import Options, check_choice
from magistan.results.fit import Fit
from magistan.results.prediction.individuals import flagged
from magistan.results.prediction.values import PopulationValues
from magistan.results.saving.folder import as_folder, replace_file
from magistan.spec.model import ModelSpec
from magistan.workflows.export import EXPORTS, model_file, nlmixr2, nonmem, stan
from magistan.workflows.export.printing import MARK
from magistan.workflows.export.statements import Statements
from magistan.workflows.export.streams import with_stream_values

Export = tuple[dict[str, str], list[str], list[str]]  # the files by name with the program first, notes, and warnings
SCOPES = {"nonmem": nonmem.SCOPE, "nlmixr2": nlmixr2.SCOPE, "stan": stan.SCOPE}


def _spec(source: Fit | Model) -> ModelSpec:
    return source._result.layout.system.spec if isinstance(source, Fit) else source._spec


def _values(source: Fit | Model) -> PopulationValues:
    """A control stream's own are those of a model in which everything is fixed."""
    values = source._values()
    if isinstance(source, Fit) or not source._translation:
        return values
    estimated = Model._of(with_stream_values(source._translation))._values()
    return replace(estimated, notes=values.notes, warnings=values.warnings)


def _prepared(source: Fit | Model) -> tuple[System, Study] | None:
    """Return the source's `System` and `Study`, or None if it names no data."""
    if isinstance(source, Fit):
        return source._result.layout.system, source._result.study
    return source._prepare(source._read(None), Options()) if source._spec.data.file else None


def _for_stan(source: Fit | Model, report: Callable[[str], None]) -> Export:
    if not (prepared := _prepared(source)):
        raise stan.SCOPE.refusal(
            _spec(source),
            "a model with no data, which decide the grid and the priors",
            "Add [data] file, or give a fit.",
        )
    with working(options := Options("nuts", report=report)):
        return stan.stan_files(Pilot.of(*prepared, options))


def _for_peer(source: Fit | Model, to: str) -> Export:
    values, (system, study) = _values(source), _prepared(source) or (None, None)
    spec = system.spec if system else _spec(source)
    if not system and any(not each.levels for each in spec.endpoints if each.distribution == "ordinal"):
        raise SCOPES[to].refusal(spec, "an ordinal observation with neither data nor levels", "Give its levels.")
    model, method = Statements(spec, values.values, study), getattr(source, "method", spec.settings.method)
    SCOPES[to].check_study(model)
    files, notes, warnings = (
        nonmem.nonmem_files(model, values.fit, method) if to == "nonmem" else nlmixr2.nlmixr2_files(model)
    )
    return files, [*values.notes, *notes], [*values.warnings, *warnings]


def _files(source: Fit | Model, to: str, report: Callable[[str], None]) -> Export:
    spec = _spec(source)
    if to == "toml":
        files, notes, warnings = model_file.model_file(spec, values := _values(source))
        return files, [*values.notes, *notes], [*values.warnings, *warnings]
    SCOPES[to].check_model(spec)
    if getattr(source, "posterior", spec.settings.posterior) == "paper":
        raise SCOPES[to].refusal(spec, "the paper posterior", "Use the normalised one.")
    files, notes, warnings = _for_stan(source, report) if to == "stan" else _for_peer(source, to)
    model = Statements(spec, {}, None)
    if unread := [name for name in model.definitions if name not in model.needed(model.outputs)]:
        notes.append(f"These definitions bear on no observation, and are left out: {', '.join(unread)}.")
    return files, notes, warnings


def _write(folder: Path, files: Mapping[str, str]) -> list[str]:
    """Write the files, and return a warning for each that held something else. A stranger's program is left alone."""
    contents = {folder / name: text.encode() for name, text in files.items()}
    try:
        before = {path: path.read_bytes() for path in contents if os.path.lexists(path)}
        if before and MARK.encode() not in before.get(next(iter(contents)), b"")[:500]:
            raise InputError(f"{next(iter(before))} exists, and magistan did not export it. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            replace_file(path, content)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{folder} cannot be written ({cause}). Choose another folder.") from None
    return [
        f"{path} held something else, which has been replaced." for path in before if before[path] != contents[path]
    ]


def export(source: Fit | Model, to: str, out: Any, report: Callable[[str], None]) -> pd.DataFrame:
    """Write a source for another tool, and return a row for each file. `attrs["notes"]` says what was changed."""
    check_choice("to", to, EXPORTS)
    folder = as_folder(out)
    with numerics():
        files, notes, warnings = _files(source, to, report)
    table = pd.DataFrame({"file": [str(folder / name) for name in files]})
    table.attrs["notes"] = notes
    return flagged(table, [*getattr(source, "_unconverged", ()), *warnings, *_write(folder, files)])
