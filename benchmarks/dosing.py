"""Whether `dose` states honest probabilities, and how long it takes.

The patients are simulated, by a Runge-Kutta method that shares no code with magistan.
"""

import argparse
import resource
import time
import timeit
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import magistan
from benchmarks.commands import ROOT, THEOPHYLLINE, command

VANCOMYCIN = ROOT / "examples" / "vancomycin.toml"
LOW, HIGH, DURATION, STEP = 400, 600, 2, 0.05
TARGET, AMOUNTS, SAMPLES = f"{LOW} <= auc(conc) <= {HIGH}", np.arange(250, 4001, 250), (13, 47)


def one_compartment(elimination, typical, sds, by_occasion=None):
    parameters = {name: {"random": name in sds, "occasion": name in (by_occasion or {})} for name in typical}
    values = {"fixed": typical, "random_sd": sds, "occasion_sd": by_occasion, "noise": {"DV": {"lognormal": 0.15}}}
    return magistan.Model(
        equations={"central": f"-{elimination}"}, parameters=parameters, definitions={"conc": "central / v"},
        doses={"into": "central"}, observations={"DV": {"of": "conc", "error": "lognormal"}}, values=values,
        data={"occasion": "OCC"} if by_occasion else {},
    )  # fmt: skip


def log_normal(random, count, typical, sds):
    return {name: value * np.exp(random.normal(0, sds.get(name, 0), count)) for name, value in typical.items()}


def vancomycin(random, count):
    columns = {"CLCR": random.uniform(40, 140, count), "WT": random.uniform(50, 110, count), "DIAL": np.zeros(count)}
    p = log_normal(random, count, {"cl": 4.5, "v": 58.4, "vp": 38.4}, {"cl": 0.383406, "v": 0.714143, "vp": 0.531037})
    cl, v = p["cl"] * (columns["CLCR"] / 120) ** 0.8, p["v"] * columns["WT"] / 70

    def slope(central, outer, day):
        flow = 6.5 * (central / v - outer / p["vp"])
        return -cl * central / v - flow, flow

    def noisy(conc):
        return conc + (3.4 + 0.227 * conc) * random.standard_normal(count)

    return magistan.Model.from_file(VANCOMYCIN), columns, v, slope, noisy


def saturable(random, count):
    typical, sds = {"vmax": 120, "km": 15, "v": 60}, {"vmax": 0.3, "v": 0.3}
    p = log_normal(random, count, typical, sds)

    def slope(central, outer, day):
        return -p["vmax"] * central / (p["km"] * p["v"] + central), 0 * outer

    model = one_compartment("vmax * conc / (km + conc)", typical, sds)
    return model, {}, p["v"], slope, lambda conc: conc * np.exp(random.normal(0, 0.15, count))


def occasions(random, count):
    typical, sds = {"cl": 4, "v": 60}, {"cl": 0.35, "v": 0.3}
    p, days = log_normal(random, count, typical, sds), np.exp(random.normal(0, 0.2, (3, count)))

    def slope(central, outer, day):
        return -p["cl"] * days[day] * central / p["v"], 0 * outer

    model = one_compartment("cl * conc", typical, sds, {"cl": 0.2})
    return model, {}, p["v"], slope, lambda conc: conc * np.exp(random.normal(0, 0.15, count))


def follow(slope, volume, doses):
    """Return the concentrations at the samples' times, and the area on the third day, for a dose each day."""
    x, sampled = np.zeros((3, *np.broadcast(volume, doses[2]).shape)), []

    def f(x, day, rate):
        central, outer = slope(x[0], x[1], day)
        return np.array([central + rate, outer, x[0] / volume * (day == 2)])

    for step in range(round(72 / STEP)):
        day, since = divmod(step, round(24 / STEP))
        sampled += [x[0] / volume] * (step in [round(each / STEP) for each in SAMPLES])
        rate = doses[day] / DURATION * (since < round(DURATION / STEP))
        a = f(x, day, rate)
        b = f(x + STEP / 2 * a, day, rate)
        c = f(x + STEP / 2 * b, day, rate)
        x = x + STEP / 6 * (a + 2 * b + 2 * c + f(x + STEP * c, day, rate))
    return sampled, x[2]


