"""The adversaries that follow a fixed rule."""

from collections.abc import Callable
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case
from benchmarks.campaign.simulation import Adversary, Process, Turn, along, price
from wassprop_gym._base.checks import Array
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
    if turn.ball.radius == 0:
        return offsets
    return np.asarray(offsets / (np.sqrt((price(turn.ball, offsets) ** 2).mean()) + 1e-300))


def _across(points: Array, normal: Array, level: float) -> Array:
    return np.outer(_BEYOND * (level - points @ normal) / (normal @ normal), normal)


def to_edge(points: Array, region: Region, entering: bool) -> Array:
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
        for turn in range(4 if entering and len(levels) > 1 else 1):  # to get around a corner
            excess = (points + moves) @ normals.T - levels
            worst = excess.argmax(axis=1)
            gaps = np.take_along_axis(excess, worst[:, None], axis=1)
            moves -= (1.5 * gaps.clip(0) if turn else gaps) * normals[worst]
    return np.asarray(_BEYOND * moves * (region.contains(points) != entering)[:, None])


def _jump_edge(region: Region, entering: bool) -> Adversary:
    return lambda turn: to_edge(turn.points, region, entering)


def _lean(region: Region) -> Adversary:
    return lambda turn: along(turn, to_edge(turn.points, region, True))


def _cross(normal: Array, level: float) -> Adversary:
    return lambda turn: _across(turn.points, normal, level)


def uphill(g: Callable[[Any], Any], process: Process) -> dict[str, Adversary]:
    """Return adversaries that move along the slope of `g`: all the mass, or a little of it far."""

    def climb(mass: float) -> Adversary:
        def adversary(turn: Turn) -> Array:
            nudges = 1e-4 * process.scale * np.eye(turn.points.shape[1])[:, None]
            slopes = (g(turn.points + nudges) - g(turn.points - nudges)).T
            return along(turn, slopes) / mass ** (1 / turn.ball.order)

        return adversary

    return {"climb": climb(1.0), "leap uphill": climb(0.1)}


def _is_plain(region: Region, case: Case) -> bool:
    """Tell whether `to_edge` knows the region. The hunters take all the others."""
    known = isinstance(region, wp.Circle | wp.Box | wp.Polytope)
    return known and region.base.of is None and not case.angles


def plain_hazards(case: Case) -> list[tuple[Region, bool]]:
    """List the hazards that `to_edge` knows, and whether it is entering each that violates."""
    havens = [(region, False) for region in (case.spec.stay_in, case.domain) if region]
    listed = [*((region, True) for region in case.spec.avoid), *havens]
    return [(region, entering) for region, entering in listed if _is_plain(region, case)]


def fixed_adversaries(case: Case, rng: np.random.Generator) -> dict[str, Adversary]:
    """Return shifts, a rescaling, a throw, and moves across the case's lines and edges."""
    spec, dim = case.spec, len(case.process.low)
    found = {
        "shift": _shift(rng.choice([-1, 1]) * np.eye(dim)[rng.integers(dim)]),
        "outward": _outward,
        "rescale": _rescale,
        "throw": _throw(rng.normal(size=dim), rng.choice([0.03, 0.2])),
    }
    if obstacles := [region for region in spec.avoid if _is_plain(region, case)]:
        found["lean toward an obstacle"] = _lean(obstacles[-1])
        found["enter an obstacle"] = _jump_edge(obstacles[0], True)
    for normal, level in case.dynamics.planes()[:1]:
        found["cross the switching line"] = _cross(normal, level)
    havens = {
        "a target": [*spec.reach, None][0],
        "stay_in": spec.stay_in,
        "the domain": case.domain,
    }
    for name, region in havens.items():
        if region is not None and _is_plain(region, case):
            found[f"leave {name}"] = _jump_edge(region, False)
    return found
