"""Place regions of every kind just beyond where a leaning adversary gets, at any horizon."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.hunters import hunters
from benchmarks.campaign.simulation import Process, simulate
from benchmarks.campaign.tangents import Faces, Tangents, linearize
from benchmarks.oracles.adversaries import unit
from wassprop_gym._base.checks import Array
from wassprop_gym.regions import Region

FORMS = ("box", "circle", "ellipsoid", "half-space", "polytope")
_PILOT = 128


class Style(NamedTuple):
    """What a specification may use."""

    moving: float  # the chance that a region moves
    features: Callable[[Any], Any] | None = None
    angles: tuple[int, ...] = ()
    first: int = 0  # the first step that counts


class _Sighting(NamedTuple):
    """A pilot's values in a region's own coordinates, less its motion, and by step."""

    values: Array
    direction: Array
    extra: float  # how far beyond them the region stands


def _motion(rng: np.random.Generator, path: Array, reach: float) -> tuple[Array, Array]:
    """Return `offsets`, which follow the path or a straight line, and those after each step."""
    steps = np.arange(len(path))
    if rng.random() < 0.4:
        speed = (path[-1] - path[0] + reach * rng.normal(size=path.shape[1])) / steps[-1]
        return speed, steps[:, None] * speed
    rows = path[1:] - path[0] + 0.3 * reach * rng.normal(size=path[1:].shape)
    rows = rows[: max(len(rows) - rng.integers(3), 1)]
    return rows, np.vstack([0 * rows[:1], rows])[steps.clip(0, len(rows))]


def _obstacle(rng: np.random.Generator, form: str, seen: _Sighting, own: dict[str, Any]) -> Any:
    heights, a = seen.values @ seen.direction, seen.direction
    tops = np.quantile(heights, 0.97, axis=1)
    step, span = int(tops.argmax()), np.ptp(heights[-1])
    top = seen.values[step, heights[step].argmax()]
    point = top + a * (tops[step] + seen.extra - top @ a)
    size = min((span + abs(seen.extra)) * rng.uniform(1, 10) + 1e-9, own.pop("largest"))
    if form in ("half-space", "polytope"):
        normals = unit(np.vstack([-a, rng.normal(size=(len(a) + 1, len(a)))]))
        normals = normals[: 1 if form == "half-space" else None]
        return wp.Polytope(normals, normals @ (point + size * a) + size, of=own["of"])
    if form == "box":
        return wp.Box(point + size * (a - 1), point + size * (a + 1), **own)
    if form == "circle":
        return wp.Circle(point + size * a, size, **own)
    axes = np.linalg.qr(rng.normal(size=(len(a), len(a))))[0]
    shape = (axes * (size * rng.uniform(0.3, 2, len(a))) ** 2) @ axes.T
    return wp.Ellipsoid(point + shape @ a / math.sqrt(a @ shape @ a), (shape + shape.T) / 2, **own)


def _haven(rng: np.random.Generator, form: str, seen: _Sighting, own: dict[str, Any]) -> Any:
    values, a, _ = seen.values, seen.direction, own.pop("largest")
    center = np.median(values, axis=1).mean(axis=0)

    def limit(heights: Array) -> Any:
        return np.quantile(heights, 0.97, axis=1).max(axis=0) + seen.extra

    if form in ("half-space", "polytope"):
        normals = unit(np.vstack([a, -a, rng.normal(size=(len(a), len(a)))]))
        normals = normals[: 1 if form == "half-space" else None]
        wider = np.arange(len(normals)).clip(0, 1) * np.ptp(values @ normals.T, axis=(0, 1))
        return wp.Polytope(normals, limit(values @ normals.T) + 0.7 * wider, of=own["of"])
    floor = 1e-3 * np.ptp(values) + 1e-12
    if form == "box":
        halves = limit(np.abs(values - center)).clip(floor) * np.where(a, 1, rng.uniform(1.5, 3))
        return wp.Box(center - halves, center + halves, **own)
    if form == "circle":
        return wp.Circle(center, max(limit(np.linalg.norm(values - center, axis=2)), floor), **own)
    axes = np.linalg.qr(rng.normal(size=(len(a), len(a))))[0]
    lengths = rng.uniform(1, 3, len(a))
    size = max(limit(np.linalg.norm((values - center) @ axes / lengths, axis=2)), floor)
    shape = (axes * (size * lengths) ** 2) @ axes.T
    return wp.Ellipsoid(center, (shape + shape.T) / 2, **own)


def _lean_along(
    process: Process, tangents: Tangents, normal: Array, step: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return states that lean along a normal at a step, and about how much of that is chance."""
    margins = np.where(np.arange(process.steps + 1) == step, 1e9 * process.scale, 1e100)
    faces = Faces(np.tile(normal, (process.steps + 1, 1, 1)), margins[:, None])
    adversary = hunters(process, tangents, faces)["leaning"]
    states = simulate(process, adversary, process.draw(_PILOT, rng), rng).states
    square, pulled = float((states[step] @ normal).var()), normal
    for k in range(step, -1, -1):
        ball = process.ball(k)
        shape = ball.radius**2 * np.eye(len(normal)) if ball.shape is None else ball.shape
        square, pulled = square + 4 * float(pulled @ shape @ pulled), pulled @ tangents.matrices[k]
    return states, math.sqrt(square)


