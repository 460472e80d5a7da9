"""A small stream and its simulated data, which tests change."""

from functools import partial

import pytest

from tests.nonmem.bolus import BOLUS, DATA


@pytest.fixture
def write_stream(tmp_path):
    """Write a stream with each text replaced by the one after it, and return its path."""

    def write(*changes, text, data):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        data.to_csv(tmp_path / "data.csv", index=False, na_rep=".")
        (tmp_path / "run1.mod").write_text(text, encoding="utf-8")
        return tmp_path / "run1.mod"

    return write


@pytest.fixture
def bolus(write_stream):
    return partial(write_stream, text=BOLUS, data=DATA)
