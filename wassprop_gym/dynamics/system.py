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
    """A model of the dynamics, `x' = f(x, u) + w`, with state `x`, action `u` and noise `w`.

    `f` is *traced* here: it is run on symbolic values, to record the operations that the bounds
    analyse. Later it is called only to check that record, as `TracingError` describes. A system
    never changes. Calling `system(states, actions)` evaluates `f` on a batch, without noise.

    Args:
        f: A NumPy function, a PyTorch function, a module in `.eval()` mode, or an `ode`. It maps
            one state and one action to the next state, and takes no `u` if `action_dim` is 0. A
            module with one input receives `x` and `u` joined.
        noise: A ball that holds the distribution of `w` at every step, given the past. That
            distribution may change with time and state, even adversarially.
        action_dim: The length of `u`; by default there is no action. A `Discrete` action has
            length 1, and is the float `u[0]`.
        domain: The `Box` of states in which `f` is analysed. Leaving it counts as a violation. By
            default `f` is analysed everywhere.
        enclosures: How slopes are bounded: "builtin", the default, or "auto_lirpa" (see below).
        error: How wrong `f` may be in each coordinate: a number, a vector, or a traceable function
            `error(x, u)`, which counts by its absolute value. By default `f` is exact.
        angles: The coordinates whose measurements, residuals and regions are read modulo a full
            turn. By default there are none.
        sensor: A `Sensor`, whose readings monitors, shields and policies then take in place of
            states. By default the state itself is measured.
        parameters: A `Box` that holds an unknown constant `p`, for `f(x, u, p)`. By default `f`
            has no parameters.
        additive: Whether the noise is added to the result of `f`, as by default. If False, the
            model is `x' = f(x, u, w)` or `f(x, u, w, p)`. `error` takes `(x, u)` in every case.
        state_dim: The length of `x`, needed if `additive` is False. By default it is the noise's.
        delay: How many steps after it is sent an action takes effect; by default at once. Until
            the first action arrives, the action is zero.

    Raises:
        TracingError: If `f`, `error` or the sensor's function cannot be traced.
        ValueError: If the sizes of `f`, the noise and the domain do not agree.

    Attributes:
        state_dim: The length of a state.
        action_dim: The length of an action.
        noise: The noise ball.
        domain: The domain, or None.
        angles: The coordinates that are angles, as a tuple.
        report: How well a system from `learn_system` or `fit_system` fits its data, or else None.

    Example:
        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> def cart(x, u):  # a position and a speed
        ...     return x + 0.1 * np.array([x[1], u[0]])
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.01**2), radius=1e-3)
        >>> system = wp.System(cart, noise, action_dim=1, error=[0, 0.002])
        >>> system([0, 1], [2]), system.error_at([0, 1], [2])
        (array([0.1, 1.2]), array([0.   , 0.002]))

    Notes:
        **Tables.** `f`, a derivative, a policy and a region's `of` may look values up in linear
        tables, such as `torque([x[0], u[0]])`, or in one `np.interp` inside another.

        - SciPy's `RegularGridInterpolator` and `interpn` need `method="linear"`, in any dimension.
          Outside the grid they are undefined, so nothing is proved there. With
          `bounds_error=False` they give their `fill_value`, or extrapolate if that is None.
        - `RectBivariateSpline` needs `kx=1, ky=1`. Outside the grid it keeps the value at the
          edge, as `np.interp` does.

        **Ties.** Rounding may decide a condition such as `u[0] / 3 > 0.09` at 0.27, so the bounds
        hold both branches there. For a condition on the action alone, the gap between the branches
        joins `error_at` within a relative 1e-6 of the threshold. An exact comparison, such as
        `u[0] == 1` or `u[0] > 0.5`, takes one branch.

        **auto_LiRPA.** `enclosures="auto_lirpa"` narrows the slopes of ReLU, tanh and sigmoid
        networks with CROWN, on a bounded domain with bounded actions. The built-in bounds are
        nearly as narrow. Install it with `pip install --no-deps auto_LiRPA==0.3 appdirs tqdm`.
        That release is loaded as a private copy that is adapted to NumPy 2 and PyTorch 2, and no
        other package is changed.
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
        """The size of a measurement.

        :meta private:
        """
        return self.sensor.dim if self.sensor else self.state_dim

    def require_plain(self, user: str) -> None:
        """Refuse a system that is not `x' = f(x, u) + w` with a measured state.

        :meta private:
        """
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
        """Return a system that is made from this one. `check` stands for its `check_trace`.

        :meta private:
        """
        options = {"enclosures": self.enclosures, "angles": self.angles} | options
        if isinstance(graph, Graph):
            options["action_dim"] = graph.action_dim
        other = System(graph, noise, **options)
        other._fitted, other.report, other._source = self.estimated, self.report, check
        return other

    def with_flow(self, flow: Flow) -> "System":
        """Return the same ODE with the substeps of `flow`.

        :meta private:
        """
        other = copy.copy(self)
        other._follow(flow)
        return other

    @property
    def estimated(self) -> bool:
        """Whether the model, or a noise ball with no guarantee, was fitted to data.

        Every bound on such a system is an estimate, not a proof.
        """
        balls = [self.noise, *([self.sensor.noise] if self.sensor else [])]
        return self._fitted or not all(getattr(ball, "guaranteed", True) for ball in balls)

    def as_estimate(self, report: Any = None) -> "System":
        """Return the same system, labelled as fitted. `report` tells how.

        :meta private:
        """
        other = copy.copy(self)
        other._fitted, other.report = True, self.report if report is None else report
        return other

    def with_calibration(self, calibration: Calibration | None) -> "System":
        """Return the same system, whose shields take this backup and this tube.

        :meta private:
        """
        if calibration is not None:
            self.require_plain("a calibrated tube")
            sizes = len(calibration.forecast.outputs) // 2, len(calibration.idle)
            if sizes != (self.state_dim, self.action_dim):
                raise ValueError(f"the calibration is for states and actions of sizes {sizes}")
        other = copy.copy(self)
        other.calibration = calibration
        return other

    def with_angles(self, angles: Iterable[int]) -> "System":
        """Return the same system, with these coordinates as its angles.

        :meta private:
        """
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
        """Evaluate how wrong `f` may be, from `error`, parameters, ties and an ODE's integration.

        Args:
            states: States of shape `(..., state_dim)`.
            actions: Actions of shape `(..., action_dim)`. Leave them out if there are none.

        Returns:
            A bound for each coordinate, of shape `(..., state_dim)`. It may be infinite.
        """
        if self.error is None:
            return np.zeros_like(self(states, actions))
        return np.fmin(self._evaluate(self.error, states, actions), np.inf)

    def residuals(
        self, states: ArrayLike, actions: ArrayLike | None, next_states: ArrayLike
    ) -> Array:
        """Compute `x' - f(x, u)` for observed transitions, which is what `fit_noise` takes.

        Args:
            states: States of shape `(..., state_dim)`.
            actions: Actions of shape `(..., action_dim)`, or None if there are none.
            next_states: The states that followed.

        Returns:
            An array shaped like `next_states`, without the full turn by which an angle wraps.

        Raises:
            ValueError: If the shapes do not agree, or the noise is not additive.
        """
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
        """Refuse a ball that is not over this system's states.

        :meta private:
        """
        require_type(ball, AmbiguityBall, name, "AmbiguityBall(center, radius)")
        if ball.center.dim != self.state_dim:
            raise ValueError(
                f"{name} has dimension {ball.center.dim} but the system's state has dimension "
                f"{self.state_dim}; give its mean one entry per coordinate"
            )

    def with_noise(self, noise: AmbiguityBall, error: ArrayLike | Graph = 0.0) -> "System":
        """Copy the system with another noise ball.

        Args:
            noise: The new ball, of the same dimension.
            error: A further error of `f`, added to the present one. By default there is none.

        Returns:
            The new system. It drops a learned backup and tube, which rest on the old noise.
        """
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
        """Return the system `f(x, policy(x))`, with the action clipped to `[low, high]`.

        :meta private:
        """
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

        :meta private:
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
