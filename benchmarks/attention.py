"""How often does `attention()` accuse a true model, and how often does it flag a false one?

The studies are simulated here in closed form, and share no code with magistan. In each design the false model is the
true one, fitted to data of another shape: a second compartment, a trend with time, or a hazard that changes.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import magistan
from benchmarks.outcomes import drawn

TIMES = np.array([0.5, 2, 4, 8, 12, 18, 24])
NOISE = {
    "additive": lambda curve, error: curve + 0.3 * error,
    "proportional": lambda curve, error: curve * (1 + 0.15 * error),
    "combined": lambda curve, error: curve + np.hypot(0.1, 0.15 * curve) * error,
    "lognormal": lambda curve, error: curve * np.exp(0.25 * error),
}


def _table(times, **columns):
    """A row for each subject and time, from arrays that broadcast to (subjects, times)."""
    shape = np.broadcast_shapes(np.shape(times), *map(np.shape, columns.values()))
    columns = {"ID": np.arange(shape[0])[:, None] + 1, "TIME": times} | columns
    return pd.DataFrame({name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()})


def bolus(random, is_false, error="lognormal", count=40, spread=0.3, effects_df=None, change=None, **keys):
    """Two doses, and two groups whose clearances differ. `change` alters the data, and `keys` are the observation's."""
    dose, group = np.resize([100, 200], count)[:, None], np.resize([0, 0, 1, 1], count)[:, None]
    effects = random.standard_normal((2, count, 1)) * [[[spread]], [[spread / 1.5]]]
    effects /= np.sqrt(random.chisquare(effects_df, (count, 1)) / effects_df) if effects_df else 1
    cl, v = 2 * 1.4**group * np.exp(effects[0]), 20 * np.exp(effects[1])
    curve = dose / v * (np.exp(-cl / v * TIMES) + is_false * np.exp(-0.7 * TIMES))

    def measure():
        errors = random.standard_t(keys["df"], curve.shape) if "df" in keys else random.standard_normal(curve.shape)
        return NOISE[error](curve, errors).ravel()

    data = _table(TIMES, GROUP=group, DV=measure().reshape(curve.shape))
    data = change(data, measure, random) if change else data
    doses = _table(0.0, GROUP=group, AMT=dose)
    sections = {
        "equations": {"central": "-cl * ratio^GROUP / v * central"},
        "parameters": {"cl": {"random": True}, "v": {"random": True}, "ratio": {}}
        | ({"floor": {}, "share": {}} if "sd" in keys else {}),
        "doses": {"into": "central"},
        "observations": {"DV": {"of": "central / v", "error": error} | keys},
        "random": {"df": effects_df} if effects_df else {},
    }
    if "of" in keys or "sd" in keys:
        del sections["observations"]["DV"]["error"]
    return sections, pd.concat([doses[doses.ID.isin(data.ID)], data]).sort_values(["ID", "TIME"])


def _logged(data, measure, random):
    return data.assign(DV=np.log(data.DV))


def _two_limits(data, measure, random):
    """Each site censors at its own limit, which the model is not told."""
    limit = np.where(data.ID % 3 == 0, 1.5, 0.4)
    return data.assign(SITE=data.ID % 3, CENS=(limit > data.DV) * 1, DV=np.maximum(data.DV, limit))


def _hidden_limits(data, measure, random):
    return _two_limits(data, measure, random).drop(columns="SITE")


def _redrawn(data, measure, random):
    """A value below the bound is measured again until it is above. One that never is has no row."""
    values = data.DV.to_numpy()
    for _ in range(2000):
        values = np.where(values < 0.6, measure(), values)
    return data.assign(DV=values, LIMIT=0.6)[values >= 0.6]


def _discarded(data, measure, random):
    return data.assign(LIMIT=0.6)[data.DV >= 0.6]


def _sparse(data, measure, random):
    return data.groupby("ID").sample(2, random_state=random)


