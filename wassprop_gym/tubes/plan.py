"""A plan is a nominal path, and the feedback that keeps the state near it.

At its step `k` it applies `v_k - K (y - m_k)`, for the nominal state `m_k` and action `v_k`, and
the measurement `y`. After its last step it holds one place in the same way, for as long as needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.nodes import Graph

# A coordinate is no angle; may wrap by a full turn; or is also read nearest to its rest at first.
PLAIN, WRAPS, CENTERED = range(3)


class Price(NamedTuple):
    """The chance of leaving a tube is at most `fee`, plus `rate` for each step that it is followed.

    The kicks have `spend` of that rate. The Gaussian part is held within so many `deviations`, in
    so many `directions` at each step. A report's risk is for at most `shown` steps.
    """

    fee: float
    rate: float
    spend: float
    deviations: float
    directions: float
    gaussian: bool
    shown: int


@by_reference
class Planner(NamedTuple):
    """What all plans for one plant share, whichever source bounds their tubes."""

    plant: Graph  # of one vector: the state, the action, and slack that is 0 on the nominal path
    backup: Graph  # if it can be traced
    stray: Graph  # if the path is `curved`: how far an ODE's flow is from a step's chord
    mean: Array  # of the noise
    gain: Array  # K
    low: Array  # the action limits
    high: Array
    gaps: Array  # between discrete actions, whose rounding is carried over; else 0
    reading: Array  # how far each measured coordinate may be off
    actuation: Array  # how far that and the cast can move an action
    rest: Array  # an equilibrium, [x, u]
    anchoring: Array  # a plan that has come to `m` holds `x + anchoring (m - x)`
    peaks: Array  # (n + m, n): the most that a unit offset from that place moves each row later
    widths: Array  # (n + m,): about the tube's there, which only steers
    turns: NDArray[np.int64]
    price: Price
    longest: int  # the most steps that a plan may take to rest
    patience: int  # about the steps in which the loop settles
    swept: bool  # plans keep clear of obstacles between steps too
    curved: bool
    tracks: bool  # if not, the backup itself is the feedback, as a monitor's own controller is
    lasting: bool  # the terminal set holds for ever, as far as the plant is concerned


_HEAD = np.dtype(
    [
        ("steps", "i8"),  # before the hold
        ("age", "i8"),  # the steps for which it has been followed
        ("life", "f8"),  # those for which it is known to be safe
        ("fee", "f8"),  # still to be paid
        ("rate", "f8"),
    ]
)


@by_reference
class Plan(NamedTuple):
    """The place that it holds, and the action there, follow the last state and action."""

    head: NDArray[Any]  # one record
    states: Array
    actions: Array
    gain: Array
    reading: Array  # the errors of measurement that it allows for
    carry: Array
    widths: Array  # of a calibrated tube, which a state may leave; else it has no rows


def empty_plan(steps: int, dim: int, action_dim: int, calibrated: bool = False) -> Plan:
    states, actions = np.zeros((steps + 2, dim)), np.zeros((steps + 1, action_dim))
    vectors = np.zeros(dim), np.zeros(action_dim), np.zeros(((steps + 1) * calibrated, dim))
    return Plan(np.zeros(1, _HEAD), states, actions, np.zeros((action_dim, dim)), *vectors)


@entry
def keep_plan(source: Plan, target: Plan) -> None:
    """Copy a plan that has not begun."""
    old, new = source.head[0], target.head[0]
    new["steps"], new["life"], new["fee"], new["rate"] = (
        old["steps"],
        old["life"],
        old["fee"],
        old["rate"],
    )
    new["age"] = 0
    for k in range((old["steps"] + 2) * len(source.reading)):
        target.states.flat[k] = source.states.flat[k]
    for k in range((old["steps"] + 1) * len(source.carry)):
        target.actions.flat[k] = source.actions.flat[k]
    for k in range(min(source.widths.size, target.widths.size)):
        target.widths.flat[k] = source.widths.flat[k]
    for k in range(source.gain.size):
        target.gain.flat[k] = source.gain.flat[k]
    for j in range(len(target.carry)):
        target.carry[j] = 0.0
    copy_vector(source.reading, target.reading)


@kernel
def nearest_turn(angle: float, near: float) -> float:
    return float(angle - math.tau * np.rint((angle - near) / math.tau))


@entry
def wanted_action(plan: Plan, planner: Planner, seen: Array, action: Array) -> None:
    """Write what a plan asks for at a measurement, before rounding.

    An angle is read as the one nearest to the nominal path's. In the tube that is the true one,
    since no tube of an angle is half a turn wide.
    """
    steps, age = plan.head[0]["steps"], plan.head[0]["age"]
    state = plan.states[age if age < steps else steps + 1]
    for j in range(len(action)):
        action[j] = plan.actions[min(age, steps), j]
        for i in range(len(seen) if age > 0 else 0):
            value = seen[i] if planner.turns[i] == PLAIN else nearest_turn(seen[i], state[i])
            action[j] -= plan.gain[j, i] * (value - state[i])
        action[j] = min(max(action[j], planner.low[j]), planner.high[j]) + plan.carry[j]


@entry
def leaving_chance(price: Price, share: float, scale: float, steps: int) -> float:
    """Bound the chance of leaving, within so many steps, a tube whose random part is scaled down.

    The tube was built at a `share` of its price. Its bounded disturbances hold all the more in a
    narrower one. Kicks reach `scale` times as far with at most `1 / scale^2` times the chance.
    """
    scale = min(scale, 1.0)
    if not scale > 0:
        return 1.0
    z = scale * deviations_at(price, share)
    tail = math.erfc(z / math.sqrt(2.0)) if price.gaussian else 2 * math.exp(-z * z / 2)
    return min(steps * (share * price.spend / scale**2 + price.directions * tail), 1.0)


@kernel
def deviations_at(price: Price, share: float) -> float:
    return math.sqrt(price.deviations**2 - 2 * math.log(share))
