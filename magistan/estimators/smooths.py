"""Choosing the range, amplitude and bandwidth of each `smooth(x)`, after which any estimator can fit the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.records.outcomes import with_levels
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.laplace.refine import first_accuracy
from magistan.initial.selection import find_starts
from magistan.initial.settle import settle
from magistan.initial.smooths import with_weights
from magistan.initial.starts import Start
from magistan.magi.curves import swept_curves
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import Optimum, Stop, definite, lift
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, adapt
from magistan.magi.smoothing import BANDWIDTHS, Quadratic, along, basis_over
from magistan.magi.stage import Stage
from magistan.options import Report
from magistan.spec.basis import MARGIN, SIZE, Basis, Smooth
from magistan.spec.load import build_spec
from magistan.spec.smooths import section_for, weights_of
from magistan.tolerances import START_TOLERANCE

MOST_ROUNDS = 5  # of a fit and then a new amplitude and bandwidth; two are usual
SETTLED = 0.3  # the gain in log marginal likelihood that is not worth another round
# A model's own terms get no bandwidth over half the range. The data can hardly tell longer ones from that, and the
# likeliest of those gives a band that is too narrow where the function bends.
SHORTER = BANDWIDTHS[BANDWIDTHS < 0.6]
MOST_RANGES = 2  # a state's range is first that of the curves without the term, which may be wrong


@dataclass(frozen=True)
class _WithSpreads(ParameterMap):
    """A layout whose weights' prior SDs can change without any program of the kernel being written again."""

    precisions: Floats  # (ω,) which are 0 but for the weights

    @property
    def has_prior(self) -> bool:
        return True

    def log_prior(self, omega: Floats) -> Floats:
        return super().log_prior(omega) - np.square(omega) @ self.precisions / 2


@dataclass(frozen=True)
class Learned:
    """A fit in which each term has the prior that the data favour."""

    stage: Stage
    bases: list[Basis]
    quadratics: list[Quadratic]

    @property
    def log_occam_factors(self) -> list[float]:
        """What integrating out each term's weights adds to the log-likelihood, by Laplace's approximation."""
        found = []
        for term, basis, quadratic in zip(self.terms, self.bases, self.quadratics, strict=True):
            precision = np.eye(basis.size) + np.outer(basis.spreads, basis.spreads) * quadratic.matrix
            weights = _coefficients(self.stage, term) / basis.spreads
            found.append(-float(weights @ weights + np.linalg.slogdet(precision)[1]) / 2)
        return found

    @property
    def terms(self) -> tuple[Smooth, ...]:
        return self.stage.marginal.layout.system.spec.smooths


def _places(layout: ParameterMap, term: Smooth) -> Ints:
    """Return where a term's weights are in ω."""
    names = [layout.system.parameters[index].name for index in layout.fixed]
    return np.array([names.index(name) for name in term.weights])


def _coefficients(stage: Stage, term: Smooth) -> Floats:
    assert term.basis
    return stage.omega[_places(stage.marginal.layout, term)] * term.basis.spreads


def _quadratics(stage: Stage) -> list[Quadratic]:
    """Return what the data say of each term near this stage's ω, with any other terms under their priors."""
    layout, at = stage.marginal.layout, stage.optimum.at
    assert isinstance(layout, _WithSpreads)
    plain = Marginal(stage.marginal.problem, ParameterMap(layout.system, layout.sizes, layout.levels))
    fisher, found = plain.fisher(at), []
    for term in layout.system.spec.smooths:
        assert term.basis
        own = _places(layout, term)
        rest = np.setdiff1d(np.flatnonzero(~layout.at_bounds(at.omega)[:, layout.slices[0]].any(axis=0)), own)
        others = definite((fisher + np.diag(layout.precisions))[np.ix_(rest, rest)], layout.steps[rest])
        follows = np.linalg.solve(others, fisher[np.ix_(rest, own)]).T
        matrix = fisher[np.ix_(own, own)] - follows @ fisher[np.ix_(rest, own)]
        slope = follows @ at.gradient[rest] - (at.gradient - layout.precisions * at.omega)[own]
        spreads = term.basis.spreads
        found.append(Quadratic((slope + matrix @ at.omega[own]) / spreads, matrix / np.outer(spreads, spreads)))
    return found


def _under(stage: Stage, bases: Sequence[Basis]) -> Stage:
    """Return the stage under these priors, with its ω as it was."""
    layout, at = stage.marginal.layout, stage.optimum.at
    sizes, precisions = layout.sizes.copy(), np.zeros(layout.size)
    for term, basis in zip(layout.system.spec.smooths, bases, strict=True):
        assert term.basis
        own, spreads = _places(layout, term), basis.spreads / term.basis.spreads
        sizes[layout.fixed[own]], precisions[own] = np.maximum(spreads, np.abs(at.omega[own])), spreads**-2.0
    marginal = Marginal(stage.marginal.problem, _WithSpreads(layout.system, sizes, layout.levels, precisions))
    at = marginal.total(at.omega, at.population, at.modes, at.laplace, at.tolerance)
    curvature = definite(marginal.fisher(at), marginal.layout.steps)
    return Stage(stage.mesh, marginal, Optimum(at, curvature, Stop.CONVERGED))


