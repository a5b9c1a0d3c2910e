"""The model `x' = f(x, u) + w`."""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array, as_count, frozen, require_type
from wassprop_gym._jit.compile import interpreted
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.calibration import Calibration
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.enclosures.lirpa import crown_slopes
from wassprop_gym.dynamics.enclosures.lirpa_import import require_lirpa
from wassprop_gym.dynamics.flows.flow import Flow
from wassprop_gym.dynamics.flows.ode import Ode, first_flow
from wassprop_gym.dynamics.gains.analysis import bound_gains, interval_slopes
from wassprop_gym.dynamics.gains.slopes import Gains
from wassprop_gym.dynamics.gains.unbounded import blame
from wassprop_gym.dynamics.graph.angles import find_angles, wrap
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.arguments import (
    parameter_error,
    parameter_limits,
    trace_whole,
    with_values,
)
from wassprop_gym.dynamics.hidden.layout import Layout
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.model_error import ModelError, add_error, read_error, widen
from wassprop_gym.dynamics.ties import with_ties
from wassprop_gym.dynamics.tracing import Traced, compose, trace_lines
from wassprop_gym.regions import Box

_NOISE_EXAMPLE = "AmbiguityBall(GaussianMixture.normal(mean, covariance), radius)"
_ENCLOSURES = {"builtin": interval_slopes, "auto_lirpa": crown_slopes}


