"""Fills the Jinja templates with one model's names and expressions."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from magistan.core.calculus import LocalFunction, Printer, straight_line
from magistan.core.families import COMPANION, DATA, KINDS, MEASURED, PREDICTION, Family, noise_symbol
from magistan.core.likelihood import family_of
from magistan.core.occasions import with_occasions
from magistan.core.population import ParameterMap
from magistan.core.residual_links import most_parents, parent_symbols
from magistan.core.system import System
from magistan.spec.formula import LogCdf
from magistan.spec.functions import Larger, OnOccasion, Step, symbol
from magistan.spec.model import WITHIN, Parameter
from magistan.spec.noise import NORMAL
from magistan.spec.occasions import occasion_effects
from magistan.spec.residual_links import parents_of
from magistan.version import __version__


@cache
def _environment() -> Any:
    import jinja2  # which a fit on the native engine does not need

    try:  # in the user's own temporary folder, since compiling the templates takes as long as a small fit
        compiled = jinja2.FileSystemBytecodeCache(pattern="magistan_%s.cache")
    except (OSError, RuntimeError):
        compiled = None
    package = Path(__file__).resolve().parents[1]
    # The wheel holds the templates inside the package; a checkout holds them beside it.
    loader = jinja2.FileSystemLoader([package / "stan_templates", package.parent / "stan_templates"])
    return jinja2.Environment(
        loader=loader,
        bytecode_cache=compiled,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


class StanPrinter(Printer):
    times, divide = ".*", "./"
    functions = {Step: "above_zero", Larger: "fmax", OnOccasion: "on_occasion"}  # noqa: RUF012

    def __call__(self, expression: sympy.Expr) -> str:
        if not isinstance(expression, LogCdf):
            return super().__call__(expression)
        z, df = map(self, expression.args)
        return f"log_student_below({z}, {df})" if expression.args[1] else f"log_normal_below({z})"

    def vectors(self, expressions: Sequence[sympy.Expr], size: str) -> tuple[list[tuple[str, str]], list[str]]:
        """`straight_line`, with results that are vectors of this size even where they are numbers."""
        terms, codes = straight_line(expressions, self)
        pairs = zip(expressions, codes, strict=True)
        return terms, [f"rep_vector({code}, {size})" if value.is_number else code for value, code in pairs]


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


def theta_columns(system: System) -> list[str]:
    """Where each entry of θ is. Between the parameters and the free initial values may lie any number of occasions."""
    count, size = len(system.parameters), len(system.theta)
    from_end = range(count if occasion_effects(system.spec) else size, size)
    return [f"col(theta, {f'cols(theta) - {size - 1 - at}' if at in from_end else at + 1})" for at in range(size)]


def effect_arguments(system: System) -> dict[sympy.Symbol, str]:
    """What `on_occasion` is given for each effect of an occasion."""
    return {system.theta[at]: f"theta, {at + 1}" for at, each in enumerate(system.parameters) if each.level == WITHIN}


def _function(
    system: System, function: LocalFunction, labels: list[str], names: Names, derivatives: bool
) -> dict[str, Any]:
    sources = [f"x[{index + 1}]" for index in range(len(system.states))] + theta_columns(system)
    sources += [f"inputs[{index + 1}]" for index in range(len(function.inputs))]
    effects = effect_arguments(system)
    used = function.symbols - set(effects)
    variables = {
        name: source for name, source in zip(function.variables + function.inputs, sources, strict=True) if name in used
    }
    by = range(len(function.variables) if derivatives else 0)
    columns = [
        [output, *(function.first.get((index, column), sympy.S.Zero) for column in by)]
        for index, output in enumerate(function.outputs)
    ]
    flat = [expression for row in columns for expression in row]
    terms, codes = StanPrinter({name: names.of(name) for name in variables} | effects).vectors(flat, "n")
    width = len(columns[0])
    return {
        "variables": [(names.of(name), source) for name, source in variables.items()],
        "terms": terms,
        "outputs": [(label, codes[index * width : (index + 1) * width]) for index, label in enumerate(labels)],
    }


def _readings(system: System, program: str) -> LocalFunction:
    """`System.prediction`. For the marginal program it goes on with each part of the `curvature_terms`, likewise."""
    parts = [[part for term in terms for part in term] for terms in system.curvature_terms if program == "marginal"]
    further = (part for each in zip_longest(*parts, fillvalue=sympy.S.Zero) for part in each)
    return replace(system.prediction, outputs=(*system.prediction.outputs, *further))


def _model_context(layout: ParameterMap, names: Names, program: str, slopes: bool) -> dict[str, Any]:
    system, spec, derivatives = with_occasions(layout.system, None), layout.system.spec, program == "marginal_paper"
    states, endpoints = list(map(names.of, system.states)), [names(each.name) for each in spec.endpoints]
    readings = _readings(system, program)
    companions = len(readings.outputs) // len(endpoints) - 1
    endpoints += [f"companion {number + 1} of {name}" for number in range(companions) for name in endpoints]
    parts = [
        ("slopes_at", "N", "The right-hand side f of the equations.", system.slope, states),
        ("jumps_at", "J", "What the start of a segment adds: initial values and doses.", system.jump, states),
        ("endpoints_at", "O", "What the observations' densities read from the curves.", readings, endpoints),
    ]
    if spec.shares:
        own = sum(symbol(name) * share for name, share in spec.shares.items())
        parts.append(
            ("shares_at", "C", "The share of a copy's class.", system.compile([own], system.covariates), ["share"])
        )
    functions = [
        {"name": name, "sites": sites, "description": description, "inputs": len(function.inputs), "called": called}
        | (_function(system, function, labels, names, derivatives) if called else {})
        for name, sites, description, function, labels in parts
        for called in [slopes or name != "slopes_at"]
    ]
    return {
        "functions": functions,
        "derivatives": derivatives,
        "endpoint_count": len(endpoints),
        "companions": companions,
        "states": len(states),
        "classes": len(spec.shares),
        "occasions": (occasions := _occasion_context(layout)),
        "clusters": len(layout.shared),
        # The code for how many entries of z are a piece's own, if there are pieces.
        "own": f"Q - {len(layout.shared)}" if layout.shared else occasions and f"{occasions['each']} * K",
        "parameters": [
            {"name": names.of(name), "scale": scale} for name, scale in zip(system.theta, system.scales, strict=True)
        ],
    }


def _cell_codes(layout: ParameterMap, entries: list[str]) -> list[str]:
    """`ParameterMap.cell_values`, from the code of each of the factor's entries in ω."""
    codes = []
    for row in layout.random:
        own = [entries[index] for index in np.flatnonzero(layout.entries[0] == row)]
        if row in layout.known_rows:
            length = f"abs({own[0]})" if own else repr(layout.held_sds[row])
            own = [f"{share!r} * {length}" for share in layout.known_rows[row]]
        elif row in layout.held_sds:
            left = [
                repr(layout.held_sds[row]) + "".join(f" / cosh({code})" for code in own[:at])
                for at in range(len(own) + 1)
            ]
            own = [*(f"{length} * tanh({code})" for length, code in zip(left, own, strict=False)), left[-1]]
        codes += own
    return codes


