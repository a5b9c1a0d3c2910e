"""Place regions where the states go, so that the probabilities are seldom just 0 or 1."""

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.simulation import Process, simulate
from benchmarks.oracles.adversaries import unit
from wassprop_gym._base.checks import Array
from wassprop_gym.regions import Region


def _pilot(process: Process, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the nominal mean at each step, and about how far from it an adversary gets."""
    states = simulate(process, None, process.draw(200, rng), rng).states
    pushed = process.initial.radius + process.noise.radius * np.arange(process.steps + 1)
    deviations = states.std(axis=1).max(axis=1)
    return states.mean(axis=1), deviations + pushed + 1e-3 * process.scale


def place_domain(process: Process, rng: np.random.Generator) -> wp.Box:
    """Keep the process's limits, or draw them in until some trajectories leave."""
    if rng.random() < 0.5:
        return wp.Box(process.low, process.high)
    path, widths = _pilot(process, rng)
    path = path.clip(process.low / 2, process.high / 2)
    below, above = widths[:, None] * rng.uniform(1, 6, (2, 1, path.shape[1]))
    low, high = (path - below).min(axis=0), (path + above).max(axis=0)
    return wp.Box(np.maximum(low, process.low), np.minimum(high, process.high))


def _region(rng: np.random.Generator, center: Array, size: float, away: Array | None) -> Region:
    """Draw a region around `center`. With `away`, move it until its edge is about that far off."""
    dim, form = len(center), rng.integers(4)
    dims = np.arange(dim) if rng.random() < 0.5 else rng.permutation(dim)[: rng.integers(dim) + 1]
    normals = unit(rng.normal(size=(1 if form == 3 else dim + 2, dim)))
    if away is not None:
        normals[0] = -unit(away)
        away = (
            np.linalg.norm(away) * unit(away * np.isin(np.arange(dim), dims)) if form < 2 else away
        )
        center = center + away + size * unit(away)
    if form == 0:
        return wp.Circle(center[dims], size, dims.tolist())
    if form == 1:
        half = size if away is None else size * np.abs(unit(away)).max()
        return wp.Box(center[dims] - half, center[dims] + half, dims.tolist())
    offsets = normals @ center + size
    return wp.Polytope(normals, offsets) if form == 2 else wp.HalfSpace(normals[0], offsets[0])


def place_spec(process: Process, rng: np.random.Generator) -> wp.ReachAvoid:
    path, widths = _pilot(process, rng)
    avoid, reach, stay_in = [], [], None
    for step in rng.integers(process.steps + 1, size=rng.integers(1, 3)):
        away = unit(path[step] - path.mean(axis=0) + widths[step] * rng.normal(size=path.shape[1]))
        away *= widths[step] * rng.uniform(0.7, 4)
        avoid.append(_region(rng, path[step], widths[step] * rng.uniform(1, 10), away))
    for step in rng.integers(1, process.steps + 1, size=rng.integers(3)):
        reach.append(_region(rng, path[step], widths[step] * rng.uniform(1, 5), None))
    if rng.random() < 0.3:
        middle = path.mean(axis=0)
        sizes = np.linalg.norm(path - middle, axis=1) + widths * rng.uniform(1, 5)
        stay_in = _region(rng, middle, sizes.max(), None)
    return wp.ReachAvoid(avoid, reach, stay_in)
