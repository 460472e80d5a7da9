"""`$THETAI` and `$THETAR`, which change each THETA on its way in and on its way out."""

import math
import re
from dataclasses import replace

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.abbreviations import Abbreviations
from magistan.nonmem.code import Program
from magistan.nonmem.estimates import Theta
from magistan.nonmem.inputs import Inputs
from magistan.nonmem.nodes import THETA, Node, leaf
from magistan.nonmem.records import Line, Stream

_ARRAY = re.compile(r"\bTHETA(P?)([IR]?)\b(?: *\(([^():]*)(:)?([^():]*)\))?")
_STEP = 1e-6  # of a central difference, as a share of the value


def read_rescaling(stream: Stream, name: str, estimated: int, priors: int) -> list[Node]:
    """Return what each THETA, and then each prior's mean, becomes: an expression of its own value."""
    program, count = Program(Inputs({}), Abbreviations(), stream.notes), estimated + priors
    program.values |= {f"{stem}{at}": leaf(THETA, at + 1) for at in range(count) for stem in ("GIVEN", "NEW")}
    program.values |= {"NTHETA": nodes.number(estimated), "NTHP": nodes.number(priors)}

    def places(array: re.Match[str], line: Line) -> range:
        offset, ends = estimated * bool(array[1]), []
        for text, usual in ((array[3], 1), (array[5] if array[4] else array[3], count - offset)):
            program.run([line._replace(code=f"INDEX = {text or usual}")])
            ends.append(program.values["INDEX"].constant or 0)
        if not 1 <= ends[0] <= ends[1] + 1 <= count - offset + 1:
            raise line.error(f"{array[0]} is no range of the {count - offset} that there are. Correct it.")
        return range(offset + int(ends[0]) - 1, offset + int(ends[1]))

    for line in (each for each in stream.lines(name) if each.code.strip()):
        left, _, right = line.code.strip().upper().partition("=")
        if not (target := _ARRAY.fullmatch(left.strip())) or target[2] != "R" * (name == "THETAR"):
            raise line.refusal(f"a line of ${name} that does not set {name.removesuffix('I')}")
        own = places(target, line)
        if any(len(own) and places(each, line) != own for each in _ARRAY.finditer(right)):
            raise line.refusal(f"a THETA in ${name} that is made from another")
        for at in own:
            text = _ARRAY.sub(lambda array, at=at: f"{'NEW' if array[2] == target[2] else 'GIVEN'}{at}", right)  # type: ignore[misc]
            program.run([line._replace(code=f"NEW{at} = {text}")])
            if program.values[f"NEW{at}"].kinds - {THETA}:
                raise line.refusal(f"a line of ${name} that reads more than THETA and numbers")
    return [program.values[f"NEW{at}"] for at in range(count)]


def rescaled(change: Node, value: float) -> float:
    return float(nodes.evaluate(change, lambda _: value))


def slope(change: Node, value: float) -> float:
    step = _STEP * (abs(value) or 1)
    return (rescaled(change, value + step) - rescaled(change, value - step)) / (2 * step)


def rescaled_theta(theta: Theta, change: Node) -> Theta:
    """Change its initial estimate, and any bounds that it has."""
    if not change.operands and change.kind == THETA:
        return theta
    if theta.initial is None or not math.isfinite(initial := rescaled(change, theta.initial)):
        raise theta.line.error("$THETAI needs an initial estimate of this THETA that it can transform. Give one.")
    sign = -1 if slope(change, theta.initial) < 0 else 1
    ends = [rescaled(change, each) if math.isfinite(each) else sign * each for each in (theta.lower, theta.upper)]
    lower, upper = np.where(np.isnan(ends[::sign]), (-math.inf, math.inf), ends[::sign]).tolist()
    if not (theta.fixed or lower <= initial <= upper):
        raise theta.line.error("$THETAI takes this THETA's initial estimate outside its bounds. Correct one of them.")
    return replace(theta, initial=initial, lower=lower, upper=upper)
