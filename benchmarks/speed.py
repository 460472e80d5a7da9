"""Speed and memory as ratios, each measured side by side. `docs/background/benchmarks.md` says what each part needs."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.runs import by_magistan, by_nlme, by_nlmixr2, by_tmb, in_new_process

# nlmixr2 is given these, and magistan is given none.
GOOD_STARTS = {
    "theo_sd": {"ka": 2, "cl": 3, "v": 25, "additive(DV)": 0.5},
    "phenobarbital": {"cl": 0.005, "v": 1.2, "proportional(conc)": 0.1},
    "warfarin": {"ka": 0.5, "cl": 0.15, "v": 9, "additive(cp)": 1},
    "warfarin_pkpd": {
        "ktr": 2, "ka": 1, "cl": 0.15, "v": 9, "ec50": 1, "kout": 0.06, "e0": 100,
        "additive(cp)": 0.5, "proportional(cp)": 0.1, "additive(pca)": 4,
    },
}  # fmt: skip
# The larger studies, and any guesses that both sides are given.
HEAVY = {
    "warfarin_pkpd": {},
    "censored_two_compartment": {},
    "oral_saturable": {"ka": 1, "vm": 1000, "km": 250, "v": 70, "q": 4, "v2": 50},
}
SIMULATED = {
    "1,000 oral subjects": ("subjects", 1000),
    "20 subjects with 1,000 doses each": ("doses", 1000),
    "A chain of 16 states": ("states", 16),
    "Target-mediated disposition (stiff)": ("stiff",),
}


class Missing(Exception):
    """A part needs an option that was not given."""


class Bench:
    """Each public method prints some rows of the table."""

    def __init__(self, repeats, models, released):
        self._repeats, self._models, self._released_python = repeats, models, released

    def _file(self, name):
        if self._models is None:
            raise Missing("--models")
        return (self._models / f"{name}.toml").resolve()

    def _with_released(self, *study, **options):
        if self._released_python is None:
            raise Missing("--released")
        pythons = sys.executable, self._released_python
        return self._medians(
            *(partial(by_magistan, *study, python=each, engine="native", **options) for each in pythons)
        )

    def _medians(self, *runners):
        """The runners take turns, so that a change in the machine's load falls on all of them."""
        rounds = [[runner() for runner in runners] for _ in range(self._repeats)]
        measures = ("seconds", "wall", "peak", "added", "later", "whole")
        return [
            replace(runs[0], **{name: statistics.median(getattr(run, name) for run in runs) for name in measures})
            for runs in zip(*rounds, strict=True)
        ]

    def nlme(self):
        own, peer = self._medians(lambda: by_magistan("theophylline.toml", engine="native"), by_nlme)
        _faster("Theophylline, `native`", "nlme, closed form", own, peer, 1, _apart(own, peer))

    def nlmixr2(self):
        for name, start in GOOD_STARTS.items():
            path = self._file(name)
            native, default, peer = self._medians(
                partial(by_magistan, path, engine="native"),
                partial(by_magistan, path),
                partial(by_nlmixr2, path, start),
            )
            _faster(f"`{name}`, `native`", "nlmixr2", native, peer, 50, _apart(native, peer))
            _faster(f"`{name}`, defaults (`{default.engine}`)", "nlmixr2", default, peer, 10, _apart(default, peer))

    def tmb(self):
        with tempfile.TemporaryDirectory() as folder:
            peer, paper, default = self._medians(
                lambda: by_tmb(Path(folder)),
                lambda: by_magistan("van_der_pol_paper", engine="native"),
                lambda: by_magistan("van_der_pol"),
            )
        _faster("Van der Pol, `paper`, `native`", "TMB", paper, peer, 1000, _apart(paper, peer))
        _faster(f"Van der Pol, defaults (`{default.engine}`)", "TMB", default, peer, 200, _from_truth(default))

    def released(self):
        for work, study in SIMULATED.items():
            own, old = self._with_released(*study)
            _faster(f"{work}, `native`", "Released", own, old, 10, _apart(own, old))
        for name, guesses in HEAVY.items():
            own, old = self._with_released(self._file(name), guesses=guesses)
            _faster(f"`{name}`, `native`", "Released", own, old, 10, _apart(own, old))

    def tissues(self):
        for first, order in ((True, "first"), (False, "last")):
            own, old = (replace(run, seconds=run.whole) for run in self._with_released("tissues", 40, first))
            _faster(f"40 states, the blood {order}, the whole process", "Released", own, old, 4, _apart(own, old))

    def stan(self):
        for name, guesses in HEAVY.items():
            fit = partial(by_magistan, self._file(name), guesses=guesses)
            stan, native = self._medians(partial(fit, engine="stan"), partial(fit, engine="native"))
            met = stan.peak < 2048 and stan.distance(native.table.estimate) < 0.05
            measured = f"{stan.peak / 1024:.2f} GB ({_seconds(stan, native)})"
            _row(f"`{name}`, `stan`", "`native`", "0.05 SE, 2 GB", measured, met, _apart(stan, native))

    def results(self):
        for call in ("predict", "report"):
            own, old = self._with_released(self._file("warfarin_pkpd"), then=call)
            own, old = (replace(run, seconds=run.later) for run in (own, old))
            _faster(f"`warfarin_pkpd`, `{call}`", "Released", own, old, 3, _apart(own, old))

    def jobs(self):
        one, two = self._medians(*(partial(by_magistan, "subjects", 10_000, jobs=jobs) for jobs in (1, 2)))
        ratio, same = one.wall / two.wall, one.table.equals(two.table)
        measured = f"{ratio:.2f} times faster ({two.wall:.3g} s, {one.wall:.3g} s by the clock)"
        agreement = "identical" if same else _apart(one, two)
        _row("10,000 subjects, `--jobs 2`", "`--jobs 1`", "1.7", measured, ratio >= 1.7 and same, agreement)

    def size(self):
        small, large = self._medians(*(partial(by_magistan, "subjects", size) for size in (10_000, 100_000)))
        _row("10,000 subjects", "", "600 MB", f"{small.peak:.0f} MB", small.peak < 600, _from_truth(small))
        ratio = large.seconds / small.seconds
        measured = f"{large.peak / 1024:.2f} GB, {ratio:.1f} times as long ({_seconds(large, small)})"
        met = large.peak < 4096 and ratio <= 12
        _row("100,000 subjects", "10,000", "4 GB, 12 times", measured, met, _from_truth(large))

    def sweep(self):
        rounds = [
            [in_new_process("benchmarks.sweep", [], MAGISTAN_KERNEL=kernel) for kernel in ("avx2", "portable")]
            for _ in range(self._repeats)
        ]
        for work in rounds[0][0]:
            wide, plain = (statistics.median(run[work]["ns"] for run in runs) for runs in zip(*rounds, strict=True))
            measured = f"{plain / wide:.2f} times faster ({wide:.3g} ns, {plain:.3g} ns a grid point)"
            apart = abs(rounds[0][0][work]["value"] / rounds[0][1][work]["value"] - 1)
            _row(f"{work}, AVX2", "Without it", "", measured, True, f"{apart:.0e} apart, relatively")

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
    _row(work, against, f"{target:,}", f"{ratio:,.1f} times faster ({_seconds(own, peer)})", ratio >= target, agreement)


def main():
    parts = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--models", type=Path, help="a folder with the model files of the outside studies")
    parser.add_argument("--released", help="the Python of an environment that has the release to compare with")
    arguments = parser.parse_args()
    print("| Work | Against | Target | Measured | Estimates |\n|---|---|---|---|---|")
    for part in arguments.parts:
        try:
            getattr(Bench(arguments.repeats, arguments.models, arguments.released), part)()
        except Missing as option:
            print(f"| Skipped: the rest of `{part}` needs {option} | | | | |")


if __name__ == "__main__":
    main()
