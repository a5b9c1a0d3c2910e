"""Noise inside `f`, as additive noise whose size is bounded whatever the state and the action.

Let the slopes of `f` in `w` lie within `spread` of `middle`, over the domain, the action limits,
the parameters and all `w`. Then `f(x, u, w) = f(x, u, mean) + G (w - mean)`, for a `G` in that
range. The second term is the additive noise, and it has two descriptions.

As a *ball*: couple it with `middle (c - mean)`, for the centre's `c`. They differ by
`middle (w - c)`, and by at most `spread |w - mean|`.

For a *tube*, which needs only what `methods/path/sources.py` lists: at a Gaussian `c`, the term is
a Lipschitz function of it, and so is sub-Gaussian about its own mean, with any proxy that dominates
all `G covariance G'`. That mean is 0 if `f` is affine in `w`, and else a sure error. The rest is
`G (w - c)`, which has any shape that dominates all `G shape G'`.
"""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, shape_of
from wassprop_gym.dynamics.enclosures.intervals import enclose_slopes
from wassprop_gym.dynamics.graph.nodes import AFFINE, MUL, WHERE, Graph, list_nodes
from wassprop_gym.dynamics.hidden.arguments import parameter_limits
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.regions import Box

_CAST = 1e-6  # of an action's limits, for their rounding
_VAST = 1e12  # the error for each unit by which an action is outside them


class UnboundedNoiseError(ValueError):
    """The noise's effect on the next state has no bound."""


class Additive(NamedTuple):
    """Two plants with additive noise. The second is for tubes alone: its ball holds no law."""

    system: System
    for_tubes: System


def _in_noise(system: System) -> Graph:
    """Return `f` with `w` as its state, and `[x, p, u]` as its action."""
    whole, dim, size = system.whole, system.state_dim, system.noise.center.dim
    tape = Tape(size, whole.state_dim + whole.action_dim - size)
    noise, given = tape.inputs[:size], tape.inputs[size:]
    return tape.finish(replay(whole, [*given[:dim], *noise, *given[dim:]]))


def _is_affine_in_state(graph: Graph) -> bool:
    moves = graph.nodes["moves"]
    return all(
        node.op <= AFFINE
        or (node.op == MUL and not moves[node.arguments].all())
        or (node.op == WHERE and not moves[node.arguments[0]])
        for node, moving in zip(list_nodes(graph), moves, strict=True)
        if moving
    )


def _dominate_images(middle: Array, spread: Array, matrix: Array) -> Array:
    """Return a bound on all `G matrix G'`, which is a sum over the columns of the matrix's root."""
    values, axes = np.linalg.eigh(matrix)
    root, total = (axes * np.sqrt(values.clip(0))) @ axes.T, np.zeros((len(middle),) * 2)
    for column, sway in zip((middle @ root).T, (spread @ np.abs(root)).T, strict=True):
        parts = np.outer(column, column), np.count_nonzero(sway) * np.diag(sway**2)
        sizes = np.sqrt([np.trace(part) for part in parts])
        total += sizes.sum() * sum(p / size for p, size in zip(parts, sizes, strict=True) if size)
    return total * (1 + 1e-9)


def _ball(center: GaussianMixture, shape: Array, order: int, spread: Array) -> AmbiguityBall:
    radius = float(np.sqrt(np.linalg.eigvalsh(shape)[-1].clip(0)) * (1 + 1e-9))
    kept = shape if order >= 2 else None
    return AmbiguityBall._computed(center, radius, min(order, 2), shape=kept, spread=spread)


def _error(system: System, constant: Array, limits: Array | None) -> Graph:
    """Add to the system's error. An action outside the `limits` gets a vast one."""
    tape, dim = Tape(system.state_dim, system.action_dim), system.state_dim
    beyond: list[Number] = []
    for action, ends in zip(tape.inputs[dim:], () if limits is None else limits.T, strict=False):
        gaps = algebra.subtract(ends[0], action), algebra.subtract(action, ends[1])
        beyond += [
            algebra.hinge(g, 0.0) for g, end in zip(gaps, ends, strict=True) if np.isfinite(end)
        ]
    own = replay(system.error, tape.inputs) if system.error else [0.0] * dim
    vast = algebra.combine([_VAST] * len(beyond), beyond)
    return tape.finish(
        [algebra.combine((1, 1), (e, vast), c) for e, c in zip(own, constant, strict=True)]
    )


def as_additive(system: System, states: Array, actions: Array) -> Additive:
    """`states` and `actions` are the corners of their limits. The first become the domain."""
    noise, center, graph = system.noise, system.noise.center, _in_noise(system)
    actions = actions + _CAST * np.abs(actions) * [[-1], [1]]
    free = np.outer([-1, 1], np.full(center.dim, np.inf))
    corners = np.hstack([free, states, parameter_limits(system.parameters), actions])
    least, most, *jumps = (each[0] for each in enclose_slopes(graph, corners[:1], corners[1:]))
    if not (np.isfinite([least, most]).all() and np.isfinite(jumps).all()):
        row, column = np.argwhere(~np.isfinite(most - least + np.ptp(jumps, axis=0)[:, None]))[0]
        raise UnboundedNoiseError(
            f"with additive=False, the slope of x[{row}]' in w[{column}] has no bound; give finite "
            "limits to the actions and, with domain=Box(low, high), to the states that scale the "
            "noise, and clip noise that enters a product or a power of its own"
        )
    middle, spread, jumped = (least + most) / 2, (most - least) / 2, np.abs(jumps).max(axis=0)
    spread[spread <= 1e-12 * np.abs(middle)] = 0.0  # the paddings below cover that
    shape = shape_of(noise)
    pushed = GaussianMixture._computed(
        center.weights.copy(),
        (center.means - center.mean) @ middle.T,
        middle @ center.covariances @ middle.T,
    )
    deviations, fixed = np.sqrt(np.diagonal(center.covariance)), 0 * spread
    ball = _ball(
        pushed, _dominate_images(middle, fixed, shape), noise.order, np.abs(middle) @ noise.spread
    )
    if spread.any():
        ball = widen(ball, spread @ (deviations + noise.spread))
    domain = Box(*states) if np.isfinite(states).any() else None

    def plant(noise: AmbiguityBall, error: Graph) -> System:
        options = {"domain": domain, "sensor": system.sensor, "delay": system.delay}
        return system.derived(system.graph, noise, system.check_trace, error=error, **options)

    wide = plant(ball, _error(system, jumped, actions if spread.any() else None))
    if not spread.any() or jumped.any() or len(center.weights) > 1 or noise.order < 2:
        return Additive(wide, plant(ball, _error(system, jumped, None)))
    # Two equal components make the covariance a proxy, and not that of a Gaussian.
    proxy = _dominate_images(middle, spread, center.covariance)
    twins = GaussianMixture._computed(
        np.full(2, 0.5), np.zeros((2, len(proxy))), np.array([proxy] * 2)
    )
    reach = (np.abs(middle) + spread) @ noise.spread
    source = _ball(twins, _dominate_images(middle, spread, shape), 2, reach)
    bias = spread @ deviations * (not _is_affine_in_state(graph))
    return Additive(wide, plant(source, _error(system, bias, None)))
