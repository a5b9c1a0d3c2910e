"""A sensor, whose reading is `h(x) + v`."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array, as_count, require_type
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.conditions import affine_forms
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing import Traced, trace_lines
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.regions import Box

_MOST_MISSED = 20


class Sensor:
    """A model of a noisy measurement, whose reading is `h(x) + v` for the state `x`.

    Pass it to `System` as `sensor=`. Monitors and shields then take readings, from which they
    estimate the state, and the policy of `certify` or `propagate` acts on the reading.

    Args:
        h: A function of the state, written as the `f` of a `System` is, or None if the whole state
            is read.
        noise: A ball that holds the distribution of `v`, given the past and the state. It has one
            coordinate for each number of a reading, and order 2 or more.
        missed: How many readings in a row may be lost, however often, without ending a shield's
            guarantee for the episode. Each one widens the shield's margins, and the most is 20. By
            default it is 1, or 0 if the shield's feedback would then take more than half of an
            action's range. Which readings are lost must not depend on the noise.
        initial: A `Box` or a ball that holds the true start, for monitors and shields that are
            given no `initial` of their own. By default they must be given one.

    Raises:
        TypeError: If `h` is not a function. For a matrix `C`, write `lambda x: C @ x`.
        ValueError: If the noise has order 1 or an infinite radius, or `missed` is above 20.

    Example:
        This cart shows only its position, to about a centimetre.

        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> jitter = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), radius=1e-4)
        >>> def cart(x, u):
        ...     return x + 0.1 * np.array([x[1], u[0]])
        >>> system = wp.System(cart, noise, action_dim=1, sensor=wp.Sensor(lambda x: x[:1], jitter))
        >>> system.sensor([2, 5])  # the reading without its noise
        array([2.])
    """

    traced: Traced  # of the copy that a `System` keeps

    def __init__(
        self,
        h: Callable[..., Any] | Graph | Traced | None,
        noise: AmbiguityBall,
        *,
        missed: int | None = None,
        initial: Box | AmbiguityBall | None = None,
    ) -> None:
        if not (h is None or callable(h) or isinstance(h, Graph | Traced)):
            raise TypeError(
                f"h must be a function from a state to a reading, or None, got {h!r:.80}; for a "
                "matrix C, write lambda x: C @ x"
            )
        require_type(noise, AmbiguityBall, "the sensor's noise", "AmbiguityBall(center, radius)")
        if noise.order < 2 or noise.escaped or not noise.radius < np.inf:
            raise ValueError(
                "the sensor's noise must have order=2 or more, a finite radius and no escaped "
                f"mass, got order={noise.order} and radius={noise.radius:g}"
            )
        self.h, self.noise = h, noise
        self.missed = None if missed is None else as_count(missed, "missed", 0)
        self.initial = initial
        if (self.missed or 0) > _MOST_MISSED:
            raise ValueError(
                f"missed must be at most {_MOST_MISSED}, got {missed}; for a sensor that slow, "
                "make a step of the system as long as the time between two readings"
            )

    @property
    def dim(self) -> int:
        """The length of a reading."""
        return self.noise.center.dim

    @property
    def graph(self) -> Graph:
        return self.traced.graph

    @property
    def coordinates(self) -> NDArray[np.int64]:
        """The coordinate of the state that each number of a reading is, or -1 if it is none.

        :meta private:
        """
        forms, dim = affine_forms(self.graph), self.graph.state_dim
        rows = [forms.get(output, np.zeros(dim + 1)) for output in self.graph.outputs]
        same = (np.array(rows)[:, None] == np.eye(dim, dim + 1)).all(axis=2)
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    def of_states(self, low: Array, high: Array) -> "Sensor":
        """Return a copy with `h` traced, for states between these limits.

        :meta private:
        """
        dim, other = len(low), copy.copy(self)
        tape = Tape(dim, 0)
        law = tape.finish(tape.inputs) if self.h is None else self.h
        other.traced = trace_lines(law, dim, name="h", low=low, high=high)
        if (other.graph.state_dim, len(other.graph.outputs)) != (dim, self.dim):
            read = "with h=None, a reading is the whole state," if self.h is None else "h returns"
            raise ValueError(
                f"the sensor's noise has dimension {self.dim}, but {read} "
                f"{len(other.graph.outputs)} numbers for a state of {dim}; the noise needs one "
                "entry for each number of a reading"
            )
        return other

    def __call__(self, states: ArrayLike) -> Array:
        """Return `h`, without noise, for states `(..., n)`. Only a system's sensor can."""
        if not hasattr(self, "traced"):
            raise ValueError(
                "a Sensor is traced by the System that takes it; call system.sensor(states)"
            )
        x = np.atleast_1d(as_array(states, "states"))
        return evaluate(self.graph, x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], self.dim)

    def __getstate__(self) -> dict[str, Any]:
        """A system travels without its functions, so its sensor takes only the trace of `h`."""
        return vars(self) | {"h": None if self.h is None else vars(self).get("traced", self.h)}

    def __repr__(self) -> str:
        return f"Sensor(dim={self.dim}, noise radius={self.noise.radius:g}, missed={self.missed})"