def _occasion_context(layout: ParameterMap) -> dict[str, int] | None:
    """How many parameters vary by occasion, and how many rows and columns of the factor are `before` and `after`."""
    (rows, *_), (columns, *_) = layout.by_occasion
    after = len(layout.system.free_starts)
    return (
        {"each": len(rows), "rows_before": rows[0], "columns_before": columns[0], "after": after} if len(rows) else None
    )


def _spread_name(parameter: Parameter, names: Names) -> str:
    return (
        f"{parameter.level}_sd_{names(parameter.effect_on)}" if parameter.effect_on else f"sd_{names(parameter.name)}"
    )


def _population_context(layout: ParameterMap, names: Names) -> dict[str, Any]:
    system, spec = layout.system, layout.system.spec
    codes = [f"exp(omega[{index}])" if log else f"omega[{index}]" for index, log in enumerate(layout.logarithmic, 1)]
    fixed, entries, noise = (codes[part] for part in layout.slices)
    (rows, columns), entries = layout.cells, _cell_codes(layout, entries)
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
            (_spread_name(system.parameters[row], names), [entries[index] for index in np.flatnonzero(rows == row)])
            for row in layout.random
        ],
        "blocks": [
            {"rows": layout.random[block] + 1, "first": block[0] + 1, "last": block[-1] + 1} for block in layout.blocks
        ],
        "noise": [
            {
                "name": (
                    f"noise_cor_{names(spec.endpoints[term.partner or 0].name)}"
                    if term.is_correlation
                    else f"{term.name}_"
                )
                + names(spec.endpoints[term.endpoint].name),
                "code": code,
                "shown": f"tanh({code})" if term.is_correlation else code if term.is_cut else f"abs({code})",
                "prior": term.is_size and spec.endpoints[term.endpoint].prior,
            }
            for term, code in zip(layout.noise, noise, strict=True)
        ],
        "random_prior": spec.random.prior,
        "joint_priors": [
            {
                "rows": np.add(layout.rows_of(each), 1).tolist(),
                "columns": (np.flatnonzero(np.isin(layout.random, layout.rows_of(each))) + 1).tolist(),
                "mean": each.mean and layout.prior_mean(each),
                "df": each.df,
                # The fixed effects' errors are whitened by the inverse of its root, and the block's by that root.
                "root": (np.linalg.inv if each.df is None else np.array)(np.linalg.cholesky(each.matrix)).tolist(),
            }
            for each in spec.priors
        ],
        "random_df": float(spec.random.df) if spec.random.df and layout.between_subjects else None,
        "heavy": layout.between_subjects,
    }


