"""The checked arguments of `certify` and `propagate`, as the methods read them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_array, as_count, require_type
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.graph.nodes import Graph, is_affine
from wassprop_gym.dynamics.hidden.layout import is_empty
from wassprop_gym.dynamics.hidden.products import shifted
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System, first_draw
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.hazards import Hazards, pack_spec
from wassprop_gym.methods.nominal import check_nominal_paths
from wassprop_gym.methods.path.maps import PathMap, plant_map
from wassprop_gym.methods.switching import blur_last_digits, switches_at
from wassprop_gym.regions import Box, ReachAvoid

MAX_LOCATIONS = 100_000

Start = AmbiguityBall | Box
Policy = Callable[..., Any] | Graph | Traced
Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Task:
    """A system with its loop closed, if there is a policy, and a row of `plan` for each step.

    `initial` holds the law of every start. `starts` is the rows `[low, high]` of a box of starts,
    for the methods that can do better with the box itself, or None. A lifted system may add its
    `first_draw` to each of them.
    """

    system: System
    initial: AmbiguityBall
    starts: Array | None
    plan: Array
    locations: int
    components: int | None
    progress: Progress
    spec: ReachAvoid = field(default_factory=ReachAvoid)
    max_risk: float = 0.01
    cells: int | None = None

    @property
    def steps(self) -> int:
        return len(self.plan)

    @property
    def order(self) -> int:
        return min(self.initial.order, self.system.noise.order)

    @property
    def sure_starts(self) -> Array | None:
        """The box of starts, unless a draw is added to them."""
        return None if first_draw(self.system) else self.starts

    @property
    def checks_between(self) -> bool:
        """Whether hazards count between the steps too, which only the path bound can show."""
        hazards = self.spec.avoid or self.spec.stay_in or self.system.domain
        return bool(self.system.waypoints and hazards and self.steps)

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and the largest action of the plan."""
        rows = self.plan if self.steps else np.zeros((1, self.system.action_dim))
        return rows.min(axis=0), rows.max(axis=0)

    @functools.cached_property
    def widened(self) -> System:
        """The system for methods that know only of balls: its noise holds the model's error."""
        return self.system.widened(*self.limits)

    @functools.cached_property
    def has_global_ball(self) -> bool:
        """Whether the gain and the model's error are finite over the whole domain."""
        if not np.isfinite(self.system.max_error(*self.limits)).all():
            return False
        try:
            GainBound(self.system, *self.limits)
        except ValueError:
            return False
        return True

    @property
    def wants_global_ball(self) -> bool:
        """Such balls are slow on a curved map, and prove nothing between steps.

        They also grow without end on a lifted system, unless it is affine and has no fresh noise
        among its coordinates.
        """
        layout = self.system.layout
        if layout and not (is_empty(layout.noise) and is_empty(layout.misreading)):
            return False
        futile = (self.checks_between or layout) and not is_affine(self.system.graph)
        return not futile and self.has_global_ball

    @functools.cached_property
    def path_map(self) -> PathMap:
        return plant_map(self.system)

    @functools.cached_property
    def hazards(self) -> Hazards:
        return pack_spec(self.spec, self.system.state_dim, self.system.domain, self.system.angles)


def box_ball(starts: Array, order: int, drawn: AmbiguityBall | None = None) -> AmbiguityBall:
    """Return a ball that holds every law on a box, with a vector from `drawn` added to it."""
    middle = 0.5 * starts[0] + 0.5 * starts[1]
    point = AmbiguityBall(GaussianMixture.normal(middle, 0.0), 0.0, order=order)
    point = shifted(drawn, middle) if drawn else point
    ball = widen(point, np.maximum(starts[1] - middle, middle - starts[0]))
    parts = ball.center, ball.radius, ball.order
    return AmbiguityBall._computed(
        *parts, shape=ball.shape, escaped=point.escaped, spread=ball.spread
    )


def read_start(system: System, initial: Start) -> tuple[AmbiguityBall, Array | None]:
    """Return a ball that holds every start, and the corners if they are given as a box."""
    if not isinstance(initial, Box):
        require_type(initial, AmbiguityBall, "initial", "AmbiguityBall(center, radius) or a Box")
        system.require_state(initial, "initial")
        return initial, None
    try:
        starts = np.array(initial.limits(system.state_dim))
    except ValueError as error:
        raise ValueError(f"initial does not fit the system: {error}") from None
    if not np.isfinite(starts).all():
        raise ValueError(
            f"a box of starts needs finite limits in all {system.state_dim} coordinates, got "
            f"{initial}; for a coordinate that is known, give the same value as low and high"
        )
    return box_ball(starts, system.noise.order, first_draw(system)), starts


def require_one_control(actions: ArrayLike | None, policy: Policy | None) -> None:
    if actions is not None and policy is not None:
        raise ValueError("actions and policy were both given; pass a fixed plan or a feedback law")
    if not (policy is None or callable(policy) or isinstance(policy, Graph | Traced)):
        raise TypeError(
            f"policy must be a function from a state to an action, got "
            f"{type(policy).__name__}; pass a fixed plan as actions="
        )


def read_control(
    system: System,
    steps: int,
    actions: ArrayLike | None,
    policy: Policy | None,
) -> tuple[System, Array]:
    """Return the system, in closed loop if there is a policy, and a row of actions per step."""
    require_one_control(actions, policy)
    if policy is not None:
        return system.close_loop(policy), np.zeros((steps, 0))
    wanted = (steps, system.action_dim)
    if actions is None:
        if system.action_dim and steps:
            raise ValueError(
                f"the system has action_dim={system.action_dim}, so pass actions of shape {wanted} "
                "or a policy"
            )
        return system, np.zeros(wanted)
    plan = as_array(actions, "actions")
    if plan.shape == (steps,) and (system.action_dim == 1 or steps == 0):
        plan = plan.reshape(wanted)
    if plan.shape != wanted:
        if system.action_dim == 0:
            raise ValueError("actions were given, but the system has action_dim=0; leave them out")
        raise ValueError(
            f"actions must have shape {wanted}, one row for each of the steps, got shape "
            f"{plan.shape}; to hold one action, pass np.tile(action, ({steps}, 1))"
        )
    return system, plan


def read_task(
    system: System,
    initial: Start,
    steps: int,
    actions: ArrayLike | None,
    policy: Policy | None,
    locations: int,
    components: int | None,
    progress: Progress | None = None,
    **goal: Any,
) -> Task:
    """Check the arguments, and the trace. `goal` holds the fields that only `certify` has."""
    system.require_plain("a method that is not given the lifted problem")
    ball, starts = read_start(system, initial)
    steps, locations = as_count(steps, "steps", 0), as_count(locations, "locations")
    if locations > MAX_LOCATIONS:
        raise ValueError(f"locations must be at most {MAX_LOCATIONS}, got {locations}")
    components = None if components is None else as_count(components, "components")
    loop, plan = read_control(system, steps, actions, policy)
    if steps and switches_at(loop.graph, ball.center.means, plan[0]):
        ball = blur_last_digits(ball)
    report = progress or (lambda done, total: None)
    task = Task(loop, ball, starts, plan, locations, components, report, **goal)
    check_nominal_paths(loop, task.spec, ball.center, starts, plan)
    return task
