"""The command, as tests run it."""

import pytest
from click.testing import CliRunner

from magistan.cli.main import main


@pytest.fixture(scope="session")
def run():
    """Runs the command and checks its exit status. An exception that would be a traceback fails the test."""

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return invoke
