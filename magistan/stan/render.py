"""Fills the Jinja templates with one model's names and expressions."""

import re
import unicodedata
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import sympy

from magistan.arrays import Ints
from magistan.manifold.calculus import LocalFunction, Printer, straight_line
from magistan.manifold.likelihood import NEGLIGIBLE, Likelihood
from magistan.manifold.population import Layout
from magistan.spec.functions import Larger, Step
from magistan.spec.noise import NOISE_MODELS
from magistan.version import __version__


@cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).resolve().parents[1]
    # The wheel holds the templates inside the package; a checkout holds them beside it.
    loader = jinja2.FileSystemLoader([package / "stan_templates", package.parent / "stan_templates"])
    environment = jinja2.Environment(
        loader=loader,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["negligible"] = NEGLIGIBLE
    return environment


class StanPrinter(Printer):
    times, divide = ".*", "./"
    functions = {Step: "above_zero", Larger: "fmax"}  # noqa: RUF012


class Names:
    """Stan identifiers for users' names. They hold letters, digits and single underscores, and end in one."""

    def __init__(self) -> None:
        self._given: dict[object, str] = {}

    def __call__(self, name: str, key: object = None) -> str:
        key = name if key is None else key
        if key not in self._given:
            plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
            stem = "_".join(re.findall("[A-Za-z0-9]+", plain))[:40]
            stem = stem if stem[:1].isalpha() else f"v{stem}"
            taken = set(self._given.values())
            options = (f"{stem}_" if count == 1 else f"{stem}_{count}_" for count in range(1, len(taken) + 2))
            self._given[key] = next(option for option in options if option not in taken)
        return self._given[key]

    def of(self, name: sympy.Symbol) -> str:
        return self(name.name, name if name.is_Dummy else None)


class Group(NamedTuple):
    """Observations of one endpoint that are all censored, or all not."""

    endpoint: int
    censored: bool
    members: Ints


def observation_groups(likelihood: Likelihood) -> list[Group]:
    key = 2 * likelihood.endpoint + (likelihood.side != 0)
    return [Group(int(each) // 2, bool(each % 2), np.flatnonzero(key == each)) for each in np.unique(key)]


def _function(
    function: LocalFunction, labels: list[str], states: int, names: Names, derivatives: bool
) -> dict[str, Any]:
    sources = [f"x[{index + 1}]" for index in range(states)]
    sources += [f"col(theta, {index + 1})" for index in range(len(function.variables) - states)]
    sources += [f"inputs[{index + 1}]" for index in range(len(function.inputs))]
    used = set().union(*(output.free_symbols for output in function.outputs))
    variables = {
        name: source for name, source in zip(function.variables + function.inputs, sources, strict=True) if name in used
    }
    by = range(len(function.variables) if derivatives else 0)
    columns = [
        [output, *(function.first.get((index, column), sympy.S.Zero) for column in by)]
        for index, output in enumerate(function.outputs)
    ]
    flat = [expression for row in columns for expression in row]
    terms, codes = straight_line(flat, StanPrinter({name: names.of(name) for name in variables}))
    codes = [f"rep_vector({code}, n)" if value.is_number else code for value, code in zip(flat, codes, strict=True)]
    width = len(columns[0])
    return {
        "variables": [(names.of(name), source) for name, source in variables.items()],
        "terms": terms,
        "outputs": [(label, codes[index * width : (index + 1) * width]) for index, label in enumerate(labels)],
        "inputs": len(function.inputs),
        "uses_step": any(expression.has(Step) for expression in flat),
    }


def _model_context(layout: Layout, names: Names, derivatives: bool) -> dict[str, Any]:
    system, spec = layout.system, layout.system.spec
    states, endpoints = [names(state) for state in spec.states], [names(each.name) for each in spec.endpoints]
    parts = [
        ("slopes_at", "N", "The right-hand side f of the equations.", system.slope, states),
        ("jumps_at", "J", "What the start of a segment adds: initial values and doses.", system.jump, states),
        ("endpoints_at", "O", "The predictions.", system.prediction, endpoints),
    ]
    functions = [
        {"name": name, "sites": sites, "description": description}
        | _function(compiled.function, labels, len(states), names, derivatives)
        for name, sites, description, compiled, labels in parts
    ]
    return {
        "functions": functions,
        "derivatives": derivatives,
        "uses_step": any(function["uses_step"] for function in functions),
        "states": len(states),
        "parameters": [
            {"name": names.of(name), "scale": scale} for name, scale in zip(system.theta, system.scales, strict=True)
        ],
    }


def _population_context(layout: Layout, names: Names) -> dict[str, Any]:
    system, spec = layout.system, layout.system.spec
    codes = [f"exp(omega[{index}])" if log else f"omega[{index}]" for index, log in enumerate(layout.logarithmic, 1)]
    fixed, entries, noise = (codes[part] for part in layout.slices)
    rows, columns = layout.entries
    chosen = [system.parameters[row] for row in layout.fixed]
    return {
        "fixed": [
            {"name": names(each.name), "scale": each.scale, "prior": each.prior, "row": row + 1, "code": code}
            for each, row, code in zip(chosen, layout.fixed, fixed, strict=True)
        ],
        "entries": [
            {"row": row + 1, "column": column + 1, "code": code}
            for row, column, code in zip(rows, columns, entries, strict=True)
        ],
        "spreads": [
            (names(system.parameters[row].name), [entries[index] for index in np.flatnonzero(rows == row)])
            for row in layout.random
        ],
        "blocks": [
            {"rows": layout.random[block] + 1, "first": block[0] + 1, "last": block[-1] + 1} for block in layout.blocks
        ],
        "noise": [
            {
                "name": f"{term.name}_{names(spec.endpoints[term.endpoint].name)}",
                "code": code,
                "prior": spec.endpoints[term.endpoint].prior,
            }
            for term, code in zip(layout.noise, noise, strict=True)
        ],
        "random_prior": spec.random.prior,
        "random_df": float(spec.random.df) if spec.random.df and len(layout.random) else None,
        "heavy": len(layout.random),
    }


def _noise_context(layout: Layout, likelihood: Likelihood, names: Names) -> dict[str, Any]:
    endpoints = []
    for index, endpoint in enumerate(layout.system.spec.endpoints):
        model = NOISE_MODELS[endpoint.error]
        sources: list[int | str] = [0, 0]
        if endpoint.sd is not None:
            sources[model.powers[0]] = "known"
        for number, term in enumerate(layout.noise, 1):
            if term.endpoint == index:
                sources[term.power] = number
        endpoints.append(
            {
                "name": names(endpoint.name), "error": endpoint.error, "logarithmic": model.logarithmic,
                "df": endpoint.df and float(endpoint.df), "sources": sources,
                "known": endpoint.sd is not None,
            }
        )  # fmt: skip
    groups, before = [], 0
    for group in observation_groups(likelihood):
        size = len(group.members)
        groups.append(
            {
                "endpoint": group.endpoint,
                "censored": group.censored,
                "size": size,
                "first": before + 1,
                "last": before + size,
            }
        )
        before += size
    return {"endpoints": endpoints, "groups": groups, "censored": bool(likelihood.side.any())}


def render(
    program: str,
    layout: Layout,
    likelihood: Likelihood,
    names: Names | None = None,
    derivatives: bool = True,
    **extra: Any,
) -> str:
    """The Stan code of the template called `program`.

    `extra` is more context for it. Pass the `names` that any of that was printed with. Without
    `derivatives`, the model's functions give their values alone.
    """
    names = names or Names()
    context = (
        _model_context(layout, names, derivatives)
        | _population_context(layout, names)
        | _noise_context(layout, likelihood, names)
    )
    template = _environment().get_template(f"{program}.stan.jinja")
    return template.render(context | extra, version=__version__, posterior=layout.system.posterior)
