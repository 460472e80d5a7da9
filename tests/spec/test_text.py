import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from magistan.errors import InputError
from magistan.spec.text import decode, nearest

TABLE = "ID,conc (µg/L),site\n1,2.5,Zürich\n2,3.5,Besançon\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding, line_end):
    assert decode(TABLE.replace("\n", line_end).encode(encoding), "a.csv") == TABLE


def test_a_code_page_of_another_script():
    text = "Пациент,Время,Концентрация препарата\nИванов,1,2.5\nПетров,2,3.5\n"
    assert decode(text.encode("cp1251"), "a.csv") == text


def test_a_named_encoding_is_used_unless_there_is_a_mark():
    assert decode("Łódź".encode("cp1250"), "a.csv", "cp1250") == "Łódź"
    assert decode(codecs.BOM_UTF8 + "Łódź".encode(), "a.csv", "cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("raw", "encoding", "cause"),
    [
        (b"a", "klingon", "not a text encoding"),
        (b"\xe9a", "utf-8", "not valid utf-8"),
        (b"PK\x03\x04\x00\x00\x00\x00abc", None, "not a text file"),
    ],
)
def test_undecodable(raw, encoding, cause):
    with pytest.raises(InputError, match=f"a.csv: .*{cause}"):
        decode(raw, "a.csv", encoding)


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=30))
def test_any_bytes_give_text_or_an_input_error(raw):
    try:
        assert "\r" not in decode(raw, "a.csv")
    except InputError as error:
        assert "a.csv" in str(error)


@pytest.mark.parametrize(
    ("name", "match"), [("centrl", "central"), ("wt", "WT"), ("Ka", "Ka"), ("lc", "cl"), ("zebra", None)]
)
def test_nearest(name, match):
    assert nearest(name, iter(["central", "WT", "ka", "Ka", "cl"])) == match
