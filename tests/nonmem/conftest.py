"""A small stream and its simulated data, which tests change."""

import pytest

from tests.nonmem.bolus import BOLUS, DATA


@pytest.fixture
def bolus(tmp_path):
    """Write the stream with each text replaced by the one after it, and return its path."""

    def write(*changes, data=DATA):
        text = BOLUS
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        data.to_csv(tmp_path / "data.csv", index=False, na_rep=".")
        (tmp_path / "run.mod").write_text(text, encoding="utf-8")
        return tmp_path / "run.mod"

    return write
