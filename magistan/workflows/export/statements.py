"""A model as its user wrote it: parsed expressions that keep their definitions, and the numbers that go with them."""

import graphlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.data.study import Study
from magistan.results.estimates.quantities import Quantity
from magistan.spec.doses import _label
from magistan.spec.keys import Entry, Place
from magistan.spec.model import Covariate, Endpoint, Free, ModelSpec, Parameter, hazard_state, is_users
from magistan.spec.noise import CUSTOM, EVENT
from magistan.spec.occasions import OCCASION
from magistan.spec.syntax import Tree, parse

# What an expression may read besides the user's own names, none of which can have brackets.
TIME, SINCE_DOSE, LAST_DOSE = "t", "tad()", "last_dose()"
VALUE, KNOWN_SD, LAST_ROW = "(observed value)", "(known SD)", "(last row at risk)"
DOSE_KEYS = ("bioavailability", "lag", "duration", "rate")
# Other tools start only from a covariance matrix that is positive definite as it is printed.
LEAST_SD, LEAST_EIGENVALUE = 1e-4, 1e-5


def name(text: str) -> Tree:
    return Tree("name", name=text)


def number(value: float) -> Tree:
    return Tree("number", number=value)


def walk(tree: Tree) -> Iterator[Tree]:
    yield tree
    for operand in tree.operands:
        yield from walk(operand)


def _rewritten(tree: Tree, parts: Mapping[str, Tree]) -> Tree:
    if tree.kind == "matches":
        return name(f"{tree.name} == '{tree.text}'")
    if tree.kind in ("tad", "last_dose"):
        return name(f"{tree.kind}()")
    if tree.kind == "name":
        return parts.get(tree.name, tree)
    tested = tree.operands if tree.kind in ("and", "or") else tree.operands[: tree.kind in ("not", "ifelse")]
    operands = (
        Tree("nonzero", (each,)) if each.kind == "matches" and each in tested else each for each in tree.operands
    )
    return replace(tree, operands=tuple(_rewritten(each, parts) for each in operands))


def formula(text: Any, **parts: Tree) -> Tree:
    """Parse an expression, with these `parts` in place of their names.

    A comparison with text becomes the name of its covariate, and `tad()` and `last_dose()` become names too.
    """
    return _rewritten(parse(Entry(text, Place("the model"))).tree, parts)


def bounds(parameter: Parameter) -> tuple[float | None, float | None]:
    """Return the limits of a typical value on its natural scale, with those that the scale itself sets."""
    least = 0 if parameter.positive or parameter.scale != "identity" else None
    most = 1 if parameter.scale == "logit" else None
    return least if parameter.lower is None else parameter.lower, most if parameter.upper is None else parameter.upper


def _names_in(tree: Tree) -> list[str]:
    return [each.name for each in walk(tree) if each.kind == "name"]