def crossover(random, is_false, count=24):
    """Food lowers the bioavailability in one of two periods, and clearance varies between them."""
    cl, v = random.lognormal(np.log([2, 20]), [0.3, 0.2], (count, 2)).T[..., None]
    times, periods = np.append(0, TIMES), []
    for period in (1, 2):
        fed, own = (np.arange(count)[:, None] + period) % 2, cl * random.lognormal(0, 0.15, cl.shape)
        curve = 100 * 0.6**fed / v * (np.exp(-own / v * times) + is_false * np.exp(-0.7 * times))
        values = np.where(times > 0, NOISE["lognormal"](curve, random.standard_normal(curve.shape)), np.nan)
        periods.append(_table(times, PERIOD=period, FED=fed, AMT=100 * (times == 0), EVID=4 * (times == 0), DV=values))
    sections = {
        "equations": {"central": "-cl / v * central"},
        "parameters": {"cl": {"random": True, "occasion": True}, "v": {"random": True}, "food": {}},
        "doses": {"into": "central", "bioavailability": "food^FED"},
        "observations": {"DV": {"of": "central / v", "error": "lognormal"}},
        "data": {"occasion": "PERIOD"},
    }
    return sections, pd.concat(periods).sort_values("ID", kind="stable")


def visits(random, is_false, distribution, count=60):
    """A random level, and one of four doses. The false model lacks a rise with time."""
    times, dose = np.arange(6.0), np.resize([0, 1, 2, 3], count)[:, None]
    is_ordinal, is_count = distribution == "ordinal", distribution in ("poisson", "negative_binomial")
    link = random.normal(0 if is_ordinal else 1, 0.8, (count, 1)) - 0.3 * dose
    link = link + is_false * (0.25 if is_count else 0.6) * (times - times.mean())
    sections = {
        "parameters": {
            "level": {"scale": "identity", "random": True} | ({"value": 0} if is_ordinal else {}),
            "effect": {"scale": "identity"},
        },
        "observations": {"y": {"of": "exp" * is_count + "(level + effect * ARM)", "distribution": distribution}},
    }
    return sections, _table(times, ARM=dose, y=drawn(distribution, link, random))


def _waits(random, is_false, rate):
    """Times to a first event: exponential, or for a false model Weibull's with a shape of 2.5."""
    return random.exponential(size=np.shape(rate)) ** (0.4 if is_false else 1) / rate


def first_event(random, is_false, causes=1, staggered=False, count=120):
    """Two arms. With `staggered` entry follow-up differs, and with several causes the first one ends it."""
    arm, names = np.arange(count) % 2, "AB"[:causes]
    waits = np.array([_waits(random, is_false, rate * 0.6**arm) for rate in (0.1, 0.15)[:causes]])
    last = np.minimum(waits.min(axis=0), random.uniform(2, 20, count) if staggered else 15)
    events = {name: (own == last)[:, None] * 1 for name, own in zip(names, waits, strict=True)}
    sections = {
        "parameters": {f"rate_{name}": {} for name in names} | {"ratio": {}},
        "observations": {name: {"of": f"rate_{name} * ratio^ARM", "distribution": "event"} for name in names},
    }
    return sections, _table(last[:, None], ARM=arm[:, None], **events)


def repeated_events(random, is_false, count=60, end=10.0):
    rows = []
    for subject, risk in enumerate(random.lognormal(np.log(3), 0.6, count), 1):
        times = end * np.sort(random.random(random.poisson(risk))) ** (0.4 if is_false else 1)
        rows += [*((subject, time, 1) for time in times), (subject, end, 0)]
    sections = {
        "parameters": {"rate": {"random": True}},
        "observations": {"y": {"of": "rate", "distribution": "event"}},
    }
    return sections, pd.DataFrame(rows, columns=["ID", "TIME", "y"])


def dropout(random, is_false, count=100):
    """A marker that rises with time. Subjects with a high one leave early, and are not measured again."""
    times, level = np.arange(0.0, 12, 2), random.normal(10, 2, (count, 1))
    last = np.minimum(random.exponential(size=level.shape) / (0.1 * np.exp(0.6 * (level - 10))), 12)
    curve = level + 0.2 * times + is_false * 2 * np.exp(-times)
    marker = _table(times, marker=np.where(times < last, random.normal(curve, 0.7), np.nan)).dropna()
    sections = {
        "parameters": {"level": {"scale": "identity", "random": True}, "rate": {}}
        | {name: {"scale": "identity"} for name in ("slope", "link")},
        "observations": {
            "marker": "level + slope * t",
            "left": {"of": "rate * exp(link * (level - 10))", "distribution": "event"},
        },
    }
    return sections, pd.concat([marker, _table(last, left=(last < 12) * 1)]).sort_values(["ID", "TIME"])


