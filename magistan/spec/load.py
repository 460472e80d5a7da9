"""A model file, or the same sections as dictionaries, to a checked `ModelSpec`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import sympy

from magistan.spec.classes import check_shares, class_parameters, read_shares, require_use
from magistan.spec.clusters import with_cluster_effects
from magistan.spec.doses import read_routes
from magistan.spec.expressions import Scope
from magistan.spec.interpolation import interpolate
from magistan.spec.joint_priors import read_joint_priors
from magistan.spec.keys import Entry, Place, plain
from magistan.spec.model import NO_STATE, Covariate, Free, ModelSpec, hazard_state
from magistan.spec.noise import EVENT
from magistan.spec.observations import read_endpoint
from magistan.spec.occasions import with_occasion_effects
from magistan.spec.options import read_data_options, read_settings
from magistan.spec.parameters import read_initial, read_parameter, read_random
from magistan.spec.previous import with_previous
from magistan.spec.residual_links import check_links
from magistan.spec.smooths import with_smooths
from magistan.spec.solution import read_solution
from magistan.spec.syntax import check_name, parse
from magistan.spec.toml_file import read_toml
from magistan.spec.values import read_values

SECTIONS = (
    "equations", "parameters", "definitions", "initial", "observations", "random", "doses", "data",
    "settings", "mixture", "solution", "smooth", "priors", "values", "simulation",
)  # fmt: skip


def load_spec(path: str | os.PathLike[str]) -> ModelSpec:
    """Read and check a model file. Its `[data] file` is taken relative to it."""
    file = Path(path)
    sections, text = read_toml(file, str(file))
    return replace(build_spec(sections, str(file), file.absolute().parent), text=text)


def build_spec(sections: Mapping[str, Any], origin: str = "the model", folder: Path | None = None) -> ModelSpec:
    """Check a model's sections. `origin` names it in messages, and `[data] file` is relative to `folder`."""
    model = Entry(plain(sections, Place(origin)), Place(origin))
    model.allow(*SECTIONS)
    return with_smooths(model, lambda written_out: _built(written_out, origin, folder))


def _built(model: Entry, origin: str, folder: Path | None) -> ModelSpec:
    if any(model[section].value for section in ("initial", "solution")) or model["doses"]["into"].given:
        _require(model["equations"], 'each state\'s time derivative, such as x = "-k * x"')
    _require(model["observations"], 'what was measured, such as conc = { of = "x" }')
    _check_names(model)

    parameters = tuple(read_parameter(name, entry) for name, entry in model["parameters"].items())
    parameters += class_parameters(model["mixture"])
    scope = Scope(
        states=[name for name, _ in model["equations"].items()],
        parameters=[parameter.name for parameter in parameters],
        definitions={name: parse(entry) for name, entry in model["definitions"].items()},
    )
    equations = tuple(scope.expression(entry) for _, entry in model["equations"].items())
    initial = read_initial(model["initial"], scope)
    endpoints = tuple(read_endpoint(name, entry, scope) for name, entry in model["observations"].items())
    hazards = {hazard_state(each.name): each.of for each in endpoints if each.distribution == EVENT}
    equations = (*(equations or [sympy.S.Zero]), *hazards.values())
    routes = read_routes(model["doses"], scope)
    solution = read_solution(model["solution"], scope)
    expressions = [
        *equations,
        *solution.values(),
        *(value for value in initial.values() if not isinstance(value, Free)),
        *(value for endpoint in endpoints for value in endpoint.expressions),
        *(value for route in routes for value in route.expressions),
    ]
    shares = read_shares(model, scope)
    require_use(model["mixture"], shares, expressions)
    covariates = scope.covariates([*expressions, *shares.values()])
    expected = [*covariates, *(Covariate(each.column, each.column) for each in endpoints)]
    expected += [covariate for each in endpoints if each.where for covariate in each.where.covariates]
    equations, covariates = interpolate(model["data"]["covariates"], equations, covariates)
    spec = ModelSpec(
        states=(*(scope.states or [NO_STATE]), *hazards),
        equations=equations,
        parameters=parameters,
        definitions=scope.definitions,
        initial=initial,
        endpoints=endpoints,
        random=read_random(model["random"], parameters),
        routes=routes,
        covariates=covariates,
        data=read_data_options(model["data"], folder, scope, expected),
        settings=read_settings(model["settings"]),
        sections=model.value,
        expression_keys=frozenset(scope.expression_keys),
        origin=origin,
        solution=solution,
        reads_doses=scope.reads_doses,
        shares=shares,
    )
    spec = with_previous(spec, scope, model)
    check_shares(model["mixture"], spec)
    check_links(spec, model["observations"])
    spec = with_cluster_effects(with_occasion_effects(spec, model), model)
    return replace(spec, priors=read_joint_priors(model["priors"], spec), values=read_values(model, spec))


def _require(section: Entry, content: str) -> None:
    if section.value in (None, {}):
        raise section.error(f"this section is missing or empty. Give {content}.")


def _check_names(model: Entry) -> None:
    declared_in: dict[str, str] = {}
    for section in ("equations", "parameters", "definitions", "mixture"):
        for name, entry in model[section].items():
            check_name(name, entry.place)
            if declared_in.setdefault(name, section) != section:
                raise entry.error(
                    f"'{name}' is declared twice, here and in [{declared_in[name]}]. Rename or remove one."
                )
