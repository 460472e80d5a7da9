"""Plausible parameter values in the user's own units, by dimensional analysis of the equations.

Every term of a state's equation is about that state times a rate which the sampling times could reveal. Terms of
one sum are alike, and predictions are like the data. In logarithms these are linear relations. Solving them by
least squares, with the rates and likenesses drawn at random, gives candidates that change with the units exactly
as the answer does.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import sympy

from magistan.arrays import Flags, Floats
from magistan.core.population import Population
from magistan.core.system import System, to_estimation
from magistan.data.study import Study
from magistan.spec.functions import CLOCKS, LAST_DOSE, Larger, OnOccasion, Step, symbol
from magistan.spec.model import Endpoint, Free, Parameter, is_users
from magistan.spec.noise import BERNOULLI, CUSTOM, EVENT, ORDINAL
from magistan.spec.occasions import on_typical_occasion
from magistan.tolerances import FIRST_NOISE

# How firmly each kind of relation is held, against 1 for a rate.
MEASURED_WEIGHT, ALIKE = 3.0, 0.5
# The scatter, in e-folds, of a relation that the data pin down, and of one that holds only in order of magnitude.
CLOSE, LOOSE = 0.3, 1.0
UPPER = 0.7  # the quantile that stands for some values' size, which the many small ones of a decay would pull down
CANDIDATES_EACH = 64  # for each parameter, which is cheap since they are only screened
# In short gaps between records. A dose cannot pass a sample within one search, so an estimated lag starts at each.
LAGS = (0.3, 1.3, 2.5, 5.0)
LARGEST_LOG = 200  # of a candidate, so that a product of three is still finite


@dataclass(frozen=True)
class Draw:
    """How one batch of candidates is drawn."""

    lag: float = LAGS[0]  # in short gaps between records
    guessed: bool = True  # whether the user's guesses are taken
    seed: int = 0

    def given(self, parameter: Parameter) -> float | None:
        """The value that the parameter has in every candidate, if any."""
        return parameter.guess if self.guessed and parameter.value is None else parameter.value


@dataclass(frozen=True)
class TrialValues:
    phi: Floats  # (parameters, candidates)
    sizes: Floats  # (parameters,) as in `ParameterMap`


def typical(values: Floats, otherwise: float = 1.0) -> float:
    """A size for values that may hold zeros."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, UPPER)) if len(sizes) else otherwise


