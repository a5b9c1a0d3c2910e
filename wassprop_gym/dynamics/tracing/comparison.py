"""Compare a graph with the function that it was traced from, at first and wherever it is used."""

import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph
from wassprop_gym.dynamics.tracing.errors import RANDOMNESS, MismatchError, TracingError

_NOISE_SHARE = 1e-3  # a difference of this share of the noise's scale is forgiven
_ROUNDINGS = 16  # how many roundings each number in the graph may be off by
_PURE = (
    "Make it a pure function of its arguments, with no branch on their type and no conversion to "
    "plain numbers"
)


def rounding_range(graph: Graph, points: Array, epsilon: float) -> tuple[Array, Array]:
    """Estimate the outputs' limits when each input and constant is off by a few roundings."""
    rng, outputs = np.random.default_rng(0), [evaluate(graph, points)]
    for _ in range(4):
        sizes = len(graph.edges), len(graph.nodes), points.shape[1]
        errors = [_ROUNDINGS * epsilon * rng.uniform(-1, 1, size) for size in sizes]
        for sign in (-1, 1):
            shaken = graph._replace(nodes=graph.nodes.copy(), edges=graph.edges.copy())
            shaken.edges["weight"] *= 1 + sign * errors[0]
            shaken.nodes["p"] *= np.where(graph.nodes["op"] == AFFINE, 1 + sign * errors[1], 1)
            outputs.append(evaluate(shaken, points * (1 + sign * errors[2])))
    slack = _ROUNDINGS * epsilon * abs(outputs[0])
    return np.fmin.reduce(outputs) - slack, np.fmax.reduce(outputs) + slack


