"""A sure bound on how wrong `f` is, and what it costs a ball."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.distributions import AmbiguityBall, shape_of
from wassprop_gym.dynamics.graph.nodes import AFFINE, HINGE, Graph
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.dynamics.tracing.algebra import add, hinge
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape

ModelError = ArrayLike | Callable[..., Any] | Graph | Traced

_PADDING = 1 + 1e-14


def read_error(error: ArrayLike | Graph | Traced | None, f: Graph) -> Graph | None:
    """Return a graph from `(x, u)` to one bound for each coordinate, none of them negative.

    A bound that varies counts by its absolute value. An error of 0 is no error.
    """
    if error is None:
        return None
    if isinstance(error, Traced):
        error = error.graph
    if not isinstance(error, Graph):
        bounds = np.atleast_1d(as_array(error, "error"))
        if bounds.ndim > 1 or not bounds.size:
            raise ValueError(_wrong_size(f, bounds.shape))
        error = Tape(f.state_dim, f.action_dim).finish(bounds.tolist())
    if (error.state_dim, error.action_dim) != (f.state_dim, f.action_dim):
        raise ValueError("error must take the same state and action as f")
    if len(error.outputs) not in (1, f.state_dim):
        raise ValueError(_wrong_size(f, error.outputs.shape))
    return _magnitudes(error._replace(outputs=np.resize(error.outputs, f.state_dim)))


def _wrong_size(f: Graph, shape: tuple[int, ...]) -> str:
    return (
        f"error must give one number, or one for each of the {f.state_dim} coordinates, got shape "
        f"{shape}; write 0 for a coordinate in which f is exact"
    )


def _magnitudes(error: Graph) -> Graph | None:
    ends = error.nodes[error.outputs]
    constant = (ends["op"] == AFFINE) & (ends["start"] == ends["stop"])
    if (ends["p"][constant] < 0).any():
        raise ValueError(
            f"error must be non-negative (0 or more), got {ends['p'][constant].min():g}; it is "
            "the largest distance between f and the truth, so pass its absolute value"
        )
    if constant.all() and not ends["p"].any():
        return None
    if (constant | ((ends["op"] == HINGE) & (ends["p"] == -1))).all():
        return error
    tape = Tape(error.state_dim, error.action_dim)
    return tape.finish([hinge(bound, -1.0) for bound in replay(error, tape.inputs)])


def add_error(error: Graph | None, bounds: ArrayLike | Graph, f: Graph) -> Graph | None:
    """Return `error` plus `bounds`, in each coordinate."""
    more = read_error(bounds, f)
    if error is None or more is None:
        return error or more
    tape = Tape(f.state_dim, f.action_dim)
    sums = map(add, replay(error, tape.inputs), replay(more, tape.inputs))
    return _magnitudes(tape.finish(list(sums)))


def widen(noise: AmbiguityBall, bounds: Array) -> AmbiguityBall:
    """Return a ball that holds the law of `w + e`, for `w` in `noise` and any `|e_i| <= bounds_i`.

    Keep the coupling of `w`, whose error `d` becomes `d + e`. The radius and the spread add by
    Minkowski's inequality. If `k` bounds are positive, `e` lies in the ellipsoid
    `D = k diag(bounds^2)`, and for the shape `Q' = Q / a + D / (1 - a)`,
    `(d + e)' Q'^-1 (d + e) <= a d' Q^-1 d + (1 - a) e' D^-1 e`, whose mean is at most 1.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        radius = (noise.radius + float(np.linalg.norm(bounds))) * _PADDING
        shape = _widened_shape(noise, bounds) if noise.order == 2 and radius < 1e150 else None
    spread = (noise.spread + bounds) * _PADDING
    return AmbiguityBall._computed(noise.center, radius, noise.order, shape=shape, spread=spread)


def _widened_shape(noise: AmbiguityBall, bounds: Array) -> Array:
    """The share `a` that goes by the roots of the traces gives the least trace."""
    own = shape_of(noise)
    parts = [part for part in (own, np.count_nonzero(bounds) * np.diag(bounds**2)) if part.any()]
    sizes = np.sqrt([np.trace(part) for part in parts])
    total = sum((part / size for part, size in zip(parts, sizes, strict=True)), 0 * own)
    return np.asarray(total * sizes.sum() * _PADDING)