def _columns(family: Family, custom: int, program: str) -> list[sympy.Expr]:
    """What a program needs of a family. One of the user's own has `custom` terms, as companions."""
    if program != "marginal":
        return [family.cost, *((family.curvature, family.score) if program == "marginal_paper" else ())]
    terms = [term for term in family.information if term.statistic.has_free(PREDICTION, COMPANION)]
    return [family.cost, *(part for term in terms for part in term), *map(_further, range(2 * custom))]


@cache
def _further(index: int) -> sympy.Symbol:
    return sympy.Dummy(f"companion{index + 2}")


def _noise_context(layout: ParameterMap, names: Names, program: str) -> dict[str, Any]:
    spec, groups = layout.system.spec, []
    custom = list(map(len, with_occasions(layout.system, None).curvature_terms))
    given = (*DATA, COMPANION, *map(_further, range(2 * max(custom))))
    sources = {name: f"col(given, {index})" for index, name in enumerate(given, 1)}
    sources |= {noise_symbol(index): f"rep_vector(noise[{index + 1}], n)" for index in range(len(layout.noise))}
    parents = most_parents(spec)
    links = [each for part in zip(*map(parent_symbols, range(parents)), strict=True) for each in part]
    sources |= {name: f"col(given, cols(given) - {len(links) - at})" for at, name in enumerate(links, 1)}
    every = {
        (index, kind): _columns(family_of(spec, index, kind), custom[index], program)
        for index, kind in product(range(len(spec.endpoints)), KINDS)
    }
    width = max(*map(len, every.values()), 3 * (program == "marginal"))
    for (index, kind), outputs in every.items():
        endpoint, used = spec.endpoints[index], set().union(*(output.free_symbols for output in outputs))
        printer = StanPrinter({name: name.name for name in (PREDICTION, *sources)})
        terms, columns = printer.vectors(outputs + [sympy.S.Zero] * (width - len(outputs)), "n")
        distribution = f"{endpoint.error} noise" if endpoint.distribution == NORMAL else endpoint.distribution
        residual = None
        if kind == MEASURED and any(index in parents_of(spec, each) for each in range(len(spec.endpoints))):
            own = family_of(spec, index, kind).residual
            assert own is not None
            shared, (code,) = StanPrinter(printer.names).vectors([own], "n")
            read = [(name.name, source) for name, source in sources.items() if name in own.free_symbols]
            residual = {"variables": read + shared, "code": code}
        groups.append(
            {
                "description": f"{names(endpoint.name)}: {distribution}, {kind}",
                "variables": [(name.name, source) for name, source in sources.items() if name in used],
                "terms": terms,
                "columns": columns,
                "residual": residual,
            }
        )
    return {
        "groups": groups,
        "program": program,
        "width": width,
        "parents": parents,
        "sites": "O * (Q + 1)" if program == "marginal" else "O",
        "uses_student": any(endpoint.df for endpoint in spec.endpoints),
    }


def render(program: str, layout: ParameterMap, names: Names | None = None, **extra: Any) -> str:
    """The Stan code of the template called `program`, which depends on the model alone and not on the data.

    `extra` is more context for it. Pass the `names` that any of that was printed with.
    """
    names = names or Names()
    context = (
        _model_context(layout, names, program, slopes=not {"sweep", "equations"} & set(extra))
        | _population_context(layout, names)
        | _noise_context(layout, names, program)
    )
    template = _environment().get_template(f"{program}.stan.jinja")
    return template.render(context | extra, version=__version__, posterior=layout.system.posterior)
