"""The sequence of balls that holds a system's laws over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import overload

from numpy.typing import ArrayLike

from wassprop_gym._base.online import offline, refuse_auto
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.lifting import lift
from wassprop_gym.methods.table import find_method, require_method
from wassprop_gym.methods.task import Policy, Progress, Start, read_control

__all__ = ["Tube", "propagate", "read_control", "require_method"]


class Tube(Sequence[AmbiguityBall]):
    """A sequence of balls, of which ball `k` holds the state's distribution after `k` steps.

    `propagate` returns a tube, and a `Certificate` has one. Index it or loop over it to get each
    `AmbiguityBall`. A slice is a tube again.

    Args:
        balls: An `AmbiguityBall` for each step, from step 0.
        sources: The origins of each radius. By default they are not recorded.
        estimated: Whether the system was fitted to data; by default it was not.

    Attributes:
        sources: For each step, a dict that splits the radius by origin, or None if that was not
            recorded. The shares add up to the radius; they explain a bound, and are not bounds.
            "initial" and "noise" come from the two balls that you gave. "linearization" and
            "quantization" are the cost of approximating `f` by tangents or on finitely many points,
            "compression" that of merging components of the centre, and "jumps" that of
            discontinuities. "moment cap" stands for a radius that was replaced by a smaller bound
            from the state's moments. "funnel" stands for the radius of the path bound's own tube,
            which includes the spread of the starts.
        estimated: Whether the model or the noise ball was fitted to data, so that the balls are
            estimates.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), radius=0.01)
        >>> start = wp.AmbiguityBall(wp.GaussianMixture.normal([1], 1e-4), radius=0.1)
        >>> tube = wp.propagate(wp.System(lambda x: 0.5 * x, noise), start, 3)
        >>> len(tube), tube[-1].center.mean
        (4, array([0.125]))
        >>> {origin: round(share, 4) for origin, share in tube.sources[1].items() if share > 1e-6}
        {'initial': 0.05, 'noise': 0.01}
    """

    def __init__(
        self,
        balls: Iterable[AmbiguityBall],
        sources: Iterable[Mapping[str, float]] | None = None,
        *,
        estimated: bool = False,
    ) -> None:
        self.balls, self.estimated = tuple(balls), estimated
        self.sources = None if sources is None else tuple(dict(split) for split in sources)

    @overload
    def __getitem__(self, index: int) -> AmbiguityBall: ...

    @overload
    def __getitem__(self, index: slice) -> "Tube": ...

    def __getitem__(self, index: int | slice) -> "AmbiguityBall | Tube":
        if isinstance(index, slice):
            sources = None if self.sources is None else self.sources[index]
            return Tube(self.balls[index], sources, estimated=self.estimated)
        return self.balls[index]

    def __len__(self) -> int:
        return len(self.balls)

    def __repr__(self) -> str:
        last = f", last radius={self.balls[-1].radius:.4g}" if self.balls else ""
        return f"Tube({len(self)} balls{last}{', estimated=True' * self.estimated})"


@offline
def propagate(
    system: System,
    initial: Start,
    steps: int,
    *,
    actions: ArrayLike | None = None,
    policy: Policy | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    progress: Progress | None = None,
) -> Tube:
    """Compute, for each step, a Wasserstein ball that holds the distribution of the state.

    A system with actions needs either `actions` or `policy`. Sensors, parameters, noise inside `f`
    and delays are treated as `certify` describes, and the balls always hold the true state.

    Args:
        system: The dynamics and their noise.
        initial: A ball that holds the distribution of the start, or a `Box` that holds the start.
            If its order differs from the noise's, the lower is used.
        steps: The number of steps.
        actions: A fixed action for each step, of shape `(steps, action_dim)`. By default none.
        policy: A function from a state to an action, written as `f` is. With a sensor, it takes
            the reading. By default there is none.
        method: "linearized" approximates `f` by tangents, and needs a Lipschitz `f` and order 1 or
            2. "quantized" evaluates `f` on finitely many points, and also takes jumps and any
            order. The default, "auto", takes the better of the two, and caps the radius by a bound
            on the state's moments. "path" gives the same balls as "auto".
        locations: The most points that the quantized method uses. More are tighter and slower.
        components: The number of Gaussians to which the centre is merged in each step, before the
            noise is added. None turns merging off; "auto" then still keeps at most `locations`, if
            a noise mixture would multiply them.
        progress: A function that is called as `progress(done, steps)` after each step. By default
            nothing is reported.

    Returns:
        A `Tube` of `steps + 1` balls, of which the first is the start. If the slopes of `f` are
        unbounded, and for most systems with hidden parts, the balls of "auto" describe the
        trajectories that stay near the noise-free path. `AmbiguityBall.escaped` then bounds the
        share of the others, by 0.01.

    Raises:
        TracingError: If the policy cannot be traced, or a trace does not match its function.
        ValueError: If the sizes do not agree, actions are missing, or the method cannot bound this
            `f`. The message says so if a `domain` would help.

    Example:
        The map halves the radius, and the noise adds its own, in each step.

        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), radius=0.01)
        >>> start = wp.AmbiguityBall(wp.GaussianMixture.normal([1], 1e-4), radius=0.1)
        >>> system = wp.System(lambda x, u: x + u, noise, action_dim=1)
        >>> tube = wp.propagate(system, start, 3, policy=lambda x: -0.5 * x)
        >>> [round(ball.radius, 3) for ball in tube]
        [0.1, 0.06, 0.04, 0.03]
    """
    refuse_auto(steps=steps, policy=policy)
    home = find_method(method, "propagate")
    lifted = lift(system, initial, steps, actions, policy)
    task = lifted.task(locations, components, progress, method=method)
    links = lifted.project_links(list(home.follow(task)))
    return Tube(*zip(*links, strict=True), estimated=system.estimated)
