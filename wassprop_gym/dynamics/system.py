"""The model `x' = f(x, u) + w`."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array, as_count, frozen, require_type
from wassprop_gym._jit.compile import interpreted
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.calibration import Calibration
from wassprop_gym.dynamics.flows.flow import Flow
from wassprop_gym.dynamics.flows.ode import Ode, first_flow
from wassprop_gym.dynamics.graph.angles import find_angles, wrap
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.arguments import with_values
from wassprop_gym.dynamics.hidden.layout import Layout
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.model_error import ModelError, read_error, widen
from wassprop_gym.dynamics.system_arguments import (
    noise_scale,
    read_angles,
    read_dim,
    read_domain,
    require_enclosures,
    require_noise,
    require_sizes,
)
from wassprop_gym.dynamics.traced_system import TracedSystem
from wassprop_gym.dynamics.tracing import Traced, compose, trace_lines
from wassprop_gym.regions import Box


class System(TracedSystem):
    """Dynamics `x' = f(x, u) + w`, where the law of `w`, given the past, lies in `noise`.

    `f` is written for one state, in NumPy or PyTorch, and takes no `u` if `action_dim` is 0. It is
    traced here, once, and later called only to check the trace. Bounds hold for states inside
    `domain`, and leaving it counts as a violation. `enclosures="auto_lirpa"` lets that package
    narrow the gain of a network on a bounded domain.

    `error` says that `f` is wrong by at most this in each coordinate: a number, a vector, or a
    traceable function with the arguments of `f`, which counts by its absolute value. `angles` lists
    the coordinates whose measurements, residuals and regions are read modulo a full turn.

    A real machine hides some of this. With a `sensor`, monitors and shields take its readings in
    place of states. With a `Box` of `parameters`, it is `f(x, u, p)` for an unknown `p` in that
    box. With `additive=False` it is `x' = f(x, u, w)` or `f(x, u, w, p)`, and `state_dim` gives the
    size of `x`. An action takes effect `delay` steps after it is sent; the first ones are zero.
    `error` takes `(x, u)` in every case. Then `whole` is the graph of `f` with `[x, w, p]` as its
    state, `graph` is that at the middle of `w` and `p`, and `error` covers the parameters too.

    `f` may be an `ode`. Its step is then `graph`, and `error` includes that of the integration.
    """

    def __init__(
        self,
        f: Callable[..., Any] | Graph | Traced | Ode,
        noise: AmbiguityBall,
        *,
        action_dim: int = 0,
        domain: Box | None = None,
        enclosures: str = "builtin",
        error: ModelError | None = None,
        angles: Iterable[int] | None = None,
        sensor: Sensor | None = None,
        parameters: Box | None = None,
        additive: bool = True,
        state_dim: int | None = None,
        delay: int = 0,
    ) -> None:
        require_noise(noise)
        dim = read_dim(noise, additive, state_dim)
        action_dim = as_count(action_dim, "action_dim", 0)
        self.parameters, self.additive = parameters, additive
        self.delay = as_count(delay, "delay", 0)
        if self.delay and not action_dim:
            raise ValueError("delay is that of the actions, but the system has action_dim=0")
        low, high = read_domain(domain, dim)
        require_enclosures(enclosures, low, high)
        name, law = ("derivative", f.derivative) if isinstance(f, Ode) else ("f", f)
        self._dt = f.dt if isinstance(f, Ode) else 1.0
        self.noise, self.state_dim, self.low, self.high = noise, dim, frozen(low), frozen(high)
        self._source = self._loop = None
        self._traced = self._trace(law, name, action_dim)
        self.whole, self._places = self._traced.graph, self._traced.places
        graph, values = self.whole, self._hidden_limits().mean(axis=0)
        if len(values) and graph.state_dim == dim + len(values):
            graph, self._places = with_values(graph, values), {}
        require_sizes(graph, name, dim, action_dim, additive)
        self.domain, self.enclosures, self.action_dim = domain, enclosures, action_dim
        if sensor is not None:
            require_type(sensor, Sensor, "sensor", "Sensor(h, noise)")
        self.sensor = sensor and sensor.of_states(low, high)
        if callable(error):
            error = trace_lines(error, dim, action_dim, name="error", low=low, high=high)
        self._traced_error = error if isinstance(error, Traced) else None
        self.stated_error = read_error(error, graph)
        self._adopt(graph)
        self.angles = read_angles(angles, dim)
        self.report: Any = None
        self.calibration: Calibration | None = None
        self.layout: Layout | None = None  # if this is the lifting of another system
        self._fitted = False
        self._gains = {}
        self.flow = self.stray = self.waypoints = None
        if isinstance(f, Ode):
            self._follow(first_flow(f, graph, self.stated_error, low, high, noise_scale(noise)))
        self._take_noise(noise)

    @property
    def reading_dim(self) -> int:
        """The size of a measurement."""
        return self.sensor.dim if self.sensor else self.state_dim

    def require_plain(self, user: str) -> None:
        """Refuse a system that is not `x' = f(x, u) + w` with a measured state."""
        hidden = {
            "a sensor": self.sensor,
            "a delay": self.delay,
            "additive=False": not self.additive,
        }
        if found := [name for name, given in hidden.items() if given]:
            raise ValueError(
                f"{user} needs whole states of x' = f(x, u) + w, but the system has "
                + " and ".join(found)
            )

    def derived(
        self,
        graph: Graph | Ode,
        noise: AmbiguityBall,
        check: Callable[[Array, Array], None],
        **options: Any,
    ) -> "System":
        """Return a system that is made from this one. `check` stands for its `check_trace`."""
        options = {"enclosures": self.enclosures, "angles": self.angles} | options
        if isinstance(graph, Graph):
            options["action_dim"] = graph.action_dim
        other = System(graph, noise, **options)
        other._fitted, other.report, other._source = self.estimated, self.report, check
        return other

    def with_flow(self, flow: Flow) -> "System":
        """Return the same ODE with the substeps of `flow`."""
        other = copy.copy(self)
        other._follow(flow)
        return other

    @property
    def estimated(self) -> bool:
        """Whether the model, or a noise ball with no guarantee, was fitted to data."""
        balls = [self.noise, *([self.sensor.noise] if self.sensor else [])]
        return self._fitted or not all(getattr(ball, "guaranteed", True) for ball in balls)

    def as_estimate(self, report: Any = None) -> "System":
        """Return the same system, labelled as fitted. `report` tells how."""
        other = copy.copy(self)
        other._fitted, other.report = True, self.report if report is None else report
        return other

    def with_calibration(self, calibration: Calibration | None) -> "System":
        """Return the same system, whose shields take this backup and this tube."""
        if calibration is not None:
            self.require_plain("a calibrated tube")
            sizes = len(calibration.forecast.outputs) // 2, len(calibration.idle)
            if sizes != (self.state_dim, self.action_dim):
                raise ValueError(f"the calibration is for states and actions of sizes {sizes}")
        other = copy.copy(self)
        other.calibration = calibration
        return other

    def with_angles(self, angles: Iterable[int]) -> "System":
        """Return the same system, with these coordinates as its angles."""
        other = copy.copy(self)
        other.angles = read_angles(angles, self.state_dim)
        return other

    def __repr__(self) -> str:
        return (
            f"System(state_dim={self.state_dim}, action_dim={self.action_dim}, "
            f"noise radius={self.noise.radius:g}, domain={self.domain}"
            + (f", dt={self.flow.dt:g}, substeps={self.flow.substeps}" if self.flow else "")
            + ", with an error" * (self.stated_error is not None)
            + f", sensor={self.sensor}" * bool(self.sensor)
            + f", parameters={self.parameters}" * bool(self.parameters)
            + ", additive=False" * (not self.additive)
            + f", delay={self.delay}" * bool(self.delay)
            + f", angles={list(self.angles)}" * bool(self.angles)
            + ", estimated" * self.estimated
            + ")"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "System":
        """A system never changes, so Gymnasium's copies of wrapper arguments may share it."""
        return self

    def __call__(self, states: ArrayLike, actions: ArrayLike | None = None) -> Array:
        """Return `f`, without noise, for states `(..., n)` and actions `(..., m)`."""
        return self._evaluate(self.graph, states, actions)

    def error_at(self, states: ArrayLike, actions: ArrayLike | None = None) -> Array:
        """Return how wrong `f` may be in each coordinate, at these states and actions."""
        if self.error is None:
            return np.zeros_like(self(states, actions))
        return np.fmin(self._evaluate(self.error, states, actions), np.inf)

    def residuals(
        self, states: ArrayLike, actions: ArrayLike | None, next_states: ArrayLike
    ) -> Array:
        """Return `x' - f(x, u)`. The full turn by which an angle wraps is not counted."""
        if not self.additive:
            raise ValueError("with additive=False, x' - f(x, u) is not the noise")
        predicted, found = self(states, actions), as_array(next_states, "next_states")
        if found.shape != predicted.shape:
            raise ValueError(f"next_states must have shape {predicted.shape}, got {found.shape}")
        raw, before = found - predicted, np.broadcast_to(as_array(states, "states"), found.shape)
        turns = np.vectorize(interpreted(wrap), otypes=[float])
        for i in np.flatnonzero(find_angles(self.graph)):
            raw[..., i] -= turns(before[..., i], found[..., i], raw[..., i])
        raw[..., list(self.angles)] -= math.tau * np.round(raw[..., list(self.angles)] / math.tau)
        return raw

    def require_state(self, ball: AmbiguityBall, name: str) -> None:
        """Refuse a ball that is not over this system's states."""
        require_type(ball, AmbiguityBall, name, "AmbiguityBall(center, radius)")
        if ball.center.dim != self.state_dim:
            raise ValueError(
                f"{name} has dimension {ball.center.dim} but the system's state has dimension "
                f"{self.state_dim}; give its mean one entry per coordinate"
            )

    def with_noise(self, noise: AmbiguityBall, error: ArrayLike | Graph = 0.0) -> "System":
        """Return the same dynamics under other noise, and with this much more `error`."""
        require_noise(noise)
        if noise.center.dim != (dim := self.noise.center.dim):
            raise ValueError(f"noise must have dimension {dim}, got {noise.center.dim}")
        other = copy.copy(self)
        other._take_noise(noise, error)
        other.calibration = None  # its tube was measured under the old noise
        if not self.additive:
            other._gains = {}
            other._adopt(with_values(self.whole, other._hidden_limits().mean(axis=0)))
        return other

    def close_loop(
        self,
        policy: Callable[..., Any] | Graph | Traced,
        low: Array | None = None,
        high: Array | None = None,
    ) -> "System":
        """Return the system `f(x, policy(x))`, with the action clipped to `[low, high]`."""
        self.require_plain("close_loop")
        traced = self.read_policy(policy)
        law = traced.graph
        loop = System(
            compose(self.graph, law, low, high),
            self.noise,
            domain=self.domain,
            enclosures=self.enclosures,
            error=None if self.error is None else compose(self.error, law, low, high),
            angles=self.angles,
        )
        loop._fitted, loop.report, loop.layout = self._fitted, self.report, self.layout
        loop._loop = self, traced, low, high
        if self.stray and self.waypoints:
            loop.stray = compose(self.stray, law, low, high)
            loop.waypoints = compose(self.waypoints, law, low, high)
        return loop

    def widened(
        self, action_low: Array | None = None, action_high: Array | None = None
    ) -> "System":
        """Return a system with no `error`, whose noise ball holds the error as well.

        This is what a method that knows only of balls must be given.
        """
        if self.error is None:
            return self
        other = self.with_noise(widen(self.noise, self.max_error(action_low, action_high)))
        other.error, other._fitted = None, self.estimated
        return other


def first_draw(system: System) -> AmbiguityBall | None:
    """Return what a lifted system adds to each start in a box."""
    return system.layout.first if system.layout else None


def in_domain(system: System, states: Array) -> NDArray[np.bool_]:
    """Mark the rows of `states` that lie in the domain. A row with a NaN does not."""
    return np.asarray(((system.low <= states) & (states <= system.high)).all(axis=1))