def calibration(kind, count, seed):
    random = np.random.default_rng(seed)
    model, columns, volume, slope, noisy = kind(random, count)
    first, second = map(noisy, follow(slope, volume, (2000, 1000, 0))[0])
    rows = [(0, 2000, None, 1), (SAMPLES[0], 0, first, 1), (24, 1000, None, 2), (SAMPLES[1], 0, second, 2)]
    data = pd.concat(
        pd.DataFrame(dict(ID=range(count), TIME=at, AMT=amount, RATE=amount / DURATION, DV=dv, OCC=day, **columns))
        for at, amount, dv, day in rows
    ).sort_values("ID", kind="stable")  # fmt: skip
    giving = {"intervals": 24, "at": 48, "duration": DURATION}
    ranked = model.dose(data, TARGET, AMOUNTS, **giving).astype({"subject": int})
    chances = ranked.pivot(index="amount", columns="subject", values="probability").to_numpy()
    usual = model.dose(data, f"auc(conc) == {(LOW + HIGH) / 2}", **giving).amount.fillna(0).to_numpy()
    offered = AMOUNTS[np.abs(AMOUNTS[:, None] - usual).argmin(axis=0)]
    areas = follow(slope, volume, (2000, 1000, np.vstack([np.outer(AMOUNTS, np.ones(count)), offered, usual])))[1]
    *met, rounded, unrounded = (areas >= LOW) & (areas <= HIGH)
    met, everyone = np.array(met), np.arange(count)
    # One regimen for each patient keeps the outcomes independent.
    any_one, best = random.integers(len(AMOUNTS), size=count), chances.argmax(axis=0)
    cells = [kind.__name__]
    for chosen, ranges in ((any_one, [(0, 0.1), (0.1, 0.4), (0.4, 1.1)]), (best, [(0, 1.1)])):
        stated, happened = chances[chosen, everyone], met[chosen, everyone]
        for low, high in ranges:
            own = (stated >= low) & (stated < high)
            error = np.sqrt((stated * (1 - stated))[own].sum()) / own.sum()
            cells.append(f"{100 * stated[own].mean():.1f}, {100 * happened[own].mean():.1f} ± {100 * error:.1f}")
    for gain in (100.0 * happened - 100 * rounded, 100.0 * happened - 100 * unrounded):
        cells.append(f"{gain.mean():+.1f} ± {gain.std() / np.sqrt(count):.1f}")
    print("|", " | ".join(cells), "|", flush=True)


def seconds(work):
    return min(timeit.repeat(work, "gc.enable()", time.process_time, repeat=4, number=1))


def speed():
    model, patient = magistan.Model.from_file(VANCOMYCIN), VANCOMYCIN.parent / "data" / "vancomycin_patient.csv"
    for when in ({"at": 48}, {"steady": True}):
        for intervals in ([6, 8, 12, 24], np.arange(6, 46)):
            own = seconds(lambda: model.dose(patient, TARGET, "100:2500:100", intervals, duration=2, **when))  # noqa: B023
            print(f"One patient, {25 * len(intervals)} regimens, {when}: {own:.3f} s")
    with TemporaryDirectory() as name:
        folder, random = Path(name), np.random.default_rng(0)
        whole = min(command("fit", THEOPHYLLINE)(ROOT, folder) for _ in range(2))
        for count in (10_000, 100_000):
            columns = {"WT": random.uniform(40, 120, count), "CLCR": random.uniform(30, 150, count), "DIAL": 0}
            pd.DataFrame(columns).to_csv(folder / "people.csv", index=False)
            options = ["--amounts", "500:2000:500", "--intervals", "8,12,24", "--duration", "2", "--steady", "--pool"]
            own = command("dose", VANCOMYCIN, "people.csv", "--target", TARGET, *options)(ROOT, folder)
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
            print(
                f"{count:,} people, 12 regimens: {own:.2f} s, {own / whole:.1f} times theophylline's fit, {peak:.0f} MB"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["calibration", "speed"])
    parser.add_argument("--patients", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", magistan.FitWarning)
    if arguments.part == "speed":
        speed()
    else:
        print("| Model | Under 10% | 10 to 40% | Over 40% | The best | Gain | Unrounded |\n" + "|---" * 7 + "|")
        for number, each in enumerate((vancomycin, saturable, occasions)):
            calibration(each, arguments.patients, number)
