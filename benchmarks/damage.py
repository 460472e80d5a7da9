"""Damage to each value of a saved fit in turn. The fit must then be refused, or answer every question.

python -m benchmarks.damage DIR [--report]
"""

import copy
import io
import json
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from functools import partial, reduce
from operator import getitem
from pathlib import Path

import numpy as np

import magistan
from benchmarks.fuzzing import READ, REFUSED, outcome
from magistan.results.saving.folder import array_name

ABSENT = object()
VALUES = (
    ABSENT,
    None,
    True,
    -1,
    0,
    0.5,
    10**9,
    10**400,
    1e308,
    np.nan,
    "",
    "x",
    "nan",
    "\ud800",
    [],
    [[]],
    ["x"],
    {},
    {"x": 1},
)


def places(value, place=()):
    """Yield the keys that lead to each value. The first item of a list stands for the rest."""
    for key in value if isinstance(value, dict) else range(min(len(value), 1)) if isinstance(value, list) else ():
        yield (*place, key)
        yield from places(value[key], (*place, key))


def changed(whole, place, value):
    whole = copy.deepcopy(whole)
    parent = reduce(getitem, place[:-1], whole)
    if value is ABSENT:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return whole


def damages(folder):
    """Yield a description of each damage, with a function that gives the damaged `fit.json`."""
    manifest = json.loads((folder / "fit.json").read_bytes())
    for place in places(manifest):
        for value in VALUES:
            yield f"{place} = {ascii(value)[:12]}", partial(changed, manifest, place, value)
    arrays = dict(np.load(folder / manifest["fits"][0]["arrays"]))

    def with_array(name, value):
        """The file gets the name that its new content should have, as if another program had written it."""
        np.savez(buffer := io.BytesIO(), **changed(arrays, [name], value))
        (folder / array_name(buffer.getvalue())).write_bytes(buffer.getvalue())
        return changed(manifest, ["fits", 0, "arrays"], array_name(buffer.getvalue()))

    for name, own in arrays.items():
        for at, value in enumerate(
            [ABSENT, own[1:], own[..., 1:], own[:, None], own.astype(str), own * np.nan, own * 0]
        ):
            yield f"array {name}, change {at}", partial(with_array, name, value)


def question(folder, report=False):
    loaded = magistan.load(folder)
    (repr(loaded) + json.dumps(loaded.to_dict(), allow_nan=False)).encode()
    for fit in loaded.values() if isinstance(loaded, magistan.Groups) else [loaded]:
        fit.summary(), fit.predict(times=[1], draws=40), fit.residuals(), fit.simulate()
    loaded.save(folder.with_name("again"))
    if report:
        loaded.report(folder.with_name("report.html"))


def damage(saved, step=1, report=False):
    """Yield every `step`th damage to a copy of the saved fit, with its outcome."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = shutil.copytree(saved, Path(scratch) / "fit")
        for description, make in list(damages(folder))[::step]:
            (folder / "fit.json").write_text(json.dumps(make()))
            yield description, outcome(partial(question, report=report), folder)


if __name__ == "__main__":
    counts = Counter()
    for description, found in damage(sys.argv[1], report="--report" in sys.argv):
        counts[found if found in (READ, REFUSED) else "failed"] += 1
        if found not in (READ, REFUSED):
            print(f"{description}: {found}", flush=True)
    print(f"{counts.total()} damages: {counts[READ]} read, {counts[REFUSED]} refused, {counts['failed']} failed")
    sys.exit(bool(counts["failed"]))
