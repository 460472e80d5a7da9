"""A candidate as a set of choices, and the model file that those choices make."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.spec.edits import ModelSource
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.workflows.covariates.effects import ALLOMETRIC, Effect, declared, effect_of, with_effects
from magistan.workflows.library.parts import VOLUMES, Structure, compose, in_words

PROPORTIONAL = "proportional"  # the form of a clearance that is given per kilogram
CENTRED = 0.25  # SDs of a covariate, by which the round number that it is measured from may miss its median


class Term(NamedTuple):
    """A covariate's effect on a parameter."""

    parameter: str
    covariate: str
    form: str


@dataclass(frozen=True)
class Candidate:
    structure: Structure | None  # None for the user's own equations
    blocks: frozenset[frozenset[str]]  # of correlated random effects. An independent one is a block by itself
    errors: tuple[tuple[str, str], ...]  # each observation whose residual error is searched, and that error
    terms: frozenset[Term] = frozenset()
    occasions: frozenset[str] = frozenset()  # the parameters that vary between them
    serial: frozenset[str] = frozenset()  # the observations whose residuals are correlated in time

    @property
    def random(self) -> frozenset[str]:
        return frozenset().union(*self.blocks)


def independent(names: Any) -> frozenset[frozenset[str]]:
    return frozenset(frozenset([name]) for name in names)


@dataclass(frozen=True)
class Space:
    """What a search may choose among, for one set of observations."""

    table: Table
    study: Study
    errors: Mapping[str, tuple[str, ...]]  # those that each observation's values allow
    covariates: Mapping[str, BaselineCovariate]
    has_occasions: bool
    sampling_gaps: Mapping[str, float]  # the usual time between samples, of observations that may be serial
    own: ModelSpec | None = None  # the user's model; otherwise the fields below say how to compose one
    locked: frozenset[str] = frozenset()  # parameters whose random effects stay as the user wrote them
    observations: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    dose_column: str | None = None
    absorptions: tuple[str | None, ...] = ()
    weight: str | None = None  # the covariate for allometric powers
    _bases: dict[Structure, ModelSpec] = field(default_factory=dict)

    def base(self, structure: Structure | None) -> ModelSpec:
        """Return the model before any choice but that of its structure."""
        if self.own or not structure:
            assert self.own
            return self.own
        if structure not in self._bases:
            observations = dict(list(self.observations.items())[: 1 + bool(structure.effect)])
            sections = compose(structure, self.dose_column) | {"observations": observations, "data": self.data}
            self._bases[structure] = build_spec({name: each for name, each in sections.items() if each}, "the search")
        return self._bases[structure]

    def parameters(self, candidate: Candidate) -> list[str]:
        if candidate.structure:
            return list(candidate.structure.parameters)
        return [each.name for each in self.base(None).own_parameters]

    def terms(self, candidate: Candidate) -> list[Term]:
        """Return its covariates' effects, in the order of the parameters and then of the columns."""
        parameters, columns = self.parameters(candidate), list(self.covariates)
        return sorted(candidate.terms, key=lambda each: (parameters.index(each[0]), columns.index(each[1])))

    def blocks(self, candidate: Candidate) -> list[list[str]]:
        place = self.parameters(candidate).index
        return sorted((sorted(block, key=place) for block in candidate.blocks), key=lambda block: place(block[0]))

    def effects(self, candidate: Candidate) -> list[Effect]:
        taken = {each.casefold() for each in (*declared(self.base(candidate.structure)), *self.table.names)}
        effects = []
        for parameter, name, form in self.terms(candidate):
            trait, is_fixed = self.covariates[name], form in (ALLOMETRIC, PROPORTIONAL)
            effect = effect_of(parameter, trait, taken, None if is_fixed else form, _digits(trait))
            if is_fixed:
                power = "1" if parameter in VOLUMES or form == PROPORTIONAL else "0.75"
                effect = Effect(parameter, name, ALLOMETRIC, ((power, effect.terms[0][1]),), effect.size)
            effects.append(effect)
        return effects

    def source(self, candidate: Candidate) -> ModelSource:
        base = self.base(candidate.structure)
        model = with_effects(base, self.effects(candidate))
        entries: dict[tuple[str, ...], Any] = {("values",): None, ("simulation",): None}  # which are another model's
        for name in self.parameters(candidate):
            if name not in self.locked:
                entries["parameters", name, "random"] = name in candidate.random or None
                entries["parameters", name, "occasion"] = name in candidate.occasions or None
        for name, error in candidate.errors:
            if isinstance(written := model.sections["observations"][name], str):
                model = model.with_entry(("observations", name), {"of": written})
            entries["observations", name, "error"] = error
            entries["observations", name, "serial"] = name in candidate.serial or None
        if self.has_free_correlations:
            correlated = [block for block in self.blocks(candidate) if len(block) > 1]
            entries["random", "correlated"] = correlated or None
        for keys, value in entries.items():
            model = model.with_entry(keys, value)
        return (
            model if model.sections.get("random") or "random" in base.sections else model.with_entry(("random",), None)
        )

    @property
    def has_free_correlations(self) -> bool:
        """Say whether `[random]` holds nothing that another set of blocks would make wrong, such as a prior."""
        return not self.own or self.own.sections.get("random", {}).keys() <= {"correlated", "df"}

    def describe(self, candidate: Candidate) -> list[str]:
        """Return sentences that say what it is."""
        blocks, names = self.blocks(candidate), self.parameters(candidate)
        facts = {
            "Between subjects": [" with ".join(block) for block in blocks] or ["nothing"],
            "Between occasions": [name for name in names if name in candidate.occasions],
            "Covariates": [f"{each.covariate} on {each.parameter} ({each.form})" for each in self.terms(candidate)],
            "Residual error": [
                error + " and serial" * (name in candidate.serial) + f" for {name}" * (len(candidate.errors) > 1)
                for name, error in candidate.errors
            ],
        }
        structure = in_words(candidate.structure) if candidate.structure else []
        return structure + [f"{title}: {', '.join(own)}." for title, own in facts.items() if own]


def _digits(trait: BaselineCovariate) -> int:
    """Return the fewest significant digits of the median that are near enough to it."""
    if trait.numbers is None:
        return 1
    median, spread = np.nanmedian(trait.numbers), np.nanstd(trait.numbers)
    return next((each for each in range(1, 9) if abs(float(f"{median:.{each}g}") - median) <= CENTRED * spread), 9)
