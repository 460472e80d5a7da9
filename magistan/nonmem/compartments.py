"""PREDPP's models as equations: the ADVAN and TRANS routines, and `$MODEL`."""

import re
from dataclasses import dataclass

from magistan.nonmem import nodes
from magistan.nonmem.code import Program
from magistan.nonmem.nodes import ONE, ZERO, Node, leaf, make
from magistan.nonmem.records import Line, Stream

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

    @property
    def numbers(self) -> range:
        return range(1, len(self.names) + 1)

    def prediction(self, program: Program) -> Node:
        """F, once `$PK` has been read."""
        values = program.values

        def scaled(number: int) -> Node:
            central = values.get("SC") if number == self.observed and self.advan in _SHAPES else None
            return make("/", leaf(nodes.STATE, number), values.get(f"S{number}") or central or ONE)

        found, column = scaled(self.observed), values.get("CMT")
        for number in reversed(self.numbers) if column else ():
            if column and number != self.observed:
                found = make("ifelse", make("==", column, nodes.number(number)), scaled(number), found)
        return found

    def slopes(self, program: Program) -> list[Node]:
        """Once `$DES` has been read too."""
        if self.advan in _DIFFERENTIAL:
            return [program.values.get(f"DADT({number})", ZERO) for number in self.numbers]
        slopes = dict.fromkeys(self.numbers, ZERO)
        flows = self._matrix(program) if self.advan in _MATRIX else self._library(program)
        for sign in "+-":
            for source, target, rate in flows:
                if (own := target if sign == "+" else source) in slopes:
                    slopes[own] = make(sign, slopes[own], make("*", rate, leaf(nodes.STATE, source)))
        return list(slopes.values())

    def _matrix(self, program: Program) -> list[tuple[int, int, Node]]:
        flows = []
        for name, rate in program.values.items():
            pairs = [(name[1:at], name[at:]) for at in range(2, len(name)) if re.fullmatch(r"K\d+", name)]
            pairs += re.findall(r"^K(\d+)T(\d+)$", name)
            ends = [(int(a), int(b)) for a, b in pairs if int(a) in self.numbers and int(b) <= len(self.names) + 1]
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
    for option in stream.options("SUBROUTINES"):
        if match := re.fullmatch(r"(?:ADVAN|TRANS)?(ADVAN|TRANS?)(\d{1,2})", (option.name + option.value).upper()):
            found[match[1].replace("TRAN", "TRANS")[:5]] = int(match[2])
        elif not re.match(r"(SS|A|AN)?TOL|SS\d*$|\d+$|DP$", option.name.upper()):
            raise option.line.refusal(f"{option.name} in $SUBROUTINES, a user's own Fortran,")
    if found.get("ADVAN") not in (*_SHAPES, *_MATRIX, *_DIFFERENTIAL):
        raise record.lines[0].refusal(f"ADVAN{found.get('ADVAN', ' with no number')}", "Choose ADVAN1 to ADVAN15.")
    return found["ADVAN"], found["TRANS"], record.lines[0]


def read_compartments(stream: Stream) -> Compartments:
    advan, trans, line = _routines(stream)
    if advan in _SHAPES:
        peripherals, has_depot = _SHAPES[advan]
        names = ["depot"] * has_depot + ["central", *["peripheral", "deep"][:peripherals]]
        return Compartments(advan, trans, names, 1, 1 + has_depot, line)
    stream.require("MODEL")
    names, attributes, count, options = [], [], 0, stream.options("MODEL")
    for option, following in zip(options, [*options[1:], None], strict=True):
        word = option.name.upper()
        if option.is_short_for("COMPARTMENTS"):
            name, *own = re.findall(r"[^\s,()'\"]+", option.value.upper()) or [""]
            is_attribute = name.startswith(("DEFDOS", "DEFOBS", "INITIALOFF", "NODOSE", "NOOFF"))
            names.append("" if is_attribute else name)
            attributes.append(" ".join([name] * is_attribute + own))
            if "EQUI" in attributes[-1] or ("INIT" in attributes[-1] and "DEFD" not in attributes[-1]):
                raise option.line.refusal("a compartment that is at EQUILIBRIUM or INITIALOFF")
        elif word.startswith("NC"):
            given = option.value or (following.name if following else "")
            count = int(given) if given.isdecimal() and len(given) < 9 else 0
        elif word.startswith(("LINK", "I_SS")):
            raise option.line.refusal(f"{option.name} in $MODEL")
    if not 1 <= (count := max(count, len(names))) <= MOST_COMPARTMENTS:
        raise stream.require("MODEL").lines[0].error(f"$MODEL needs 1 to {MOST_COMPARTMENTS} compartments. Correct it.")

    def default(*marks: str, name: str) -> int:
        marked = [at for at, each in enumerate(attributes, 1) if any(mark in each for mark in marks)]
        allowed = [at for at, each in enumerate(attributes, 1) if name != "DEPOT" or "NOD" not in each]
        return [*marked, *(at for at, each in enumerate(names, 1) if each == name), *allowed, 1][0]

    dosed, observed = default("DEFD", "DEFAULTD", name="DEPOT"), default("DEFO", "DEFAULTO", name="CENTRAL")
    names += [""] * (count - len(names))
    plain = [name.lower() if name[:1].isalpha() else f"a{at}" for at, name in enumerate(names, 1)]
    return Compartments(advan, trans, plain, dosed, observed, line)
