"""Pack the plant, and the loops that controllers close, for the balls and for the path bound."""

import numpy as np

from wassprop_gym.distributions import pack_ball
from wassprop_gym.dynamics.actions import Actions, cast_errors
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.estimation.actuation_error import exact_actuation
from wassprop_gym.estimation.model import Map
from wassprop_gym.lookahead.controllers import Loop
from wassprop_gym.methods.linearized.step import pack_dynamics
from wassprop_gym.methods.linearized.tangents import Dynamics
from wassprop_gym.methods.path.bound import PathModel
from wassprop_gym.methods.path.maps import MapBuilder, PathMap, error_inputs, loop_map, plant_map

_PASSES = 3


def _dynamics(system: System, actions: Actions, needed: bool) -> tuple[Dynamics, bool]:
    """Return the analysis of a map and True or, if it has no ball, that of a stand-in.

    A calibrated system's error is too wide for balls to be worth the analysis.
    """
    low, high = actions.low[: system.action_dim], actions.high[: system.action_dim]
    if needed or (system.calibration is None and system.has_finite_gain(low, high)):
        return pack_dynamics(system, low, high), True
    tape = Tape(system.state_dim, 0)
    still = System(tape.finish(tape.inputs), system.noise)
    return pack_dynamics(still, low[:0], high[:0])._replace(affine=False), False


def pack_plant(system: System, actions: Actions, max_risk: float, needs_balls: bool) -> Map:
    """If it `needs_balls`, a map whose gain is unbounded is refused."""
    step, covers = plant_map(system), 3e4 / system.state_dim**3
    path = PathModel(step, step, pack_ball(system.noise), max_risk, _PASSES, covers)
    noise = pack_ball(system.widened(actions.low, actions.high).noise)
    dynamics, bounded = _dynamics(system, actions, needs_balls)
    return Map(
        system.graph, dynamics, bounded, noise, False, exact_actuation(system.state_dim), path, path
    )


def _checked_map(system: System, loop: Loop) -> PathMap:
    """Return the loop with a slack on each coordinate of the next state, in its first rows."""
    builder = MapBuilder(system.state_dim, 0, system.state_dim + error_inputs(system))
    pads = [builder.slack(0.0) for _ in range(system.state_dim)]
    following = builder.step(system, replay(loop.law, builder.state))
    return builder.finish(list(map(algebra.add, following, pads)), system.low, system.high)


def pack_loop(system: System, actions: Actions, plant: Map, loop: Loop, needs_balls: bool) -> Map:
    if loop.actuation.checked:
        exact = misread = _checked_map(system, loop)
    else:
        parts, sizes = cast_errors(actions)
        relative = np.where(np.isinf(sizes), parts, 0.0)
        absolute = parts * np.where(np.isinf(sizes), 2.0**-14, sizes)
        exact, misread = (
            loop_map(system, loop.law, misread=each, relative=relative, absolute=absolute)
            for each in (False, True)
        )
    dynamics, bounded = _dynamics(loop.system, actions, needs_balls)
    paths = plant.exact._replace(loop=exact), plant.exact._replace(loop=misread)
    noise = pack_ball(loop.system.widened().noise)
    return Map(loop.system.graph, dynamics, bounded, noise, True, loop.actuation, *paths)