@dataclass(frozen=True)
class Statements:
    """`values` are on the scales of a fit's estimates. There is a `study` if the source has data."""

    spec: ModelSpec
    values: Mapping[Quantity, float]
    study: Study | None

    def _section(self, section: str) -> Mapping[str, Any]:
        return self.spec.sections.get(section) or {}

    @cached_property
    def definitions(self) -> dict[str, Tree]:
        """Each comes after those that it reads, and otherwise as the user ordered them."""
        trees = {key: formula(text) for key, text in self._section("definitions").items()}
        uses = {key: [each for each in _names_in(tree) if each in trees] for key, tree in trees.items()}
        return {key: trees[key] for key in graphlib.TopologicalSorter(uses).static_order()}

    @cached_property
    def equations(self) -> dict[str, Tree]:
        """They end in each event's cumulative hazard."""
        own = {state: formula(text) for state, text in self._section("equations").items()}
        events = (each for each in self.spec.endpoints if each.distribution == EVENT)
        return own | {hazard_state(each.name): self.prediction(each) for each in events}

    @cached_property
    def initial(self) -> dict[str, Tree]:
        """A free initial value reads a name of its own, such as `x(0)`."""
        written = self._section("initial")
        return {
            state: name(f"{state}(0)") if isinstance(value, Free) else formula(written[state])
            for state, value in self.spec.initial.items()
        }

    @cached_property
    def dosing(self) -> dict[tuple[str, str], Tree]:
        """The entries of `[doses]`, by key and state. Doses that no state receives have a bioavailability of 0."""
        section, found = self._section("doses"), {}
        for route in self.spec.routes:
            for key in (each for each in DOSE_KEYS if each in section):
                table = section[key] if isinstance(section[key], Mapping) else {route.state: section[key]}
                for place, text in table.items():
                    if _label(place) in (route.state, *route.compartments):
                        found[key, route.state] = formula(text)
            if "into" not in section and route.state in self.equations:
                found["bioavailability", route.state] = number(0)
        return found

    def _entry(self, endpoint: Endpoint) -> Mapping[str, Any]:
        entry = self._section("observations")[endpoint.name]
        return entry if isinstance(entry, Mapping) else {"of": entry}

    def prediction(self, endpoint: Endpoint) -> Tree:
        """Return what an observation measures. For a density of the user's own, that is the log density."""
        entry = self._entry(endpoint)
        key = CUSTOM if endpoint.distribution == CUSTOM else "of"
        return formula(entry[key]) if key in entry else name(endpoint.name)

    def stated_sd(self, endpoint: Endpoint) -> Tree | None:
        """Return an observation's `sd`, where it has one."""
        if isinstance(endpoint.sd, str):
            return name(KNOWN_SD)
        return formula(self._entry(endpoint)["sd"]) if "sd" in self._entry(endpoint) else None

    def is_censored(self, endpoint: Endpoint) -> bool:
        if self.study is None:
            return (endpoint.lower_limit, endpoint.upper_limit) != (None, None)
        observed = self.study.observations
        return bool(observed.censored[observed.endpoint == self.spec.endpoints.index(endpoint)].any())

    @cached_property
    def observed(self) -> list[Tree]:
        """What the observations' densities read."""
        trees = (tree for each in self.spec.endpoints for tree in (self.prediction(each), self.stated_sd(each)))
        return [tree for tree in trees if tree]

    @property
    def outputs(self) -> list[Tree]:
        return [*self.equations.values(), *self.initial.values(), *self.dosing.values(), *self.observed]

    def reads(self, trees: Iterable[Tree]) -> set[str]:
        """Return the names that expressions read, directly or through definitions."""
        found = {each for tree in trees for each in _names_in(tree)}
        for key in reversed(self.definitions):
            if key in found:
                found.update(_names_in(self.definitions[key]))
        return found

    def needed(self, trees: Iterable[Tree]) -> dict[str, Tree]:
        """Return the definitions that expressions read, in order."""
        read = self.reads(trees)
        return {key: tree for key, tree in self.definitions.items() if key in read}

    def is_dynamic(self, tree: Tree) -> bool:
        """Say whether an expression changes along a curve."""
        return not self.reads([tree]).isdisjoint({*self.equations, TIME, SINCE_DOSE, LAST_DOSE})

    @property
    def parameters(self) -> list[Parameter]:
        return list(self.spec.own_parameters)

    @property
    def by_occasion(self) -> dict[str, Parameter]:
        """The effects of an occasion, by the parameter that each one shifts."""
        return {each.effect_on: each for each in self.spec.parameters if each.effect_on}

    @property
    def occasions(self) -> range:
        """Their numbers. With no data, two show the pattern."""
        return range(1, (self.study.most_occasions if self.study else 2) + 1)

    @property
    def blocks(self) -> list[list[Parameter]]:
        """The blocks of random effects between subjects."""
        own = {each.name: each for each in self.parameters}
        return [[own[each] for each in block] for block in self.spec.random.blocks if block[0] in own]

    @property
    def covariates(self) -> list[Covariate]:
        return [each for each in self.spec.covariates if not each.part and each.name != OCCASION]

    def users_names(self, states: bool = True) -> list[str]:
        """Return the names that the user chose, as far as the likelihood reads them."""
        own = [each.name for each in self.parameters] + [each.name for each in self.covariates]
        return [
            *own,
            *self.spec.shares,
            *filter(is_users, self.equations if states else ()),
            *self.needed(self.outputs),
        ]

    def value(self, kind: str, of: str, term: str = "", otherwise: float | None = None) -> float:
        found = (value for each, value in self.values.items() if (each.kind, each.name, each.term) == (kind, of, term))
        return next(found) if otherwise is None else next(found, otherwise)

    def typical(self, parameter: Parameter) -> float:
        return self.value("fixed", parameter.name, otherwise=parameter.value)

    def sd(self, parameter: Parameter) -> float:
        kind = "occasion_sd" if parameter.effect_on else "random_sd"
        value = self.value(kind, parameter.effect_on or parameter.name, otherwise=parameter.sd)
        return max(value, LEAST_SD * (abs(self.typical(parameter)) or 1 if parameter.scale == "identity" else 1))

    def correlation(self, block: list[Parameter]) -> Floats:
        matrix = np.eye(len(block))
        for a, b in zip(*np.triu_indices(len(block), 1), strict=True):
            matrix[a, b] = matrix[b, a] = self.value("random_correlation", f"{block[a].name},{block[b].name}")
        lift = max(LEAST_EIGENVALUE - np.linalg.eigvalsh(matrix)[0], 0)
        return (matrix + lift * np.eye(len(block))) / (1 + lift)

    def covariance(self, block: list[Parameter]) -> Floats:
        sds = [self.sd(each) for each in block]
        return self.correlation(block) * np.outer(sds, sds)
