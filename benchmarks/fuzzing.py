"""Seeded mutations of the examples and test inputs, given to the parsers. Anything but an InputError is a failure.

    python -m benchmarks.fuzzing stream|model|data [--count 10000] [--first 0] [--keep DIR] [--also DIR]

Each input is read and prepared as for a fit, and is not fitted. A seed gives the same input as long as the same files
are there to mutate, so keep a failure's files with `--keep`.
"""

import argparse
import io
import random
import re
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import magistan
from magistan.core.numerics import numerics
from magistan.options import Options

ROOT = Path(__file__).parents[1]
TARGETS = ("stream", "model", "data")
READ, REFUSED = "read", "refused"
PATIENCE = 20  # seconds of processor time, after which an input counts as a hang
LINES = 80  # of each data file, which keeps an input quick
TOKEN = re.compile(r"\d+\.?\d*(?:[eE][-+]?\d+)?|\$?\w+|\s+|.", re.DOTALL)
NUMBERS = [*"01234", "-0", "-1", "0.5", "-0.5", "99", "1000000", "1e-300", "5e-324", "1e300", "1e308", "-1e308"]
ODD = [
    "1e999", "nan", "inf", "-inf", "1D3", "0x1F", "1_0",
    *NUMBERS, *"()[]{}=,;.:*/^<>&#$@%+-\\'\"\n\r\t\0 ", "", "**", "9" * 30, "9" * 5000, "(" * 300, "9**9**9", "1/0",
    "é", "²", "٣", "−1", "\ufeff", "\u2028", "true", "[]", "{}", '""', "[[1]]", "NA", "BLQ", "<0.1", "1,5", "25:61",
    "08:30", "99999:00", "2024-02-30", "0000-00-00", "2024-03-15T08:30Z", "01/02/03", "15MAR2024",
]  # fmt: skip


class Hang(BaseException):
    """This is no `Exception`, so that a reader that catches those does not hide it."""


def cases(target, also=()):
    """Return each model file or control stream that the target mutates, with its data file."""
    found = []
    for folder in (ROOT / "examples", ROOT / "tests" / "faults", *also):
        for path in sorted(Path(folder).rglob("*")):
            if path.suffix in {"stream": (".mod",), "model": (".toml",), "data": (".mod", ".toml")}[target]:
                named = re.search(r'(?m)^(?:file *= *"|\$DATA +)([^"\s]+)', path.read_text("utf-8"))
                if named and (path.parent / named[1]).is_file():
                    found.append((path, path.parent / named[1]))
    return found


def mutated(text, others, rng):
    """Make up to three changes to the tokens or lines of a text, some of them with parts of the `others`."""
    for _ in range(rng.choice((1, 1, 2, 3))):
        split = TOKEN.findall if rng.random() < 0.7 else lambda whole: whole.splitlines(keepends=True)
        parts, foreign = split(text) or [""], rng.choice(split(rng.choice(others)))
        at, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        numbers = [index for index, part in enumerate(parts) if part[:1].isdigit()] or [at]
        words = [index for index, part in enumerate(parts) if part[:1].isalpha()] or [at]
        match rng.randrange(10):
            case 0:
                del parts[at : at + rng.choice((1, 1, 3, len(parts)))]
            case 1:
                parts[at] *= rng.choice((2, 2, 50))
            case 2:
                parts[at], parts[other] = parts[other], parts[at]
            case 3:
                parts.insert(at, rng.choice((foreign, rng.choice(ODD))))
            case 4:
                parts[at] = rng.choice((foreign, rng.choice(ODD)))
            case 5 | 6:
                parts[rng.choice(numbers)] = rng.choice(rng.choice((NUMBERS, ODD)))
            case 7:
                parts[rng.choice(words)] = rng.choice((parts[rng.choice(words)], foreign))
            case 8:
                parts.insert(at, foreign)
            case 9:  # a key's whole value, or a whole column
                value, column = rng.choice(ODD), rng.randrange(8)
                spots = list(re.finditer(r'= *("[^"\n]*"|\{.*\}|\[.*\]|[^\s,}]+)', text))
                if spots:
                    start, end = rng.choice(spots).span(1)
                    parts = [text[:start], value, text[end:]]
                else:
                    parts = [re.sub(rf"(?<=\n)((?:[^,\n]*,){{{column}}})[^,\n]*", lambda m, v=value: m[1] + v, text)]
        text = "".join(parts)[:200_000]
    return text


