"""`$PRIOR NWPRI`: a normal prior on THETA, and inverse Wishart priors on the blocks of OMEGA and SIGMA."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from magistan.arrays import Floats
from magistan.nonmem.estimates import Block, Theta, read_blocks, read_thetas
from magistan.nonmem.nodes import Node
from magistan.nonmem.parameters import Places
from magistan.nonmem.records import BRACKETS, Line, Stream, blanked
from magistan.nonmem.rescaling import read_rescaling, rescaled, rescaled_theta, slope

Estimates = tuple[list[Theta], list[Block], list[Block]]  # THETA, OMEGA and SIGMA
_RECORDS = ("THETAP", "THETAPV", "OMEGAP", "OMEGAPD", "SIGMAP", "SIGMAPD")


@dataclass(frozen=True)
class Prior:
    """Each covers the first of its kind. A block comes with its degrees of freedom."""

    line: Line
    mean: Floats
    covariance: Floats
    omegas: list[tuple[Block, float]]
    sigmas: list[tuple[Block, float]]


@dataclass(frozen=True)
class Initial:
    """The estimates as the code sees them, after any `$THETAI`."""

    estimates: Estimates
    prior: Prior | None
    inward: list[Node]  # what `$THETAI` makes of each THETA
    outward: list[Node]  # and `$THETAR`


def _counts(stream: Stream) -> dict[str, int]:
    found, names = {}, set()
    for record in stream.all("PRIOR"):
        for clause in re.findall(BRACKETS, record.text):
            if not re.fullmatch(r"(?i)\(\s*(EST\w*|ICALL\W*(EQ\.)?2)\s*\)", clause):
                raise record.lines[0].refusal(f"the condition {clause} in $PRIOR")
        for name, value, line in record.options(re.sub(BRACKETS, blanked, record.text)):
            names.add(name)
            if name[0] == "N" and name != "NWPRI":
                if not re.fullmatch(r"[0-9]{1,4}", value):
                    raise line.error(f"{name} in $PRIOR needs a whole number. Give it, as in {name}=2.")
                found[name] = int(value)
    if "NWPRI" not in names or found.get("NPEXP", 1) > 1:
        raise stream.lines("PRIOR")[0].refusal("a $PRIOR that is not NWPRI from one earlier study")
    return found


def _split(blocks: list[Block], count: int, line: Line) -> tuple[list[Block], list[Block]]:
    """Return the blocks of the first rows, and the rest counted from 1 again."""
    own = [each for each in blocks if each.first <= count]
    if sum(len(each.members) for each in own) != count:
        raise line.error("the counts in $PRIOR do not fit the blocks of $OMEGA and $SIGMA. Correct them.")
    rest = blocks[len(own) :]
    return own, [
        replace(each, first=each.first - count, same_as=each.same_as and each.same_as - count) for each in rest
    ]


def _prior(stream: Stream, thetas: list[Theta], omegas: list[Block], sigmas: list[Block]) -> tuple[Estimates, Prior]:
    """Take the prior from records of its own, or else from the ends of `$THETA`, `$OMEGA` and `$SIGMA`."""
    counts, line = _counts(stream), stream.lines("PRIOR")[0]
    if not (counts.get("NTHETA") or any(map(stream.all, _RECORDS))):
        raise line.error("$PRIOR has no prior. Give it in records such as $THETAP, or give the counts such as NTHETA.")
    if any(map(stream.all, _RECORDS)):
        means, *freedoms = (read_thetas(stream, True, name) for name in ("THETAP", "OMEGAPD", "SIGMAPD"))
        variances, *blocks = (read_blocks(stream, name, True) for name in ("THETAPV", "OMEGAP", "SIGMAP"))
    else:
        count, priors, sigma_count = (counts.get(name, 0) for name in ("NTHETA", "NTHP", "NEPS"))
        thetas, means, rest = thetas[:count], thetas[count : count + priors], thetas[count + priors :]
        omegas, later = _split(omegas, counts.get("NETA", 0), line)
        variances, of_omega = _split(later, priors, line)
        sigmas, of_sigma = _split(sigmas, sigma_count, line) if counts.get("NEPP") else (sigmas, [])
        sets, blocks = sum(not each.same_as for each in of_omega), [of_omega, of_sigma]
        freedoms = [rest[:sets], rest[sets:]]
    heads = [[each for each in own if not each.same_as] for own in blocks]
    covariance = block_diag(np.empty((0, 0)), *(each.covariance for each in variances))
    values = [each.initial for own in (means, *freedoms) for each in own]
    if (
        not len(covariance) == len(means) <= len(thetas)
        or list(map(len, heads)) != list(map(len, freedoms))
        or None in values
    ):
        raise line.error(
            "the prior needs a mean and a variance for each of its THETAs, and degrees of freedom for each of its "
            "blocks. Correct its records, or the counts here."
        )
    pairs = [[(a, b.initial or 0.0) for a, b in zip(*own, strict=True)] for own in zip(heads, freedoms, strict=True)]
    return (thetas, omegas, sigmas), Prior(line, np.array(values[: len(means)], float), covariance, *pairs)


def read_initial(stream: Stream, held: bool) -> Initial:
    """Read THETA, OMEGA and SIGMA, which are all fixed if they are `held`, and their prior."""
    estimates, prior = (
        (read_thetas(stream, held), read_blocks(stream, "OMEGA", held), read_blocks(stream, "SIGMA", held)),
        None,
    )
    if stream.all("PRIOR"):
        estimates, prior = _prior(stream, *estimates)
    for name in () if prior else _RECORDS:
        stream.forbid(name, "in a stream with no $PRIOR")
    (thetas, *blocks), means = estimates, prior.mean if prior else np.empty(0)
    inward, outward = (read_rescaling(stream, name, len(thetas), len(means)) for name in ("THETAI", "THETAR"))
    if prior and stream.all("THETAI"):
        pairs = list(zip(inward[len(thetas) :], means, strict=True))
        slopes, means = (np.array([function(*each) for each in pairs]) for function in (slope, rescaled))
        prior = replace(prior, mean=means, covariance=prior.covariance * np.outer(slopes, slopes))
    thetas = list(map(rescaled_theta, thetas, inward))
    return Initial((thetas, blocks[0], blocks[1]), prior, inward[: len(thetas)], outward[: len(thetas)])


def _triangle(names: list[str], matrix: Floats) -> dict[str, list[float]]:
    return {name: [float(f"{each:.10g}") for each in matrix[at, : at + 1]] for at, name in enumerate(names)}


def _weighed(block: Block, df: float, is_sampled: bool) -> tuple[float, Floats]:
    """Return the weight and the mode of a block's prior. The given matrix is the mode, except under a sampler."""
    if df <= 0:
        raise block.line.refusal(f"a prior with {df:g} degrees of freedom", "Give more than 0.")
    weight = df + (len(block.members) + 1) * is_sampled
    return weight, block.covariance * df / weight


