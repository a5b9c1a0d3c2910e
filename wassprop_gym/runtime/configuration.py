"""Check a monitor's arguments, and turn them into its `Model`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, as_count, as_number, require_type
from wassprop_gym.backups.controls import read_controls
from wassprop_gym.backups.lqr import Backup
from wassprop_gym.bounds.geometry import pack_regions
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.actions import read_actions
from wassprop_gym.dynamics.calibration import Calibration
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.estimation.betting import place_bets
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.observer_design import idle_observer, watching_observer
from wassprop_gym.estimation.scene import Regions, read_spec
from wassprop_gym.hazards import pack_spec
from wassprop_gym.hazards.features import Features
from wassprop_gym.hazards.queue import spec_with_queue
from wassprop_gym.lookahead.controllers import (
    Controller,
    check_controller,
    close_acting,
    close_ahead,
    plan_beats_loop,
    resting_law,
    try_tracing,
)
from wassprop_gym.lookahead.maps import pack_loop, pack_plant
from wassprop_gym.lookahead.python_steps import Systems, ask_controller
from wassprop_gym.methods.path.offline import require_order
from wassprop_gym.methods.table import require_method
from wassprop_gym.regions import Box, ReachAvoid, require_spec
from wassprop_gym.runtime.calibration import (
    CalibratedDesign,
    calibrated_design,
    standing_backup,
    validated_promise,
)
from wassprop_gym.runtime.coverage import ends_with_its_data
from wassprop_gym.runtime.hidden import (
    delayed_controller,
    limited_coordinates,
    plain_systems,
    sensed_start,
    start_ball,
)
from wassprop_gym.runtime.options import (
    check_flow,
    check_mode,
    check_shield,
    is_auto,
    read_horizon,
    read_on_alarm,
    read_promise,
)
from wassprop_gym.shield.budget import Promise
from wassprop_gym.shield.planning import Planning
from wassprop_gym.shield.sensed_planning import SensedPlanning
from wassprop_gym.tubes.design import Design
from wassprop_gym.tubes.estimated_design import START_SHARE, Sensing

_DOUBT = 0.25  # of `max_risk` at a fixed horizon, for the state being outside the estimate's box


@dataclass(frozen=True)
class Configuration:
    """The kernels' `model`, and the Python objects behind it."""

    model: Model
    plant: System  # as it was given; `system` has its delayed actions in its state
    systems: Systems
    spec: ReachAvoid
    regions: Regions
    initial: AmbiguityBall | None
    method: str
    traced: tuple[Traced, ...]  # the controllers
    predicted: Traced | None  # the policy, if a bound assumes that it goes on acting
    untraced: Controller | None  # the controller of the look-ahead, if only Python can run it
    policy: Graph | None  # in closed-loop mode
    backup: Controller | None  # as given, or as derived
    promise: Promise
    on_alarm: str
    planning: Planning | None  # if a backup was derived, or plans end at rest
    design: Design | CalibratedDesign | None  # if they do
    parameters: bool  # the design or the backup depends on coordinates that never change
    options: dict[str, Any]  # the keywords of `configure`

    @property
    def system(self) -> System:
        return self.systems.plant

    @functools.cached_property
    def _periodic(self) -> Array | None:
        return _undeclared_angles(self.system, self.model.bets.angles)

    def read_spec(self, spec: ReachAvoid) -> Regions:
        lenient = ends_with_its_data(self.plant) and not self.model.shielded
        return _regions(self.with_queue(spec), self.system, self._periodic, lenient)

    def with_queue(self, spec: ReachAvoid) -> ReachAvoid:
        return spec_with_queue(spec, self.plant.state_dim, self.system.state_dim)

    def stabilising(self, state: Array) -> "Configuration":
        """Derive the backup again, unless it is stable for the parameters in this state."""
        assert self.planning is not None and isinstance(self.backup, Backup)
        if self.planning.stabilises(self.backup, state):
            return self
        return self.afresh(start=state)

    def afresh(self, **changes: Any) -> "Configuration":
        """Trace the controllers again, as they now are."""
        return configure(self.plant, self.spec, **self.options | changes)


def _regions(spec: ReachAvoid, system: System, periodic: Array | None, lenient: bool) -> Regions:
    """If `lenient`, a state outside the domain is no violation. No look-ahead may leave it even so.

    That is for a monitor of a fit. A shield promises to keep within the data, and is judged on it.
    """
    regions = read_spec(spec, system, periodic)
    if lenient and system.domain is not None:
        return regions._replace(stated=pack_spec(spec, system.state_dim, None, system.angles))
    return regions


def _undeclared_angles(system: System, periodic: Array) -> Array | None:
    return periodic if set(np.flatnonzero(periodic)) - set(system.angles) else None


