"""What several test files share."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import magistan
from benchmarks.families import FAMILIES
from benchmarks.levels import cluster_study, mixture_study
from benchmarks.occasions import occasion_study
from benchmarks.outcomes import joint_study, visit_study, weibull_study
from benchmarks.simulated import paper_study
from benchmarks.trials import infusion_study, lag_study, oral_study
from magistan.core.numerics import numerics
from magistan.estimators.laplace.fit import find_mode
from magistan.initial.selection import find_starts
from magistan.options import Options

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the studies that cannot be shipped")


def _has_cmdstan():
    import cmdstanpy

    try:
        return bool(cmdstanpy.cmdstan_path())
    except (ValueError, RuntimeError):
        return False


needs_cmdstan = pytest.mark.skipif(not _has_cmdstan(), reason="CmdStan is not installed")


def reference(name):
    """Exact maximum likelihood, by adaptive Gauss-Hermite quadrature on the closed form. See make_reference.py."""
    return json.loads((ROOT / "tests" / "reference.json").read_text(encoding="utf-8"))[name]


NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
# Processors round differently, which can move where the optimiser stops.
LAST_DIGITS, RELATIVE, RELATIVE_CAP = 2, 0.001, 0.03


def agrees(shown, printed):
    """Whether the words and counts are the same and the other numbers are close, times and spacing aside."""
    ours, theirs = (NUMBER.split(" ".join(re.sub(r" in [\d.]+ s ", " ", text).split())) for text in (shown, printed))

    def close(number, other, following):
        decimals = len(number.partition(".")[2])
        if not decimals and (abs(int(number)) < 100 or re.match(r" [a-z]{3}", following)):
            return number == other
        allowed = max(LAST_DIGITS * 10.0**-decimals, min(RELATIVE * abs(float(number)), RELATIVE_CAP))
        return abs(float(number) - float(other)) <= allowed * (1 + 1e-9)

    return ours[::2] == theirs[::2] and all(map(close, ours[1::2], theirs[1::2], ours[2::2]))


def fit_of(study, engine="native", **options):
    """The fit of a `benchmarks.simulated.Simulated`."""
    return magistan.Model(**study.sections).fit(study.data, engine=engine, **options)


def errors_from(fit, truth):
    """How many standard errors each estimate is from `truth`, by label; on the log scale where both are positive."""
    table = fit.summary().loc[list(truth)]
    true = np.array(list(truth.values()))
    with np.errstate(all="ignore"):
        by_log = np.log(table.estimate / true) * table.estimate / table.se
    return by_log.where((table.lower > 0) & (true > 0), (table.estimate - true) / table.se)


def distance(fit, other):
    """The largest difference between two fits' estimates, in standard errors."""
    return errors_from(fit, other.summary().estimate.to_dict()).abs().max(skipna=False)


def prepared(sections, data):
    """The `System` and `Study` that an estimator is given."""
    model = magistan.Model(**sections)
    return model._prepare(model._read(data), Options(posterior=model._posterior(None)))


def mode_of(sections, data):
    """The native engine's optimum, with its grid and curves."""
    with numerics():
        return find_mode(find_starts(*prepared(sections, data)))


def observed(study, **keys):
    """The study with these keys added to its endpoint."""
    return study.changed(observations={"DV": study.sections["observations"]["DV"] | keys})


def with_sd(study, sd, **parameters):
    return observed(study, sd=sd).changed(parameters=study.sections["parameters"] | parameters)


def _truncated():
    study = observed(oral_study(0, 6), truncated=True, lower_limit=1)
    return replace(study, data=study.data.assign(LIMIT=-0.5, DV=study.data.DV.abs()))


def _with_correlated_assays():
    """Three assays of each sample, of which any may be missing."""
    study, random = oral_study(0, 8), np.random.default_rng(0)
    (name, keys), data = *study.sections["observations"].items(), study.data.copy()
    data["second"] = data[name] * np.exp(random.normal(0, 0.2, len(data)))
    data["third"] = data.second + random.normal(0, 0.5, len(data))
    for column in (name, "second", "third"):
        data[column] = data[column].where((random.random(len(data)) > 0.2) & (data[column] > 0))
    others = {
        "second": {"of": keys["of"], "error": "lognormal", "correlated": [name]},
        "third": {"of": keys["of"], "error": "combined", "correlated": [name, "second"]},
    }
    return replace(study.changed(observations={name: keys} | others), data=data)


