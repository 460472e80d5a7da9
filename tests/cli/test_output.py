"""Output that cannot be written gets one message and the status 2."""

import errno
import io
import os
import subprocess
import sys
from contextlib import redirect_stdout

import pytest

import magistan
from magistan.cli.main import main
from tests.support import EXAMPLES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and a POSIX shell")
SAVED = EXAMPLES.parent / "tests" / "results" / "saved" / "format-1"
COMMAND = [sys.executable, "-m", "magistan"]


def is_one_message(text, cause):
    return text.startswith(f"Error: standard output cannot be written ({cause})") and text.count("\n") == 1


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('exec "$@" > /dev/full', "No space left on device"),
        ('exec "$@" >&-', "it is closed"),
        ('exec "$@"', "Broken pipe"),
        ('ulimit -f 1; exec "$@" > cut.txt', "File too large"),  # the first write is short, and reports no error
    ],
)
def test_each_way_to_fail(tmp_path, line, cause, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
    arguments = ["sh", "-c", line, "sh", *COMMAND, "fit", "--help"]
    child = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=environment)
    os.close(writer)
    assert child.returncode == 2 and is_one_message(child.stderr, cause), child.stderr


class Disk(io.RawIOBase):
    """It takes seven bytes at a time, until it is full."""

    def __init__(self, room):
        self.room, self.held = room, b""

    def writable(self):
        return True

    def write(self, data):
        if len(self.held) >= self.room:
            raise OSError(errno.ENOSPC, "No space")
        self.held += bytes(data[:7])
        return len(data[:7])


def status_on(disk, *arguments):
    with redirect_stdout(io.TextIOWrapper(disk, "utf-8")), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code


@pytest.mark.parametrize(
    "arguments",
    [
        ["--version"],
        ["import", EXAMPLES / "run1.mod"],
        ["predict", SAVED, "--at", 1, "--draws", 40],
        ["exposure", SAVED, "--of", "conc", "--from", 0, "--to", 9, "--draws", 40, "--json"],
        ["simulate", SAVED],
    ],
    ids=lambda arguments: arguments[0],
)
def test_short_writes_are_finished_until_the_disk_is_full(run, capsys, arguments):
    assert status_on(disk := Disk(10**9), *arguments) == 0
    assert disk.held == run(*arguments).stdout_bytes
    capsys.readouterr()
    assert status_on(Disk(7), *arguments) == 2
    assert is_one_message(capsys.readouterr().err, "No space")


def test_a_fit_is_saved_all_the_same(model, tmp_path):
    assert status_on(Disk(0), "fit", model, "--engine", "native", "--out", tmp_path / "run") == 2
    assert magistan.load(tmp_path / "run").converged


@pytest.mark.parametrize(("redirection", "file", "status"), [("2>&-", "run1.mod", 0), ("2>/dev/full", "absent.mod", 2)])
def test_standard_error_matters_only_if_there_is_something_to_say(redirection, file, status):
    arguments = ["sh", "-c", f'exec "$@" {redirection}', "sh", *COMMAND, "import", EXAMPLES / file]
    assert subprocess.run(arguments, stdout=subprocess.DEVNULL).returncode == status
