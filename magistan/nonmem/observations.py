"""Y as observations: one for each case of the rows in which its error, or the state that it reads, is another."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.carried import Carrier
from magistan.nonmem.cases import Case, check_reads, divide, first_test
from magistan.nonmem.inputs import Rows
from magistan.nonmem.nodes import EPS, ONE, STATE, TWO, ZERO, Node, leaf, make
from magistan.nonmem.records import Line, Stream

_FEW_TESTS = 3
_NEGLIGIBLE = 1e-8  # what streams add to a probability, to keep it from zero


@dataclass(frozen=True)
class Observation:
    where: Node
    value: Node  # the prediction, or with no `errors` the log density
    errors: tuple[tuple[int, Node], ...]  # each EPS, and what it is multiplied by
    lower_limit: Node | None = None


def _states(node: Node) -> set[Node]:
    return set(nodes.leaves([node], STATE))


def _item_test(y: Node) -> Node | None:
    """Find one of the many tests of a column that tell a questionnaire's items apart."""
    tests = [each for each in nodes.walk([y]) if each.kind == "==" and each.operands[0].kind == nodes.COLUMN]
    counts = Counter(each.operands[0] for each in tests if each.is_data and each.operands[0].value != "DV")
    return next((each for each in tests if each.is_data and counts[each.operands[0]] > _FEW_TESTS), None)


def _chooser(by_states: bool) -> Callable[[Sequence[Node]], Node | None]:
    def choose(roots: Sequence[Node]) -> Node | None:
        flag, y = roots
        if flag.constant is None or flag.constant:
            return first_test(flag) or _item_test(y)
        for node in reversed(list(nodes.walk([y]))):
            deciding = []
            if node.kind == "ifelse":
                differ = by_states and all(sides := list(map(_states, node.operands[1:]))) and sides[0] != sides[1]
                deciding = [node.operands[0]] * bool(EPS in node.kinds or differ or node is y)
            elif node.kind == "*" and EPS in node.kinds:  # a flag, as in COM1 * Y1 + COM2 * Y2
                deciding = [
                    each
                    for each in node.operands
                    if each.is_data and (each.is_condition or each.kind in ("-", "+", "*"))
                ]
            for each in deciding:
                if (test := first_test(each)) and test.is_data:
                    return test
        return None

    return choose


def _slope(y: Node, error: Node, line: Line) -> Node:
    """Differentiate Y by one EPS. NONMEM too keeps only this much of it, so F × exp(EPS) is proportional."""
    slopes = {error: ONE}
    for node in nodes.walk([y]):
        inner = [slopes.get(each, ZERO) for each in node.operands]
        if all(each is ZERO for each in inner):
            continue
        first, last = node.operands[0], node.operands[-1]
        if node.kind in ("+", "-", "negative"):
            slopes[node] = make(node.kind, *inner)
        elif node.kind == "*":
            slopes[node] = make("+", make("*", inner[0], last), make("*", first, inner[1]))
        elif node.kind == "/":
            slopes[node] = make("/", make("-", inner[0], make("*", node, inner[1])), last)
        elif node.kind in ("exp", "log"):
            slopes[node] = make("*", node, inner[0]) if node.kind == "exp" else make("/", inner[0], first)
        elif node.kind == "^" and inner[1] is ZERO:
            slopes[node] = make("*", make("*", last, make("^", first, make("-", last, ONE))), inner[0])
        elif node.kind == "ifelse" and inner[0] is ZERO:
            slopes[node] = make("ifelse", first, *inner[1:])
        else:
            raise line.refusal(f"EPS inside `{node.kind}`", "Write Y as a prediction plus a multiple of each EPS.")
    return slopes.get(y, ZERO)


def _observation(where: Node, flag: float, y: Node, line: Line) -> Observation:
    if flag:
        return Observation(where, make("log", y) if flag == 1 else make("/", make("negative", y), TWO), ())
    errors = sorted(nodes.leaves([y], EPS), key=lambda each: each.value)
    slopes, zeros = [_slope(y, each, line) for each in errors], dict.fromkeys(errors, ZERO)
    pairs = tuple((each.value, nodes.replaced(slope, zeros)) for each, slope in zip(errors, slopes, strict=True))
    return Observation(where, nodes.replaced(y, zeros), pairs)


