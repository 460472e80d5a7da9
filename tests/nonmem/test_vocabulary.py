"""The reader and the manual agree with the list of what a stream may hold.

`python -m tests.nonmem.test_vocabulary` writes the manual's table from that list.
"""

import re

import numpy as np
import pytest
from scipy import special

import magistan
from magistan.nonmem import vocabulary
from magistan.nonmem.translate import translate
from magistan.nonmem.vocabulary import HONOURED, NO_EFFECT, REFUSED, TERMS, UNREADABLE, spellings
from tests.nonmem.bolus import DATA, WITH_DES, sections
from tests.support import ROOT

PAGE = ROOT / "docs" / "guides" / "from-nonmem.md"
TABLE = re.compile(r"^\| Where \| Words .*?\n\n", re.MULTILINE | re.DOTALL)
# How a word goes into the stream at each place: the text that is replaced, and what replaces it.
PLACES = {
    vocabulary.RECORD: ("$OMEGA", "${}\n$OMEGA"),
    vocabulary.ITEM: ("OCC", "{}"),
    "$DATA": ("IGNORE=@", "IGNORE=@ {}"),
    "$SUBROUTINES": ("ADVAN13", "ADVAN13 {}"),
    "$MODEL": ("(BLOOD)", "(BLOOD) {}"),
    vocabulary.ATTRIBUTE: ("(BLOOD)", "(BLOOD {})"),
    "$ABBREVIATED": ("$PK", "$ABBR {}\n$PK"),
    "$THETA": ("(0, 20)", "(0, 20) {}"),
    vocabulary.ESTIMATES: ("0.1", "0.1 {}"),
    "$ESTIMATION": ("INTERACTION", "INTERACTION {}"),
    vocabulary.METHOD: ("$ESTIMATION", "$ESTIMATION METHOD={}\n$ESTIMATION"),
    vocabulary.STATEMENT: ("S1 = V", "S1 = V\nIF (CL > 99) THEN\n{} (CL > 1)\nENDIF"),
    vocabulary.VARIABLE: ("S1 = V", "S1 = V\n{} = 1"),
}


def table():
    def shown(word):
        first, *others = word.replace("=", "").split("/")
        return first + f" ({', '.join(others)})" * bool(others)

    lines = ["| Where | Words | Status | Notes |", "|---|---|---|---|"]
    for place, groups in TERMS.items():
        for at, (status, words, meaning) in enumerate(groups):
            where = "" if at else f"`{place}`" if place[0] == "$" else place
            listed = ", ".join(map(shown, words.split()))
            lines.append(f"| {where} | `{listed}` | {status} | {meaning[0].upper()}{meaning[1:]} |")
    return "\n".join(lines) + "\n\n"


def words(place, status):
    return [word + "=1" * term.takes_value for word, term in spellings(place).items() if term.status == status]


@pytest.fixture
def holding(bolus):
    """Write the stream with a word in a place, and with no data, which is quicker."""

    def write(place, word):
        old, new = PLACES[place]
        path = bolus(*WITH_DES, old, new.format(word), data=DATA[:0])
        path.with_name("data.csv").unlink()
        return path

    return write


def test_the_manuals_table_is_made_from_the_list():
    assert TABLE.search(PAGE.read_text("utf-8"))[0] == table(), "run python -m tests.nonmem.test_vocabulary"


@pytest.mark.parametrize("place", PLACES)
def test_what_is_refused_or_unknown_is_named_with_its_line(place, holding):
    names_are_free = place in (vocabulary.ITEM, vocabulary.VARIABLE)
    for word in words(place, REFUSED) + ["QUUX"] * (not names_are_free):
        path = holding(place, word)
        with pytest.raises(magistan.InputError, match=word.removesuffix("=1")) as refusal:
            translate(path)
        number = int(re.search(r"line (\d+)", str(refusal.value))[1])
        assert word in path.read_text().splitlines()[number - 1]


@pytest.mark.parametrize("place", PLACES)
def test_what_has_no_effect_leaves_the_model_as_it_is(place, holding, bolus):
    plain = sections(bolus(*WITH_DES))
    for word in words(place, NO_EFFECT):
        found = sections(holding(place, word))
        found["data"]["columns"][-1] = "OCC"
        assert found == plain, word


def test_a_variable_of_nonmems_own_is_refused_only_if_the_likelihood_reads_it(bolus):
    plain = sections(bolus())
    for word in words(vocabulary.VARIABLE, UNREADABLE):
        assert sections(bolus("S1 = V", f"S1 = V\nX = {word}")) == plain
        with pytest.raises(magistan.InputError, match=f"line 8: {word}, "):
            translate(bolus("S1 = V", f"S1 = V * {word}"))


def test_each_function_has_its_value_in_the_kernel_and_in_stan(bolus):
    """The data are a weighted sum of them all, with no noise and a THETA of 1."""
    x = np.linspace(0.1, 0.9, 5)
    plain = ("EXP", "LOG", "LOG10", "SQRT", "ABS", "SIN", "COS", "TAN", "TANH")
    values = {name: getattr(np, name.lower())(x) for name in plain}
    values |= {"ASIN": np.arcsin(x), "ACOS": np.arccos(x), "ATAN": np.arctan(x), "PHI": special.ndtr(x)}
    values |= {f"P{name}": values[name] for name in ("EXP", "LOG", "LOG10", "SQRT")} | {"GAMLN": special.gammaln(x)}
    values |= dict.fromkeys(("PZR", "PNP", "PNG", "PHE"), x) | {"PDZ": 1 / x}
    calls = {f"{name}(WT)": value for name, value in values.items()} | {
        "MIN(WT, 0.5, 0.4)": np.minimum(x, 0.4), "MAX(WT, 0.5)": np.maximum(x, 0.5),
        "INT(2.5 - 7 * WT)": [1, 0, -1, -2, -3], "MOD(TIME, 49)": [0, 0, 1, 0, 2], "ATAN(THETA(1) * WT)": np.arctan(x),
    }  # fmt: skip
    assert {call.split("(")[0] for call in calls} == {each.word for each in spellings(vocabulary.FUNCTION).values()}
    total = sum((at + 1) * np.array(value) for at, value in enumerate(calls.values()))
    code = " + ".join(f"{at + 1} * {call}" for at, call in enumerate(calls))
    path = bolus(data=DATA[:5].assign(TIME=[0, 49, 50, 98, 100], AMT=0, DV=total, WT=x))
    path.write_text(
        f"$PROB\n$INPUT ID TIME AMT DV WT\n$DATA data.csv\n$PRED\nY = {code} + EPS(1)\n$THETA 1.2\n$SIGMA 1 FIX"
    )
    fit = magistan.Model.from_file(path).fit(engine="stan")
    assert fit.to_dict()["nonmem"]["theta"] == pytest.approx([1], abs=1e-4)
    np.testing.assert_allclose(fit.residuals().ipred, total, atol=1e-3)


def test_the_honoured_methods_are_ours(bolus):
    for status, listed, meaning in TERMS[vocabulary.METHOD]:
        for word in listed.replace("/", " ").split() * (status == HONOURED):
            assert f"`{sections(bolus('METHOD=1', f'METHOD={word}'))['settings']['method']}`" in meaning


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text("utf-8")), "utf-8")
