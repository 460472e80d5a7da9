"""A checked model: what a model file means, with no trace of how it will be fitted.

Expressions are SymPy expressions with every definition substituted. Their symbols are `symbol(name)` of a
state, a parameter or a covariate, and `TIME`, `SINCE_DOSE` and `LAST_DOSE`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from operator import mul
from pathlib import Path
from typing import Any

import sympy

from magistan.arrays import Floats
from magistan.spec.basis import Smooth
from magistan.spec.earlier import Earlier
from magistan.spec.functions import TIME
from magistan.spec.noise import CUSTOM, CUT, DISPERSION, EVENT, NEGATIVE_BINOMIAL, NOISE_MODELS, NORMAL

# A model with no equations has this one state, which stays empty.
NO_STATE = "(none)"


# The levels at which a parameter belongs. Those of any but `SUBJECT` are not in the user's `[parameters]`.
CLUSTER, CLASS, SUBJECT, WITHIN = "cluster", "class", "subject", "occasion"


def hazard_state(endpoint: str) -> str:
    """Name the state in which an event's hazard accumulates."""
    return f"(cumulative hazard of {endpoint})"


def is_users(state: str) -> bool:
    """Say whether the user named this state. No name of a user's can have brackets."""
    return not state.startswith("(")


@dataclass(frozen=True)
class Prior:
    """A distribution by its Stan name, such as `normal`, with its numeric arguments."""

    family: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Parameter:
    """`guess`, `value` and the bounds are on the natural scale; `prior` and a fixed `sd` on the estimation scale."""

    name: str
    scale: str = "log"
    random: bool = False
    positive: bool = False
    guess: float | None = None
    value: float | None = None
    prior: Prior | None = None
    sd: float | None = None
    lower: float | None = None  # None too where the scale itself keeps the bound
    upper: float | None = None
    effect_on: str | None = None  # the parameter that it shifts at its level: see `occasions.py` and `clusters.py`
    level: str = SUBJECT

    @property
    def is_bounded(self) -> bool:
        return self.value is None and (self.lower, self.upper) != (None, None)


@dataclass(frozen=True)
class Free:
    """An initial value that each subject has to itself, with a flat or a normal prior."""

    prior: Prior | None = None


@dataclass(frozen=True)
class Covariate:
    """A number from the data: a column, or with `text`, 1 where the column equals it and 0 elsewhere."""

    name: str
    column: str
    text: str | None = None
    used_in: str = ""  # such as "[equations] gut", for messages
    part: str = ""  # of its course between records, as `interpolation.py` names them
    earlier: Earlier | None = None  # what it carries from an earlier row, in which case it has no column


@dataclass(frozen=True)
class Condition:
    """Selects the rows where `expression`, which holds only `covariates`, is not zero."""

    text: str
    expression: sympy.Expr
    covariates: tuple[Covariate, ...]
    logic: str = ""  # "and", "or" or "not", if it is made of `parts`
    parts: tuple["Condition", ...] = ()


@dataclass(frozen=True)
class Endpoint:
    """One entry of `[observations]`. A string in `sd` or a limit is a column's name.

    The `companion` is a second quantity that the density reads from the curves: an SD that is an expression, an event's
    cumulative hazard, or the user's own log density.
    """

    name: str
    of: sympy.Expr
    column: str
    error: str = "additive"
    df: float | None = None
    sd: float | str | None = None
    where: Condition | None = None
    lower_limit: float | str | None = None
    upper_limit: float | str | None = None
    prior: Prior | None = None
    distribution: str = NORMAL
    companion: sympy.Expr | None = None
    sd_formula: Condition | None = None  # what `sd` means if no column has that name
    truncated: bool = False
    serial: bool = False
    correlated: tuple[str, ...] = ()  # the other observations whose residuals at the same time go with its own
    unit: str = ""
    levels: tuple[float, ...] = ()  # of an ordinal observation; if the model gives none, the data's
    repeated: bool | None = None  # whether a simulated subject may have several events; by default, as in the design

    @property
    def terms(self) -> tuple[str, ...]:
        """Return the terms of its residual error that are estimated."""
        if self.distribution == NORMAL:
            return NOISE_MODELS[self.error].terms if self.sd is None and self.companion is None else ()
        cuts = tuple(f"{CUT}{number}" for number in range(1, len(self.levels)))
        return (DISPERSION,) if self.distribution == NEGATIVE_BINOMIAL else cuts

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return (self.of,) if self.companion is None else (self.of, self.companion)

    @property
    def has_curve(self) -> bool:
        """Say whether it has a curve, which it does not where a log density stands in for `of`."""
        return self.distribution != CUSTOM or self.of != self.companion


@dataclass(frozen=True)
class Route:
    """Doses into one state.

    `compartments` are the CMT values that mean it, as text; empty means every dose.
    """

    state: str
    compartments: tuple[str, ...]
    bioavailability: sympy.Expr
    lag: sympy.Expr
    duration: sympy.Expr | None = None
    rate: sympy.Expr | None = None

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return tuple(each for each in (self.bioavailability, self.lag, self.duration, self.rate) if each is not None)


@dataclass(frozen=True)
class RandomEffects:
    """`blocks` hold every random parameter once; an independent one is a block by itself."""

    blocks: tuple[tuple[str, ...], ...]
    prior: Prior | None = None
    df: float | None = None
    # For the effects whose correlations are known, which lead their block: their rows of the correlations' factor.
    known: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    @property
    def known_correlations(self) -> dict[tuple[str, str], float]:
        pairs = (pair for block in self.blocks for pair in combinations(block, 2) if pair[1] in self.known)
        return {(a, b): round(sum(map(mul, self.known[a], self.known[b])), 12) for a, b in pairs}


