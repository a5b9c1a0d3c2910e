"""Compare a graph with the function that it was traced from."""

from collections.abc import Callable

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing.errors import RANDOMNESS, TracingError

_POINTS = 24
_SINGLE = float(np.finfo(np.float32).eps)


def probe_points(low: Array, high: Array, action_dim: int) -> Array:
    """Return seeded rows `[x, u]`, with `x` in the box. Unbounded entries take several scales."""
    rng = np.random.default_rng(0)
    low = np.append(low, np.full(action_dim, -np.inf))
    high = np.append(high, np.full(action_dim, np.inf))
    free = rng.normal(size=(_POINTS, len(low))) * np.resize([1.0, 0.1, 5.0], (_POINTS, 1))
    free[::2, len(low) - action_dim :] = rng.integers(0, 3, (_POINTS // 2, action_dim))
    share = rng.uniform(size=free.shape)
    return np.select(
        [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)],
        [(1 - share) * low + share * high, low + abs(free), high - abs(free)],
        free,
    )


def _rounding_range(graph: Graph, point: Array) -> Array:
    """Return how far each output moves when the inputs move by a few roundings of float32."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(8, len(point)))
    nearby = evaluate(graph, point * (1 + 16 * _SINGLE * np.vstack([signs, -signs])))
    return np.asarray(np.ptp(nearby, axis=0))


def require_match(graph: Graph, function: Callable[[Array], Array], points: Array) -> None:
    """Refuse a graph that differs from `function` by more than float32 rounding explains."""
    kept, results = [], []
    for point in points:
        try:
            results.append(function(point))
        except Exception:  # the function may refuse inputs that it will never meet
            continue
        kept.append(point)
    if not np.array_equal(results[0], function(kept[0]), equal_nan=True):
        raise TracingError(RANDOMNESS)
    if any(len(result) != len(graph.outputs) for result in results):
        raise TracingError("the size of its result changes from call to call; keep it fixed")
    wanted, found = np.array(results), evaluate(graph, np.array(kept))
    finite = np.isfinite(wanted)
    sizes = np.where(finite, abs(wanted), 0.0)
    tolerance = 256 * _SINGLE * (sizes + np.median(sizes, axis=0)) + 1e-300
    for row in np.flatnonzero((finite & ~(abs(found - wanted) <= tolerance)).any(axis=1)):
        allowed = tolerance[row] + _rounding_range(graph, kept[row])
        if (finite[row] & ~(abs(found[row] - wanted[row]) <= allowed)).any():
            raise TracingError(
                f"its trace does not match it: at {kept[row]} it returns {wanted[row]}, but the "
                f"trace gives {found[row]}. Make it a pure function of its arguments, with no "
                "branch on their type and no conversion to plain numbers"
            )