def encoded(text, rng, is_table):
    """Return the bytes of a file, which is now and then in another encoding or format, or damaged."""
    raw = text.encode(rng.choice(["utf-8"] * 12 + ["utf-8-sig", "utf-16", "cp1252"]), "replace")
    if is_table and rng.random() < 0.15:
        import pandas as pd

        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # what pandas cannot convert stays text
            frame, file = pd.read_csv(io.StringIO(text), na_values="."), io.BytesIO()
            getattr(frame, rng.choice(("to_excel", "to_stata", "to_parquet")))(file)
            raw = file.getvalue()
    if raw and rng.random() < 0.08:
        at = rng.randrange(len(raw))
        raw = raw[:at] + rng.randbytes(rng.choice((1, 4))) + raw[at + rng.choice((0, 1, 4, len(raw))) :]
    return raw


def write_input(target, seed, sources, folder):
    """Write one input into the folder, and return the path of its model."""
    rng = random.Random(f"{target} {seed}")

    def texts(model, data):
        return (
            re.sub(r'(?m)^(file *= *"|\$DATA +)[^"\s]+', r"\1data.csv", model.read_text("utf-8")),
            "".join(data.read_text("utf-8").splitlines(keepends=True)[:LINES]),
        )

    case, which = rng.choice(sources), int(target == "data")
    own, others = texts(*case), [texts(*rng.choice(sources))[which] for _ in range(3)]
    files = [text.encode() for text in own]
    files[which] = encoded(mutated(own[which], others, rng), rng, is_table=bool(which))
    for included in case[0].parent.glob("*.txt"):
        shutil.copy(included, folder)
    (folder / case[0].name).write_bytes(files[0])
    (folder / "data.csv").write_bytes(files[1])
    return folder / case[0].name


def prepare(path):
    model = magistan.Model.from_file(path)
    with numerics():
        model._prepare(model._read(None), Options())


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise Hang(f"no answer after {seconds} s")

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def outcome(read, path, patience=PATIENCE):
    """Return READ, REFUSED, or the failure with the package's line that it came from."""
    try:
        with time_limit(patience):
            read(path)
    except magistan.InputError:
        return REFUSED
    except (Exception, Hang) as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = ([each for each in frames if each.filename.startswith(magistan.__path__[0])] or frames)[-1]
        return f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}: {str(error)[:100]}"
    return READ


def fuzz(target, seeds, keep=None, also=()):
    """Yield each seed with its outcome. The files of a failure are copied to a folder in `keep`."""
    sources = cases(target, also)
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            found = outcome(prepare, write_input(target, seed, sources, Path(folder)))
            if keep and found not in (READ, REFUSED):
                shutil.copytree(folder, Path(keep) / f"{target}-{seed}", dirs_exist_ok=True)
        yield seed, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", metavar="DIR", help="copy the files of each failure here")
    parser.add_argument("--also", metavar="DIR", action="append", default=[], help="more files to mutate")
    given, counts = parser.parse_args(), Counter()
    for seed, found in fuzz(given.target, range(given.first, given.first + given.count), given.keep, given.also):
        counts[found if found in (READ, REFUSED) else "failed"] += 1
        if found not in (READ, REFUSED):
            print(f"{given.target} {seed}: {found}", flush=True)
    print(f"{given.count} inputs: {counts[READ]} read, {counts[REFUSED]} refused, {counts['failed']} failed")
    sys.exit(bool(counts["failed"]))