def _place(
    process: Process, tangents: Tangents, style: Style, role: str, rng: np.random.Generator
) -> Region:
    dim, steps = len(process.low), process.steps
    of = style.features if rng.random() < 0.8 else None
    form = str(rng.choice(FORMS[:2] if style.angles and of is None else FORMS))
    dims = rng.permutation(dim)[: rng.integers(dim) + 1] if form in FORMS[:3] else np.arange(dim)

    def read(states: Array) -> Array:
        return np.asarray((of(states) if of else states)[..., dims])

    direction = unit(rng.normal(size=len(dims)))
    if form == "box" or rng.random() < 0.3:
        direction = rng.choice([-1, 1]) * np.eye(len(dims))[rng.integers(len(dims))]
    step, nudge = (
        steps if rng.random() < 0.6 else int(rng.integers(steps)) + 1,
        1e-3 * process.scale,
    )
    slopes = read(tangents.path[step] + nudge * np.eye(dim)) - read(tangents.path[step])
    states, chance = _lean_along(process, tangents, slopes @ direction / nudge, step, rng)
    values, path = np.nan_to_num(read(states)), read(tangents.path)
    reach = np.abs(values[step] - path[step]).max()
    extra = chance * max(rng.uniform(-0.5, 3), 0) + reach * rng.uniform(-0.04, 0.06)
    offsets, growth = None, np.zeros(steps + 1)
    if rng.random() < style.moving:
        offsets, shifts = _motion(rng, path, reach)
        values = values - shifts[:, None]
        growth = (rng.random() < 0.4) * reach * rng.uniform(0, 3) * np.arange(steps + 1) / steps
    counted = slice(step, step + 1) if role == "reach" else slice(style.first, None)
    turning = np.isin(dims, style.angles) & (of is None)
    values = values[counted] + math.tau * turning * rng.integers(-2, 3)
    seen = _Sighting(values, direction, extra + growth[step])
    own = {"dims": dims.tolist(), "of": of, "largest": 1.5 if turning.any() else math.inf}
    shape = (_obstacle if role == "avoid" else _haven)(rng, form, seen, own)
    if offsets is None:
        return shape
    return wp.Moving(shape, offsets, growth=growth[1:] if rng.random() < 0.5 else float(growth[1]))


def place_walls(process: Process, style: Style, rng: np.random.Generator) -> wp.ReachAvoid:
    """Draw an obstacle or a region to stay in, sometimes both, and sometimes a target."""
    tangents, hazards = linearize(process), rng.choice(3, p=[0.45, 0.4, 0.15])
    wanted = {"avoid": hazards != 1, "stay_in": hazards != 0, "reach": rng.random() < 0.3}
    placed = {role: _place(process, tangents, style, role, rng) for role in wanted if wanted[role]}
    return wp.ReachAvoid(**placed)
