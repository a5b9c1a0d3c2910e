"""Check a monitor's arguments, and decide how its controller is followed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wassprop_gym._checks import as_count, as_number, require_type
from wassprop_gym.bounds.geometry import pack_regions
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps, is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import TracingError
from wassprop_gym.methods.linearized.step import pack_dynamics
from wassprop_gym.methods.linearized.tangents import Dynamics
from wassprop_gym.methods.tube import require_method
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime import memory
from wassprop_gym.runtime.actions import Actions, read_actions
from wassprop_gym.runtime.assumptions import place_bets

Controller = Callable[[Any], Any] | Graph


@dataclass(frozen=True)
class Configuration:
    """The kernels' `setting`, and the Python objects behind it."""

    setting: memory.Setting
    systems: tuple[System, System, System]  # those of `setting.maps`
    spec: ReachAvoid
    initial: AmbiguityBall | None
    method: str
    untraced: Controller | None  # the controller of the look-ahead, if only Python can run it
    policy: Graph | None  # in closed-loop mode


def _pack(system: System, actions: Actions) -> Dynamics:
    return pack_dynamics(system, *actions.limits[:, : system.action_dim])


def _follow(
    system: System, actions: Actions, controller: Controller, name: str, clipped: bool
) -> tuple[int, Graph, System]:
    """Return how a controller is known, its graph, and the system that it closes.

    A backup that jumps is followed as a fixed plan, which is tighter and may be applied as such.
    """
    try:
        graph = system.trace_policy(controller, name)
    except TracingError as error:
        if name == "policy":
            warnings.warn(
                "policy cannot be traced, so the look-ahead is for the fixed actions that it takes "
                f"along the mean, and not for its feedback: {error}",
                stacklevel=6,
            )
        return memory.UNTRACED, system.graph, system
    if name == "policy":
        return memory.CLOSED, graph, system.close_loop(graph, *(actions.limits if clipped else ()))
    if len(actions.choices) == 0 and not has_jumps(graph):
        loop = system.close_loop(graph, *actions.limits)
        try:
            loop.gains()
        except ValueError:
            return memory.TRACED, graph, system
        return memory.CLOSED, graph, loop
    return memory.TRACED, graph, system


def _plan_beats_loop(system: System, loop: System, actions: Actions) -> bool:
    """Tell whether a shield does better to judge its backup as a fixed plan, which it can apply.

    Where a backup saturates, the loop grows errors as the plant alone does, and pays for the kinks
    too. So the plan is tighter, and smoother, for a stable or neutral linear plant.
    """
    if not is_affine(system.graph) or is_affine(loop.graph):
        return False
    matrix, (low, high) = system.gains(*actions.limits).slopes.mean(axis=0), loop.gains().slopes
    saturates = ((low - 1e-9 <= matrix) & (matrix <= high + 1e-9)).all()
    return bool(saturates and np.abs(np.linalg.eigvals(matrix)).max() <= 1 + 1e-3)


def _check_mode(system: System, mode: str, initial: AmbiguityBall | None, policy: Any) -> None:
    if not isinstance(mode, str) or mode not in memory.MODES:
        raise ValueError(f'mode must be "measured", "open_loop" or "closed_loop", got {mode!r}')
    if initial is None and mode != "measured":
        raise ValueError(
            f'mode="{mode}" needs the law of the start; pass initial=AmbiguityBall(center, radius)'
        )
    if policy is None and mode == "closed_loop":
        raise ValueError('mode="closed_loop" needs the policy that acts; pass policy=function')
    if initial is not None:
        system.require_state(initial, "initial")


def _check_controller(given: Any, name: str) -> None:
    owner = getattr(given, "__self__", given)
    is_agent = all(hasattr(owner, part) for part in ("learn", "predict", "policy_class"))
    if is_agent and (given == owner.predict or not callable(given)):
        mend = f"for Stable-Baselines3, write {name}=wassprop_gym.sb3.deterministic_policy(model)"
    elif given is None or callable(given) or isinstance(given, Graph):
        return
    else:
        mend = f"for a constant action, write {name}=lambda x: action"
    raise TypeError(
        f"{name} must be a function from a state to an action, got {given!r:.80}; {mend}"
    )


def configure(
    system: System,
    spec: ReachAvoid,
    *,
    shielded: bool,
    actions: Any = None,
    mode: str = "measured",
    initial: AmbiguityBall | None = None,
    policy: Controller | None = None,
    backup: Controller | None = None,
    horizon: int = 10,
    max_risk: float = 0.01,
    false_alarm: float = 0.001,
    method: str = "auto",
    components: int = 10,
) -> Configuration:
    require_type(system, System, "system", "System(f, noise, action_dim=...)")
    require_type(spec, ReachAvoid, "spec", "ReachAvoid(avoid=[...], reach=[...], stay_in=...)")
    if shielded and mode != "measured":
        raise ValueError(
            f'a shield needs mode="measured", got {mode!r}: it chooses actions from what it sees, '
            "so only a ball given the measurements is valid; leave mode out, or use a monitor"
        )
    if shielded and system.action_dim == 0:
        raise ValueError("a shield needs actions to replace, but system has action_dim=0")
    _check_mode(system, mode, initial, policy)
    require_method(method)
    for name, given in (("policy", policy), ("backup", backup)):
        _check_controller(given, name)
    horizon, components = as_count(horizon, "horizon"), as_count(components, "components")
    max_risk = as_number(max_risk, "max_risk", high=1)
    level = as_number(false_alarm, "false_alarm", high=1)
    dim, limits = system.state_dim, read_actions(actions, system.action_dim)
    regions = pack_regions(dim, spec.avoid, [spec.stay_in, system.domain], spec.reach)

    acting = system.trace_policy(policy) if policy is not None and mode == "closed_loop" else None
    controller = policy if backup is None else backup
    control, graph, ahead = memory.ABSENT, system.graph, system
    if controller is not None:
        name = "policy" if backup is None and not shielded else "backup"
        control, graph, ahead = _follow(system, limits, controller, name, acting is None)
    tracked = system if acting is None else ahead if backup is None else system.close_loop(acting)
    systems = (system, ahead, tracked)
    jumps = any(has_jumps(each.graph) for each in systems)
    refine = memory.IF_LOOSE if jumps and method == "auto" else memory.NEVER
    refine = memory.ALWAYS if method == "quantized" else refine
    plans = shielded and control == memory.CLOSED and _plan_beats_loop(system, ahead, limits)
    options = memory.Options(
        horizon, max_risk, components, memory.MODES.index(mode), control, refine, plans, shielded
    )
    setting = memory.Setting(
        (_pack(system, limits), _pack(ahead, limits), _pack(tracked, limits)),
        graph,
        pack_ball(system.noise),
        regions,
        pack_regions(dim, stay_in=[system.domain]),
        limits,
        place_bets(system.noise, find_angles(system.graph), level),
        options,
    )
    untraced = controller if control == memory.UNTRACED else None
    return Configuration(setting, systems, spec, initial, method, untraced, acting)