def read_observations(stream: Stream, flag: Node, y: Node, line: Line, carrier: Carrier) -> list[Observation]:
    known = tuple(make("==", leaf(nodes.COLUMN, name), ZERO) for name in ("MDV", "EVID"))
    data = carrier.data
    whole, found = Case(known, data.observed if data else None), dict[tuple[Node, Node], Node]()
    roots = [flag, y]
    for case, (own_flag, own) in divide(roots, _chooser(data is not None), data, whole, line.origin):
        if own_flag.constant is None or not all(each.is_data for each in case.facts):
            check_reads([own_flag, *case.facts], data, whole, stream.notes)
            raise line.refusal("an F_FLAG that depends on more than the data")
        if own.kind == nodes.UNSET or not (own_flag.constant or EPS in own.kinds):
            if data and case.rows is not None:
                raise line.error(
                    f"Y has no EPS and is no likelihood on {data.first(case.rows)}. Set it there, or set MDV."
                )
            continue
        own = carrier.resolved(own, case)
        check_reads([own], data, case, stream.notes)
        condition = replace(case, facts=case.facts[len(known) :]).condition
        found[own_flag, own] = make("or", found.get((own_flag, own), ZERO), condition)
    if not found:
        raise line.refusal("a Y that has no EPS and is no likelihood, as for single-subject data,", "Give $SIGMA.")
    return [_observation(where, flag.constant or 0, own, line) for (flag, own), where in found.items()]


def _limit_of(density: Node, mean: Node, sd: Node) -> Node | None:
    """Return L, if the density is that of a value below it: log(PHI((L - mean) / sd)), with next to nothing added."""
    chance = density.operands[0] if density.kind == "log" else density
    if chance.kind in ("+", "max"):
        chance = next(
            (a for a, b in (chance.operands, chance.operands[::-1]) if 0 <= (b.constant or -1) < _NEGLIGIBLE), chance
        )
    if density.kind != "log" or chance.kind != "phi":
        return None
    points = {
        each: np.random.default_rng(at).uniform(0.5, 1.5, 8) for at, each in enumerate(nodes.walk([density, mean, sd]))
    }
    level = nodes.evaluate(make("+", make("*", chance.operands[0], make("abs", sd)), mean), points.__getitem__)
    if any(
        each.kind == "ifelse" and each.operands[0].is_data
        for each in set(nodes.walk([density])) ^ set(nodes.walk([mean, sd]))
    ):
        return None  # the points might not reach both sides
    limits = (each for each in nodes.walk([chance]) if each.kind == nodes.COLUMN or each.constant is not None)
    return next(
        (each for each in limits if np.allclose(nodes.evaluate(each, points.__getitem__), level, 1e-9, 1e-12)), None
    )


def with_censoring(
    observations: list[Observation], sds: list[Node], data: Rows | None
) -> tuple[list[Observation], list[Node], str | None]:
    """Turn Beal's M3 into a `lower_limit`. Each observation's SD, and any flag of censored rows, are returned too."""
    value, found, flag = leaf(nodes.COLUMN, "DV"), dict(enumerate(observations)), None
    for at, below in enumerate(observations):
        for other, measured in list(found.items()) if data and not below.errors else ():
            assert data
            limit = (
                _limit_of(below.value, measured.value, sds[other])
                if measured.errors and not measured.lower_limit
                else None
            )
            if limit is None:
                continue
            hidden, shown = (data.observed & (data(each.where) != 0) for each in (below, measured))
            values, bound = data(value), data(limit)
            if (values[shown] < bound[shown]).any() or (values[hidden] > bound[hidden]).any():
                continue
            if (values[hidden] == bound[hidden]).any():  # only a flag says that these are censored
                flags = [
                    each.value
                    for each in nodes.leaves([below.where], nodes.COLUMN)
                    if (data(each) == hidden)[data.observed].all()
                ]
                if not flags or flag:
                    continue
                flag = flags[0]
            where = make("or", measured.where, below.where)
            everywhere = (data(where) != 0)[data.observed].all()
            found[other] = replace(measured, where=ONE if everywhere else where, lower_limit=limit)
            del found[at]
            break
    return list(found.values()), [sds[at] for at in found], flag
