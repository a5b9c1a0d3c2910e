"""Check a monitor's arguments, and turn them into its `Model`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array, as_count, as_number, require_type
from wassprop_gym.bounds.geometry import pack_regions
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.episodes.plans import SHOWN
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.guess import spreads_ahead
from wassprop_gym.methods.path.offline import require_order
from wassprop_gym.methods.table import require_method
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.actions import Actions, read_actions
from wassprop_gym.runtime.assumptions import place_bets
from wassprop_gym.runtime.controllers import (
    Controller,
    check_controller,
    close_acting,
    close_ahead,
    plan_beats_loop,
    resting_law,
    try_tracing,
)
from wassprop_gym.runtime.foresight import (
    Foresight,
    derive,
    foresee,
    is_auto,
    read_promise,
    require_measured,
)
from wassprop_gym.runtime.maps import pack_loop, pack_plant
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.task import read_spec

MODES = ("measured", "open_loop", "closed_loop")


class Systems(NamedTuple):
    """The systems behind the model's maps of the same names."""

    plant: System
    ahead: System
    acting: System


@dataclass(frozen=True)
class Configuration:
    """The kernels' `model`, and the Python objects behind it."""

    model: Model
    systems: Systems
    spec: ReachAvoid
    hazards: Hazards
    initial: AmbiguityBall | None
    method: str
    traced: tuple[Traced, ...]  # the controllers
    untraced: Controller | None  # the controller of the look-ahead, if only Python can run it
    policy: Graph | None  # in closed-loop mode
    backup: Controller | None  # as given, or as derived
    foresight: Foresight | None  # if the horizon is "auto"


