"""What the printers for NONMEM, R and Stan share: names that a language allows, brackets, and the templates."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import jinja2

from magistan.spec.syntax import COMPARISONS, Tree
from magistan.stan.render import _environment
from magistan.version import __version__
from magistan.workflows.export.statements import number

MARK = "Written by magistan"  # near the top of each program, so that a later export may replace it
CONDITIONS = (*COMPARISONS, "and", "or", "not", "nonzero")
DIGITS = 7  # significant, of an estimate
SUM, PRODUCT, POWER, ATOM = range(4)  # how tightly code binds
Code = tuple[str, int]


def rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def in_ascii(text: str) -> str:
    """Spell out Greek letters, and drop accents and whatever else is not ASCII."""
    greek = re.sub("[α-ωΑ-Ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), text)
    return unicodedata.normalize("NFKD", greek).encode("ascii", "ignore").decode()


def comment(text: object) -> str:
    """Return a user's text on one line, with no sign that could end a comment or continue it."""
    return " ".join(re.sub(r"[^\w.,:()/=<>'%+*^-]", " ", in_ascii(str(text))).split())[:110]


class Names:
    """Identifiers for one program. Each is as near to what was wished for as the language allows, and unique in any
    letter case. A name that matches `reserved` gains an underscore."""

    def __init__(self, reserved: str, longest: int = 40, upper: bool = False) -> None:
        self.given: dict[str, str] = {}
        self._reserved, self._longest, self._upper = re.compile(reserved), longest, upper

    def __call__(self, key: str, wish: str | None = None) -> str:
        if key not in self.given:
            stem = "_".join(re.findall("[A-Za-z0-9]+", in_ascii(wish or key)))
            stem = stem if stem[:1].isalpha() else f"x{stem}"
            stem, taken = stem.upper() if self._upper else stem, {each.casefold() for each in self.given.values()}
            endings = ("" if at == 0 else "_" if at == 1 else f"_{at}" for at in count())
            options = (stem[: self._longest - len(ending)] + ending for ending in endings)
            is_barred = self._reserved.fullmatch
            self.given[key] = next(each for each in options if each.casefold() not in taken and not is_barred(each))
        return self.given[key]

    def changed(self, keys: Iterable[str]) -> list[str]:
        """Say which of the user's names are spelt differently, letter case aside."""
        return [f"{self(key)} is {comment(key) or '?'}" for key in keys if self(key).casefold() != key.casefold()]


class Printer:
    """Prints parsed expressions as R and Stan both spell them. A subclass has what differs."""

    power = "^"
    functions: Mapping[str, str] = {}  # those that have another name

    def __init__(self, names: Names) -> None:
        self.names = names

    def __call__(self, tree: Tree, rank: int = SUM) -> str:
        """Return code that binds at least as tightly as `rank`."""
        text, own = self.code(tree)
        return text if own >= rank else f"({text})"

    def code(self, tree: Tree) -> Code:
        kind, operands = tree.kind, tree.operands
        if kind == "number":
            return self.number(tree.number), SUM if tree.number < 0 else ATOM
        if kind == "name":
            return self.name(tree.name), ATOM
        if kind == "negative":
            return f"-{self(operands[0], PRODUCT)}", SUM
        if kind in ("sum", "product"):
            rank, signs, inverse = (SUM, "+-", "negative") if kind == "sum" else (PRODUCT, "*/", "reciprocal")
            is_signed = operands[0].kind == "negative"
            text = self(operands[0], SUM if is_signed else rank)
            for each in operands[1:]:
                is_inverse = each.kind == inverse
                text += f" {signs[is_inverse]} {self(each.operands[0] if is_inverse else each, rank + 1)}"
            return text, SUM if text[0] == "-" else rank
        if kind == "power":
            return f"{self(operands[0], ATOM)}{self.power}{self(operands[1], ATOM)}", POWER
        if kind in CONDITIONS:
            return self.indicator(tree)
        if kind in ("min", "max") and len(operands) > 2:
            return self.code(Tree(kind, (Tree(kind, operands[:-1]), operands[-1])))
        if kind == "ifelse":
            return self.choice(*operands)
        return f"{self.functions.get(kind, kind)}({', '.join(map(self, operands))})", ATOM

    def number(self, value: float) -> str:
        return repr(float(value)).removesuffix(".0")

    def name(self, key: str) -> str:
        return self.names(key)

    def condition(self, tree: Tree) -> str:
        if tree.kind in ("and", "or"):
            return (" && " if tree.kind == "and" else " || ").join(
                f"({self.condition(each)})" for each in tree.operands
            )
        if tree.kind == "not":
            return f"!({self.condition(tree.operands[0])})"
        if tree.kind == "nonzero":
            return f"{self(tree.operands[0])} != 0"
        return f" {tree.kind} ".join(map(self, tree.operands))

    def indicator(self, tree: Tree) -> Code:
        """Return a condition as a number, 0 or 1."""
        return self.choice(tree, number(1), number(0))

    def choice(self, condition: Tree, yes: Tree, no: Tree) -> Code:
        raise NotImplementedError


def render(template: str, **context: Any) -> str:
    """Fill one of the templates in this folder, or of `stan_templates`."""
    stan = _environment()
    loader = jinja2.ChoiceLoader([jinja2.FileSystemLoader(Path(__file__).parent / "templates"), stan.loader])
    found = stan.overlay(loader=loader).get_template(template)
    return found.render(context, mark=f"{MARK} {__version__}", comment=comment)
