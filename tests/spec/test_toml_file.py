from pathlib import Path

import pytest

from magistan.errors import InputError
from magistan.spec.functions import symbol
from magistan.spec.load import load_spec

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
MODEL = """\
# It's a “simple” model, in µg.
[equations]
x = "-k * x * (arm == 'A')"
[parameters]
k = { random = true }
[observations]
x = {}
[data]
file = "data/new.csv"
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return load_spec(tmp_path / "model.toml")

    return write_and_load


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples(path):
    spec = load_spec(path)
    assert spec.data.file is None or spec.data.file.is_file()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_as_windows_saves_it(load, encoding):
    assert load(MODEL.replace("\n", "\r\n"), encoding).sections == load(MODEL).sections


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" ", "\u00a0"),
        ("\"-k * x * (arm == 'A')\"", "“-k * x * (arm == ‘A’)”"),
        ("\"-k * x * (arm == 'A')\"", '"""\n-k * x\n  * (arm == "A")\n"""'),
        ("'A'", "“A”"),
        ('"data/new.csv"', "‘data/new.csv’"),
        ('"data/new.csv"', '"data/new.csv”'),
        ('"data/new.csv"', r'"data\new.csv"'),
        ('"data/new.csv"', r"“data\new.csv”"),
        ('"data/new.csv"', r'"data\\new.csv"'),
        ('"data/new.csv"', r"'data\new.csv'"),
        ('"data/new.csv"', r'".\data\new.csv"'),
        ('"data/new.csv"', r'"data/n\u0065w.csv"'),
    ],
)
def test_typography_and_backslashes(load, tmp_path, old, new):
    spec = load(MODEL.replace(old, new))
    assert spec.equations == load(MODEL).equations
    assert spec.data.file == tmp_path / "data" / "new.csv"


def test_proper_strings_are_left_alone(load):
    assert load(MODEL.replace("new.csv", "Jo’s “é = 1”.csv")).data.file.name == "Jo’s “é = 1”.csv"


def test_unicode_keys_need_no_quotes(load):
    assert symbol("κ") in load(MODEL.replace("k", "κ")).equations[0].free_symbols


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("v = a * b", r"\[parameters\], line 6: `v = a \* b`.*in quotes"),
        ("k = {}", "line 6.*given twice"),
        ("[equations]", "line 6.*given twice"),
        ("v = { random = True }", "line 6.*lower case"),
        ("v = { random = true,\nguess = 1 }", "line 6.*one line"),
        ('v = "open', "line 6.*Close the quotes"),
        ("v = { guess = inf }", r"\[parameters\] v.guess.*finite"),
        ("v = { guess = 2020-01-01 }", r"\[parameters\] v.guess.*date"),
        pytest.param("v = " + "[" * 10_000 + "]" * 10_000, "nested", id="deep"),
        pytest.param("#" * 1_000_000, "limit", id="long"),
    ],
)
def test_mistakes(load, line, cause):
    with pytest.raises(InputError, match=f"model.toml: .*{cause}"):
        load(MODEL.replace("[observations]", f"{line}\n[observations]"))


def test_no_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: there is no such model file"):
        load_spec(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="cannot be read"):
        load_spec(tmp_path)