def learn(
    system: System, start: Start, given: Mapping[str, Mapping[str, float]], bandwidths: Floats = BANDWIDTHS
) -> Learned | None:
    """Fit a system whose terms have bases, from a start without them. Return None if the likelihood is undefined.

    Fits alternate with choices of the amplitudes and bandwidths, but for those that are `given`, as in `[smooth]`.
    """
    spec, weights = system.spec, weights_of(system.spec)
    parameters = tuple(replace(each, prior=None) if each.name in weights else each for each in spec.parameters)
    start = with_weights(system := system.changed(spec=replace(spec, parameters=parameters)), start)
    layout = _WithSpreads(system, start.layout.sizes, start.layout.levels, np.zeros(start.layout.size))
    study, omega = start.mesh.grid.study, lift(layout, start.omega)
    likelihood = Likelihood.of(spec, study)
    mesh = adapt(start.mesh, layout.resolvable(omega), likelihood, ROUGH)
    marginal = Marginal(Problem(mesh.grid, likelihood), layout)
    stage = Stage(mesh, marginal, Optimum(marginal.start(omega, mesh.modes), np.eye(layout.size), Stop.CONVERGED))
    bases: list[Basis] = []
    for number in range(MOST_ROUNDS + 1):
        if not np.isfinite(stage.optimum.at.value):
            return None
        quadratics, chosen = _quadratics(stage), []
        if not all(np.isfinite(each.matrix).all() for each in quadratics):
            return None
        for term, quadratic in zip(spec.smooths, quadratics, strict=True):
            assert term.basis
            own = given.get(term.name, {})
            choices = [own["bandwidth"]] if "bandwidth" in own else bandwidths
            chosen.append(quadratic.best(term.basis, own.get("amplitude"), choices))
        gain = sum(new - each.evidence(old) for (_, new), each, old in zip(chosen, quadratics, bases, strict=False))
        if number > 1 and (gain < SETTLED or number == MOST_ROUNDS or not stage.optimum.converged):
            break
        if stage.optimum.stop is Stop.OUT_OF_WORK:
            break
        accuracy = first_accuracy(len(study.subjects)) if number else ROUGH  # on which the long steps are taken
        stage = _under(stage, bases := [basis for basis, _ in chosen])
        stage = settle(Start(stage.marginal.layout, stage.omega, stage.mesh), accuracy, START_TOLERANCE, stage)
    return Learned(stage, bases, quadratics)


def _arguments(start: Start, terms: Sequence[Smooth]) -> Floats:
    """Return the terms' arguments (terms, nodes) on a start's curves."""
    grid, phi = start.mesh.grid, start.phi
    return along(grid, phi, swept_curves(grid, phi), [term.argument for term in terms])


def _with_bases(system: System, study: Study, bases: Sequence[Basis]) -> System:
    spec = system.spec
    section = {term.name: section_for(basis) for term, basis in zip(spec.smooths, bases, strict=True)}
    rebuilt = build_spec({**spec.sections, "smooth": section}, spec.origin)
    return system.changed(spec=with_levels(replace(rebuilt, data=spec.data), study))


def with_fitted_smooths(system: System, study: Study, report: Report) -> System:
    """Return the system with a basis for each term. If every term has one, they are kept."""
    spec = system.spec
    if all(term.basis for term in spec.smooths):
        return system
    given = spec.sections.get("smooth", {})
    flat = find_starts(system, study, report)[0]
    grid, values = flat.mesh.grid, _arguments(flat, spec.smooths)
    for _ in range(MOST_RANGES):
        bases = []
        for term, own in zip(spec.smooths, values, strict=True):
            size = term.basis.size if term.basis else int(given.get(term.name, {}).get("size", SIZE))
            if (basis := basis_over(grid, term.argument, own, size)) is None:
                raise InputError(
                    f"{spec.origin}: {term.text} does not vary in {study.origin}, so {term.label} cannot be "
                    "estimated. Remove the term, or make it a function of something else."
                )
            bases.append(basis)
        report("choosing how smooth each function is")
        if (learned := learn(_with_bases(system, study, bases), flat, given, SHORTER)) is None:
            raise InputError(
                f"{spec.origin}: the likelihood cannot be computed with smooth(x) at or near zero. The term has mean "
                "zero, so write it as a change in a model that fits without it, such as cl * exp(smooth(t))."
            )
        stage = learned.stage
        grid = stage.mesh.grid
        values = _arguments(Start(stage.marginal.layout, stage.omega, stage.mesh), learned.terms)
        ranges = (basis_over(grid, term.argument, own, 1) for term, own in zip(learned.terms, values, strict=True))
        ends = [old.share(np.array([new.low, new.high])) for old, new in zip(bases, ranges, strict=True) if new]
        if np.abs(np.array(ends) - [0, 1]).max(initial=0) < MARGIN / 2:
            break
    assert learned
    observed = values[:, grid.observation_node]
    return _with_bases(system, study, [basis.centred(own) for basis, own in zip(learned.bases, observed, strict=True)])
