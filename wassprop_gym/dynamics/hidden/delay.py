"""A delay is a queue of known coordinates.

The state is followed by the actions that are on their way. The first of them takes effect next.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, shape_of
from wassprop_gym.dynamics.graph.nodes import Graph, reaches_a_bend
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.regions import Box

# Of an action's range, between its limits and those of the queue's domain. It is less than the room
# that a fit leaves around the actions that were tried.
_HEADROOM = 0.03


def ball_with_queue(ball: AmbiguityBall, size: int) -> AmbiguityBall:
    """Return the same ball with further coordinates, up to `size`, that are surely zero."""
    center, more = ball.center, (0, size - ball.center.dim)
    padded = GaussianMixture._computed(
        center.weights.copy(),
        np.pad(center.means, ((0, 0), more)),
        np.pad(center.covariances, ((0, 0), more, more)),
    )
    shape = None
    if ball.order >= 2 and ball.radius < np.inf:
        shape = np.pad(shape_of(ball), more)
    order, spread = min(ball.order, 2), np.pad(ball.spread, more)
    return AmbiguityBall._computed(
        padded, ball.radius, order, shape=shape, escaped=ball.escaped, spread=spread
    )


def ignoring_queue(law: Graph, size: int) -> Graph:
    """Return a function of the plant's state as one of a longer state."""
    tape = Tape(size, 0)
    return tape.finish(replay(law, tape.inputs[: law.state_dim]))


def controller_with_queue(
    controller: Callable[..., Any] | Graph | Traced, dim: int, size: int
) -> Callable[..., Any] | Graph:
    """Let a controller of the plant's state take the longer one."""
    if isinstance(controller, Graph | Traced):
        return ignoring_queue(
            controller if isinstance(controller, Graph) else controller.graph, size
        )
    return lambda state: controller(state[:dim])


def _domain(system: System, low: Array, high: Array) -> Box | None:
    """The queue is limited only where `f` bends in it. No action within its limits leaves that."""
    graphs = system.graph, system.error, system.stray
    bends = np.any([reaches_a_bend(each) for each in graphs if each], axis=0)[system.state_dim :]
    low, high = np.minimum(low, 0.0), np.maximum(high, 0.0)
    room = np.where(bends, _HEADROOM * (high - low), np.inf)
    lows = np.r_[system.low, np.tile(low - room, system.delay)]
    highs = np.r_[system.high, np.tile(high + room, system.delay)]
    return Box(lows, highs) if np.isfinite([lows, highs]).any() else None


def with_queue(
    system: System, low: Array | float = -np.inf, high: Array | float = np.inf
) -> System:
    """Return the system with no delay, for additive noise and actions within these limits."""
    assert system.additive and system.delay
    dim, count = system.state_dim, system.action_dim
    size = dim + system.delay * count

    def lifted(graph: Graph, moves: bool, rows: int = 1) -> Graph:
        """The queue `moves` in each of the graph's rows of states, but for a last row of bounds."""
        tape = Tape(size, count)
        found = replay(graph, tape.inputs[: dim + count])
        outputs: list[Number] = []
        for row in range(rows):
            bounds = not moves or 0 < row == rows - 1
            outputs += found[row * dim : (row + 1) * dim]
            outputs += [0.0] * (size - dim) if bounds else tape.inputs[dim + count :]
        return tape.finish(outputs)

    def check(states: Array, actions: Array) -> None:
        system.check_trace(states[:, :dim], states[:, dim : dim + count])

    sensor = system.sensor
    if sensor is not None:
        sensor = Sensor(ignoring_queue(sensor.graph, size), sensor.noise, missed=sensor.missed)
    other = system.derived(
        lifted(system.graph, True),
        ball_with_queue(system.noise, size),
        check,
        domain=_domain(system, *(np.broadcast_to(limit, count) for limit in (low, high))),
        error=system.error and lifted(system.error, False),
        enclosures="builtin",
        sensor=sensor,
    )
    if system.stray and system.waypoints:
        other.stray = lifted(system.stray, False)
        other.waypoints = lifted(system.waypoints, True, len(system.waypoints.outputs) // dim)
    return other