@dataclass(frozen=True, eq=False)
class JointPrior:
    """It is normal about a `mean` of fixed effects, or with `df` inverse Wishart about a block's `matrix`."""

    names: tuple[str, ...]
    matrix: Floats  # on the estimation scales
    mean: tuple[float, ...] = ()  # on the natural scales
    df: float | None = None


ROLES = (
    "subject", "time", "date", "amount", "rate", "evid", "mdv", "cmt", "ii", "addl", "ss", "cens", "limit",
)  # fmt: skip


@dataclass(frozen=True)
class DataOptions:
    """The `[data]` section. `columns` maps those of `ROLES` that the user named to their columns."""

    columns: Mapping[str, str]
    file: Path | None = None
    start: float | str | None = None  # a time, or "first"
    restart: str | None = None
    occasion: str | None = None
    cluster: str | None = None
    ignore: Condition | None = None
    drop: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()  # columns that are categories, whatever they hold
    names: tuple[str, ...] = ()  # the key `columns`
    date_order: str | None = None
    is_nonmem: bool = False  # the key `format`
    comment: str = "#"
    null: str = "0"  # what a gap reads as, in NONMEM's format
    time_unit: str = ""
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    of_patients: bool = False  # whether the table is of patients, who need have no dose and no sample
    expected: tuple[Covariate, ...] = ()  # the columns and texts that the model names, which settle doubts in reading


@dataclass(frozen=True)
class Settings:
    """The `[settings]` section.

    `bandwidth` says how the `paper` posterior fits it: `likelihood` or `error`.
    """

    method: str = "laplace"
    posterior: str = "normalised"
    curvature: str = "expected"
    nu: float = 2.01
    neighbours: int = 3
    tempering: bool = True
    insert: int | None = None
    bandwidth: str = "likelihood"


@dataclass(frozen=True)
class CovariateRange:
    """What a column held in the population: its usual value, and its extremes or else each of its levels."""

    reference: float | str
    lower: float | None = None
    upper: float | None = None
    levels: tuple[float | str, ...] = ()


@dataclass(frozen=True)
class StatedValues:
    """The `[values]` section, on the scales of a fit's estimates."""

    section: str = "values"  # or its older name, for messages
    fixed: Mapping[str, float] = field(default_factory=dict)
    random_sd: Mapping[str, float] = field(default_factory=dict)
    occasion_sd: Mapping[str, float] = field(default_factory=dict)
    cluster_sd: Mapping[str, float] = field(default_factory=dict)
    random_correlation: Mapping[frozenset[str], float] = field(default_factory=dict)
    noise: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by endpoint and term
    noise_correlation: Mapping[frozenset[str], float] = field(default_factory=dict)
    initial: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # a mean and an SD
    errors: Mapping[str, float] = field(default_factory=dict)  # standard errors, by labels such as sd(cl)
    covariance: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # its rows, by the same labels
    covariates: Mapping[str, CovariateRange] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """`initial` has only the states that the user named; the others start at zero."""

    states: tuple[str, ...]
    equations: tuple[sympy.Expr, ...]
    parameters: tuple[Parameter, ...]
    definitions: Mapping[str, sympy.Expr]
    initial: Mapping[str, sympy.Expr | Free]
    endpoints: tuple[Endpoint, ...]
    random: RandomEffects
    routes: tuple[Route, ...]
    covariates: tuple[Covariate, ...]
    data: DataOptions
    settings: Settings
    sections: Mapping[str, Any]  # as the user gave them, in plain JSON types
    expression_keys: frozenset[tuple[str, ...]]  # where in `sections` the reader found an expression
    origin: str  # the file's name, or "the model", for messages
    solution: Mapping[str, sympy.Expr]  # the states that the user gave in closed form
    reads_doses: bool  # whether any expression holds tad() or last_dose()
    priors: tuple[JointPrior, ...] = ()
    values: StatedValues = field(default_factory=StatedValues)
    text: str | None = None  # of its file, as plain TOML
    smooths: tuple[Smooth, ...] = ()  # which the expressions hold written out: see `smooths.py`
    shares: Mapping[str, sympy.Expr] = field(default_factory=dict)  # of a mixture's classes: see `classes.py`

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        """Return those that the user declared in `[parameters]`."""
        return tuple(each for each in self.parameters if each.level == SUBJECT)

    def has_joint_prior(self, name: str, on_variance: bool = False) -> bool:
        return any(name in each.names and on_variance == (each.df is not None) for each in self.priors)

    def has_variance_prior(self, name: str) -> bool:
        return bool(self.random.prior) or self.has_joint_prior(name, on_variance=True)

    @property
    def has_equations(self) -> bool:
        return any(map(is_users, self.states))

    @property
    def events(self) -> list[str]:
        """Return the observations that have a hazard."""
        return [endpoint.name for endpoint in self.endpoints if endpoint.distribution == EVENT]

    @property
    def has_companions(self) -> bool:
        return any(endpoint.companion is not None for endpoint in self.endpoints)

    @property
    def has_memory(self) -> bool:
        """Say whether a prediction depends on earlier records."""
        return self.has_equations or self.reads_doses or bool(self.events)

    @property
    def needs_time(self) -> bool:
        return self.has_memory or any(part.has_free(TIME) for each in self.endpoints for part in each.expressions)
