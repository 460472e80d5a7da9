"""The package in a home folder that cannot be written."""

import os
import subprocess
import sys

from tests.support import EXAMPLES

SCRIPT = """
import sys, magistan
fit = magistan.Model.from_file(sys.argv[1]).fit(method="nuts", chains=2, warmup=50, draws=50)
fit.report(sys.argv[2])
print(fit.to_arviz().posterior["ka"].shape)
"""


def test_nuts_and_the_report_need_no_home(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made under it, whoever asks
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    command = [sys.executable, "-c", SCRIPT, EXAMPLES / "theophylline.toml", tmp_path / "report.html"]
    done = subprocess.run(command, env=kept | {"HOME": str(tmp_path / "file" / "home")}, capture_output=True, text=True)
    assert done.stdout.strip() == "(2, 50)", done.stderr
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")
