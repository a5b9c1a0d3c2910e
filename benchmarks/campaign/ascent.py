"""An adversary that is optimised by gradient ascent, to end far from the claimed centre."""

from typing import NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.simulation import Adversary, Process, Run, Turn, along, simulate
from wassprop_gym._base.checks import Array

_TRAJECTORIES = 150
_ROUNDS = 4


class Field(NamedTuple):
    """The direction of the move at one step, affine in the point's offset from `origin`."""

    origin: Array
    bias: Array
    matrix: Array


def _follow(fields: list[Field]) -> Adversary:
    def adversary(turn: Turn) -> Array:
        origin, bias, matrix = fields[turn.step]
        return along(turn, bias + (turn.points - origin) @ matrix)

    return adversary


def _objective(states: Array, center: wp.GaussianMixture) -> tuple[float, Array]:
    """Return the squared gaps in mean and deviation, which bound `W2^2`, and their gradient."""
    mean, deviation = states.mean(axis=0), states.std(axis=0)
    shift, stretch = mean - center.mean, deviation - np.sqrt(np.diagonal(center.covariance))
    gradient = shift + stretch * (states - mean) / (deviation + 1e-300)
    return float(shift @ shift + stretch @ stretch), gradient


def _pull_back(process: Process, states: Array, step: int, gradient: Array) -> Array:
    """Apply the transposed Jacobian, by differences that are wide enough to feel a jump."""
    dim = states.shape[1]
    nudges = 0.01 * process.scale * np.vstack([np.eye(dim), -np.eye(dim)])
    probes = (states + nudges[:, None]).clip(process.low, process.high)
    images = process.advance(probes.reshape(-1, dim), step).reshape(2, dim, *states.shape)
    return np.asarray(((images[0] - images[1]) * gradient).sum(axis=2).T / (0.02 * process.scale))


def _steepest_fields(process: Process, run: Run, gradient: Array) -> list[Field]:
    """Carry the gradient back through the steps, and fit each step's field to it."""
    fields = []
    for step in range(process.steps, -1, -1):
        origin, bias = run.points[step].mean(axis=0), gradient.mean(axis=0)
        offsets = run.points[step] - origin
        ridge = _TRAJECTORIES * (1e-4 * process.scale) ** 2 * np.eye(len(origin))
        matrix = np.linalg.solve(offsets.T @ offsets + ridge, offsets.T @ (gradient - bias))
        fields.append(Field(origin, bias, matrix))
        if step:
            gradient = _pull_back(process, run.states[step - 1], step - 1, gradient)
    return fields[::-1]


def ascend(
    process: Process, center: wp.GaussianMixture, heading: Array, rng: np.random.Generator
) -> Adversary:
    """Push the last state along `heading`, then take conditional gradient steps from there.

    Training uses its own draws, so the result is judged on trajectories that it has not seen.
    """
    draws = process.draw(_TRAJECTORIES, rng)
    run, gradient = simulate(process, None, draws, rng), np.tile(heading, (_TRAJECTORIES, 1))
    tried = []
    for _ in range(_ROUNDS):
        adversary = _follow(_steepest_fields(process, run, gradient))
        run = simulate(process, adversary, draws, rng)
        value, gradient = _objective(run.states[-1], center)
        tried.append((value, adversary))
    return max(tried, key=lambda pair: pair[0])[1]
