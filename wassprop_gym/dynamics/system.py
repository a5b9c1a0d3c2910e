"""The model `x' = f(x, u) + w`."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array, as_array, as_count, frozen, require_type
from wassprop_gym._compile import interpreted
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.enclosures.lirpa import crown_slopes, require_lirpa
from wassprop_gym.dynamics.gains.analysis import bound_gains, interval_slopes
from wassprop_gym.dynamics.gains.slopes import Gains
from wassprop_gym.dynamics.gains.unbounded import blame
from wassprop_gym.dynamics.graph.angles import find_angles, wrap
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing import compose, trace, trace_lines
from wassprop_gym.regions import Box

_NOISE_EXAMPLE = "AmbiguityBall(GaussianMixture.normal(mean, covariance), radius)"
_ENCLOSURES = {"builtin": interval_slopes, "auto_lirpa": crown_slopes}


class System:
    """Dynamics `x' = f(x, u) + w`, where the law of `w`, given the past, lies in `noise`.

    `f` is written for one state, in NumPy or PyTorch, and takes no `u` if `action_dim` is 0. It is
    traced here, once, and never called again. Bounds hold for states inside `domain`, and leaving
    it counts as a violation. A map such as `x ** 2`, whose gain is unbounded, needs a domain.
    `enclosures="auto_lirpa"` lets that package narrow the gain of a network on a bounded domain.
    """

    def __init__(
        self,
        f: Callable[..., Any] | Graph,
        noise: AmbiguityBall,
        *,
        action_dim: int = 0,
        domain: Box | None = None,
        enclosures: str = "builtin",
    ) -> None:
        require_type(noise, AmbiguityBall, "noise", _NOISE_EXAMPLE)
        dim, action_dim = noise.center.dim, as_count(action_dim, "action_dim", 0)
        low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
        if domain is not None:
            require_type(domain, Box, "domain", "Box(low, high)")
            try:
                low, high = domain.limits(dim)
            except ValueError as error:
                raise ValueError(f"domain does not fit the noise: {error}") from None
        if enclosures not in list(_ENCLOSURES):
            raise ValueError(f'enclosures must be "builtin" or "auto_lirpa", got {enclosures!r}')
        if enclosures == "auto_lirpa":
            require_lirpa()
            if not np.isfinite([low, high]).all():
                raise ValueError('enclosures="auto_lirpa" needs a domain with finite limits')
        graph, self._places = (
            (f, {}) if isinstance(f, Graph) else trace_lines(f, dim, action_dim, low=low, high=high)
        )
        if (len(graph.outputs), graph.state_dim) != (dim, dim):
            raise ValueError(
                f"f returns shape ({len(graph.outputs)},) but noise has dimension {dim}; "
                "f must return the whole next state, and noise needs one entry per coordinate"
            )
        if graph.action_dim != action_dim:
            raise ValueError(f"action_dim must be {graph.action_dim} for this f, got {action_dim}")
        self.graph, self.noise, self.domain, self.enclosures = graph, noise, domain, enclosures
        self.state_dim, self.action_dim = dim, action_dim
        self.low, self.high = frozen(low), frozen(high)
        self._gains: dict[bytes, Gains] = {}

    def __repr__(self) -> str:
        return (
            f"System(state_dim={self.state_dim}, action_dim={self.action_dim}, "
            f"noise radius={self.noise.radius:g}, domain={self.domain})"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "System":
        """A system never changes, so Gymnasium's copies of wrapper arguments may share it."""
        return self

    def __call__(self, states: ArrayLike, actions: ArrayLike | None = None) -> Array:
        """Return `f`, without noise, for states `(..., n)` and actions `(..., m)`."""
        x = np.atleast_1d(as_array(states, "states", infinite=True))
        u = np.zeros(0) if actions is None else np.atleast_1d(as_array(actions, "actions"))
        if x.shape[-1] != self.state_dim or u.shape[-1] != self.action_dim:
            raise ValueError(
                f"states and actions must have shapes (..., {self.state_dim}) and "
                f"(..., {self.action_dim}), got {x.shape} and {u.shape}"
            )
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        rows = np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, u)], axis=-1)
        values = evaluate(self.graph, rows.reshape(-1, rows.shape[-1]))
        return values.reshape(*batch, self.state_dim)

    def residuals(
        self, states: ArrayLike, actions: ArrayLike | None, next_states: ArrayLike
    ) -> Array:
        """Return `x' - f(x, u)`. The full turn by which an angle wraps is not counted."""
        predicted, found = self(states, actions), as_array(next_states, "next_states")
        if found.shape != predicted.shape:
            raise ValueError(f"next_states must have shape {predicted.shape}, got {found.shape}")
        raw, before = found - predicted, np.broadcast_to(as_array(states, "states"), found.shape)
        turns = np.vectorize(interpreted(wrap), otypes=[float])
        for i in np.flatnonzero(find_angles(self.graph)):
            raw[..., i] -= turns(before[..., i], found[..., i], raw[..., i])
        return raw

    def require_state(self, ball: AmbiguityBall, name: str) -> None:
        """Refuse a ball that is not over this system's states."""
        require_type(ball, AmbiguityBall, name, "AmbiguityBall(center, radius)")
        if ball.center.dim != self.state_dim:
            raise ValueError(
                f"{name} has dimension {ball.center.dim} but the system's state has dimension "
                f"{self.state_dim}; give its mean one entry per coordinate"
            )

    def with_noise(self, noise: AmbiguityBall) -> "System":
        """Return the same dynamics under other noise, without tracing or analysing them again."""
        require_type(noise, AmbiguityBall, "noise", _NOISE_EXAMPLE)
        if noise.center.dim != self.state_dim:
            raise ValueError(f"noise must have dimension {self.state_dim}, got {noise.center.dim}")
        other = copy.copy(self)
        other.noise = noise
        return other

    def trace_policy(self, policy: Callable[..., Any] | Graph, name: str = "policy") -> Graph:
        """Trace a map from a state to an action."""
        if self.action_dim == 0:
            raise ValueError(f"{name} was given, but the system has action_dim=0; leave it out")
        graph = policy
        if not isinstance(graph, Graph):
            graph = trace(graph, self.state_dim, name=name, low=self.low, high=self.high)
        found = (graph.state_dim, graph.action_dim, len(graph.outputs))
        if found != (self.state_dim, 0, self.action_dim):
            raise ValueError(
                f"{name} must map a state of shape ({self.state_dim},) to an action of shape "
                f"({self.action_dim},), but returns shape ({len(graph.outputs)},)"
            )
        return graph

    def close_loop(
        self,
        policy: Callable[..., Any] | Graph,
        low: Array | None = None,
        high: Array | None = None,
    ) -> "System":
        """Return the system `f(x, policy(x))`, with the action clipped to `[low, high]`."""
        graph = compose(self.graph, self.trace_policy(policy), low, high)
        return System(graph, self.noise, domain=self.domain, enclosures=self.enclosures)

    def gains(self, action_low: Array | None = None, action_high: Array | None = None) -> Gains:
        """Bound the slopes over the domain and a box of actions, or ask for a domain."""
        free = np.full(self.action_dim, np.inf)
        low = np.concatenate([self.low, -free if action_low is None else action_low])
        high = np.concatenate([self.high, free if action_high is None else action_high])
        key = low.tobytes() + high.tobytes()
        if key not in self._gains:
            if len(self._gains) >= 16:
                del self._gains[next(iter(self._gains))]
            self._gains[key] = bound_gains(self.graph, low, high, _ENCLOSURES[self.enclosures])
        if not np.isfinite(self._gains[key].gain):
            raise ValueError(self._unbounded(low, high))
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


def in_domain(system: System, states: Array) -> NDArray[np.bool_]:
    """Mark the rows of `states` that lie in the domain. A row with a NaN does not."""
    return np.asarray(((system.low <= states) & (states <= system.high)).all(axis=1))
