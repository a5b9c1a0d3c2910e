"""Find out how a function wants to be called, trace it, and check the trace."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_count, as_vector
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.dynamics.graph.nodes import Graph, is_same
from wassprop_gym.dynamics.tracing.comparison import Original
from wassprop_gym.dynamics.tracing.errors import (
    KeyedError,
    Place,
    SwallowedError,
    TracingError,
    WrongLibraryError,
    integrator_mend,
    users_line,
)
from wassprop_gym.dynamics.tracing.numpy_frontend import NumpyFunction
from wassprop_gym.dynamics.tracing.probes import edge_points, probe_points
from wassprop_gym.dynamics.tracing.tape import Recording


class Traced(NamedTuple):
    """A graph, the user's line behind each of its non-linear nodes, and the function if at hand."""

    graph: Graph
    places: dict[int, Place]
    original: Original | None = None

    def check(
        self, states: ArrayLike, actions: ArrayLike | None = None, scale: ArrayLike | None = None
    ) -> None:
        """Compare the graph with the function at these states, as `Original.check` does."""
        if self.original is not None:
            self.original.check(states, actions, scale)

    def is_outdated(self, state: Array) -> bool:
        return self.original is not None and self.original.is_outdated(state)


class Frontend(Protocol):
    """One way of calling the user's function."""

    def __call__(self, point: Array) -> Array:
        """Evaluate it at a row `[x, u]`."""

    def record(self, points: Array) -> Recording:
        """Trace it. It accepts the first of these rows."""


