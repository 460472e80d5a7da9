"""The command, and a small study to give it."""

import shutil

import pytest
from click.testing import CliRunner

from magistan.cli.main import main
from tests.support import EXAMPLES


@pytest.fixture
def run():
    """Runs the command and checks its exit status. An exception that would be a traceback fails the test."""

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return invoke


@pytest.fixture
def model(tmp_path):
    """A copy of the theophylline example, with its data, that a test may change."""
    (tmp_path / "data").mkdir()
    shutil.copy(EXAMPLES / "data" / "Theoph.csv", tmp_path / "data")
    return shutil.copy(EXAMPLES / "theophylline.toml", tmp_path / "model.toml")
