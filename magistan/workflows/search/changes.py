"""The single changes that lead from one candidate to others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

from magistan.workflows.covariates.effects import ALLOMETRIC, EXPONENTIAL, FACTOR, POWER
from magistan.workflows.library import parts
from magistan.workflows.library.parts import CLEARANCES, VOLUMES, Structure
from magistan.workflows.search.space import PROPORTIONAL, Candidate, Space, Term, independent

# A parameter that a new structure lacks hands its random effect and covariates to the first of these that it has.
HEIRS = {
    "cl": ("vmax",), "vmax": ("cl",), "km": ("cl",), "ka": ("dur", "mtt"), "dur": ("tlag", "mtt", "ka"),
    "tlag": ("mtt", "dur"), "mtt": ("tlag", "dur"),
    "ke0": ("kout",), "kout": ("ke0",), "slope": ("ec50",), "ec50": ("slope",),
}  # fmt: skip
EFFECT_PARTS = ("effect", "curve")
DELAYS = ("tlag", "dur", "mtt")
MAIN = ("cl", "vmax", "v")  # parameters that may have a covariate even if they have no random effect
PERIPHERAL = ("q", "v2", "q3", "v3")  # which get only allometric powers, since chance would find them many others
VARIES, CORRELATED = "varies", "correlated"
NONE, SAME, INDEPENDENT = NOTHING = ("none", "does not vary", "independent")


class Change(NamedTuple):
    question: str  # such as "absorption" or "WT on cl"
    answer: str  # that the changed candidate gives
    was: str  # the answer before the change
    candidate: Candidate
    tests: tuple[str, ...] = ()  # the screens whose sum foretells its gain in twice the log-likelihood, if any do
    size: int = 0  # estimates that it adds


Changes = Callable[[Space, Candidate], Iterator[Change]]


def restructured(space: Space, now: Candidate, structure: Structure) -> Candidate:
    """Return the candidate with another structure, and as many of its other choices as still apply."""
    assert now.structure
    old, new = now.structure.parameters, structure.parameters
    names = {name: name for name in old if name in new}
    for name in (each for each in old if each not in new):
        heirs = (each for each in HEIRS.get(name, ()) if each in new and (each not in old or each not in now.random))
        if heir := next(heirs, None):
            names[name] = heir
    blocks = {frozenset(names[each] for each in block if each in names) for block in now.blocks} - {frozenset()}
    if sum(map(len, blocks)) > len(frozenset().union(*blocks)):  # two parameters have one heir
        blocks = set(independent(frozenset().union(*blocks)))
    # A delay that varies between subjects, and is not allowed to, fits so badly that it would never be chosen.
    varying = {*DELAYS, *(structure.usually_random if now.structure.absorption is None else ())} & set(new) - set(old)
    blocks |= independent(varying - frozenset().union(*blocks))
    terms = {
        (names[each.parameter], each.covariate): each.form for each in space.terms(now)[::-1] if each.parameter in names
    }
    if space.weight and _is_allometric_throughout(now):
        terms |= {(name, space.weight): ALLOMETRIC for name in new if name in (*CLEARANCES, *VOLUMES)}
    return replace(
        now,
        structure=structure,
        blocks=frozenset(blocks),
        terms=frozenset(Term(*key, form) for key, form in terms.items()),
        occasions=frozenset(names[each] for each in now.occasions if each in names),
    )


def with_effect(space: Space, winner: Candidate) -> list[Candidate]:
    """Return the model of the concentrations with each kind of effect."""
    assert winner.structure
    blocks, errors = winner.blocks | independent(["e0", "ec50"]), (*winner.errors, (list(space.errors)[1], "additive"))
    structures = _effects(space, winner.structure)
    return [replace(winner, structure=each, blocks=blocks, errors=errors) for each in structures]


def _is_allometric_throughout(candidate: Candidate) -> bool:
    assert candidate.structure
    scaled = {each.parameter for each in candidate.terms if each.form == ALLOMETRIC}
    return scaled == set(candidate.structure.parameters) & {*CLEARANCES, *VOLUMES}


def _structures(part: str, choices: Callable[[Space, Structure], list[Structure]]) -> Changes:
    def changes(space: Space, now: Candidate) -> Iterator[Change]:
        if not (own := now.structure) or (part in EFFECT_PARTS and not own.effect):
            return
        for other in (each for each in choices(space, own) if each != own):
            # Once there is an effect, the structure of the concentrations can only get simpler.
            if part in EFFECT_PARTS or not own.effect or set(other.parameters) < set(own.parameters):
                curve = f", with {other.words['curve']}" if part == "effect" and other.curve != own.curve else ""
                yield Change(part, other.words[part] + curve, own.words[part], restructured(space, now, other))

    return changes


def _absorptions(space: Space, now: Structure) -> list[Structure]:
    if now.absorption is None:  # a delay can only matter once absorption does
        return [replace(now, absorption=each) for each in space.absorptions[:2]]
    found = [replace(now, absorption=each, chain="") for each in space.absorptions]
    chains = parts.SHORT_CHAINS if parts.TRANSIT in space.absorptions else {}
    return found + [replace(now, absorption=parts.TRANSIT, chain=each) for each in chains]


def _effects(space: Space, now: Structure) -> list[Structure]:
    """Return each kind of effect. Inhibition may also be complete, where its greatest extent could not be estimated."""
    found = [replace(now, effect=each) for each in parts.EFFECTS if each != now.effect]
    found = [each if each.curve in each.curves else replace(each, curve=parts.EMAX) for each in found]
    return list(dict.fromkeys(found + [replace(each, curve=parts.COMPLETE) for each in found if each.inhibits]))


def _compartments(space: Space, now: Structure) -> list[Structure]:
    return [replace(now, compartments=each) for each in parts.COMPARTMENTS if abs(each - now.compartments) == 1]


def errors(space: Space, now: Candidate) -> Iterator[Change]:
    for at, (name, error) in enumerate(now.errors):
        for other in (each for each in space.errors[name] if each != error):
            changed = (*now.errors[:at], (name, other), *now.errors[at + 1 :])
            yield Change(f"residual error of {name}", other, error, replace(now, errors=changed))


def serial(space: Space, now: Candidate) -> Iterator[Change]:
    for name in (name for name, _ in now.errors if name in space.sampling_gaps):
        answer, was = (INDEPENDENT, "serial") if name in now.serial else ("serial", INDEPENDENT)
        yield Change(f"residuals of {name}", answer, was, replace(now, serial=now.serial ^ {name}))


def _without(blocks: frozenset[frozenset[str]], name: str) -> frozenset[frozenset[str]]:
    return frozenset(block - {name} for block in blocks) - {frozenset()}


def random_effects(space: Space, now: Candidate) -> Iterator[Change]:
    for name in (each for each in space.parameters(now) if each not in space.locked):
        question, tests = f"{name} between subjects", (f"random {name}",)
        if name not in now.random:
            yield Change(question, VARIES, SAME, replace(now, blocks=now.blocks | independent([name])), tests, 1)
        elif len(now.random) > 1 and (space.has_free_correlations or frozenset([name]) in now.blocks):
            size = next(len(block) for block in now.blocks if name in block)
            yield Change(question, SAME, VARIES, replace(now, blocks=_without(now.blocks, name)), tests, -size)


def correlations(space: Space, now: Candidate) -> Iterator[Change]:
    blocks = space.blocks(now) if space.has_free_correlations else []
    for one, other in combinations(blocks, 2):
        joined = now.blocks - {frozenset(one), frozenset(other)} | {frozenset([*one, *other])}
        tests = tuple(f"pair {a} {b}" for a, b in product(one, other))
        question = f"{' and '.join(one)} with {' and '.join(other)}"
        yield Change(question, CORRELATED, INDEPENDENT, replace(now, blocks=joined), tests, len(tests))
    for block in (each for each in blocks if len(each) > 1):
        for name in block[: 1 if len(block) == 2 else None]:
            question = f"{name} with {' and '.join(each for each in block if each != name)}"
            apart = _without(now.blocks, name) | independent([name])
            yield Change(question, INDEPENDENT, CORRELATED, replace(now, blocks=apart), size=1 - len(block))


def _is_telling(now: Candidate, name: str) -> bool:
    """Say whether a parameter is worth trying occasions and covariates on."""
    return name in MAIN or (name in now.random and name not in PERIPHERAL) if now.structure else name in now.random


def occasions(space: Space, now: Candidate) -> Iterator[Change]:
    for name in space.parameters(now) if space.has_occasions else ():
        if name not in space.locked and (name in now.occasions or _is_telling(now, name)):
            answer, was = (SAME, VARIES) if name in now.occasions else (VARIES, SAME)
            yield Change(f"{name} between occasions", answer, was, replace(now, occasions=now.occasions ^ {name}))


def covariates(space: Space, now: Candidate) -> Iterator[Change]:
    present = {(each.parameter, each.covariate): each for each in now.terms}
    for name, (column, trait) in product(space.parameters(now), space.covariates.items()):
        question, tests = f"{column} on {name}", (f"effect {name} {column}",)
        size = len(trait.levels) - 1 if trait.is_category else 1
        form = FACTOR if trait.is_category else POWER if trait.least > 0 else EXPONENTIAL
        if (term := present.get((name, column))) is None:
            if _is_telling(now, name):
                added = replace(now, terms=now.terms | {Term(name, column, form)})
                yield Change(question, form, NONE, added, tests * trait.is_constant, size)
        elif term.form in (ALLOMETRIC, PROPORTIONAL):
            freed = replace(now, terms=now.terms - {term} | {term._replace(form=POWER)})
            if name in MAIN:
                yield Change(question, POWER, term.form, freed, tests * trait.is_constant, size)
        else:
            yield Change(question, NONE, term.form, replace(now, terms=now.terms - {term}), tests, -size)


def forms(space: Space, now: Candidate) -> Iterator[Change]:
    for term in (each for each in space.terms(now) if each.form in (POWER, EXPONENTIAL)):
        others = [EXPONENTIAL if term.form == POWER else POWER] * (space.covariates[term.covariate].least > 0)
        for form in others + [PROPORTIONAL] * (term.covariate == space.weight and term.parameter in CLEARANCES):
            changed = replace(now, terms=now.terms - {term} | {term._replace(form=form)})
            yield Change(f"{term.covariate} on {term.parameter}", form, term.form, changed)


def _on(names: Sequence[str]) -> str:
    return f"on {', '.join(names)}" if names else NONE


def allometry(space: Space, now: Candidate) -> Iterator[Change]:
    """Yield fixed powers of weight on all clearances and volumes, the central ones, either of those, or none."""
    if not (space.weight and now.structure) or now.structure.effect:
        return
    every = [name for name in now.structure.parameters if name in (*CLEARANCES, *VOLUMES)]
    scaled = [each.parameter for each in space.terms(now) if each.form == ALLOMETRIC]
    central = [name for name in every if name in MAIN]
    for names in dict.fromkeys(map(tuple, (every, central, [each for each in central if each != "v"], ["v"], []))):
        kept = {
            t for t in now.terms if t.form != ALLOMETRIC and (t.covariate != space.weight or t.parameter not in names)
        }
        terms = frozenset(kept | {Term(name, space.weight, ALLOMETRIC) for name in names})
        if terms != now.terms:
            yield Change("allometric powers", _on(names), _on(scaled), replace(now, terms=terms))


STRUCTURAL: tuple[Changes, ...] = (
    _structures("compartments", _compartments),
    _structures("absorption", _absorptions),
    _structures("elimination", lambda space, now: [replace(now, elimination=each) for each in parts.ELIMINATIONS]),
    _structures("effect", _effects),
    _structures("curve", lambda space, now: [replace(now, curve=each) for each in now.curves]),
)
STATISTICAL: tuple[Changes, ...] = (errors, random_effects, occasions, allometry, covariates, correlations)
# These wait until nothing else helps. A form matters little, and serial errors can hide a wrong structure.
LAST: tuple[Changes, ...] = (forms, serial)