def _with_priors():
    study = observed(oral_study(0, 6), prior="inverse_gamma(2, 0.2)")
    priors = {"ka": "normal(0, 1)", "cl": "student_t(3, 1, 1)", "v": "cauchy(3, 1)"}
    return study.changed(
        parameters={name: {"random": True, "prior": prior} for name, prior in priors.items()},
        random={"correlated": [["cl", "v"]], "prior": "inverse_wishart(3, 0.1)"},
    )


def _with_changing_covariates():
    study = oral_study(0, 6)
    first, *others = study.sections["equations"].items()
    equations = {first[0]: f"({first[1]}) * FED", **{name: f"{slope} - 0.01 * LOSS * {name}" for name, slope in others}}
    columns = dict(zip(["FED", "LOSS"], np.random.default_rng(0).uniform(0.9, 1.1, (2, len(study.data))), strict=True))
    study = study.changed(equations=equations, data={"covariates": {"FED": "next", "LOSS": "linear"}})
    return replace(study, data=study.data.assign(**columns))


def _mixed_occasions():
    study = occasion_study(1, 12, ("reset", "carry", "reset"), True)
    study = study.changed(
        observations={"DV": {"of": "central / v * ratio^high", "error": "lognormal"}},
        parameters=study.sections["parameters"] | {"ratio": {"lower": 1}, "share": {"scale": "logit"}},
        mixture={"high": "share", "low": "1 - share"},
        random={"df": 8},
    )
    return replace(study, data=study.data.assign(DV=study.data.DV * 2 ** (study.data.ID % 2)))


def _clustered_occasions():
    study = occasion_study(1, 11, ("reset", "carry", "reset"), True)
    study = study.changed(
        parameters=study.sections["parameters"] | {"cl": {"random": True, "occasion": True, "cluster_sd": 0.2}},
        data={"occasion": "OCC", "cluster": "SITE"},
    )
    return replace(study, data=study.data.assign(SITE=study.data.ID % 3))


def constrained(study):
    """With SDs held in the middle of a block and alone, and each kind of bound, none of which the optimum reaches."""
    return study.changed(
        parameters={
            "ka": {"random": True, "lower": 0.5, "upper": 5},
            "cl": {"sd": 0.3, "upper": 20},
            "v": {"random": True, "scale": "identity", "positive": True, "lower": 10},
            "f": {"value": 1, "sd": 0.1},
        },
        random={"correlated": [["ka", "cl", "v"]]},
        doses={"into": "gut", "bioavailability": "f"},
    )


# Small studies that between them reach every term of the objective.
VARIETY = {
    "priors": _with_priors,
    "fixed SDs and bounds": lambda: constrained(oral_study(0, 12)),
    "combined and censored": lambda: observed(oral_study(0, 6), error="combined", lower_limit=2, upper_limit=9),
    "student": lambda: observed(oral_study(0, 6), df=4, lower_limit=2).changed(random={"df": 5}),
    "lognormal": lambda: observed(infusion_study(0, 4), error="lognormal", lower_limit=0.6),
    "changing covariates": _with_changing_covariates,
    "lag": lambda: lag_study(0, 6),
    "nonlinear": lambda: FAMILIES["epidemic"](np.random.default_rng(0)),
    "free initial values": lambda: paper_study("growth", 0),
    "occasions": lambda: occasion_study(0, 6, ("reset", "carry", "steady", "reset"), True).changed(random={"df": 5}),
    "a mixture": lambda: mixture_study(0, 16, 0.15, 0.03),
    "clusters": lambda: cluster_study(0, 5, 3),
    "large clusters": lambda: cluster_study(0, 3, 10),
    "clusters with occasions": _clustered_occasions,
    "clusters alone": lambda: cluster_study(0, 5, 2).changed(
        parameters={"ka": {}, "cl": {"cluster": True}, "v": {"cluster_sd": 0.2}}
    ),
    "a mixture with occasions": _mixed_occasions,
    "an SD that is an expression": lambda: with_sd(oral_study(0, 12), "a + 0.02 * central / v", a={"sd": 0.3}),
    "serial residuals": lambda: observed(oral_study(0, 8), error="combined", serial=True),
    "correlated residuals": _with_correlated_assays,
    "truncated": _truncated,
    "negative binomial": lambda: visit_study(0, "negative_binomial", 20),
    "ordinal": lambda: visit_study(0, "ordinal", 20),
    "repeated events": lambda: weibull_study(0, 0.7, 30),
    "joint": lambda: joint_study(0, 30),
    "paper": lambda: paper_study("van_der_pol", 0, "paper", insert=1),
}
