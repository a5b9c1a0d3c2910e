"""Turn a system with hidden state into the plain one that the runtime follows."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.graph.nodes import Graph, list_nodes
from wassprop_gym.dynamics.hidden.delay import ball_with_queue, controller_with_queue, with_queue
from wassprop_gym.dynamics.hidden.products import marginal_law
from wassprop_gym.dynamics.hidden.scaled_noise import Additive, UnboundedNoiseError, as_additive
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.estimation.observer_gains import Start, read_initial
from wassprop_gym.hazards.features import trace_features
from wassprop_gym.lookahead.controllers import try_tracing
from wassprop_gym.lookahead.python_steps import ask_controller
from wassprop_gym.regions import Box, ReachAvoid


def plain_systems(plant: System, spec: ReachAvoid, actions: Actions) -> Additive:
    """Return the plant with additive noise, and its delayed actions in its state.

    If the noise grows with the state beyond bound, the limits of `stay_in` become the domain.
    """
    both = Additive(plant, plant)
    if not plant.additive:
        limits = np.array([actions.low, actions.high])
        if plant.delay:
            limits = np.array([np.minimum(actions.low, 0), np.maximum(actions.high, 0)])
        try:
            both = as_additive(plant, np.array([plant.low, plant.high]), limits)
        except UnboundedNoiseError:
            both = as_additive(plant, np.array(known_limits(plant, spec)), limits)
    if plant.delay:
        queued = {id(each): with_queue(each, actions.low, actions.high) for each in both}
        both = Additive(*(queued[id(each)] for each in both))
    return both


def _start_box(initial: Box, plant: System) -> Box:
    try:
        low, high = initial.limits(plant.state_dim)
    except ValueError as misfit:
        raise ValueError(f"initial does not fit the state: {misfit}") from None
    if initial.of is not None or not np.isfinite([low, high]).all():
        raise ValueError(
            f"initial must give finite limits for each of the state's {plant.state_dim} "
            f"coordinates, got {initial}"
        )
    return Box(low, high)


def start_ball(initial: Any, plant: System, size: int) -> AmbiguityBall | None:
    """Return a ball that holds the start, in a state of this size."""
    if isinstance(initial, Box):
        box = _start_box(initial, plant)
        point = AmbiguityBall(GaussianMixture.normal((box.low + box.high) / 2, 0), 0)
        initial = widen(point, (box.high - box.low) / 2)
    elif initial is not None:
        plant.require_state(initial, "initial")
    return initial if initial is None or size == plant.state_dim else ball_with_queue(initial, size)


def sensed_start(initial: Any, plant: System, size: int, mode: str, auto: bool) -> Start:
    """Check the options that a sensor needs, and read the start."""
    assert plant.sensor is not None
    initial = plant.sensor.initial if initial is None else initial
    if mode != "measured":
        raise ValueError(
            f'a sensor needs mode="measured", got {mode!r}: the other modes do not use its '
            "readings. To bound a policy that acts on them, use certify"
        )
    if auto:
        raise ValueError(
            'horizon="auto" does not pay for the error of an estimate; with a sensor, pass a '
            "number of steps or, in a shield, leave horizon out for the promise"
        )
    if initial is None:
        raise ValueError(
            "a system with a sensor needs initial=, a Box or an AmbiguityBall that holds the true "
            "start, since one reading does not give the state"
        )
    if isinstance(initial, Box):
        return read_initial(_start_box(initial, plant), size)
    plant.require_state(initial, "initial")
    if min(initial.order, plant.noise.order) < 2 or not initial.radius < np.inf or initial.escaped:
        raise ValueError(
            "with a sensor, initial and the noise must be balls of order 2 or more, with a finite "
            "radius and no escaped mass"
        )
    return read_initial(initial, size)


def _inputs_read(graph: Graph, outputs: list[int]) -> set[int]:
    nodes, found = list_nodes(graph), set(graph.outputs[outputs].tolist())
    for index in range(len(nodes) - 1, -1, -1):
        found |= set(nodes[index].arguments) if index in found else set()
    return {index for index in found if index < graph.state_dim}


def limited_coordinates(system: System, spec: ReachAvoid) -> NDArray[np.bool_]:
    """Mark the coordinates on which a violation depends."""
    dim, found = system.state_dim, np.isfinite(system.low) | np.isfinite(system.high)
    for region in filter(None, (*spec.avoid, spec.stay_in)):
        shape = region.in_states(dim).base
        if shape.of is not None:
            features = trace_features(shape.of, dim)
            found[list(_inputs_read(features.graph, shape.reads(features.size)))] = True
        else:
            read = np.isin(np.arange(dim), shape.reads(dim))
            found |= (
                read & np.isfinite(shape.limits(dim)).any(axis=0)
                if isinstance(shape, Box)
                else read
            )
    return found


def _after_queue(plant: System, state: list[Number]) -> list[Number]:
    dim, count = plant.state_dim, plant.action_dim
    ahead = state[:dim]
    for first in range(dim, len(state), count):
        ahead = replay(plant.graph, [*ahead, *state[first : first + count]])
    return ahead


def _ask_ahead(backup: Any, plant: System, state: Array) -> Array:
    ahead = np.array(_after_queue(plant, state.tolist()), dtype=np.float64)
    return ask_controller(backup, ahead, plant.action_dim)


def delayed_controller(controller: Any, plant: System, size: int, predicts: bool) -> Any:
    """Let a controller take the longer state.

    One that `predicts` is a shield's backup. It sees the state in which its action takes effect.
    """
    if not plant.delay or controller is None or isinstance(controller, str):
        return controller
    if not predicts:
        return controller_with_queue(controller, plant.state_dim, size)
    if (traced := try_tracing(plant, controller, "backup")) is None:
        return functools.partial(_ask_ahead, controller, plant)
    tape = Tape(size, 0)
    return tape.finish(replay(traced.graph, _after_queue(plant, list(tape.inputs))))


def without_queue(ball: AmbiguityBall, dim: int) -> AmbiguityBall:
    """Return the ball of the first coordinates."""
    if ball.center.dim == dim:
        return ball
    return AmbiguityBall._computed(
        marginal_law(ball.center, slice(dim)),
        ball.radius,
        ball.order,
        shape=None if ball.shape is None else ball.shape[:dim, :dim].copy(),
        escaped=ball.escaped,
        spread=ball.spread[:dim],
    )