DESIGNS = {
    **{error: partial(bolus, error=error) for error in NOISE},
    "sd-expression": partial(bolus, error="combined", sd="sqrt(floor^2 + (share * central / v)^2)"),
    "student": partial(bolus, error="proportional", df=3),
    "student-effects": partial(bolus, error="additive", effects_df=3),
    "logged": partial(bolus, change=_logged, of="log(central / v)"),
    "logged-censored": partial(bolus, change=_logged, of="log(central / v)", lower_limit=0.0),
    "censored": partial(bolus, error="combined", lower_limit=1.5),
    "censored-both-sides": partial(bolus, lower_limit=1.0, upper_limit=8.0),
    "censored-student": partial(bolus, df=4, lower_limit=1.0),
    "two-limits": partial(bolus, change=_two_limits),
    "hidden-limits": partial(bolus, change=_hidden_limits),
    "truncated": partial(bolus, error="additive", change=_redrawn, truncated=True),
    "truncated-student": partial(bolus, df=4, change=_redrawn, truncated=True),
    "truncated-discarded": partial(bolus, change=_discarded, truncated=True),
    "two-samples": partial(bolus, error="proportional", count=100, change=_sparse),
    "wide-variability": partial(bolus, error="combined", spread=0.7),
    "300-subjects": partial(bolus, error="combined", count=300, spread=0.5),
    "crossover": crossover,
    **{each: partial(visits, distribution=each) for each in ("poisson", "negative_binomial", "bernoulli", "ordinal")},
    "event": first_event,
    "staggered-event": partial(first_event, staggered=True),
    "competing-events": partial(first_event, causes=2, staggered=True),
    "repeated-events": repeated_events,
    "dropout": dropout,
}


def misread(random, is_false, design, keys):
    """The data of a design, and a model with these keys in place of its observation's."""
    sections, data = DESIGNS[design](random, False)
    ((name, observation),) = sections["observations"].items()
    return sections | {"observations": {name: observation | keys}}, data


# These have the right curve and the wrong noise, so they have no true model.
WRONG_NOISE = {
    "additive-for-lognormal": partial(misread, design="lognormal", keys={"error": "additive"}),
    "proportional-for-additive": partial(misread, design="additive", keys={"error": "proportional"}),
    "additive-two-samples": partial(misread, design="two-samples", keys={"error": "additive"}),
    "additive-censored": partial(misread, design="two-limits", keys={"error": "additive"}),
}
DESIGNS |= WRONG_NOISE


def accusations(design, seed, is_false=False):
    """Return the items about residuals or the predictive check, or None if the fit did not converge."""
    sections, data = DESIGNS[design](np.random.default_rng(seed), is_false)
    fit = magistan.Model(**sections).fit(data, engine="native")
    if not fit.converged:
        return None
    items = fit.attention()
    return [each for each in items.item[items["plot"].isin(["goodness", "predictive_check"])] if "_limit" not in each]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100, help="of each design, with the true model")
    parser.add_argument("--false-studies", type=int, default=20, help="and with the false one")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--verbose", action="store_true", help="print what a true model is accused of")
    arguments = parser.parse_args()
    print("Simulated studies with an item about residuals or the predictive check, of those whose fit converged")
    print(f"{'':26}{'true model':>12}{'false model':>13}")
    for design in arguments.designs:
        cells, studies = [], 0 if design in WRONG_NOISE else arguments.studies
        for is_false, count in ((False, studies), (True, arguments.false_studies)):
            found = {seed: accusations(design, seed, is_false) for seed in np.arange(count) + arguments.first_seed}
            cells.append(f"{sum(map(bool, found.values()))} of {sum(each is not None for each in found.values())}")
            for seed, items in found.items() if arguments.verbose and not is_false else ():
                print(*(f"    seed {seed}: {item}\n" for item in items or ()), sep="", end="")
        print(f"{design:26}{cells[0]:>12}{cells[1]:>13}", flush=True)


if __name__ == "__main__":
    main()