def _memory(system: System, mode: str, depends: bool) -> int:
    """Return how far back a path may go. It costs time, unless the risk `depends` on it anyway."""
    wanted = (200 if depends else 32) * (1 if mode == "measured" else 5)
    return max(min(wanted, 200_000 // system.state_dim**2), 8)


def _varies(error: Graph | None) -> bool:
    ends = None if error is None else error.nodes[error.outputs]
    return ends is not None and bool((ends["start"] < ends["stop"]).any())


def _spreads(system: System, actions: Actions, steps: int) -> Array:
    plain = system.noise.radius < np.inf and len(system.noise.center.weights) == 1
    if steps == 0 or actions.counts.any() or not plain:
        return np.zeros((0, 3, system.state_dim, system.state_dim))
    matrix = system.gains(actions.low, actions.high).slopes.mean(axis=0)
    return spreads_ahead(matrix, system.widened(actions.low, actions.high).noise, steps)


def _check_mode(system: System, mode: str, initial: AmbiguityBall | None, policy: Any) -> None:
    if not isinstance(mode, str) or mode not in MODES:
        raise ValueError(f'mode must be "measured", "open_loop" or "closed_loop", got {mode!r}')
    if initial is None and mode != "measured":
        raise ValueError(
            f'mode="{mode}" needs the law of the start; pass initial=AmbiguityBall(center, radius)'
        )
    if policy is None and mode == "closed_loop":
        raise ValueError('mode="closed_loop" needs the policy that acts; pass policy=function')
    if initial is not None:
        system.require_state(initial, "initial")


def _check_shield(system: System, mode: str) -> None:
    if mode != "measured":
        raise ValueError(
            f'a shield needs mode="measured", got {mode!r}: it chooses actions from what it sees, '
            "so only a ball given the measurements is valid; leave mode out, or use a monitor"
        )
    if system.action_dim == 0:
        raise ValueError("a shield needs actions to replace, but system has action_dim=0")


def configure(
    system: System,
    spec: ReachAvoid,
    *,
    shielded: bool,
    actions: Any = None,
    mode: str = "measured",
    initial: AmbiguityBall | None = None,
    policy: Controller | None = None,
    backup: Controller | str | None = None,
    horizon: int | str = 10,
    max_risk: float = 0.01,
    episode_risk: float | None = None,
    episode_steps: int | None = None,
    false_alarm: float = 0.001,
    method: str = "auto",
    components: int = 10,
) -> Configuration:
    require_type(system, System, "system", "System(f, noise, action_dim=...)")
    hazards = read_spec(spec, system)
    if shielded:
        _check_shield(system, mode)
    _check_mode(system, mode, initial, policy)
    require_method(method)
    check_controller(policy, "policy")
    components, max_risk = (
        as_count(components, "components"),
        as_number(max_risk, "max_risk", high=1),
    )
    promise = read_promise(episode_risk, episode_steps, max_risk, shielded)
    rests, max_risk = is_auto(horizon, "horizon") or promise.risk > 0, promise.max_risk
    steps = SHOWN if is_auto(horizon, "horizon") else as_count(horizon, "horizon")
    steps = SHOWN if rests else steps
    if rests:
        require_measured(mode)
    level = as_number(false_alarm, "false_alarm", high=1)
    limits = read_actions(actions, system.action_dim)

    derived = None
    if is_auto(backup, "backup") or (rests and backup is policy is None and system.action_dim):
        derived = derive(system, limits, spec, hazards, promise)
        backup = derived.backup
    assert not isinstance(backup, str)
    check_controller(backup, "backup")

    followed = system.read_policy(policy) if policy is not None and mode == "closed_loop" else None
    acting = None if followed is None else close_acting(system, limits, followed.graph)
    controller, predicts = policy if backup is None else backup, backup is None and not shielded
    traced, ahead = followed, acting
    if controller is not None and (acting is None or backup is not None):
        traced = try_tracing(system, controller, "policy" if predicts else "backup")
        ahead = None if traced is None else close_ahead(system, limits, traced.graph, predicts)

    balls = [system.noise] if initial is None else [system.noise, initial]
    if method == "path":
        require_order(*balls)
    by_paths = method in ("auto", "path") and min(ball.order for ball in balls) >= 2
    plant = pack_plant(system, limits, max_risk, not by_paths)
    loops = {id(each): each for each in (ahead, acting) if each}
    maps = {
        key: pack_loop(system, limits, plant, each, not by_paths) for key, each in loops.items()
    }
    bounded = all(each.bounded for each in (plant, *maps.values()))
    systems = Systems(system, *(each.system if each else system for each in (ahead, acting)))
    jumps = any(has_jumps(each.graph) for each in systems)
    guesses = shielded and by_paths and plant.dynamics.affine and not (rests or jumps)
    guesses = guesses and (traced is not None or controller is None) and 0 < max_risk < 0.2
    model = Model(
        plant=plant,
        ahead=maps.get(id(ahead), plant),
        acting=maps.get(id(acting), plant),
        controller=system.graph if traced is None else traced.graph,
        domain=pack_regions(system.state_dim, stay_in=[system.domain]),
        limits=np.array([system.low, system.high]),
        actions=limits,
        bets=place_bets(system, level),
        spreads=_spreads(system, limits, steps if guesses else 0),
        horizon=steps,
        max_risk=max_risk,
        components=components,
        memory=_memory(system, mode, method == "path" or not bounded),
        measured=mode == "measured",
        closed_loop=mode == "closed_loop",
        controlled=controller is not None,
        traced=traced is not None,
        predicts=predicts,
        plans_backup=bool(shielded and ahead and plan_beats_loop(system, ahead.system, limits)),
        by_balls=method != "path",
        by_paths=by_paths,
        errs_locally=_varies(system.error),
        jumps=jumps,
        refines=method == "quantized" or (jumps and method == "auto"),
        rests=rests,
        shielded=shielded,
    )
    foresight = None
    if rests:
        steering = resting_law(system, limits, traced, controller, predicts)
        foresight = foresee(system, limits, spec, hazards, promise, steering, derived)
    known = tuple({id(each): each for each in (followed, traced) if each is not None}.values())
    untraced, law = controller if traced is None else None, acting.law if acting else None
    return Configuration(
        model, systems, spec, hazards, initial, method, known, untraced, law, backup, foresight
    )