def _memory(system: System, mode: str, depends: bool) -> int:
    """Return how far back a path may go. It costs time, unless the risk `depends` on it anyway."""
    wanted = (200 if depends else 32) * (1 if mode == "measured" else 5)
    return max(min(wanted, 200_000 // system.state_dim**2), 8)


def _varies(error: Graph | None) -> bool:
    ends = None if error is None else error.nodes[error.outputs]
    return ends is not None and bool((ends["start"] < ends["stop"]).any())


def _calibration(
    system: System, shielded: bool, mode: str, policy: Any, backup: Any, horizon: Any
) -> Calibration | None:
    """Return the system's own backup and tube, unless another look-ahead was asked for."""
    if system.calibration is None or not (horizon is None or is_auto(horizon, "horizon")):
        return None
    if backup is None or is_auto(backup, "backup"):
        return system.calibration if mode == "measured" and (shielded or policy is None) else None
    if shielded:
        raise ValueError(
            "the system's tube was calibrated for the backup that it carries; leave backup out "
            "here, and pass yours to learn_system"
        )
    return None


def _plan(
    planning: Callable[..., Planning],
    traced: Traced | None,
    controller: Any,
    size: int,
    swept: bool,
) -> tuple[Planning, Design, Backup]:
    """Design plans that track the nominal path of a controller, or of a derived backup."""
    law = None if controller is None else traced.graph if traced else controller
    made = planning(None if law is None else functools.partial(_ask, law, size))
    return made, *made.track(traced and traced.graph, swept)


def _ask(law: Any, size: int, state: Array) -> Array:
    if isinstance(law, Graph):
        return np.asarray(evaluate(law, state[None])[0])
    return ask_controller(law, state.copy(), size)


def configure(
    system: System,
    spec: ReachAvoid,
    *,
    shielded: bool,
    actions: Any = None,
    mode: str = "measured",
    initial: AmbiguityBall | Box | None = None,
    policy: Controller | None = None,
    backup: Controller | str | None = None,
    horizon: int | str | None = None,
    max_risk: float = 0.01,
    episode_risk: float | None = None,
    episode_steps: int | None = None,
    between_steps: bool = True,
    false_alarm: float = 0.001,
    on_alarm: str = "backup",
    method: str = "auto",
    components: int = 10,
    start: Array | None = None,
) -> Configuration:
    """A backup is derived near `start`, if that is given."""
    options = {name: value for name, value in locals().items() if name not in ("system", "spec")}
    require_type(system, System, "system", "System(f, noise, action_dim=...)")
    require_spec(spec)
    if shielded:
        check_shield(system, mode)
    check_mode(mode, initial, policy)
    check_controller(policy, "policy")
    check_controller(None if is_auto(backup, "backup") else backup, "backup")
    given, stated, limits = system, spec, read_actions(actions, system.action_dim)
    system, for_tubes = plain_systems(given, spec, limits)
    size, auto = system.state_dim, is_auto(horizon, "horizon") and episode_risk is None
    if given.sensor and policy is not None and backup is None and not shielded:
        raise ValueError(
            "with a sensor, a monitor cannot follow policy as feedback; pass it as backup=, a "
            "function of the estimate that is followed as a fixed plan, or use certify"
        )
    sensed = given.sensor and sensed_start(initial, given, size, mode, auto)
    initial = None if sensed else start_ball(initial, given, size)
    spec, own_backup = spec_with_queue(spec, given.state_dim, size), backup
    policy = delayed_controller(policy, given, size, False)
    backup = delayed_controller(backup, given, size, shielded)
    false_alarm = as_number(false_alarm, "false_alarm", high=1)
    calibration = _calibration(system, shielded, mode, policy, backup, horizon)
    bets = place_bets(system, 0.0 if calibration or sensed else false_alarm)
    lenient = ends_with_its_data(given) and not shielded
    regions = _regions(spec, system, _undeclared_angles(system, bets.angles), lenient)
    require_method(method)
    components, max_risk = (
        as_count(components, "components"),
        as_number(max_risk, "max_risk", high=1),
    )
    promise, on_alarm = (
        read_promise(shielded, horizon, episode_risk, episode_steps),
        read_on_alarm(on_alarm),
    )
    rests = is_auto(horizon, "horizon") or promise.risk > 0 or calibration is not None
    steps = read_horizon(horizon, rests, mode)
    balls = [system.noise] if initial is None else [system.noise, initial]
    if method == "path":
        require_order(*balls)
    order, flows = min(ball.order for ball in balls), system.stray is not None
    check_flow(system, mode, method, order, bool(between_steps))
    swept = flows or (shielded and bool(between_steps))

    derives = is_auto(backup, "backup") or bool(
        rests and backup is policy is None and system.action_dim
    )
    if derives and system.action_dim == 0:
        raise ValueError('backup="auto" needs actions, but system has action_dim=0')
    controller = None if derives else policy if backup is None else backup
    predicts = backup is None and not (shielded or derives)
    followed = system.read_policy(policy) if policy is not None and mode == "closed_loop" else None
    traced = followed if controller is policy else None
    assert not isinstance(controller, str)
    if controller is not None and traced is None:
        traced = try_tracing(system, controller, "policy" if predicts else "backup")

    design: Design | CalibratedDesign | None
    derived: Any
    planning, design, rest = None, None, None
    known = for_tubes, read_controls(limits), spec, regions.hazards, promise.allowance(max_risk)
    make: Callable[..., Planning] = functools.partial(Planning, *known, size - given.state_dim)
    observer = idle_observer(system)
    if sensed and rests:
        chance = min(START_SHARE * known[-1].rate * promise.steps, _DOUBT * max(max_risk, 1e-30))
        sensing = Sensing(sensed, chance, false_alarm, limited_coordinates(system, spec))
        make = functools.partial(SensedPlanning, sensing, *known, size - given.state_dim)
    elif sensed:
        watched = np.array([limits.low, limits.high]), limited_coordinates(system, spec), sensed
        levels = _DOUBT * max(max_risk, 1e-30), false_alarm
        observer = watching_observer(
            system, given.state_dim, *watched, *levels, ends_with_its_data(given)
        )
    if calibration:
        promise = validated_promise(calibration, promise)
        design = calibrated_design(system, limits, promise, swept, false_alarm > 0)
        derived = Features(standing_backup(calibration, system.state_dim))
    elif rests and (shielded or derives):
        planning, design, derived = _plan(make, traced, controller, system.action_dim, swept)
    elif rests:
        planning = make()
        design = planning.close_loop(
            resting_law(system, limits, traced, controller, predicts), swept
        )
    elif derives:
        planning = make()
        rest, derived = next(planning.backups(near=[] if start is None else [start]))
    if calibration or derives:
        controller = own_backup = derived
        traced = system.read_policy(derived.graph if calibration else derived, "backup")
    observer = planning.observed.observer if isinstance(planning, SensedPlanning) else observer
    rest = design.rest if isinstance(design, Design) else rest

    acting = None if followed is None else close_acting(system, limits, followed.graph)
    ahead = acting if traced is followed else None
    if traced is not None and traced is not followed and not (rests or sensed):
        ahead = close_ahead(system, limits, traced.graph, predicts)
    by_paths = method in ("auto", "path") and order >= 2
    plant = pack_plant(system, limits, max_risk, not by_paths)
    loops = {id(each): each for each in (ahead, acting) if each}
    maps = {
        key: pack_loop(system, limits, plant, each, not by_paths) for key, each in loops.items()
    }
    bounded = all(each.bounded for each in (plant, *maps.values()))
    systems = Systems(system, *(each.system if each else system for each in (ahead, acting)))
    jumps = any(has_jumps(each.graph) for each in systems)
    model = Model(
        plant=plant,
        ahead=maps.get(id(ahead), plant),
        acting=maps.get(id(acting), plant),
        controller=system.graph if traced is None else traced.graph,
        domain=pack_regions(system.state_dim, stay_in=[system.domain]),
        limits=np.array([system.low, system.high]),
        actions=limits,
        bets=bets,
        observer=observer,
        shown=given.state_dim,
        horizon=steps,
        max_risk=max_risk,
        components=components,
        memory=_memory(system, mode, method == "path" or flows or not bounded),
        history=calibration.plan.state_dim if calibration else 0,
        measured=mode == "measured",
        closed_loop=mode == "closed_loop",
        controlled=controller is not None,
        traced=traced is not None,
        predicts=predicts,
        plans_backup=bool(shielded and ahead and plan_beats_loop(system, ahead.system, limits)),
        by_balls=method != "path" and not flows,
        by_paths=by_paths,
        errs_locally=_varies(system.error),
        jumps=jumps,
        refines=method == "quantized" or (jumps and method == "auto" and not flows),
        rests=rests,
        shielded=shielded,
        promises=promise.risk > 0,
        swept=swept,
        ignores_alarm=on_alarm == "continue",
    )
    assert not isinstance(own_backup, str)
    given_trace = None if calibration or derives else traced  # our own backups need no validation
    return Configuration(
        *(model, given, systems, stated, regions, initial, method),
        traced=tuple({id(each): each for each in (followed, given_trace) if each}.values()),
        predicted=followed or (traced if predicts else None),
        untraced=controller if traced is None else None,
        policy=acting.law if acting else None,
        backup=own_backup,
        promise=promise,
        on_alarm=on_alarm,
        planning=planning,
        design=design,
        parameters=bool(rest and rest.parameters and not sensed),
        options=options,
    )