def _covered(blocks: list[Block], priors: list[tuple[Block, float]], name: str) -> list[tuple[Block, Block, float]]:
    """Pair each prior with its block, unless that is fixed."""
    own = {each.members: each for each in blocks}
    for prior, _ in priors:
        if prior.members not in own:
            raise prior.line.error(f"this prior is for no whole block of ${name}. Give both the same blocks.")
    return [(own[prior.members], prior, df) for prior, df in priors if not own[prior.members].fixed]


def add_priors(sections: dict[str, Any], prior: Prior, estimates: Estimates, places: Places, is_sampled: bool) -> None:
    """Write `[priors]`, and the observations' own."""
    if own := [at for at in places.parameters if at <= len(prior.mean)]:
        names, rows = [places.parameters[at][0] for at in own], np.subtract(own, 1)
        means = [
            math.exp(min(mean, 700)) if places.parameters[at][1] else mean
            for at, mean in zip(own, prior.mean[rows], strict=True)
        ]
        sections["priors"]["fixed"] = {
            "mean": {name: float(f"{mean:.10g}") for name, mean in zip(names, means, strict=True)},
            "covariance": _triangle(names, prior.covariance[np.ix_(rows, rows)]),
        }
    for block, about, df in _covered(estimates[1], prior.omegas, "OMEGA"):
        parts = [part for part in places.effects if not set(part).isdisjoint(block.members)]
        is_used = any((each, each) in places.omega for each in block.members)
        if is_used and sum(map(len, parts)) < len(block.members):
            raise about.line.refusal(
                "a prior on a block that is partly unused, or is shared, banded or read by the code,"
            )
        weight, mode = _weighed(about, df, is_sampled)
        for part in parts:
            rows = np.subtract(list(part), block.first)
            entry = {"df": weight, "covariance": _triangle(list(part.values()), mode[np.ix_(rows, rows)])}
            sections["priors"].setdefault("random", []).append(entry)
    for block, about, df in _covered(estimates[2], prior.sigmas, "SIGMA"):
        weight, mode = _weighed(about, df, is_sampled)
        if block.first in places.errors and weight > 2:
            sections["observations"][places.errors[block.first]]["prior"] = (
                f"inverse_gamma({weight / 2 - 1:g}, {weight * mode[0, 0] / 2:.10g})"
            )
        elif (block.first, block.first) in places.sigma:
            raise about.line.refusal(
                "a prior on a SIGMA that is not one observation's whole error, or has 2 degrees of freedom or fewer,"
            )