class System:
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
    Two more graphs of `(x, u)` describe the flow within a step, and are None for any other `f`.
    `stray` bounds, for each coordinate, its distance from the chord between its two ends.
    `waypoints` gives the state after each substep, and then a margin: the flow is that near the
    chords between `x` and those states. All three bounds are NaN or infinite where none is known.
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
        _require_noise(noise)
        dim, action_dim = (
            _read_dim(noise, additive, state_dim),
            as_count(action_dim, "action_dim", 0),
        )
        self.parameters, self.additive, self.delay = (
            parameters,
            additive,
            as_count(delay, "delay", 0),
        )
        if self.delay and not action_dim:
            raise ValueError("delay is that of the actions, but the system has action_dim=0")
        low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
        if domain is not None:
            require_type(domain, Box, "domain", "Box(low, high)")
            try:
                low, high = domain.limits(dim)
            except ValueError as misfit:
                raise ValueError(f"domain does not fit the noise: {misfit}") from None
        if enclosures not in list(_ENCLOSURES):
            raise ValueError(f'enclosures must be "builtin" or "auto_lirpa", got {enclosures!r}')
        if enclosures == "auto_lirpa":
            require_lirpa()
            if not np.isfinite([low, high]).all():
                raise ValueError('enclosures="auto_lirpa" needs a domain with finite limits')
        name, law = ("derivative", f.derivative) if isinstance(f, Ode) else ("f", f)
        self._dt: float = f.dt if isinstance(f, Ode) else 1.0
        self.noise, self.state_dim, self.low, self.high = noise, dim, frozen(low), frozen(high)
        self._source: Callable[[Array, Array], None] | None = None  # checks a derived graph's trace
        self._loop: tuple[System, Traced, Array | None, Array | None] | None = None
        self._traced = self._trace(law, name, action_dim)
        self.whole, self._places = self._traced.graph, self._traced.places
        graph, values = self.whole, self._hidden_limits().mean(axis=0)
        if len(values) and graph.state_dim == dim + len(values):
            graph, self._places = with_values(graph, values), {}
        if (len(graph.outputs), graph.state_dim) != (dim, dim):
            wanted = "next state" if name == "f" else "rate of change"
            raise ValueError(
                f"{name} returns shape ({len(graph.outputs)},) but "
                + (f"noise has dimension {dim}; " if additive else f"state_dim is {dim}; ")
                + f"{name} must return the whole {wanted}"
                + ", and noise needs one entry per coordinate" * additive
            )
        if graph.action_dim != action_dim:
            raise ValueError(f"action_dim must be {graph.action_dim} for this f, got {action_dim}")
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
        self._gains: dict[bytes, Gains] = {}
        self.flow: Flow | None = None  # None in a closed loop too
        self.stray: Graph | None = None
        self.waypoints: Graph | None = None
        if isinstance(f, Ode):
            self._follow(first_flow(f, graph, self.stated_error, low, high, noise_scale(noise)))
        self._take_noise(noise)

    def _take_noise(self, noise: AmbiguityBall, error: ArrayLike | Graph = 0.0) -> None:
        """A fitted ball may be a `core` plus a bounded `error`, which are tighter apart."""
        self.noise = getattr(noise, "core", noise) if self.additive else noise
        bounded = getattr(noise, "error", 0.0) if self.additive else 0.0
        for bounds in (
            each for each in (error, bounded) if isinstance(each, Graph) or np.any(each)
        ):
            self.stated_error = add_error(self.stated_error, bounds, self.graph)
            if self.flow is None:
                self._adopt(self.graph)
            else:
                self._follow(dataclasses.replace(self.flow, stated=self.stated_error))

    def _hidden_limits(self) -> Array:
        return hidden_limits(self.noise, self.additive, self.parameters)

    def _trace(self, law: Any, name: str, action_dim: int) -> Traced:
        dim, low, high, hidden = self.state_dim, self.low, self.high, self._hidden_limits()
        if not hidden.size:
            scale = noise_scale(self.noise) / self._dt
            return trace_lines(law, dim, action_dim, name=name, low=low, high=high, scale=scale)
        if name != "f":
            raise ValueError(
                "an ode takes neither parameters nor additive=False, as its integration error is "
                "bounded for (x, u) alone; make each parameter a coordinate whose rate is 0"
            )
        sizes = dim, 0 if self.additive else self.noise.center.dim
        return trace_whole(law, sizes, action_dim, np.hstack([[low, high], hidden]))

    def _adopt(self, graph: Graph) -> None:
        """Take a nominal `f`, and count what the parameters may add to it as an error."""
        error, limits = self.stated_error, parameter_limits(self.parameters)
        if limits.size:
            values, reaches = self._hidden_limits().mean(axis=0), np.ptp(limits, axis=0) / 2
            reaches = np.pad(reaches * (1 + 1e-15), (len(values) - len(reaches), 0))
            error = read_error(parameter_error(self.whole, values, reaches, error), graph)
        self.graph, self.error = graph, with_ties(graph, error)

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

    def _follow(self, flow: Flow) -> None:
        self.flow, self.graph, self.error = flow, flow.step, flow.error
        self.stray, self.waypoints, self._places, self._gains = flow.stray, flow.waypoints, {}, {}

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

    def _evaluate(self, graph: Graph, states: ArrayLike, actions: ArrayLike | None) -> Array:
        x = np.atleast_1d(as_array(states, "states", infinite=True))
        u = np.zeros(0) if actions is None else np.atleast_1d(as_array(actions, "actions"))
        if x.shape[-1] != self.state_dim or u.shape[-1] != self.action_dim:
            raise ValueError(
                f"states and actions must have shapes (..., {self.state_dim}) and "
                f"(..., {self.action_dim}), got {x.shape} and {u.shape}"
            )
        if x.ndim == u.ndim == 1:
            return np.asarray(evaluate(graph, np.concatenate([x, u])[None])[0])
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        rows = np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, u)], axis=-1)
        values = evaluate(graph, rows.reshape(-1, rows.shape[-1]))
        return values.reshape(*batch, self.state_dim)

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
        _require_noise(noise)
        if noise.center.dim != (dim := self.noise.center.dim):
            raise ValueError(f"noise must have dimension {dim}, got {noise.center.dim}")
        other = copy.copy(self)
        other._take_noise(noise, error)
        other.calibration = None  # its tube was measured under the old noise
        if not self.additive:
            other._gains = {}
            other._adopt(with_values(self.whole, other._hidden_limits().mean(axis=0)))
        return other

    def trace_policy(
        self, policy: Callable[..., Any] | Graph | Traced, name: str = "policy"
    ) -> Graph:
        """Return only the graph of `read_policy`."""
        return self.read_policy(policy, name).graph

    def read_policy(
        self, policy: Callable[..., Any] | Graph | Traced, name: str = "policy"
    ) -> Traced:
        """Trace a map from a state to an action, and keep it for `Traced.check`."""
        if self.action_dim == 0:
            raise ValueError(f"{name} was given, but the system has action_dim=0; leave it out")
        traced = trace_lines(policy, self.state_dim, name=name, low=self.low, high=self.high)
        graph = traced.graph
        found = (graph.state_dim, graph.action_dim, len(graph.outputs))
        if found != (self.state_dim, 0, self.action_dim):
            raise ValueError(
                f"{name} must map a state of shape ({self.state_dim},) to an action of shape "
                f"({self.action_dim},), but returns shape ({len(graph.outputs)},)"
            )
        return traced

    def check_trace(self, states: ArrayLike, actions: ArrayLike | None = None) -> None:
        """Raise a `TracingError` if `f`, or the policy that closed the loop, is not its trace here.

        `states` is `(n,)` or `(k, n)`. Nothing is compared if the function is not at hand.
        """
        if self._source is not None:
            x = np.atleast_2d(np.asarray(states, dtype=np.float64))
            u = np.zeros(0) if actions is None else np.asarray(actions, dtype=np.float64)
            return self._source(x, np.broadcast_to(u, (len(x), self.action_dim)))
        if self._loop is None:
            if self._traced_error is not None:
                self._traced_error.check(states, actions)
            if self.sensor:
                self.sensor.traced.check(states)
            if (hidden := self._hidden_limits()).size:
                x = np.atleast_2d(np.asarray(states, dtype=np.float64))
                for corner in hidden:
                    self._traced.check(np.hstack([x, np.tile(corner, (len(x), 1))]), actions)
                return None
            return self._traced.check(states, actions, noise_scale(self.noise) / self._dt)
        plant, policy, low, high = self._loop
        policy.check(states)
        chosen = evaluate(policy.graph, np.atleast_2d(np.asarray(states)))
        limits = -np.inf if low is None else low, np.inf if high is None else high
        plant.check_trace(states, np.clip(chosen, *limits))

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

    def max_error(self, action_low: Array | None = None, action_high: Array | None = None) -> Array:
        """Bound `error` over the domain and a box of actions. An entry may be infinite."""
        if self.error is None:
            return np.zeros(self.state_dim)
        low, high = self._inputs(action_low, action_high)
        most = enclose(self.error, low[None], high[None])[1][0]
        ends = self.error.nodes[self.error.outputs]
        return np.where(ends["start"] == ends["stop"], ends["p"], np.fmin(most, np.inf))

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

    def has_finite_gain(
        self, action_low: Array | None = None, action_high: Array | None = None
    ) -> bool:
        """Tell whether `gains` would succeed."""
        return bool(np.isfinite(self._gains_over(*self._inputs(action_low, action_high)).gain))

    def gains(self, action_low: Array | None = None, action_high: Array | None = None) -> Gains:
        """Bound the slopes over the domain and a box of actions, or ask for a domain."""
        low, high = self._inputs(action_low, action_high)
        gains = self._gains_over(low, high)
        if not np.isfinite(gains.gain):
            raise ValueError(self._unbounded(low, high))
        return gains

    def _inputs(self, action_low: Array | None, action_high: Array | None) -> tuple[Array, Array]:
        """Return the box of rows `[x, u]`."""
        free = np.full(self.action_dim, np.inf)
        low = np.concatenate([self.low, -free if action_low is None else action_low])
        high = np.concatenate([self.high, free if action_high is None else action_high])
        return low, high

    def _gains_over(self, low: Array, high: Array) -> Gains:
        key = low.tobytes() + high.tobytes()
        if key not in self._gains:
            if len(self._gains) >= 16:
                del self._gains[next(iter(self._gains))]
            self._gains[key] = bound_gains(self.graph, low, high, _ENCLOSURES[self.enclosures])
        return self._gains[key]

    def _unbounded(self, low: Array, high: Array) -> str:
        where = "over all states" if self.domain is None else f"on the domain {self.domain}"
        mend = "pass" if self.domain is None else "pass a smaller"
        message = (
            f"f has an unbounded gain {where}: {blame(self.graph, low, high, self._places)}; "
            f"{mend} domain=Box(low, high) that bounds the states which enter products "
            "and powers, and that stays clear of poles and of the zeros of sqrt and log"
        )
        if not np.isfinite(high - low)[self.state_dim :].all():
            message += "; if an action multiplies the state, give the actions finite limits too"
        return message