class _Relations:
    """A *size* is an array: its coefficient on each unknown logarithm, then a constant for each candidate."""

    def __init__(self, system: System, study: Study, count: int, draw: Draw) -> None:
        self.unknowns = {name: index for index, name in enumerate(system.states + system.theta)}
        self.count, self.random = count, np.random.default_rng(draw.seed)
        self.relations: list[Floats] = []
        self.exponents: set[sympy.Symbol] = set()  # identity parameters that are themselves logarithms
        self.identity = {name for name, scale in zip(system.theta, system.scales, strict=True) if scale == "identity"}
        self.known = dict(zip(system.covariates, map(typical, study.records.covariates), strict=True))
        self.known[LAST_DOSE] = typical(study.records.amount)
        for parameter in system.spec.parameters:
            given = draw.given(parameter)
            if given is not None and (parameter.scale != "identity" or parameter.value is not None):
                self.known[symbol(parameter.name)] = abs(given) or 1.0
            elif parameter.scale == "logit":
                self.known[symbol(parameter.name)] = 0.5
        self.classes = list(map(symbol, system.spec.shares))
        records = study.records
        gaps = np.diff(records.time)[~records.reset[1:]]
        span = typical(np.bincount(records.subject[1:][~records.reset[1:]], gaps))
        self.gap = float(np.quantile(gaps[gaps > 0], 0.1)) if (gaps > 0).any() else span
        # Between them, sparse subjects can show a faster rate than any one of them does. Later batches try those.
        finest = self.gap / (1 + draw.seed) ** 2
        self.rates = np.log(np.clip([0.5 / span, max(1.5 / finest, 5 / span)], 1e-300, 1e300))

    def constant(self, logarithm: Floats | float) -> Floats:
        return np.concatenate([np.zeros(len(self.unknowns)), np.broadcast_to(logarithm, self.count)])

    def log_rate(self) -> Floats:
        return self.random.uniform(self.rates[0], self.rates[1], self.count)

    def relate(self, difference: Floats, weight: float, scatter: float) -> None:
        self.relations.append(weight * (difference + self.constant(self.random.normal(0, scatter, self.count))))

    def size(self, expression: sympy.Expr) -> Floats:
        if expression.has(OnOccasion):
            expression = on_typical_occasion(expression)
        if self.classes and expression.has(*self.classes):
            return self._size_in_classes(expression)
        if expression.is_number or expression in self.known:
            return self.constant(np.log(abs(float(self.known.get(expression, expression))) or 1.0))
        if expression in CLOCKS:
            return self.constant(-self.log_rate())
        if expression.is_Symbol:
            return np.eye(1, len(self.unknowns) + self.count, self.unknowns[expression])[0]
        if expression.is_Mul:
            return np.sum([self.size(factor) for factor in expression.args], axis=0)
        if expression.is_Pow:
            if expression.exp.is_number:
                return float(expression.exp) * self.size(expression.base)
            self.relate(self.size(expression.exp), MEASURED_WEIGHT, CLOSE)
            return self.size(expression.base)
        if expression.is_Add or isinstance(expression, Larger):
            sizes = [self.size(term) for term in expression.args if term != 0]
            for size in sizes[1:]:
                self.relate(size - sizes[0], ALIKE, LOOSE)
            return np.mean(sizes, axis=0)
        return self._size_of_call(expression)

    def _size_in_classes(self, expression: sympy.Expr) -> Floats:
        """Take it to be as large in every class of a mixture where it is not zero, since a pool fits them all alike."""
        each = (
            expression.xreplace({name: sympy.Integer(name == own) for name in self.classes}) for own in self.classes
        )
        sizes = [self.size(own) for own in each if own != 0 and not own.has(sympy.zoo, sympy.nan)]
        for size in sizes[1:]:
            self.relate(size - sizes[0], MEASURED_WEIGHT, 0.0)
        return np.mean(sizes, axis=0) if sizes else self.constant(0.0)

    def _size_of_call(self, call: sympy.Expr) -> Floats:
        result = self.constant(0.0)
        if isinstance(call, Step):
            self.size(call.args[0])
        elif isinstance(call, sympy.log):
            self.relate(self.size(call.args[0]), ALIKE, LOOSE)
        else:
            for term in sympy.Add.make_args(call.args[0]):
                factor, rest = term.as_coeff_Mul()
                if isinstance(call, sympy.exp) and rest in self.identity:
                    self.exponents.add(rest)
                    result += float(factor) * self.size(rest)
                elif isinstance(call, sympy.exp) and term.is_number:
                    result += self.constant(float(term))
                else:
                    self.relate(self.size(term) + self.constant(0.5), 1.0, LOOSE)
        return result

    def solve(self) -> Floats:
        """The unknown logarithms (unknowns, candidates)."""
        for name in self.unknowns:
            self.relate(self.size(name), 1e-4, 1.0)  # decides only what nothing else does
        table = np.array(self.relations)
        return -np.linalg.lstsq(table[:, : len(self.unknowns)], table[:, len(self.unknowns) :])[0]


def first_values(system: System, study: Study) -> dict[int, Floats]:
    """For each directly observed state, the subjects' first observations of it."""
    observed, firsts = study.observations, {}
    for state, endpoint in system.observed_directly().items():
        own = np.flatnonzero(observed.endpoint == endpoint)
        if len(own):
            _, first = np.unique(study.records.subject[observed.record[own]], return_index=True)
            firsts[state] = observed.value[own[first]]
    return firsts


def _relate_endpoint(relations: _Relations, endpoint: Endpoint, study: Study, own: Flags) -> None:
    size, values = relations.size, study.observations.value[own]
    level = typical(values)
    if endpoint.distribution == CUSTOM:
        size(endpoint.companion)  # which relates its parts to each other, and so to the observed value
    elif endpoint.distribution == EVENT:
        record, records = study.observations.record[own], study.records
        since = records.time[record] - records.time[np.searchsorted(records.runs, records.runs[record])]
        level = max(values.sum(), 1) / (since[np.diff(records.runs[record], append=-1) != 0].sum() or 1.0)
    elif endpoint.distribution in (BERNOULLI, ORDINAL):
        level = 1.0
    elif endpoint.companion is not None:
        share = FIRST_NOISE * (level if endpoint.error == "additive" else 1)
        relations.relate(size(endpoint.companion) - relations.constant(np.log(share)), MEASURED_WEIGHT, CLOSE)
    if endpoint.has_curve:
        relations.relate(size(endpoint.of) - relations.constant(np.log(level)), MEASURED_WEIGHT, CLOSE)


