"""The maps that a propagated tube runs through: a plan's first action, and then its feedback.

A discrete action never rests, so the feedback carries its rounding over. It applies the action
nearest to `law + carry`, and keeps the difference as the next carry. The law is within the limits,
so by induction the carry stays within half a gap. The applied action is `law + carry - next carry`,
with the next carry a slack input, and the errors that it causes nearly cancel from step to step.
The carries are further coordinates of the state.
"""

from collections.abc import Callable

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.controls import Controls, Interpolation
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.tape import Number
from wassprop_gym.methods.path.maps import MapBuilder, PathMap, error_inputs

Law = Callable[[list[Number], list[Number]], list[Number]]  # of a reading, and of the map's inputs


def _finish(system: System, builder: MapBuilder, outputs: list[Number]) -> PathMap:
    free = np.full(len(builder.state) - system.state_dim, np.inf)
    return builder.finish(outputs, np.r_[system.low, -free], np.r_[system.high, free])


def first_map(system: System, carries: int) -> PathMap:
    """Return the plant under a given action, which leaves no carry."""
    builder = MapBuilder(system.state_dim + carries, system.action_dim, error_inputs(system))
    return _finish(system, builder, [*builder.step(system, builder.action), *[0.0] * carries])


def loop_map(
    system: System, controls: Controls, law: Law, inputs: int, reading: Array, casts: Array
) -> PathMap:
    """Return the plant under a law whose reading is off by `reading`, and its action by `casts`."""
    dim, carried, plant = (
        system.state_dim,
        controls.discrete,
        Interpolation(system.graph, controls.choices),
    )
    slack = dim + np.count_nonzero(casts) + len(carried) + len(plant.slack) + error_inputs(system)
    builder = MapBuilder(dim + len(carried), inputs, int(slack))
    state, carries = builder.state[:dim], builder.state[dim:]
    seen = [algebra.add(x, builder.slack(error)) for x, error in zip(state, reading, strict=True)]
    action, kept = law(seen, builder.action), []
    for j in np.flatnonzero(casts).tolist():
        action[j] = algebra.add(action[j], builder.slack(casts[j]))
    for j, carry in zip(carried, carries, strict=True):
        kept.append(builder.slack(controls.gaps[j] / 2 * (1 + 1e-12)))
        action[j] = algebra.combine((1.0, 1.0, -1.0), (action[j], carry, kept[-1]))
    following = plant(state, action, [builder.slack(distance) for distance in plant.slack])
    return _finish(system, builder, [*builder.with_error(system, action, following), *kept])
