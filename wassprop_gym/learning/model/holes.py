"""Find the places that are far from the data, in state and action together.

Probes are spread over the box of the data, and a probe is far if no row is near it. Empty balls are
then chosen greedily until they hold all far probes. A ball may ignore coordinates, so that one
covers the inside of a ring at every action; one with a distant centre cuts off a corner.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.transitions import Mask, Transitions

# Lengths are in units in which the data span [-1, 1].
_NEAR = 0.2  # what is this near to a row is never far
_SPACINGS = 3.0  # nor is what lies within so many of the distances that fresh episodes keep
_FRESH_SHARE = 0.99  # of their rows
_RAMP = 0.02  # the depth inside a hole at which it counts fully
_SETBACKS = (0.0, 0.3, 1.0, 4.0)  # of a ball's centre from its probe, away from the data
_PROBES = 6000  # for all coordinates together, and again for all pairs of them
_FEWEST_PROBES = 100  # for one pair
_SEEDS = 6  # the probes around which balls are tried in each round
_MOST_HOLES = 32


class Chart(NamedTuple):
    """Coordinates in which the data span [-1, 1]. An angle that goes around becomes a circle."""

    middle: Array
    half: Array
    straight: list[int]
    circular: list[int]

    def __call__(self, inputs: Any) -> Any:
        parts = [(inputs[..., i] - self.middle[i]) / self.half[i] for i in self.straight]
        parts += [wave(inputs[..., i]) / np.pi for i in self.circular for wave in (np.sin, np.cos)]
        return np.stack(parts, axis=-1)

    def axes_of(self, columns: tuple[int, ...]) -> Mask:
        """Mark the coordinates that are made from these entries of `[x, u]`."""
        return np.isin([*self.straight, *np.repeat(self.circular, 2)], columns)


class _Ball(NamedTuple):
    axes: Mask  # those that it reads
    center: Array
    radius: float


class Holes(NamedTuple):
    """Balls with no data."""

    chart: Chart
    balls: list[_Ball]

    def __call__(self, inputs: Any) -> Any:
        """Return 0 outside all balls, and soon 1 or more inside one.

        Each has squares of its own: shared ones would be fewer, but their enclosures are loose.
        """
        z, total = self.chart(inputs), 0.0
        for axes, center, radius in self.balls:
            square = np.sum((z[..., np.flatnonzero(axes)] - center[axes]) ** 2, axis=-1)
            total = total + np.clip((radius**2 - square) / (2 * radius * _RAMP), 0.0, 1.0)
        return total


class _Probe(NamedTuple):
    point: Array
    axes: Mask  # along which it is far
    reach: float  # the distance beyond which a point is far, along those
    distance: float
    clearance: float  # that a ball keeps from the data


def _far_probes(
    chart: Chart, fitted: Array, fresh: Array, admit: Callable[[Array], Array]
) -> Iterator[_Probe]:
    """Probe all coordinates together, and each pair, in which a smaller hole shows."""
    rng, rows = np.random.default_rng(0), np.vstack([fitted, fresh])
    columns = (*chart.straight, *chart.circular)
    pairs = list(itertools.combinations(columns, 2)) if len(columns) > 2 else []
    low, high, old, new = rows.min(axis=0), rows.max(axis=0), chart(fitted), chart(fresh)
    for view in (columns, *pairs):
        count = _PROBES if view is columns else max(_PROBES // len(pairs), _FEWEST_PROBES)
        probes, others = rng.choice(rows, count), rng.choice(rows, count)
        # Anywhere in the box; between two rows; and with each entry from one row or the other.
        anywhere = rng.uniform(low, high, probes.shape)
        mixed = np.where(rng.random(probes.shape) < 0.5, probes, others)
        kind = rng.integers(3, size=(count, 1)) * (view is columns)
        probes[:, view] = np.choose(kind, [anywhere, (probes + others) / 2, mixed])[:, view]
        axes, points = chart.axes_of(view), chart(admit(probes))
        spacing = np.quantile(KDTree(old[:, axes]).query(new[:, axes])[0], _FRESH_SHARE)
        reach = max(_NEAR, _SPACINGS * float(spacing))
        distances = KDTree(np.vstack([old, new])[:, axes]).query(points[:, axes])[0]
        for k in np.flatnonzero(distances > reach):
            yield _Probe(points[k], axes, reach, distances[k], max(_NEAR / 2, float(spacing)))


def _balls_around(probe: _Probe, data: Array) -> Iterator[_Ball]:
    """Yield balls that hold a probe and keep its clearance from the data, on ever fewer axes."""
    axes, squares = probe.axes.copy(), (data - probe.point) ** 2
    while (lengths := squares @ axes).min() > probe.reach**2:
        away = (probe.point - data[lengths.argmin()]) * axes / np.sqrt(lengths.min())
        behind = (probe.point - data) @ away
        for setback in _SETBACKS:
            room = np.sqrt(np.min(lengths + 2 * setback * behind) + setback**2)
            if (radius := room - probe.clearance) > setback + _RAMP:
                yield _Ball(axes.copy(), probe.point + setback * away, radius)
        without = (lengths[:, None] - squares).min(axis=0)
        axes[np.argmax(np.where(axes, without, -np.inf))] = False


def find_holes(
    fitted: Transitions, fresh: Transitions, around: Mask, admit: Callable[[Array], Array]
) -> Holes | None:
    """Cover what is far from both sets of steps, among the rows `[x, u]` that `admit` returns.

    `fresh` steps come from other episodes, and so show how far apart the data usually lie.
    `around` marks the state's angles that go around.
    """
    rows = np.vstack([fitted.inputs, fresh.inputs])
    half, circular = np.ptp(rows, axis=0) / 2, np.flatnonzero(around).tolist()
    straight = [i for i in np.flatnonzero(half).tolist() if i not in circular]
    if len(straight) + len(circular) < 2:
        return None
    chart = Chart(rows.min(axis=0) + half, half, straight, circular)
    probes, data = list(_far_probes(chart, fitted.inputs, fresh.inputs, admit)), chart(rows)
    points = np.array([probe.point for probe in probes])
    worth = np.array([(probe.distance / probe.reach) ** 2 for probe in probes])
    rng, tried, held = np.random.default_rng(0), list[_Ball](), list[Mask]()
    chosen: list[_Ball] = []
    while worth.any() and len(chosen) < _MOST_HOLES:
        for seed in {worth.argmax(), *rng.choice(len(worth), _SEEDS, p=worth / worth.sum())}:
            for ball in _balls_around(probes[seed], data):
                tried.append(ball)
                held.append((points - ball.center) ** 2 @ ball.axes < (ball.radius - _RAMP) ** 2)
        best = int(np.argmax([worth @ inside for inside in held]))
        chosen.append(tried[best])
        worth = worth * ~held[best]
    return Holes(chart, chosen) if chosen else None