def _relate_model(relations: _Relations, system: System, study: Study, lag: float) -> None:
    spec, size, constant = system.spec, relations.size, relations.constant
    firsts = first_values(system, study)
    # In the first half of the candidates, terms with one coefficient share a rate. Along a chain, separate draws
    # would average out and lose their range. The second half also has states of unlike sizes, as a mirror image does.
    sharing = np.arange(relations.count) < relations.count // 2
    rates: dict[sympy.Expr, Floats] = defaultdict(relations.log_rate)
    for index, (state, equation) in enumerate(zip(system.states, spec.equations, strict=False)):
        for term in sympy.Add.make_args(equation) if is_users(state.name) else ():
            if term != 0:
                coefficient = term.as_coeff_Mul()[1].as_independent(*system.states, as_Add=False)[0]
                shared = sharing & system.is_estimated(coefficient)
                rate = relations.constant(np.where(shared, rates[coefficient], relations.log_rate()))
                relations.relate(size(term) - size(state) - rate, 1.0, 0.0)
        initial = spec.initial.get(spec.states[index], 0)
        if isinstance(initial, Free) or initial == 0:
            continue
        if index in firsts:
            relations.relate(size(initial) - constant(np.log(typical(firsts[index]))), 1.0, LOOSE)
        else:
            relations.relate(size(initial) - size(state), 1.0, LOOSE)
    for start, name in zip(system.free_starts, system.theta[len(system.parameters) :], strict=True):
        relations.relate(size(name) - size(system.states[start.state]), 1.0, CLOSE)
    for index, endpoint in enumerate(spec.endpoints):
        _relate_endpoint(relations, endpoint, study, study.observations.endpoint == index)
    for index, route in enumerate(spec.routes):
        amounts = study.records.amount[study.records.route == index]
        if amounts.any() and route.bioavailability != 0:
            dose = constant(np.log(typical(amounts))) + size(route.bioavailability)
            relations.relate(dose - size(symbol(route.state)), MEASURED_WEIGHT, CLOSE)
        relations.relate(size(route.bioavailability) + constant(CLOSE), 1.0, CLOSE)
        relations.relate(size(route.lag) - constant(np.log(lag * relations.gap)), MEASURED_WEIGHT, CLOSE)
        rates = study.records.rate[study.records.route == index]
        if (rates > 0).any() and not amounts.any():  # constant infusions
            inflow = constant(np.log(typical(rates[rates > 0])) - relations.log_rate())
            relations.relate(inflow - size(symbol(route.state)), 1.0, CLOSE)
        if route.duration is not None:
            relations.relate(size(route.duration) + constant(relations.log_rate()), 1.0, 0.0)
        if route.rate is not None:
            relations.relate(size(route.rate) - size(symbol(route.state)) - constant(relations.log_rate()), 1.0, 0.0)


def draw_trial_values(system: System, study: Study, count: int, draw: Draw = Draw()) -> TrialValues:
    relations = _Relations(system, study, count, draw)
    _relate_model(relations, system, study, draw.lag)
    logs = np.clip(relations.solve()[len(system.states) :], -LARGEST_LOG, LARGEST_LOG)
    phi, sizes = logs.copy(), np.ones(len(logs))
    for index, (name, scale) in enumerate(zip(system.theta, system.scales, strict=True)):
        if scale == "logit":
            phi[index] = relations.random.normal(0, LOOSE, count)
        elif scale == "identity" and name not in relations.exponents:
            positive = index < len(system.parameters) and system.parameters[index].positive
            negative = (relations.random.random(count) < 0.25) & (not positive)  # the user's sign is usually right
            phi[index] = np.exp(logs[index]) * np.where(negative, -1, 1)
            sizes[index] = np.exp(logs[index].mean())
    for index in system.share_parameters:  # of which a pooled fit knows nothing
        phi[index], sizes[index] = 0.5 * system.parameters[index].positive, 1.0
    for index, parameter in enumerate(system.parameters):
        given = draw.given(parameter)
        if given is not None:
            phi[index] = to_estimation(parameter.scale, given)
            if parameter.value is not None and parameter.scale == "identity":
                sizes[index] = abs(given) or 1.0
    firsts = first_values(system, study)
    for index, start in enumerate(system.free_starts, len(system.parameters)):
        if start.state in firsts:
            phi[index] = np.median(firsts[start.state])
    return TrialValues(phi, sizes)


def short_lags(system: System, study: Study) -> Floats:
    """Return values of the `lag_parameters` that let doses arrive before the first samples."""
    return np.median(draw_trial_values(system, study, CANDIDATES_EACH).phi[system.lag_parameters], axis=1)


def with_short_lags(system: System, study: Study, population: Population, z: Floats) -> Floats:
    """z (effects, subjects) changed so that lags which vary end before the first samples.

    A lag can grow past an observation that holds it back. It cannot shrink past one, which gives no pull.
    """
    varying = [index for index in system.lag_parameters if population.factor[index].any()]
    if not varying:
        return z
    short = short_lags(system, study)[np.isin(system.lag_parameters, varying), None]
    change = np.minimum(short - population.phi(z)[varying], 0)
    return z + np.linalg.pinv(population.factor[varying]) @ change
