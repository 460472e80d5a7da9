"""The search as a whole: from its arguments to its saved result."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from magistan.data.usual_columns import Named, find_columns
from magistan.errors import InputError
from magistan.estimators.refit import check_method
from magistan.model import STREAM_SUFFIXES, Data, Model
from magistan.options import Options, check_choice
from magistan.results.saving.folder import REPORT, as_folder, check_target
from magistan.results.saving.storage import save
from magistan.results.saving.tables import csv_files
from magistan.spec.edits import ModelSource
from magistan.spec.writer import changed_text, model_text
from magistan.workflows.covariates.effects import collinear
from magistan.workflows.covariates.search import MODEL_FILE, listed_names, model_in, with_file
from magistan.workflows.library import parts
from magistan.workflows.pool.choice import pool_for
from magistan.workflows.pool.ledger import Ledger
from magistan.workflows.search.account import rivals
from magistan.workflows.search.changes import with_effect
from magistan.workflows.search.result import ModelSearch
from magistan.workflows.search.setup import ROUTES, library_space, own_space
from magistan.workflows.search.starts import natural_values
from magistan.workflows.search.walk import Walk

TOO_NARROW = "The model was selected on these same data, so the intervals are too narrow."
ORDER = ("equations", "parameters", "definitions", "initial", "random", "doses", "observations", "data")


def _with_guesses(walk: Walk, model: ModelSource) -> ModelSource:
    """Give the structure's parameters their estimates as guesses, so that a later fit finds the same optimum."""
    if structure := walk.now.candidate.structure:
        for name, estimate in natural_values(structure, walk.now.values).items():
            value = float(f"{estimate:.3g}")
            value = min(value, 0.999) if structure.scale(name) == "logit" else value
            model = model.with_entry(
                ("parameters", name, "guess"), int(value) if value.is_integer() and abs(value) < 1e9 else value
            )
    return model


def _final_model(walk: Walk, data: Data, folder: Path | None) -> Model:
    space, winner = walk.space, walk.now.candidate
    source = space.own.data.file if space.own and data is None else data
    sections = with_file(_with_guesses(walk, space.source(winner)), source, folder).sections
    if space.own and space.own.text:
        return model_in(folder, sections, changed_text(space.own.text, space.own.sections, sections))
    if not winner.structure:
        return model_in(folder, sections, model_text(sections))
    remarks = parts.remarks(winner.structure)
    for effect in space.effects(winner):
        for name, (_, value) in zip(effect.coefficients, effect.terms, strict=False):
            what = {"factor": f"ratio of {effect.parameter} where {value[1:-1]}", "power": f"power of {effect.label}"}
            remarks["parameters", name] = what.get(effect.form, f"effect of {effect.label}")
    heading = [*parts.in_words(winner.structure), f"It was chosen by magistan search, on {space.table.origin}."]
    return model_in(
        folder, sections, model_text({name: sections[name] for name in ORDER if name in sections}, heading, remarks)
    )


def search(
    source: "Model | Data", data: Data = None, *, route: str | None = None, columns: str | Iterable[str] | None = None,
    effect: str | None = None, column: Named = None, jobs: int | None = None, scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None, progress: Callable[[str], None] | None = None,
) -> ModelSearch:  # fmt: skip
    """Find a model for a table, or given a model and its `data`, keep the equations and find the rest.

    The `route` is "oral" or "iv". `columns` are the covariates to try, and by default all. An `effect` is a column, or
    a condition on rows. `column` names columns by role, as in `{"observed": "CONC"}`. The fit, `model.toml` and
    `report.html` are saved in the folder `out`, where a search that was killed resumes.

    >>> found = magistan.search("examples/data/Phenobarb.csv", route="iv", columns="Wt", jobs=1)
    >>> found.selected[["parameter", "covariate"]].values.tolist()
    [['cl', 'Wt'], ['v', 'Wt']]
    """
    options = Options(engine="native", report=progress or Options.report)
    pool, folder = pool_for(jobs, scheduler, options.report), None if out is None else as_folder(out)
    if folder:
        check_target(folder)
    names = None if columns is None else [] if columns in ("", [], ()) else listed_names(columns, "column")
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".toml", *STREAM_SUFFIXES):
        source = Model.from_file(source)
    if isinstance(source, Model):
        if given := [key for key, value in {"route": route, "effect": effect, "column": column}.items() if value]:
            raise InputError(
                f"{given[0]} is for a search from data alone. Leave it out, and say that in the model file."
            )
        check_method(source._spec.settings.method, source._spec.settings.posterior, "A search")
        model, table = source._with_data(data, also=names or ())
        options = replace(options, method=model._spec.settings.method)
        space, firsts, assumed = own_space(model._spec, table, model._prepare(table, options)[1], names)
        spaces = [space]
    else:
        if data is not None:
            raise InputError(
                "Of two files, the first is a model: a .toml, .mod or .ctl file. Give one, or the data alone."
            )
        if route is not None:
            check_choice("route", route, ROUTES)
        found = find_columns(data := source, column, effect)
        space, firsts, assumed = library_space(found, route, names)
        spaces = [space]
        if effect:  # the concentrations are modelled first, by themselves
            alone, firsts, _ = library_space(
                replace(found, observations=dict(list(found.observations.items())[:1])), route, None
            )
            kept = {name: each for name, each in alone.covariates.items() if name in space.covariates}
            spaces.insert(0, replace(alone, covariates=kept, weight=space.weight if space.weight in kept else None))
    # Each job's name is a digest of its model and its starts, so the plan need only tell the data apart.
    ledger, walks = Ledger.within(folder, [space.table.to_json(), list(space.covariates)]), list[Walk]()
    with pool as run:
        for own in spaces:
            parent = walks[-1].now if walks else None
            walks.append(Walk(own, run, ledger, options.report))
            walks[-1].run(with_effect(own, parent.candidate) if parent else firsts, parent)
        near = rivals(walks[-1])
    options.report("the final model")
    final = _final_model(walks[-1], data, folder)
    fit = final._fit(space.table, replace(options, parent=walks[-1].now.parent), (TOO_NARROW,))
    used = {each.covariate for each in walks[-1].now.candidate.terms}
    cautions = collinear(list(space.covariates.values()), used)
    result = ModelSearch(walks, near, final, fit, assumed, cautions)
    if folder:
        options.report("the report")
        result.warnings += save(
            {None: fit._fitted}, None, folder, {MODEL_FILE: final.to_toml()} | csv_files({None: fit._fitted})
        )
        result.report(folder / REPORT)
        ledger.discard()
    return result
