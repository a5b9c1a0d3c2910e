"""A process and its hazards, linearised by differences. It only steers the adversaries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.campaign.oracle import Hazard
from benchmarks.campaign.simulation import Process
from wassprop_gym._base.checks import Array

_ROUNDS = 4
_STARTS = 3  # for a hazard with one way in, which may be round


class Tangents(NamedTuple):
    """Row `k` is about the arrival at step `k`."""

    path: Array
    matrices: Array
    slacks: Array  # the half-widths of the sure errors
    spreads: Array  # a matrix that is about the square of how far the state strays


class Faces(NamedTuple):
    """A hazard is near where `normal . (x - path[step]) >= margin`. Rows are by step and way."""

    normals: Array
    margins: Array


def linearize(process: Process) -> Tangents:
    """The differences are as wide as the states stray, so that they feel a kink or a jump."""
    dim, rows = len(process.low), []
    point, spread, matrix = np.zeros(dim), np.zeros((dim, dim)), np.eye(dim)
    for step in range(process.steps + 1):
        ball, slack = process.ball(step), process.slack(point[None], step)[0]
        if step:
            nudges = np.sqrt(spread.diagonal()).clip(1e-6 * process.scale, 0.3 * process.scale)
            probes = point + np.vstack([np.zeros(dim), np.diag(nudges), -np.diag(nudges)])
            images = process.advance(probes.clip(process.low, process.high), step - 1)
            point = images[0]
            matrix = np.nan_to_num((images[1 : dim + 1] - images[dim + 1 :]).T / (2 * nudges))
        if step < 2:
            budget = ball.radius**2 * np.eye(dim) if ball.shape is None else ball.shape
            mean, added = ball.center.mean, ball.center.covariance + 4 * budget
        point, spread = point + mean, matrix @ spread @ matrix.T + added + np.diag(slack**2)
        rows.append((point, matrix, slack, spread))
    return Tangents(*map(np.array, zip(*rows, strict=True)))


def _nearest(hazard: Hazard, tangents: Tangents, scale: float, rng: np.random.Generator) -> Faces:
    """Project each step's nominal state on each way in, by Newton's method in the spread's norm."""
    path, (steps, dim) = tangents.path[:, None], tangents.path.shape
    ways = len(hazard(path))
    ways_tried = np.arange(ways) if ways > 1 else np.zeros(_STARTS, dtype=int)
    sizes = np.sqrt(np.einsum("kii->k", tangents.spreads))[:, None, None] + 1e-9 * scale
    spreads = tangents.spreads / sizes**2 + 1e-6 * np.eye(dim)
    offsets = sizes * rng.normal(size=(len(ways_tried), dim)) @ spreads
    nudges = 1e-3 * sizes[..., None] * np.vstack([np.zeros(dim), np.eye(dim)])[:, None]
    for _ in range(_ROUNDS):
        probes = ((path + offsets)[:, None] + nudges).reshape(steps, -1, dim)
        values = hazard(probes).reshape(ways, steps, dim + 1, -1)
        values = values[ways_tried, :, :, np.arange(len(ways_tried))].swapaxes(0, 1)
        normals = np.nan_to_num((values[..., 1:] - values[..., :1]) / (1e-3 * sizes))
        margins = (normals * offsets).sum(axis=2) - values[..., 0]
        pulls = normals @ spreads
        offsets = pulls * (margins / ((pulls * normals).sum(axis=2) + 1e-12))[..., None]
    usable = np.isfinite(margins) & normals.any(axis=2)
    return Faces(normals, np.where(usable, margins, 1e100))


def find_faces(
    hazards: Sequence[Hazard], tangents: Tangents, scale: float, rng: np.random.Generator
) -> Faces:
    found = [_nearest(hazard, tangents, scale, rng) for hazard in hazards]
    return Faces(*(np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)))
