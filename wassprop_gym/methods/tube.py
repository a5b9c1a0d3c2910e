"""The sequence of balls that holds a system's laws over time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._checks import Array, as_array, as_count, require_type
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.auto import MAX_UNMERGED, AutoStep
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.quantized.step import QuantizedStep
from wassprop_gym.methods.sources import first_split, next_split

METHODS = ("auto", "linearized", "quantized")
MAX_LOCATIONS = 100_000


class Tube(Sequence[AmbiguityBall]):
    """Ball `k` contains the law of the state after `k` steps.

    `sources[k]` splits the radius of ball `k` by origin: `initial`, `noise`, `linearization`,
    `quantization`, `compression`, `jumps` and `moment cap`. It is None if that was not recorded.
    """

    def __init__(
        self,
        balls: Iterable[AmbiguityBall],
        sources: Iterable[Mapping[str, float]] | None = None,
    ) -> None:
        self.balls = tuple(balls)
        self.sources = None if sources is None else tuple(dict(split) for split in sources)

    @overload
    def __getitem__(self, index: int) -> AmbiguityBall: ...

    @overload
    def __getitem__(self, index: slice) -> "Tube": ...

    def __getitem__(self, index: int | slice) -> "AmbiguityBall | Tube":
        if isinstance(index, slice):
            return Tube(self.balls[index], None if self.sources is None else self.sources[index])
        return self.balls[index]

    def __len__(self) -> int:
        return len(self.balls)

    def __repr__(self) -> str:
        last = f", last radius={self.balls[-1].radius:.4g}" if self.balls else ""
        return f"Tube({len(self)} balls{last})"


def require_method(method: str) -> None:
    """Refuse a name that is not one of `METHODS`."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f'method must be "auto", "linearized" or "quantized", got {method!r}')


def read_control(
    system: System,
    steps: int,
    actions: ArrayLike | None,
    policy: Callable[..., Any] | Graph | None,
) -> tuple[System, Array]:
    """Return the system, in closed loop if there is a policy, and a row of actions per step."""
    if actions is not None and policy is not None:
        raise ValueError("actions and policy were both given; pass a fixed plan or a feedback law")
    if policy is not None:
        if not (callable(policy) or isinstance(policy, Graph)):
            raise TypeError(
                f"policy must be a function from a state to an action, got "
                f"{type(policy).__name__}; pass a fixed plan as actions="
            )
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


def _linearized_components(
    system: System, initial: AmbiguityBall, steps: int, components: int | None
) -> int:
    """Refuse what the method `linearized` cannot do, and return how many components it keeps."""
    if has_jumps(system.graph):
        raise ValueError(
            'method="linearized" needs a Lipschitz map, but f may jump: a where or sign switches '
            'on the state; use method="auto" or method="quantized", which pay for jumps'
        )
    if (order := min(initial.order, system.noise.order)) > 2:
        raise ValueError(
            f'method="linearized" supports the orders 1 and 2, got order={order}; '
            'use method="auto" or method="quantized"'
        )
    if components is not None:
        return components
    needed = _unmerged(system, initial, steps)
    if needed > MAX_UNMERGED:
        raise ValueError(
            f"components=None lets the noise mixture multiply the centre at each step, to more "
            f'than {MAX_UNMERGED} components in {steps} steps; pass a number, or use method="auto"'
        )
    return needed


def _unmerged(system: System, initial: AmbiguityBall, steps: int) -> int:
    """Count the components before the last step's noise, at least up to `MAX_UNMERGED`."""
    rounds = min(max(steps - 1, 0), MAX_UNMERGED.bit_length())
    return int(len(initial.center.weights) * len(system.noise.center.weights) ** rounds)


def propagate(
    system: System,
    initial: AmbiguityBall,
    steps: int,
    *,
    actions: ArrayLike | None = None,
    policy: Callable[..., Any] | Graph | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    progress: Callable[[int, int], None] | None = None,
) -> Tube:
    """Return `steps + 1` balls that hold the laws of the states, starting with `initial`.

    A system with actions needs fixed `actions`, one row per step, or a traceable `policy` from a
    state to an action. If the orders of `initial` and of the noise differ, the lower is used.

    `method` is "linearized" (Lipschitz maps, orders 1 and 2), "quantized" (any map and order, on at
    most `locations` points), or "auto", the best of both under the moment cap. The centre is cut to
    `components` before the noise is added. `None` turns that off; "auto" then still keeps at most
    `locations` if the noise mixture would multiply them. `progress(done, steps)` follows each step.
    """
    require_type(system, System, "system", "System(f, noise)")
    system.require_state(initial, "initial")
    require_method(method)
    steps, locations = as_count(steps, "steps", 0), as_count(locations, "locations")
    if locations > MAX_LOCATIONS:
        raise ValueError(f"locations must be at most {MAX_LOCATIONS}, got {locations}")
    components = None if components is None else as_count(components, "components")
    system, plan = read_control(system, steps, actions, policy)
    idle = np.zeros(system.action_dim)
    low, high = (plan.min(axis=0), plan.max(axis=0)) if steps else (idle, idle)
    system = system.widened(low, high)

    step: AutoStep | LinearizedStep | QuantizedStep
    if method == "linearized":
        step = LinearizedStep(
            system, low, high, _linearized_components(system, initial, steps, components)
        )
    elif method == "quantized":
        step = QuantizedStep(system, low, high, components, locations)
    else:
        step = AutoStep(system, low, high, components, locations)
    balls, splits = [initial], [first_split(initial.radius)]
    for done, action in enumerate(plan, 1):
        balls.append(step(balls[-1], action))
        splits.append(next_split(splits[-1], step.sources, balls[-1].radius))
        if progress is not None:
            progress(done, steps)
    return Tube(balls, splits)
