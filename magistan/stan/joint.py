"""The joint program's code and data, in coordinates that a Laplace fit makes nearly standard normal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid, Sites
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.problem import Problem
from magistan.manifold.rows import F, X
from magistan.native.banded import times
from magistan.native.course import Information
from magistan.native.marginal import Evaluation
from magistan.native.modes import Effort, find_modes
from magistan.native.optimise import whitening
from magistan.stan.anchor import Anchor
from magistan.stan.coordinates import free_slopes, to_free, to_omega
from magistan.stan.engines import StanFiles
from magistan.stan.priors import Priors
from magistan.stan.render import Names, render
from magistan.stan.study import study_data
from magistan.stan.sweep import plan_sweep

NEWTON_STEPS = 2  # at each node of a nonlinear system, unless a check asks for more


@dataclass(frozen=True)
class Lanes:
    """The nodes in the order (step, subject). A subject that has ended repeats its last node."""

    nodes: Sites

    @cached_property
    def node(self) -> Ints:
        """(steps, subjects)"""
        counts = self.nodes.counts
        return self.nodes.edges[:-1] + np.minimum(np.arange(counts.max())[:, None], counts - 1)

    @cached_property
    def live(self) -> Floats:
        """(steps, subjects) 1 up to a subject's last node, then 0."""
        return 1.0 * (np.arange(len(self.node))[:, None] < self.nodes.counts)

    def place(self, state: int = 0, states: int = 1) -> Ints:
        """Stan's index (nodes,) of each node, in lanes that hold this many states at each step."""
        nodes, subjects = self.nodes, len(self.nodes.counts)
        step = nodes.node - nodes.spread(nodes.edges[:-1])
        return (step * states + state) * subjects + nodes.spread(np.arange(subjects)) + 1


def _sweep_data(problem: Problem, at: Evaluation, lanes: Lanes) -> dict[str, Any]:
    weights, x, place = problem.rows.weights[:, 0], at.modes.x, lanes.place()
    multistep = -(weights[:, 0] / weights[X, 0, 0])[..., lanes.node] * lanes.live
    multistep[X, 1] += 1 - lanes.live
    # Newton starts from the Laplace curve's ratio where that shrinks, which keeps a sign, otherwise its difference.
    before = np.roll(x, 1, axis=1)
    share = np.where((x * before > 0) & (np.abs(x) < np.abs(before)), x / before, 1.0)
    share[:, problem.jumps.node] = 0.0
    return {
        "pace": 1.0,
        "lane_node": lanes.node.ravel() + 1,
        "jump_lane": place[problem.jumps.node],
        "observation_lane": place[problem.observations.node],
        "slack": (lanes.live / weights[X, :, 0][:, lanes.node]).reshape(len(x), -1),
        "on_x": multistep[X, 1:],
        "on_f": multistep[F, 1:],
        "h": multistep[F, 0],
        "lane_inputs": problem.nodes.inputs[:, lanes.node],
        "guess_share": np.where(lanes.live, share[:, lanes.node], 1.0),
        "guess_shift": (x - share * before)[:, lanes.node] * lanes.live,
    }


def _whitened_data(problem: Problem, at: Evaluation, lanes: Lanes) -> dict[str, Any]:
    found = find_modes(problem, at.population, at.modes, Effort())
    curves, band, jumps = found.point.curves, found.quadratic.cholesky.band, problem.jumps.node
    _, kinds, states, width, nodes = problem.rows.weights.shape
    unknown = (lanes.node[:, None] * states + np.arange(states)[:, None]).reshape(-1, problem.units)
    live = np.repeat(lanes.live, states, axis=0)
    place = np.array([lanes.place(state, states) for state in range(states)])
    links = problem.rows.weights[X, 0, :, :2][..., jumps].transpose(1, 0, 2)
    return {
        "R": kinds,
        "node_subject": problem.nodes.spread(np.arange(problem.units)) + 1,
        "jump_node": jumps + 1,
        "slopes_at_inputs": problem.nodes.inputs,
        "back": np.maximum(np.arange(nodes) - np.arange(width)[:, None], 0) + 1,
        "weight": problem.rows.weights,
        "phi_mode": at.population.phi(found.point.z).T,
        "x_mode": curves.x,
        "response": found.quadratic.response[:-1],
        "lane_unknown": unknown.ravel() + 1,
        "node_lane": place,
        "inverse_diagonal": (live / band[unknown, 0]).ravel(),
        "below": (band[:, 1:] / band[:, :1]).T[:, unknown] * live,
        "jump_mode": curves.jump.value,
        "jump_slope": curves.jump.jacobian[:, states:].transpose(0, 2, 1),
        "jump_lane": place[:, jumps],
        "before_jump_lane": place[:, jumps - 1],
        "jump_pull": links * links[0],
    }


def _sharpening(problem: Problem, at: Evaluation, priors: Priors) -> Floats:
    """The derivative (ω,) of the subjects' log information by each log noise term: -2 times its share."""
    layout, likelihood, noise = priors.layout, problem.misfit, at.population.noise
    assert isinstance(likelihood, Likelihood)
    slopes = np.zeros(layout.size)
    if problem.rows.normalised:  # under `paper` the process holds much of the information, whatever the noise
        scale = likelihood.scale(at.prediction, noise)
        for index, term in enumerate(layout.noise):
            share = np.square(noise[index] * at.prediction**term.power / scale)
            slopes[layout.slices[2].start + index] = -2 * np.mean(share * (likelihood.endpoint == term.endpoint))
    return slopes


def _anchor(priors: Priors, at: Evaluation, curvature: Floats) -> Anchor:
    layout = priors.layout
    matrix = at.gather(lambda batch: batch.laplace.information)
    pull = times(matrix, at.phi) - at.gather(lambda batch: batch.score)
    back = np.linalg.inv(free_slopes(layout, at.omega))
    steps = np.ones(layout.size)
    steps[layout.slices[0]] = layout.steps[layout.slices[0]]
    return Anchor(
        layout,
        to_omega(layout, to_free(layout, at.omega)),
        at.phi,
        Information(matrix.transpose(2, 0, 1), pull.T),
        whitening(back.T @ curvature @ back, steps),
    )


def joint_files(grid: Grid, problem: Problem, priors: Priors, at: Evaluation, curvature: Floats) -> StanFiles:
    """`at` is near the mode of the sampler's coordinates, and `curvature` is that of ω there."""
    layout, likelihood = priors.layout, problem.misfit
    assert isinstance(likelihood, Likelihood)
    lanes, names = Lanes(problem.nodes), Names()
    data = study_data(grid, layout, likelihood) | priors.data | _anchor(priors, at, curvature).data
    data |= {"sharpening": _sharpening(problem, at, priors), "T": len(lanes.node), "K": problem.rows.width}
    context = priors.context
    if problem.rows.normalised:
        data |= _sweep_data(problem, at, lanes)
        context["sweep"] = plan_sweep(problem, names)
        if not context["sweep"].linear:
            data["newton_steps"] = NEWTON_STEPS
    else:
        data |= _whitened_data(problem, at, lanes)
        context |= {"diagonals": data["K"] * data["M"], "bent_jumps": bool(layout.system.jump.function.second)}
    sizes = {"move": data["W"], "scatter": data["S"] * data["Q"], "residual": data["M"] * data["N"]}
    code = render("joint", layout, likelihood, names, derivatives=False, **context)
    return StanFiles(code, data, {name: np.zeros(size) for name, size in sizes.items()})
