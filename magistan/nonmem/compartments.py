"""PREDPP's models as equations: the ADVAN and TRANS routines, and `$MODEL`."""

import re
from dataclasses import dataclass, replace

from magistan.nonmem import nodes
from magistan.nonmem.code import Program
from magistan.nonmem.nodes import ONE, ZERO, Node, leaf, make
from magistan.nonmem.records import Line, Stream
from magistan.nonmem.vocabulary import ATTRIBUTE

MOST_COMPARTMENTS = 100
_MATRIX, _DIFFERENTIAL = (5, 7), (6, 8, 9, 13, 14, 15)
# The number of peripheral compartments, and whether there is a depot.
_SHAPES = {1: (0, False), 2: (0, True), 3: (1, False), 4: (1, True), 10: (0, False), 11: (2, False), 12: (2, True)}
# By peripherals and TRANS: the elimination rate, and the rates out to and back from each peripheral. The central
# compartment is number c, and the peripherals are p and q.
_K = "(ALPHA*BETA*GAMMA/(K{p}{c}*K{q}{c}))"
_PAIRS = "ALPHA*BETA+ALPHA*GAMMA+BETA*GAMMA"
_OUT = f"(({_PAIRS}+K{{q}}{{c}}**2-K{{q}}{{c}}*(ALPHA+BETA+GAMMA)-{_K}*K{{p}}{{c}})/(K{{p}}{{c}}-K{{q}}{{c}}))"
_BACK = "((AOB*BETA+ALPHA)/(AOB+1))"
_RATES = {
    (0, 1): ["K"],
    (0, 2): ["CL/V"],
    (1, 1): ["K", "K{c}{p}", "K{p}{c}"],
    (1, 3): ["CL/V", "Q/V", "Q/(VSS-V)"],
    (1, 4): ["CL/V{c}", "Q/V{c}", "Q/V{p}"],
    (1, 5): [f"ALPHA*BETA/{_BACK}", f"ALPHA+BETA-{_BACK}-ALPHA*BETA/{_BACK}", _BACK],
    (1, 6): ["ALPHA*BETA/K{p}{c}", "ALPHA+BETA-K{p}{c}-ALPHA*BETA/K{p}{c}", "K{p}{c}"],
    (2, 1): ["K", "K{c}{p}", "K{p}{c}", "K{c}{q}", "K{q}{c}"],
    (2, 4): ["CL/V{c}", "Q{p}/V{c}", "Q{p}/V{p}", "Q{q}/V{c}", "Q{q}/V{q}"],
    (2, 6): [_K, f"ALPHA+BETA+GAMMA-{_K}-{_OUT}-K{{p}}{{c}}-K{{q}}{{c}}", "K{p}{c}", _OUT, "K{q}{c}"],
}


