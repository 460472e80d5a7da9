"""The search as a whole, and its result."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from magistan.data.build import build_study
from magistan.data.columns.roles import Columns
from magistan.errors import InputError
from magistan.estimators.refit import check_method
from magistan.model import Data, Model
from magistan.options import Options
from magistan.results.fit import Fit
from magistan.results.saving.folder import as_folder, check_target
from magistan.results.saving.storage import save
from magistan.results.saving.tables import csv_files
from magistan.results.text import aligned, number
from magistan.spec.edits import ModelSource
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.spec.writer import changed_text, model_text
from magistan.workflows.covariates.effects import Effect, candidates, collinear, read_candidate, with_effects
from magistan.workflows.covariates.steps import FORWARD, Stepper, Test
from magistan.workflows.pool.choice import pool_for
from magistan.workflows.pool.ledger import Ledger

MODEL_FILE = "model.toml"
TOO_NARROW = (
    "The covariates were selected on these same data, so their effects are overstated and the intervals are too narrow."
)


class CovariateSearch:
    """The effects that were `selected`, every test in `steps`, and the final `model` with its `fit`."""

    def __init__(
        self,
        effects: list[Effect],
        tests: list[Test],
        levels: dict[str, float],
        model: Model,
        fit: Fit,
        cautions: list[str],
    ) -> None:
        self._tests, self._levels, self.model, self.fit = tests, levels, model, fit
        self.selected = pd.DataFrame(
            [(each.parameter, each.covariate, each.form) for each in effects],
            columns=["parameter", "covariate", "form"],
        )
        self.steps = pd.DataFrame(tests, columns=Test._fields)
        failed = [
            f"In step {each.step}, {each.covariate} on {each.parameter} could not be tested: {each.failure}"
            for each in tests
            if each.failure
        ]
        self.warnings = [*cautions, *failed, *fit.warnings]

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan covariates --json` prints."""

        def plain(test: Test) -> dict[str, Any]:
            return {key: None if value != value else value for key, value in list(test._asdict().items())[2:]}

        steps = [
            {"step": step, "direction": direction, "level": self._levels[direction], "tests": list(map(plain, own))}
            for (step, direction), own in groupby(self._tests, lambda test: test[:2])
        ]
        return {
            "selected": self.selected.to_dict("records"),
            "steps": steps,
            "fit": self.fit.to_dict(),
            "warnings": self.warnings,
        }

    def __str__(self) -> str:
        lines = []
        for (step, direction), own in groupby(self._tests, lambda test: test[:2]):
            rows, verb = [["", "form", "df", "chi-square", "p", ""]], "added" if direction == FORWARD else "removed"
            for each in sorted(own, key=lambda test: (np.nan_to_num(test.p, nan=2), -test.chi_square)):
                figures = str(each.df), "-" if each.failure else f"{each.chi_square:.2f}", number(each.p, 2)
                rows.append(
                    [
                        f"  {each.covariate} on {each.parameter}",
                        each.form,
                        *figures,
                        "failed" if each.failure else verb * each.chosen,
                    ]
                )
            lines += [f"Step {step}, {direction} at p < {self._levels[direction]:g}", *aligned(rows, 2), ""]
        selected = ", ".join(
            f"{each.covariate} on {each.parameter} ({each.form})" for each in self.selected.itertuples()
        )
        return "\n".join([*lines, f"Selected: {selected or 'nothing'}", "", str(self.fit)])

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])


def listed_names(given: str | Iterable[str], what: str) -> list[str]:
    parts = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else []
    if not (names := list(dict.fromkeys(name for each in parts if (name := str(each).strip())))):
        raise InputError(f"The search needs at least one {what}. Name them, with commas between.")
    return names


def with_file(model: ModelSource, source: Data, folder: Path | None) -> ModelSource:
    """Return the model with a `[data] file` that is right from `folder`, or with none if the data are no file."""
    if not isinstance(source, str | os.PathLike):
        return model.with_entry(("data", "file"), None) if "data" in model.sections else model
    path = os.path.realpath(source)
    with suppress(ValueError):  # on another drive
        path = os.path.relpath(path, os.path.realpath(folder)) if folder else path
    return model.with_entry(("data", "file"), Path(path).as_posix())


def model_in(folder: Path | None, sections: Mapping[str, Any], text: str) -> Model:
    """Return the model that this text gives as a file in `folder`."""
    return Model._of(replace(build_spec(sections, MODEL_FILE, folder and Path(os.path.realpath(folder))), text=text))


def _final_model(spec: ModelSpec, effects: list[Effect], data: Data, folder: Path | None, method: str) -> Model:
    """Build the selected model in the user's own text."""
    edited = with_file(with_effects(spec, effects), spec.data.file if data is None else data, folder)
    if method != spec.settings.method:
        edited = edited.with_entry(("settings", "method"), method)
    sections = edited.sections
    return model_in(
        folder, sections, changed_text(spec.text, spec.sections, sections) if spec.text else model_text(sections)
    )


def search(
    model: Model, data: Data, on: str | Iterable[str], columns: str | Iterable[str], levels: dict[str, float],
    options: Options, scheduler: str | None, out: str | os.PathLike[str] | None,
) -> CovariateSearch:  # fmt: skip
    """Do the work of `Model.covariates`."""
    for name, level in levels.items():
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level <= 1:
            raise InputError(f"{name} = {level!r} cannot be used. Give a p-value above 0 and up to 1, such as 0.01.")
    check_method(options.method, options.posterior, "A covariate search")
    pool, folder = pool_for(options.jobs, scheduler, options.report), None if out is None else as_folder(out)
    if folder:
        check_target(folder)
    names = listed_names(columns, "column")
    model, table = model._with_data(data, also=names)
    spec = model._spec
    study, cells = model._prepare(table, options)[1], Columns(spec, table)
    traits = list({trait.name: trait for name in names for trait in [read_candidate(cells, study, name)]}.values())
    effects = candidates(spec, table.names, listed_names(on, "parameter"), traits)
    # Bad values are refused before any fit, and doubtful ones get a warning even if their column is not selected.
    doubts = build_study(build_spec(with_effects(spec, effects).sections, spec.origin), table).warnings
    ledger = Ledger.within(
        folder, [spec.sections, table.to_json(), [each.label for each in effects], levels, options.method, options.seed]
    )
    with pool as run:
        stepper = Stepper(spec, table, effects, options, run, ledger)
        stepper.run(**levels)
    selected = stepper.in_order(stepper.chosen)
    final = _final_model(spec, selected, data, folder, options.method)
    options.report("the final model")
    fit = final._fit(table, replace(options, jobs=1, parent=stepper.parent), (TOO_NARROW,) * bool(selected))
    cautions = [*(each for each in doubts if each not in fit.warnings), *collinear(traits)]
    if folder:
        cautions += save(
            {None: fit._fitted}, None, folder, {MODEL_FILE: final.to_toml()} | csv_files({None: fit._fitted})
        )
        ledger.discard()
    return CovariateSearch(selected, stepper.tests, levels, final, fit, cautions)
