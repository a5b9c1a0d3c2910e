"""Where the dynamics send each cell, and how far they can carry states that are off the grid."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.graph.nodes import AFFINE, INPUT, WHERE, Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.branches import Branches
from wassprop_gym.methods.grid.cells import Grid, Indices

_BATCH = 2**12


class Images(NamedTuple):
    """Boxes that cover the cells' images. Those of cell `c` begin at row `starts[c]`."""

    low: Array
    high: Array
    starts: Indices


def _enclose_tightly(graph: Graph, low: Array, high: Array) -> tuple[Array, Array]:
    """Intersect the plain enclosure with `f(c) + S (x - c) + J` around each box's middle `c`.

    The second is the tighter one on small boxes wherever terms cancel, as they do in networks.
    """
    least, most = enclose(graph, low, high)
    if np.isin(graph.nodes["op"][graph.nodes["moves"]], (INPUT, AFFINE, WHERE)).all():
        return least, most
    dim = graph.state_dim
    middle = 0.5 * (low + high)[:, :dim]
    half = np.maximum(high[:, :dim] - middle, middle - low[:, :dim])
    slopes = enclose_slopes(graph, low, high, middle, middle)
    reach = np.einsum("bkn,bn->bk", np.maximum(-slopes.low, slopes.high), half)
    below, above = enclose(graph, *(np.hstack([middle, ends[:, dim:]]) for ends in (low, high)))
    return (
        np.fmax(least, below - reach + slopes.jump_low),
        np.fmin(most, above + reach + slopes.jump_high),
    )


def cell_images(branches: Branches, low: Array, high: Array, action: Array) -> Images:
    """Cover the image of each cell, with a box for each branch that its states may take."""
    parts = []
    for start in range(0, len(low), _BATCH):
        states = low[start : start + _BATCH], high[start : start + _BATCH]
        inputs = np.tile(action, (len(states[0]), 1))
        owners, *rows = branches.cases(*(np.hstack([ends, inputs]) for ends in states))
        least, most = _enclose_tightly(branches.graph, *rows)
        keys = np.column_stack([owners, least, most])
        fresh = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
        parts.append((least[fresh], most[fresh], start + owners[fresh]))
    least, most, owners = map(np.concatenate, zip(*parts, strict=True))
    return Images(least, most, np.flatnonzero(np.diff(owners, prepend=-1)))


def _inputs(low: Array, high: Array, actions: Array) -> tuple[Array, Array]:
    """Return one row that holds a box of states and all of `actions`."""
    if not len(actions):
        actions = np.zeros((1, actions.shape[1]))
    return np.append(low, actions.min(axis=0))[None], np.append(high, actions.max(axis=0))[None]


def image(system: System, low: Array, high: Array, actions: Array) -> tuple[Array, Array]:
    """Enclose `f` over one box of states, under all of `actions`."""
    least, most = enclose(system.graph, *_inputs(low, high, actions))
    return least[0], most[0]


class Drift(NamedTuple):
    """`E d(x') <= offset + gain d(x)` over the domain, for the distance `d` from the window."""

    offset: float
    gain: float


def bound_drift(system: System, grid: Grid, actions: Array) -> Drift:
    """Return the better of two bounds on how the distance from the window can grow.

    If `f` is bounded on the domain, the gain is 0. Otherwise compare `x` with its nearest point `y`
    of the window: `d(f(x)) <= d(f(y)) + |S| d(x) + |J|`. Noise adds at most `E |w|`.
    """

    def overshoot(low: Array, high: Array) -> float:
        least, most = image(system, low, high, actions)
        return float(np.linalg.norm(np.maximum(grid.low - least, most - grid.high).clip(0)))

    center = system.noise.center
    noise = np.sqrt(center.mean @ center.mean + np.trace(center.covariance)) + system.noise.radius
    drifts = [Drift(overshoot(system.low, system.high) + noise, 0.0)]
    domain = _inputs(system.low, system.high, actions)
    slopes = enclose_slopes(system.graph, *domain, grid.low[None], grid.high[None])
    if all(np.isfinite(part).all() for part in slopes):
        middle, spread = 0.5 * (slopes.high + slopes.low)[0], 0.5 * (slopes.high - slopes.low)[0]
        gain = float(np.linalg.norm(middle, 2) + np.linalg.norm(spread, 2))
        jump = np.linalg.norm(np.maximum(-slopes.jump_low, slopes.jump_high))
        drifts.append(Drift(overshoot(grid.low, grid.high) + jump + noise, gain))
    steps = np.arange(max(len(actions), 1))
    return min(drifts, key=lambda drift: drift.offset * (drift.gain**steps).sum())