class Original:
    """The function behind a graph, kept so that the two can be compared where the graph is used.

    `function` maps a row `[x, u]` to its result, and rounds with the relative error `epsilon`. A
    copy made by `pickle` compares nothing if the function could not be pickled.
    """

    def __init__(
        self, name: str, function: Callable[[Array], Array], graph: Graph, epsilon: float
    ) -> None:
        self.name, self.graph, self._epsilon = name, graph, epsilon
        self._function: Callable[[Array], Array] | bytes | None = function
        self._points = np.zeros((0, graph.state_dim + graph.action_dim))
        self._results = np.zeros((0, len(graph.outputs)))
        self._floor = self._stride = np.zeros(len(graph.outputs))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Original":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the function apart, since the receiver may be unable to import it."""
        packed = self._function
        if callable(packed):
            try:
                packed = pickle.dumps(packed)
            except Exception:
                packed = None
        return {**vars(self), "_function": packed}

    def _at_hand(self) -> bool:
        if isinstance(self._function, bytes):
            try:
                self._function = pickle.loads(self._function)
            except Exception:
                self._function = None
        return self._function is not None

    def _call(self, points: Array) -> Array:
        """Return the function's results, with NaN where it refuses a point."""
        assert callable(self._function)
        results = np.full((len(points), len(self.graph.outputs)), np.nan)
        with fork_safe_torch():
            for row, point in enumerate(points):
                try:
                    result = self._function(point)
                except MismatchError:  # the function holds a trace of its own
                    raise
                except Exception:
                    continue
                if len(result) != results.shape[1]:
                    raise TracingError(
                        f"the size of the result of {self.name} changes from call to call; "
                        "keep it fixed"
                    )
                results[row] = result
        return results

    def _tolerance(self, scale: ArrayLike | None) -> Array:
        """A share of the noise's scale, or for an output without noise, of its own usual size."""
        noise = np.asarray(0.0 if scale is None else scale)
        return np.where(noise > 0, _NOISE_SHARE * noise, self._floor)

    def _unexplained(self, points: Array, results: Array, found: Array, tolerance: Array) -> Any:
        """Return the rows that differ by more than `tolerance` and the function's rounding."""
        comparable = np.isfinite(results) & np.isfinite(found)
        rows = np.flatnonzero((comparable & (abs(results - found) > tolerance)).any(axis=1))
        if len(rows) == 0:
            return rows
        low, high = rounding_range(self.graph, points[rows], self._epsilon)
        outside = (results[rows] < low - tolerance) | (results[rows] > high + tolerance)
        return rows[(comparable[rows] & outside).any(axis=1)]

    def _difference(self, point: Array, result: Array, found: Array) -> str:
        state, action = np.split(point, [self.graph.state_dim])
        where = f"the state {state.tolist()}" + f" and action {action.tolist()}" * bool(len(action))
        return f"at {where} it returns {result.tolist()}, but the trace gives {found.tolist()}"

    def accept(self, probes: Array, edges: Array, scale: ArrayLike | None) -> None:
        """Compare a new trace at typical points and beside its conditions, and keep the results."""
        points, usual = np.vstack([probes, edges]), slice(len(probes))
        results, found = self._call(points), evaluate(self.graph, points)
        self._points, self._results = points, results
        if self._has_changed(np.argmax(np.isfinite(results).any(axis=1), keepdims=True)):
            raise TracingError(RANDOMNESS)
        finite = np.isfinite(results[usual])
        sizes = np.quantile(np.where(finite, abs(results[usual]), 0.0), 0.75, axis=0)
        self._floor = max(256 * self._epsilon, 1e-8) * sizes
        if len(self.graph.outputs) == self.graph.state_dim:
            moves = abs(results[usual] - probes[:, : self.graph.state_dim])
            self._stride = np.median(np.where(finite, moves, 0.0), axis=0)
        undefined = np.flatnonzero((finite & ~np.isfinite(found[usual])).any(axis=1))
        for row in (*undefined, *self._unexplained(points, results, found, self._tolerance(scale))):
            difference = self._difference(points[row], results[row], found[row])
            raise TracingError(f"its trace does not match it: {difference}. {_PURE}")

    def _has_changed(self, rows: Any = slice(None)) -> bool:
        """Tell whether the function no longer returns what it did when it was traced."""
        now = self._call(self._points[rows])
        return not np.array_equal(now, self._results[rows], equal_nan=True)

    def check(
        self, states: ArrayLike, actions: ArrayLike | None = None, scale: ArrayLike | None = None
    ) -> None:
        """Raise a `TracingError` if the graph is not the function at one of these states.

        `states` is `(n,)` or `(k, n)`, and `actions` likewise. `scale` is the noise's scale in each
        output. Without it, as for a controller, only rounding is forgiven, whatever the units.
        A function that has changed since it was traced, as a network does in training, gets one
        warning and is compared no more: the graph is a copy of what it was.
        """
        if not self._at_hand():
            return
        dim = self.graph.state_dim
        rows = np.asarray(states).reshape(-1, dim)
        points = np.empty((len(rows), dim + self.graph.action_dim))
        points[:, :dim] = rows
        if self.graph.action_dim:
            points[:, dim:] = actions
        with np.errstate(all="ignore"):
            results, found = self._call(points), evaluate(self.graph, points)
            tolerance = self._tolerance(scale)
            if not (abs(results - found) > tolerance).any():
                return
            for row in self._unexplained(points, results, found, tolerance):
                return self._object(self._difference(points[row], results[row], found[row]))
            if scale is not None and np.max(scale) > 0:
                self._require_fine_rounding(points, results, found, float(np.max(scale)))

    def is_outdated(self, state: Array) -> bool:
        """Tell whether a controller has changed since it was traced, here or at a usual state."""
        if not self._at_hand():
            return False
        with np.errstate(all="ignore"):
            if self._has_changed(slice(1)):
                return True
            points = state[None]
            results, found = self._call(points), evaluate(self.graph, points)
            differs = len(self._unexplained(points, results, found, self._tolerance(None))) > 0
            return differs and self._has_changed()

    def _object(self, difference: str) -> None:
        if not self._has_changed():
            raise MismatchError(
                f"the trace of {self.name} does not match it: {difference}. {_PURE}"
            )
        self._function = None
        warnings.warn(
            f"{self.name} has changed since it was traced: {difference}. The bounds are for "
            f"{self.name} as it was; build the System, monitor or shield again to follow it",
            stacklevel=4,
        )

    def _require_fine_rounding(
        self, points: Array, results: Array, found: Array, noise: float
    ) -> None:
        """Refuse rounding that exceeds the noise, and a hundredth of the usual step."""
        errors = np.nan_to_num(abs(results - found), posinf=0.0)
        errors[errors > 4 * _ROUNDINGS * self._epsilon * abs(found)] = 0  # the other side of a jump
        for row in np.flatnonzero(errors.max(axis=1) > max(noise, 0.01 * self._stride.max())):
            raise TracingError(
                f"{self.name} rounds by more than the noise, whose scale is {noise:g}: "
                f"{self._difference(points[row], results[row], found[row])}. Compute in float64, "
                "measure the state from a nearer origin, or count the rounding as noise"
            )
