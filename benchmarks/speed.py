"""Speed and memory as ratios, each measured side by side. The peers need R with nlme, deSolve and TMB."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.runs import by_magistan, by_nlme, by_tmb
from benchmarks.simulated import EXAMPLES


class Bench:
    """Each public method prints some rows of the table."""

    def __init__(self, repeats, models):
        self._repeats, self._models = repeats, models

    def _medians(self, *runners):
        """The runners take turns, so that a change in the machine's load falls on all of them."""
        rounds = [[runner() for runner in runners] for _ in range(self._repeats)]
        measures = ("seconds", "wall", "peak", "added")
        return [
            replace(runs[0], **{name: statistics.median(getattr(run, name) for run in runs) for name in measures})
            for runs in zip(*rounds, strict=True)
        ]

    def tmb(self):
        with tempfile.TemporaryDirectory() as folder:
            peer, paper, default = self._medians(
                lambda: by_tmb(Path(folder)),
                lambda: by_magistan("van_der_pol_paper", engine="native"),
                lambda: by_magistan("van_der_pol"),
            )
        _faster("van der Pol, `paper`, `native`", "TMB", paper, peer, 100, _apart(paper, peer))
        _faster(f"van der Pol, defaults (`{default.engine}`)", "TMB", default, peer, 20, _from_truth(default))

    def nlme(self):
        own, solver, closed = self._medians(
            lambda: by_magistan("theophylline.toml", engine="native"),
            lambda: by_nlme("solver"),
            lambda: by_nlme("closed"),
        )
        _faster("Theophylline, `native`", "nlme with deSolve", own, solver, 10, _apart(own, solver))
        ratio = own.seconds / closed.seconds
        measured = f"{ratio:.1f} times its time ({_seconds(own, closed)})"
        _row("Theophylline, `native`", "nlme, closed form", "at most 5", measured, ratio <= 5, _apart(own, closed))

    def engines(self):
        for path in self._models:
            own, native = self._medians(
                *(lambda e=e, p=path: by_magistan(p.resolve(), engine=e) for e in ("auto", "native"))
            )
            ratio, more = own.seconds / native.seconds, own.seconds - native.seconds
            measured = f"{ratio:.1f} times, {more:+.1f} s ({_seconds(own, native)})"
            work = f"{path.stem}, default (`{own.engine}`)"
            _row(work, "`native`", "at most 4, or +2 s", measured, ratio <= 4 or more <= 2, _apart(own, native))

    def _tenfold(self, study, work):
        large, small = self._medians(
            *(lambda size=size: by_magistan(study, size, engine="native") for size in (1000, 100))
        )
        longer, larger = large.seconds / small.seconds, large.added / small.added
        measured = f"time {longer:.1f} ({_seconds(large, small)}), "
        measured += f"memory {larger:.1f} ({large.added:.0f} MB, {small.added:.0f} MB)"
        _row(work, f"100 {study}", "at most 12", measured, max(longer, larger) <= 12, _from_truth(large))

    def subjects(self):
        self._tenfold("subjects", "1,000 subjects")

    def doses(self):
        self._tenfold("doses", "1,000 doses for each of 20 subjects")

    def jobs(self):
        one, two = self._medians(*(lambda jobs=jobs: by_magistan("subjects", 10_000, jobs=jobs) for jobs in (1, 2)))
        _row(
            "10,000 subjects",
            "",
            "under 4 GB",
            f"{one.peak / 1024:.2f} GB, {one.wall:.0f} s",
            one.peak < 4096,
            _from_truth(one),
        )
        ratio, same = one.wall / two.wall, one.table.equals(two.table)
        measured = f"{ratio:.2f} times faster ({two.wall:.0f} s, {one.wall:.0f} s by the clock)"
        agreement = "identical" if same else _apart(one, two)
        _row("10,000 subjects, `--jobs 2`", "`--jobs 1`", "1.6", measured, ratio >= 1.6 and same, agreement)

    def help(self):
        def seconds(*arguments):
            started = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            return time.perf_counter() - started

        pairs = [(seconds("-m", "magistan", "--help"), seconds("-c", "import pandas")) for _ in range(self._repeats)]
        own, pandas = map(statistics.median, zip(*pairs, strict=True))
        measured = f"{own / pandas:.2f} times its time ({own:.2f} s, {pandas:.2f} s)"
        _row("`magistan --help`", "`import pandas`", "at most 1", measured, own <= pandas, "")

    def growth(self):
        sizes = [(2, 2), (4, 2), (8, 2), (16, 2), (2, 1), (2, 4), (2, 8)]
        runs = self._medians(*(lambda size=size: by_magistan("states", *size, engine="native") for size in sizes))
        for (states, effects), run in zip(sizes[1:], runs[1:], strict=True):
            measured = f"{run.seconds / runs[0].seconds:.1f} times its time ({_seconds(run, runs[0])})"
            _row(f"{states} states, {effects} random", "2 states, 2 random", "", measured, True, _from_truth(run))

    def stiff(self):
        (run,) = self._medians(lambda: by_magistan("stiff"))
        distance = run.distance(run.table.truth)
        within, agreement = distance < 3 and run.table.se.notna().all(), f"all within {distance:.1f} SE of the truth"
        _row("Target-mediated disposition", "", "within 3 SE", f"{run.seconds:.1f} s", within, agreement)


def _seconds(*runs):
    return ", ".join(f"{run.seconds:.3g} s" for run in runs)


def _apart(own, other):
    return f"{own.distance(other.table.estimate):.2f} SE apart"


def _from_truth(run):
    """Of the fixed effects, whose labels have no brackets."""
    return f"{run.distance(run.table.truth[~run.table.index.str.endswith(')')]):.1f} SE from the truth"


def _row(work, against, target, measured, met, agreement):
    print(f"| {work} | {against} | {target} | {measured}{'' if met else ' **missed**'} | {agreement} |", flush=True)


def _faster(work, against, own, peer, target, agreement):
    ratio = peer.seconds / own.seconds
    _row(work, against, f"{target}", f"{ratio:.1f} times faster ({_seconds(own, peer)})", ratio >= target, agreement)


def main():
    parts = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    real = [EXAMPLES / f"{name}.toml" for name in ("theophylline", "indomethacin", "phenobarbital")]
    parser.add_argument("--models", nargs="+", type=Path, default=real, help="on which to compare the engines")
    arguments = parser.parse_args()
    print("| Work | Against | Target | Measured | Estimates |\n|---|---|---|---|---|")
    for part in arguments.parts:
        getattr(Bench(arguments.repeats, arguments.models), part)()


if __name__ == "__main__":
    main()