@dataclass(frozen=True)
class Compartments:
    """They are counted from 1."""

    advan: int
    trans: int
    names: list[str]
    dosed: int  # by default
    observed: int
    line: Line
    initially_off: tuple[int, ...] = ()
    undosed: tuple[int, ...] = ()
    output: int | None = None  # PREDPP's output compartment, which is then the last of these

    @property
    def numbers(self) -> range:
        return range(1, len(self.names) + 1)

    @property
    def codes_of_output(self) -> tuple[int, ...]:
        return self.output or len(self.names) + 1, 100, 1000

    def codes(self, number: int) -> tuple[int, ...]:
        """Return the values of CMT that mean a compartment."""
        return self.codes_of_output if number == self.output else (number,)

    def with_output(self) -> "Compartments":
        number = len(self.names) + 1
        return replace(self, names=[*self.names, "output"], initially_off=(*self.initially_off, number), output=number)

    def prediction(self, program: Program) -> Node:
        """Return F. `$PK` must have been read."""
        values = program.values

        def scaled(number: int) -> Node:
            central = values.get("SC") if number == self.observed and self.advan in _SHAPES else None
            other = values.get("S0") if number == self.output else central
            return make("/", leaf(nodes.STATE, number), values.get(f"S{number}") or other or ONE)

        found, column = scaled(self.observed), values.get("CMT")
        for number in reversed(self.numbers) if column else ():
            codes = [
                sign * each for each in self.codes(number) for sign in (1, -1)[: 1 + (number in self.initially_off)]
            ]
            for code in codes if column and number != self.observed else ():
                assert column
                found = make("ifelse", make("==", column, nodes.number(code)), scaled(number), found)
        return found

    def slopes(self, program: Program) -> list[Node]:
        """Return each compartment's time derivative. `$PK` and `$DES` must have been read."""
        shares = (program.values.get(name) for name in ("F0", "FO", f"F{self.output}"))
        share = next(filter(None, shares), ONE)  # of what is eliminated, that reaches the output compartment
        if self.advan in _DIFFERENTIAL:
            own = [program.values.get(f"DADT({number})", ZERO) for number in self.numbers if number != self.output]
            return own + [make("*", share, make("negative", nodes.total("+", own)))] * bool(self.output)
        slopes = dict.fromkeys(self.numbers, ZERO)
        flows = self._flows(program)
        for sign in "+-":
            for source, target, rate in flows:
                if (at := (target or self.output) if sign == "+" else source) in slopes:
                    slopes[at] = make(sign, slopes[at], make("*", rate, leaf(nodes.STATE, source)))
        return [make("*", share, each) if at == self.output else each for at, each in slopes.items()]

    def would_fill(self, off: int, slopes: list[Node], filled: set[int]) -> bool:
        """Say whether anything could flow into a compartment from those that are `filled` by a dose or at the start."""
        reached, new = set[int](), filled - {off}
        while off not in (reached := reached | new):
            empty = {leaf(nodes.STATE, each): ZERO for each in self.numbers if each not in reached}
            found = nodes.rewritten(slopes, empty)
            if not (new := {at for at, each in enumerate(slopes, 1) if found[each] is not ZERO} - reached):
                return False
        return True

    def positive(self, program: Program) -> list[Node]:
        """Return the rate constants and the scaled amount, whose parameters PREDPP does not let go below zero."""
        return [self.prediction(program), *(rate for _, _, rate in self._flows(program))]

    def _flows(self, program: Program) -> list[tuple[int, int, Node]]:
        if self.advan in _DIFFERENTIAL:
            return []
        return self._matrix(program) if self.advan in _MATRIX else self._library(program)

    def _matrix(self, program: Program) -> list[tuple[int, int, Node]]:
        flows = []
        for name, rate in program.values.items():
            pairs = [(name[1:at], name[at:]) for at in range(2, len(name)) if re.fullmatch(r"K\d+", name)]
            pairs += re.findall(r"^K(\d+)T(\d+)$", name)
            ends = [(int(a), int(b)) for a, b in pairs if 0 < int(a) < self.codes_of_output[0] >= int(b)]
            if len(ends := [each for each in ends if f"K{each[0]}{each[1]}" == name or "T" in name]) > 1:
                raise program.lines[name].error(f"{name} could join several compartments. Write it as KiTj.")
            flows += [(*each, rate) for each in ends if name in program.lines]
        return flows

    def _library(self, program: Program) -> list[tuple[int, int, Node]]:
        (peripherals, has_depot), central = _SHAPES[self.advan], self.observed
        texts = ["VM/(KM+A(1))"] if self.advan == 10 else _RATES.get((peripherals, self.trans))
        if texts is None:
            raise self.line.error(f"ADVAN{self.advan} has no TRANS{self.trans}. Choose another.")
        ends = [(central, 0), *(pair for at in (1, 2) for pair in ((central, central + at), (central + at, central)))]
        flows, aliases = [], {"K": ("KE", f"K{central}0"), "V": (f"V{central}",), f"V{central}": ("V",), "KA": ("K12",)}

        def known(match: re.Match[str]) -> str:
            name = next((each for each in (match[0], *aliases.get(match[0], ())) if each in program.values), None)
            if name is None:
                raise self.line.error(f"ADVAN{self.advan} TRANS{self.trans} needs {match[0]}. Set it in $PK.")
            return name

        for pair, text in [((1, 2), "KA")] * has_depot + list(zip(ends, texts, strict=False)):
            text = re.sub(r"[A-Z]\w*\b(?!\()", known, text.format(c=central, p=central + 1, q=central + 2))
            flows.append((*pair, program.value(text, self.line)))
        return flows


