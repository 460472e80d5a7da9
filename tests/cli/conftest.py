"""A small study to give the command."""

import shutil

import pytest

from tests.support import EXAMPLES


@pytest.fixture
def model(tmp_path):
    """A copy of the theophylline example, with its data, that a test may change."""
    (tmp_path / "data").mkdir()
    shutil.copy(EXAMPLES / "data" / "Theoph.csv", tmp_path / "data")
    return shutil.copy(EXAMPLES / "theophylline.toml", tmp_path / "model.toml")
