"""The choice among PREDPP's routines, from the flows between compartments that the equations describe."""

from dataclasses import dataclass, field, replace

import sympy

from magistan.spec.syntax import Tree
from magistan.workflows.export.statements import Statements, formula, name, number

Flows = dict[tuple[str, str | None], sympy.Expr]  # rate constants, from a state to another or out of the body
# By the number of peripheral compartments, and whether there is a depot.
_BUILT_IN = {(0, False): 1, (0, True): 2, (1, False): 3, (1, True): 4, (2, False): 11, (2, True): 12}
LINEAR, DIFFERENTIAL = 5, 13


@dataclass(frozen=True)
class Advan:
    """`states` are in the routine's order, and `parameters` are what it takes from `$PK`."""

    number: int
    states: list[str]
    trans: int = 1
    parameters: dict[str, Tree] = field(default_factory=dict)
    observed: int = 1


def _in_symbols(model: Statements, tree: Tree, opaque: dict[sympy.Symbol, Tree]) -> sympy.Expr:
    """Follow sums and products, and the definitions that hold states. Any other part becomes a symbol in `opaque`."""
    if tree.kind == "name" and tree.name in model.definitions and model.is_dynamic(tree):
        return _in_symbols(model, model.definitions[tree.name], opaque)
    if tree.kind == "number":
        return sympy.Rational(repr(tree.number))
    if tree.kind in ("sum", "product", "negative", "reciprocal"):
        parts = [_in_symbols(model, each, opaque) for each in tree.operands]
        joined = sympy.Add(*parts) if tree.kind == "sum" else sympy.Mul(*parts)
        return -joined if tree.kind == "negative" else 1 / joined if tree.kind == "reciprocal" else joined
    symbol = sympy.Symbol(tree.name or repr(tree))
    opaque[symbol] = tree
    return symbol


def _as_tree(expression: sympy.Expr, opaque: dict[sympy.Symbol, Tree]) -> Tree:
    if expression.is_Symbol:
        return opaque[expression]
    if expression.is_Number:
        return number(float(expression))
    above, below = sympy.fraction(expression)
    if below != 1:
        return formula("a / b", a=_as_tree(above, opaque), b=_as_tree(below, opaque))
    kind = "sum" if expression.is_Add else "product" if expression.is_Mul else "power"
    return Tree(kind, tuple(_as_tree(each, opaque) for each in expression.args))


def _flows(model: Statements, opaque: dict[sympy.Symbol, Tree]) -> Flows | None:
    """Return the flows, if every change of a state is a first-order transfer at a rate that has no minus sign."""
    slopes = {state: _in_symbols(model, tree, opaque) for state, tree in model.equations.items()}
    dynamic = {symbol for symbol, tree in opaque.items() if model.is_dynamic(tree)}
    empty = dict.fromkeys(map(sympy.Symbol, slopes), 0)
    if not dynamic <= set(empty) or any(slope.xreplace(empty) != 0 for slope in slopes.values()):
        return None
    flows: Flows = {}
    for source in slopes:
        rates = {target: slope.diff(sympy.Symbol(source)) for target, slope in slopes.items()}
        if any(rate.free_symbols & dynamic for rate in rates.values()):
            return None
        flows |= {(source, target): rate for target, rate in rates.items() if target != source}
        flows[source, None] = -sympy.Add(*rates.values())
    flows = {ends: rate for ends, written in flows.items() if (rate := sympy.expand(written)) != 0}
    is_signed = any(term.as_coeff_Mul()[0] < 0 for rate in flows.values() for term in sympy.Add.make_args(rate))
    return None if is_signed or not flows else {ends: sympy.factor_terms(rate) for ends, rate in flows.items()}


def _by_clearance(rates: dict[str, sympy.Expr], central: int, peripherals: int) -> dict[str, sympy.Expr] | None:
    """Return the parameters of TRANS2 or TRANS4, if the rates are ratios of clearances to volumes."""
    found: dict[str, sympy.Expr] = {}
    volume = f"V{central}" if peripherals else "V"
    roles = {"K": ("CL", volume)}
    for at in range(central + 1, central + peripherals + 1):
        flow = f"Q{at}" if peripherals > 1 else "Q"
        roles |= {f"K{central}{at}": (flow, volume), f"K{at}{central}": (flow, f"V{at}")}
    for rate, pair in roles.items():
        for role, part in zip(pair, sympy.fraction(rates[rate]), strict=True):
            if not part.is_Symbol or found.setdefault(role, part) != part:
                return None
    return {key: rate for key, rate in rates.items() if key == "KA"} | found


def choose_advan(model: Statements) -> Advan:
    """Return a closed form where one fits, or else the general linear routine, or else the solver."""
    states, opaque = list(model.equations), dict[sympy.Symbol, Tree]()
    if (flows := _flows(model, opaque)) is None:
        return Advan(DIFFERENTIAL, states)

    def trees(rates: dict[str, sympy.Expr]) -> dict[str, Tree]:
        return {key: _as_tree(rate, opaque) for key, rate in rates.items()}

    central = next((source for source, target in flows if target is None), states[0])
    peripherals = [each for each in states if (central, each) in flows]
    depots = [each for each in states if each != central and each not in peripherals]
    order, at = [*depots, central, *peripherals], len(depots) + 1
    ends: dict[str, tuple[str, str | None]] = (
        {"KA": (depots[0], central), "K": (central, None)} if depots else {"K": (central, None)}
    )
    for place, each in enumerate(peripherals, at + 1):
        ends |= {f"K{at}{place}": (central, each), f"K{place}{at}": (each, central)}
    if set(ends.values()) != set(flows) or len(depots) > 1 or len(peripherals) > 2:
        numbers = {None: 0} | {state: place for place, state in enumerate(states, 1)}
        return Advan(LINEAR, states, 1, trees({f"K{numbers[a]}T{numbers[b]}": rate for (a, b), rate in flows.items()}))
    rates = {key: flows[pair] for key, pair in ends.items()}
    plain = Advan(_BUILT_IN[len(peripherals), bool(depots)], order, 1, trees(rates), at)
    roles = trees(_by_clearance(rates, at, len(peripherals)) or {})
    # A user's V2 may not be the routine's, and the user's names count for more than the parameterisation.
    own = [*(each.name for each in model.parameters), *model.definitions]
    if not roles or any(roles.get(each.upper(), name(each)) != name(each) for each in own):
        return plain
    return replace(plain, trans=4 if peripherals else 2, parameters=roles)