def _routines(stream: Stream) -> tuple[int, int, Line]:
    record, found = stream.require("SUBROUTINES"), {"TRANS": 1}
    for name, value, line in stream.options("SUBROUTINES"):
        if name in ("ADVAN", "TRANS"):
            if not (number := re.fullmatch(rf"(?:{name}?)?([0-9]{{1,2}})", value.upper())):
                raise line.refusal(f"{name}={value}, a user's own Fortran,")
            found[name] = int(number[1])
    if found.get("ADVAN") not in (*_SHAPES, *_MATRIX, *_DIFFERENTIAL):
        raise record.lines[0].refusal(f"ADVAN{found.get('ADVAN', ' with no number')}", "Choose ADVAN1 to ADVAN15.")
    return found["ADVAN"], found["TRANS"], record.lines[0]


def read_compartments(stream: Stream) -> Compartments:
    advan, trans, line = _routines(stream)
    if advan not in _DIFFERENTIAL:
        stream.forbid("DES", f"beside ADVAN{advan}, which has equations of its own")
    if advan in _SHAPES:
        stream.forbid("MODEL", f"beside ADVAN{advan}, which has compartments of its own")
        peripherals, has_depot = _SHAPES[advan]
        names = ["depot"] * has_depot + ["central", *["peripheral", "deep"][:peripherals]]
        return Compartments(advan, trans, names, 1, 1 + has_depot, line)
    line, names, attributes, count = stream.require("MODEL").lines[0], [], [], 0
    for option in stream.options("MODEL"):
        if option.name == "COMPARTMENT":
            name, *own = re.findall(r"""'[^']*'|"[^"]*"|[^\s,()'"]+""", option.value.upper()) or [""]
            is_attribute = name.startswith(("DEFDOS", "DEFOBS", "INITIALOFF", "NODOSE", "NOOFF", "EQUILIBRIUM"))
            names.append("" if is_attribute else name.strip("'\""))
            attributes.append({option.line.term(ATTRIBUTE, each).word for each in [name] * is_attribute + own})
        elif option.name == "NCOMPARTMENTS":
            count = int(option.value) if re.fullmatch("[0-9]{1,8}", option.value) else MOST_COMPARTMENTS + 1
    if not 1 <= (count := max(count, len(names))) <= MOST_COMPARTMENTS:
        raise line.error(f"$MODEL needs 1 to {MOST_COMPARTMENTS} compartments. Correct it.")
    names, attributes = names + [""] * (count - len(names)), attributes + [set()] * (count - len(names))

    def marked(attribute: str) -> list[int]:
        return [at for at, each in enumerate(attributes, 1) if attribute in each]

    def default(attribute: str, name: str, barred: list[int]) -> int:
        allowed = [at for at in range(1, count + 1) if at not in barred]
        return [*marked(attribute), *(at for at in allowed if names[at - 1] == name), *allowed, 1][0]

    dosed, observed = default("DEFDOSE", "DEPOT", marked("NODOSE")), default("DEFOBSERVATION", "CENTRAL", [])
    plain = [name.lower() if name[:1].isalpha() else f"a{at}" for at, name in enumerate(names, 1)]
    return Compartments(
        advan, trans, plain, dosed, observed, line, tuple(marked("INITIALOFF")), tuple(marked("NODOSE"))
    )
