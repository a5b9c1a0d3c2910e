"""The adversaries that follow a fixed rule."""

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case
from benchmarks.campaign.simulation import Adversary, Turn, along, price
from wassprop_gym._checks import Array
from wassprop_gym.regions import Region

_BEYOND = 1 + 1e-6


def _shift(direction: Array) -> Adversary:
    return lambda turn: along(turn, direction)


def _throw(direction: Array, mass: float) -> Adversary:
    return lambda turn: along(turn, direction) / mass ** (1 / turn.ball.order)


def _outward(turn: Turn) -> Array:
    return along(turn, turn.points - turn.points.mean(axis=0))


def _rescale(turn: Turn) -> Array:
    """Stretch the centre's draws. The simulation thins out the moves that exceed the budget."""
    offsets = turn.draws - turn.ball.center.mean
    return np.asarray(offsets / (np.sqrt((price(turn.ball, offsets) ** 2).mean()) + 1e-300))


def _across(points: Array, normal: Array, level: float) -> Array:
    return np.outer(_BEYOND * (level - points @ normal) / (normal @ normal), normal)


def _to_edge(points: Array, region: Region, entering: bool) -> Array:
    """Return short moves into a region or out of it, and 0 for the points that are there."""
    moves, dim = np.zeros_like(points), points.shape[1]
    if isinstance(region, wp.Circle):
        offsets = points[:, region.coordinates(dim)] - region.center + 1e-9 * region.radius
        stretch = region.radius / np.linalg.norm(offsets, axis=1, keepdims=True)
        moves[:, region.coordinates(dim)] = offsets * (stretch - 1)
    elif isinstance(region, wp.Box) and entering:
        moves = points.clip(*region.limits(dim)) - points
    else:
        assert isinstance(region, wp.Box | wp.Polytope)
        normals, levels = region.faces(dim)
        excess = points @ normals.T - levels
        moves = -excess.max(axis=1, keepdims=True) * normals[excess.argmax(axis=1)]
    return np.asarray(_BEYOND * moves * (region.contains(points) != entering)[:, None])


def _jump_edge(region: Region, entering: bool) -> Adversary:
    return lambda turn: _to_edge(turn.points, region, entering)


def _lean(region: Region) -> Adversary:
    return lambda turn: along(turn, _to_edge(turn.points, region, True))


def _cross(normal: Array, level: float) -> Adversary:
    return lambda turn: _across(turn.points, normal, level)


def fixed_adversaries(case: Case, rng: np.random.Generator) -> dict[str, Adversary]:
    """Return shifts, a rescaling, a throw, and moves across the case's lines and edges."""
    spec, dim = case.spec, len(case.process.low)
    found = {
        "shift": _shift(rng.choice([-1, 1]) * np.eye(dim)[rng.integers(dim)]),
        "outward": _outward,
        "rescale": _rescale,
        "throw": _throw(rng.normal(size=dim), rng.choice([0.03, 0.2])),
        "lean toward an obstacle": _lean(spec.avoid[-1]),
        "enter an obstacle": _jump_edge(spec.avoid[0], True),
    }
    for normal, level in case.dynamics.planes()[:1]:
        found["cross the switching line"] = _cross(normal, level)
    havens = {
        "a target": [*spec.reach, None][0],
        "stay_in": spec.stay_in,
        "the domain": case.domain,
    }
    for name, region in havens.items():
        if region is not None:
            found[f"leave {name}"] = _jump_edge(region, False)
    return found