def _frontends(f: Callable[..., Any], state_dim: int, action_dim: int) -> Iterator[Frontend]:
    """Offer NumPy, then PyTorch, but only if the user's code has imported it."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(f, torch.nn.Module):
        yield NumpyFunction(f, state_dim, action_dim)
    if "torch" in sys.modules:
        from wassprop_gym.dynamics.tracing.torch_frontend import torch_functions

        yield from torch_functions(f, state_dim, action_dim)


def _accepted(frontend: Frontend, points: Array) -> Array | Exception:
    """Return the points from the first that the function accepts, or else what it raises."""
    errors = []
    for first, point in enumerate(points):
        try:
            frontend(point)
        except Exception as error:
            errors.append(error)
        else:
            return points[first:]
    return errors[0]


def _cause(error: BaseException) -> BaseException:
    """Return our own error where a library wrapped it in another."""
    return (
        error.__cause__
        if isinstance(error.__cause__, TracingError) and not isinstance(error, TracingError)
        else error
    )


def _untraceable(name: str, error: Exception) -> TracingError:
    cause = _cause(error)
    reason = str(cause)
    if not isinstance(cause, TracingError):
        reason = (
            f"it runs on numbers, but on traced values it raised {type(cause).__name__}: {cause}. "
            "Write it with NumPy operations only, or with PyTorch operations only"
        )
    return TracingError(
        f"cannot trace {name}{users_line(error)}: {integrator_mend(error) or reason}"
    )


def _uncallable(name: str, errors: list[Exception], state_dim: int, action_dim: int) -> Exception:
    """Report the failure of the way of calling that came closest to working."""
    error = min(errors, key=_distance)
    if isinstance(error, TracingError) or "CasADi" in (integrator_mend(error) or ""):
        return _untraceable(name, error)
    call = f"{name}(x, u) with u of shape ({action_dim},) and" if action_dim else f"{name}(x) with"
    mend = (
        "The state's dimension is the noise's dimension, and a system's function takes an action "
        "only if action_dim is above 0; check that both fit it"
    )
    if name == "derivative" and "required positional argument" in str(error):
        mend += ". Write it without the time t; if it needs that, add a coordinate whose rate is 1"
    elif "out of bounds in dimension" in str(error):
        mend = (
            "Pass a domain=Box(low, high) that lies within the table, or let the table extrapolate"
        )
    elif action_dim == 1:
        mend += (
            ". Even a Discrete action is an array of one float: read it as u[0], and pick from a "
            "table with np.where or np.select"
        )
    failure = TracingError(
        f"{call} x of shape ({state_dim},) failed{users_line(error)} with {type(error).__name__}: "
        f"{str(error).rstrip('.')}. {mend}"
    )
    failure.__cause__ = error
    return failure


def _distance(error: Exception) -> int:
    """Rank last the errors that only show that the library or the precision was the wrong one."""
    text = str(error)
    return 2 * any(word in text for word in ("numpy.", "Tensor")) + ("dtype" in text)


def _obscurity(error: Exception) -> int:
    """Rank our own errors first, unless they only show that the library was the wrong one."""
    cause = _cause(error)
    return 2 if isinstance(cause, WrongLibraryError) else int(not isinstance(cause, TracingError))


def trace_lines(
    f: Callable[..., Any] | Graph | Traced,
    state_dim: int,
    action_dim: int = 0,
    *,
    name: str = "f",
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    scale: ArrayLike | None = None,
) -> Traced:
    """Trace `f(x)`, or `f(x, u)` if `action_dim` is positive, for one state.

    The graph is compared with `f` at states between `low` and `high`, by the noise's `scale` if
    there is one. Errors call it `name`. What is already traced is returned as it is.
    """
    if isinstance(f, Graph | Traced):
        return f if isinstance(f, Traced) else Traced(f, {})
    if not callable(f):
        raise TypeError(f"{name} must be a function or a torch.nn.Module, got {f!r:.80}")
    state_dim, action_dim = as_count(state_dim, "state_dim"), as_count(action_dim, "action_dim", 0)
    infinite = np.full(state_dim, np.inf)
    low = as_vector(-infinite if low is None else low, "low", state_dim, infinite=True)
    high = as_vector(infinite if high is None else high, "high", state_dim, infinite=True)
    call_errors: list[Exception] = []
    trace_errors: list[Exception] = []
    on_arrays = None
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), fork_safe_torch():
        points = probe_points(low, high, action_dim)
        for frontend in _frontends(f, state_dim, action_dim):
            is_final = trace_errors and isinstance(trace_errors[-1], SwallowedError | KeyedError)
            if is_final and not isinstance(frontend, NumpyFunction):
                break  # on tensors the function may always take its handler, or miss its key
            if isinstance(accepted := _accepted(frontend, points), Exception):
                call_errors.append(accepted)
                continue
            if isinstance(frontend, NumpyFunction):
                on_arrays = frontend  # if the libraries disagree, as on `x.std()`, this one counts
            try:
                graph, places, epsilon, dropped = frontend.record(accepted)
                original = Original(name, on_arrays or frontend, graph, epsilon)
                edges = [edge_points(g, points, low, high) for g in (graph, dropped) if g]
                original.accept(points, np.vstack(edges), scale)
            except Exception as error:
                trace_errors.append(error)
            else:
                return Traced(graph, places, original)
    if not trace_errors:
        raise _uncallable(name, call_errors, state_dim, action_dim)
    clearest = min(trace_errors, key=_obscurity)
    raise _untraceable(name, clearest) from clearest


def trace(f: Callable[..., Any], state_dim: int, action_dim: int = 0, **options: Any) -> Graph:
    """Return only the graph of `trace_lines`."""
    return trace_lines(f, state_dim, action_dim, **options).graph


def traces_to(f: Callable[..., Any], graph: Graph) -> bool:
    """Record `f` again, without the checks of a new trace, and tell whether it gives `graph`."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), fork_safe_torch():
        points = _free_points(graph.state_dim, graph.action_dim)
        for frontend in _frontends(f, graph.state_dim, graph.action_dim):
            with contextlib.suppress(Exception):
                return is_same(frontend.record(points).graph, graph)
    return False


@functools.cache
def _free_points(state_dim: int, action_dim: int) -> Array:
    return probe_points(np.full(state_dim, -np.inf), np.full(state_dim, np.inf), action_dim)
