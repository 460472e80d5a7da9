"""Other processes, as the tests of workflows start, watch and kill them."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

PATIENCE = 90  # seconds that a test waits for another process


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def running(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return list(filter(alive, processes))


def fitters(parent):
    """The processes that fit replicates for this one."""

    def fits(process):
        with suppress(psutil.Error):
            return "magistan.workflows.pool.worker" in process.cmdline()

    return list(filter(fits, parent.children()))


@contextmanager
def started(*arguments, **options):
    process = psutil.Popen([sys.executable, *map(str, arguments)], **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait(PATIENCE)


LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def scheduler_address(path):
    with suppress(OSError, ValueError):
        return json.loads(path.read_text())["address"]


@contextmanager
def cluster_that_loses_a_worker(folder):
    """A scheduler's address, and a `progress` function that kills one of its two workers."""
    distributed = pytest.importorskip("distributed")
    quiet = {"stderr": subprocess.DEVNULL, "cwd": folder, "env": os.environ | {"TMPDIR": str(folder)}}
    file = folder / "scheduler.json"
    with started("-m", "dask", "scheduler", *LOCAL, "--port", 0, "--scheduler-file", file, **quiet) as scheduler:
        address = wait_for(lambda: scheduler_address(file))
        command = ["-m", "dask", "worker", address, *LOCAL, "--nthreads", 1, "--no-nanny"]
        with started(*command, **quiet) as victim, started(*command, **quiet) as survivor:
            with distributed.Client(address) as client:
                client.wait_for_workers(2, timeout=PATIENCE)
            orphans = []

            def kill_one(message):
                if not orphans:
                    orphans.extend(wait_for(lambda: fitters(victim)))
                    victim.kill()

            # Without a scheduler the study ends in an error, so the test cannot hang.
            watchdog = threading.Timer(PATIENCE, scheduler.kill)
            watchdog.start()
            try:
                yield address, kill_one
            finally:
                watchdog.cancel()
            assert not running([victim])
            assert not fitters(survivor)
            wait_for(lambda: not running(orphans))
