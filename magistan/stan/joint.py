"""The joint program's code and data, in coordinates that a Laplace fit makes nearly standard normal."""

from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.system import System
from magistan.magi.curves import swept_curves
from magistan.magi.error_weights import harmless_slack, importance
from magistan.magi.information import Information
from magistan.magi.marginal import Evaluation
from magistan.magi.modes import curve_factors
from magistan.magi.problem import Problem
from magistan.magi.rows import X
from magistan.stan.anchor import Anchor
from magistan.stan.data import row_data
from magistan.stan.engines import StanFiles
from magistan.stan.lockstep import Lockstep, lanes_data, with_idle
from magistan.stan.occasions import InPieces
from magistan.stan.priors import Priors
from magistan.stan.render import Names, render
from magistan.stan.sweep import plan_sweep

# The slack is at most this share of its state's level. Its effect on one subject's observations adds up to at most
# this many noise SDs, over the fourth root of the number of subjects: errors that all share do not average out.
WIDEST_SLACK, SLACK_EFFECT = 0.005, 0.125


def sampler_slack(problem: Problem, at: Evaluation, noise: Floats) -> Floats:
    """The value rows' SDs (states, nodes) under the normalised posterior."""
    grid, x = problem.grid, swept_curves(problem.grid, at.phi)
    weights = importance(grid, problem.likelihood, at.phi, noise, x)
    return harmless_slack(grid.nodes, x, weights, WIDEST_SLACK, SLACK_EFFECT * problem.subjects**-0.25)


def _sweep_data(problem: Problem, seen: InPieces, at: Evaluation, noise: Floats) -> dict[str, Any]:
    grid, place = seen.grid, Lockstep(seen.grid.nodes).place()
    return lanes_data(grid, seen.phi(at.phi)) | {
        "pace": 1.0,
        "jump_place": place[grid.jump_node],
        "observation_place": place[grid.observation_node],
        "slack": with_idle(sampler_slack(problem, at, noise), 0),
    }


def _whitened_data(problem: Problem, at: Evaluation) -> dict[str, Any]:
    grid, x, lanes = problem.grid, at.modes.x, Lockstep(problem.grid.nodes)
    assert problem.rows and x is not None
    (response, factors), states, jumps = curve_factors(problem, at.population, at.modes), len(x), grid.jump_node
    unknown = (lanes.node[:, None] * states + np.arange(states)[:, None]).reshape(-1, problem.subjects)
    live, place = np.repeat(lanes.live, states, axis=0), lanes.place(np.arange(states)[:, None], states)
    links = problem.rows.weights[X, 0, :, :2][..., jumps].transpose(1, 0, 2)
    at_jumps = x[:, jumps], grid.theta(at.phi)[:, jumps], grid.timeline.jump_inputs
    return row_data(problem) | {
        "T": len(lanes.node),
        "jump_node": jumps + 1,
        "phi_mode": at.phi.T,
        "x_mode": x,
        "response": response,
        "lane_unknown": unknown.ravel() + 1,
        "node_lane": place,
        "inverse_diagonal": (live * np.sqrt(factors[unknown, 0])).ravel(),
        "below": factors[:, 1:].T[:, unknown] * live,
        "jump_mode": grid.system.jump(*at_jumps),
        "jump_slope": grid.system.jump.jacobian(*at_jumps)[:, states:].transpose(0, 2, 1),
        "jump_lane": place[:, jumps],
        "before_jump_lane": place[:, jumps - 1],
        "jump_pull": links * links[0],
    }


def _has_bent_jumps(system: System) -> bool:
    """Whether a jump is not linear in φ."""
    return any(system.is_estimated(slope) for slope in system.jump.first.values())


def _sharpening(problem: Problem, at: Evaluation, priors: Priors) -> Floats:
    """The derivative (ω,) of the subjects' log information by each log noise term: -2 times its share."""
    layout, likelihood, noise = priors.layout, problem.likelihood, at.population.noise
    slopes = np.zeros(layout.size)
    if problem.rows is None:  # under `paper` the process holds much of the information, whatever the noise
        scale = likelihood.scale(at.readings, noise)
        for index, term in enumerate(layout.noise):
            share = term.share(noise[index], at.prediction, scale)
            slopes[layout.slices[2].start + index] = -2 * np.mean(
                share * (likelihood.endpoint == term.endpoint) * likelihood.continuous
            )
    return slopes


def _anchor(seen: InPieces, at: Evaluation, curvature: Floats) -> Anchor:
    matrix, phi = at.by_phi(at.laplace.information), seen.phi(at.phi)
    pull = np.einsum("pqs,qs->ps", matrix, phi) - at.by_phi(at.laplace.score)
    return Anchor.at(seen.layout, at.omega, phi, Information(matrix.transpose(2, 0, 1), pull.T), curvature)


def _scatter_places(data: dict[str, Any], seen: InPieces, copies: int) -> Ints:
    """Return the entry of `scatter` for each of the pieces' own effects, and then for each of the subjects'.

    A subject's copies in the classes of a mixture have the same pieces, and share their entries.
    """
    own, subjects = len(seen.own), np.arange(data.get("U", data["S"]))
    pieces, first = seen.pieces.subjects if seen.pieces else None, subjects - subjects % copies
    piece = np.arange(data["S"]) + (pieces.spread(pieces.edges[first] - pieces.edges[:-1]) if pieces else 0)
    places = [piece + data["S"] * column for column in range(own)]
    places += [first + data["S"] * column for column in range(own, data["Q"])]
    return np.unique(np.concatenate(places), return_inverse=True)[1]


def joint_files(problem: Problem, priors: Priors, at: Evaluation, curvature: Floats) -> StanFiles:
    """`at` is near the mode of the sampler's coordinates, and `curvature` is that of ω there."""
    layout, seen = priors.layout, InPieces.of(problem, priors.layout)
    names, context = Names(), priors.context
    data = seen.data | priors.data | _anchor(seen, at, curvature).data
    data["sharpening"] = _sharpening(problem, at, priors)
    if problem.rows is None:
        data |= _sweep_data(problem, seen, at, layout.resolvable(at.omega).noise)
        context["sweep"] = plan_sweep(layout.system, names)
    else:
        data |= _whitened_data(problem, at)
        context |= {"diagonals": data["K"] * data["M"], "bent_jumps": _has_bent_jumps(layout.system)}
    places = _scatter_places(data, seen, problem.copies)
    if problem.copies > 1:
        data |= {"scatter_place": places + 1, "observation_edge": seen.grid.observations.edges}
    sizes = {"move": data["W"], "scatter": places.max() + 1, "residual": data["M"] * data["N"]}
    code = render("joint", layout, names, **context)
    return StanFiles(code, data, {name: np.zeros(size) for name, size in sizes.items()})
