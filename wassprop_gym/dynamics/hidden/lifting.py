"""A system with hidden parts, as a plain one with more coordinates."""

from collections.abc import Callable
from typing import Any

from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced, TracingError, trace_lines


def read_feedback(system: System, policy: Callable[..., Any] | Graph | Traced) -> Traced:
    """Trace a policy of what is measured: the sensor's reading, or else the state."""
    if system.sensor is None or not system.action_dim:
        return system.read_policy(policy)
    size = system.reading_dim
    wanted = (
        f"with a sensor, policy takes the reading h(x) + v, of shape ({size},), and not the state; "
        f"it must return an action of shape ({system.action_dim},)"
    )
    try:
        traced = trace_lines(policy, size, name="policy")
    except TracingError as error:
        if size == system.state_dim or not str(error).startswith("policy(x)"):
            raise
        raise TracingError(f"{wanted}, but on a reading it failed: {error.__cause__}") from error
    graph = traced.graph
    if (graph.state_dim, graph.action_dim, len(graph.outputs)) != (size, 0, system.action_dim):
        raise ValueError(
            f"{wanted}, but maps {graph.state_dim + graph.action_dim} numbers to "
            f"{len(graph.outputs)}"
        )
    return traced