def _read_dim(noise: AmbiguityBall, additive: bool, state_dim: int | None) -> int:
    if not isinstance(additive, bool | np.bool_):
        raise TypeError(f"additive must be True or False, got {additive!r:.80}")
    if state_dim is None and not additive:
        raise ValueError(
            "with additive=False the noise has a dimension of its own, so pass state_dim="
        )
    dim = noise.center.dim if state_dim is None else as_count(state_dim, "state_dim")
    if additive and dim != noise.center.dim:
        raise ValueError(
            f"state_dim is {dim}, but the noise that is added to the state has dimension "
            f"{noise.center.dim}; if f takes the noise as f(x, u, w), pass additive=False"
        )
    return dim


def _require_noise(noise: AmbiguityBall) -> None:
    require_type(noise, AmbiguityBall, "noise", _NOISE_EXAMPLE)
    if noise.escaped:
        raise ValueError(
            f"noise has escaped={noise.escaped:g}, so it says nothing of that share of the mass; "
            "pass a ball that holds the whole law, as AmbiguityBall(center, radius)"
        )


def first_draw(system: System) -> AmbiguityBall | None:
    """Return what a lifted system adds to each start in a box."""
    return system.layout.first if system.layout else None


@functools.lru_cache(maxsize=8)
def noise_scale(noise: AmbiguityBall) -> Array:
    """Return how far the noise typically moves each coordinate."""
    return frozen(np.sqrt(np.diag(noise.center.covariance).clip(0)) + noise.spread)


def hidden_limits(noise: AmbiguityBall, additive: bool, parameters: Box | None) -> Array:
    """Return the corners of a box of `[w, p]`: typical noise, and all parameters."""
    typical = noise.center.mean + np.outer([-3, 3], noise_scale(noise))
    return np.hstack([typical[:, : 0 if additive else None], parameter_limits(parameters)])


def read_angles(angles: Iterable[int] | None, dim: int) -> tuple[int, ...]:
    if angles is None:
        return ()
    listed = list(angles) if isinstance(angles, Iterable) else [angles]
    whole = all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in listed)
    if not whole or not all(0 <= i < dim for i in listed):
        raise ValueError(
            f"angles must list coordinates of the state, as integers from 0 to {dim - 1}, got "
            f"{angles!r:.80}; write angles=[{dim - 1}] if the last coordinate is an angle"
        )
    return tuple(sorted({int(i) for i in listed}))


def in_domain(system: System, states: Array) -> NDArray[np.bool_]:
    """Mark the rows of `states` that lie in the domain. A row with a NaN does not."""
    return np.asarray(((system.low <= states) & (states <= system.high)).all(axis=1))
