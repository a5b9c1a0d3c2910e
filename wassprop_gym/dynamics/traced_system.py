"""The traces behind a `System`: making them, checking them, and bounding their slopes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.flows.flow import Flow
from wassprop_gym.dynamics.gains.analysis import bound_gains
from wassprop_gym.dynamics.gains.slopes import Gains
from wassprop_gym.dynamics.gains.unbounded import blame
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.arguments import (
    parameter_error,
    parameter_limits,
    trace_whole,
)
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.model_error import add_error, read_error
from wassprop_gym.dynamics.system_arguments import ENCLOSURES, hidden_limits, noise_scale
from wassprop_gym.dynamics.ties import with_ties
from wassprop_gym.dynamics.tracing import Traced, trace_lines
from wassprop_gym.dynamics.tracing.errors import Place
from wassprop_gym.regions import Box


class TracedSystem:
    """The graphs of a `System`, whose constructor sets these attributes.

    `whole` is the graph of `f` with `[x, w, p]` as its state, and `graph` is that at the middle of
    `w` and `p`. `error` is the user's `stated_error`, with what parameters and ties may add.

    For an `ode`, `graph` is its step, and `error` includes that of the integration. Two more graphs
    of `(x, u)` describe the flow within a step, and are None for any other `f`. `stray` bounds, for
    each coordinate, its distance from the chord between its two ends. `waypoints` gives the state
    after each substep, and then a margin: the flow is that near the chords between `x` and those
    states. All three bounds are NaN or infinite where none is known.
    """

    state_dim: int
    action_dim: int
    noise: AmbiguityBall
    additive: bool
    parameters: Box | None
    sensor: Sensor | None
    domain: Box | None
    low: Array
    high: Array
    enclosures: str
    whole: Graph
    graph: Graph
    stated_error: Graph | None
    error: Graph | None
    flow: Flow | None  # None in a closed loop too
    stray: Graph | None
    waypoints: Graph | None
    _dt: float
    _traced: Traced
    _traced_error: Traced | None
    _places: Mapping[int, Place]
    _gains: dict[bytes, Gains]
    _source: Callable[[Array, Array], None] | None  # checks a derived graph's trace
    _loop: "tuple[TracedSystem, Traced, Array | None, Array | None] | None"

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

    def _follow(self, flow: Flow) -> None:
        self.flow, self.graph, self.error = flow, flow.step, flow.error
        self.stray, self.waypoints, self._places, self._gains = flow.stray, flow.waypoints, {}, {}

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

    def trace_policy(
        self, policy: Callable[..., Any] | Graph | Traced, name: str = "policy"
    ) -> Graph:
        """Return only the graph of `read_policy`.

        :meta private:
        """
        return self.read_policy(policy, name).graph

    def read_policy(
        self, policy: Callable[..., Any] | Graph | Traced, name: str = "policy"
    ) -> Traced:
        """Trace a map from a state to an action, and keep it for `Traced.check`.

        :meta private:
        """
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

        :meta private:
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

    def max_error(self, action_low: Array | None = None, action_high: Array | None = None) -> Array:
        """Bound `error` over the domain and a box of actions. An entry may be infinite.

        :meta private:
        """
        if self.error is None:
            return np.zeros(self.state_dim)
        low, high = self._inputs(action_low, action_high)
        most = enclose(self.error, low[None], high[None])[1][0]
        ends = self.error.nodes[self.error.outputs]
        return np.where(ends["start"] == ends["stop"], ends["p"], np.fmin(most, np.inf))

    def has_finite_gain(
        self, action_low: Array | None = None, action_high: Array | None = None
    ) -> bool:
        """Tell whether `gains` would succeed.

        :meta private:
        """
        return bool(np.isfinite(self._gains_over(*self._inputs(action_low, action_high)).gain))

    def gains(self, action_low: Array | None = None, action_high: Array | None = None) -> Gains:
        """Bound the slopes over the domain and a box of actions, or ask for a domain.

        :meta private:
        """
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
            self._gains[key] = bound_gains(self.graph, low, high, ENCLOSURES[self.enclosures])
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
