"""What is known of one environment's present state."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls, copy_ball, empty_balls, store_point
from wassprop_gym.bounds.probability import failure_probability
from wassprop_gym.bounds.terms import Terms
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.readings import BELIEF, BLURRED, POINT, Measurement
from wassprop_gym.methods.linearized.step import give_up

_FACTS = np.dtype(
    [
        ("lost", "f8"),  # bounds the chance of being outside the domain, now or before
        ("doubt", "f8"),  # the chance that an estimate's error is beyond what a plan allows for
        ("astray", "f8"),  # does so too, from the origin's and the steps' risks since then
        ("elapsed", "i8"),  # the unmeasured steps since the origin
        ("recalled", "i8"),  # the numbers at the start of `history` that were measured
        ("sure_origin", "?"),  # that was a measured state
        ("relative", "f8"),  # the rounding of the last reading, as in `Readings`
        ("overall", "f8"),
        ("blurred", "?"),  # that reading has an error of some kind
        ("jumps", "?"),  # the model does, so the last digits of the ball's means may matter
        ("point", "?"),  # it is a state
        ("sharp", "?"),  # its error is nothing beside the noise
        ("exact", "?"),  # every reading of this episode was a state with no given error
    ],
    align=True,
)


@by_reference
class Belief(NamedTuple):
    ball: Balls  # one slot
    offered: Balls  # one slot, for the initial ball or a filter's belief before it is taken in
    # With a sensor that is the ball of the estimate's error, and `ball` only begins a look-ahead.
    origin: Balls  # one slot: the ball before the `elapsed` steps, if there are any
    trail: Array  # their actions
    errors: Array  # of the last reading
    slack: Array  # in closed-loop mode: how far a step may be from the policy's in this episode
    facts: NDArray[Any]  # one record
    history: Array  # `[x, u, x, ...]` from now backward, as far as a calibrated tube reads it


def empty_belief(model: Model, room: int, order: int) -> Belief:
    dim, trail = model.plant.graph.state_dim, np.zeros((model.memory, len(model.actions.rest)))
    ball, offered, origin = (empty_balls(1, room, dim, order) for _ in range(3))
    records = np.zeros(1, _FACTS), np.zeros(model.history)
    return Belief(ball, offered, origin, trail, np.zeros(dim), np.zeros(dim), *records)


def resized(belief: Belief, room: int, order: int) -> Belief:
    """Return the same belief, with room for more components, or read in another order."""
    names = ("ball", "offered", "origin")
    fresh: dict[str, Any] = {
        name: empty_balls(1, room, len(belief.errors), order) for name in names
    }
    for name, balls in fresh.items():
        for array, kept in zip(balls, getattr(belief, name), strict=True):
            if isinstance(kept, np.ndarray):
                array[tuple(map(slice, kept.shape))] = kept
    return belief._replace(**fresh)


def lose_state(belief: Belief) -> None:
    """Keep only the centre, until a state is measured again."""
    ball, facts = belief.ball, belief.facts
    facts["recalled"] = 0
    ball.heads["radius"], ball.heads["escaped"], ball.spreads[:] = np.inf, 1.0, np.inf
    ball.shapes[0] = np.diag(ball.spreads[0])
    facts["lost"], facts["elapsed"], facts["point"], facts["exact"] = 1.0, 0, False, False


@entry
def turn_into_domain(model: Model, seen: Measurement) -> None:
    """Read an angle that is outside the domain's limits as the same angle nearest to them."""
    limits = model.limits
    for i in range(len(seen.state)):
        value, low, high = seen.state[i], limits[0, i], limits[1, i]
        if model.bets.turning[i] and not low <= value <= high:
            gap = max(low - value, value - high)
            seen.state[i] += math.copysign(math.tau * np.ceil(gap / math.tau), low - value)
            seen.errors[i] += 1e-15 * (abs(value) + math.tau)


@kernel
def may_be_outside(model: Model, seen: Measurement, share: float) -> bool:
    """Tell whether a state within a `share` of its errors may be outside the domain."""
    limits, outside = model.limits, seen.kind[0]["broken"]
    for i in range(len(seen.state)):
        value, error = seen.state[i], share * seen.errors[i]
        outside |= value - error < limits[0, i] or value + error > limits[1, i]
    return bool(outside)


@driver
def least_lost(belief: Belief) -> float:
    """Bound the chance of being outside the domain, now or before."""
    facts = belief.facts[0]
    return float(min(facts["lost"], facts["astray"]) if facts["elapsed"] else facts["lost"])


@entry
def extend_trail(model: Model, belief: Belief, action: Array, step_risk: float) -> None:
    """Note an unmeasured step, before its ball is taken in. A full trail starts anew."""
    facts = belief.facts[0]
    if facts["elapsed"] == 0 or facts["elapsed"] == model.memory:
        copy_ball(belief.ball, 0, belief.origin, 0)
        facts["sure_origin"] = model.measured and facts["point"]
        facts["elapsed"], facts["astray"] = 0, facts["lost"]
    copy_vector(action, belief.trail[facts["elapsed"]])
    facts["elapsed"] += 1
    facts["astray"] += step_risk if len(model.domain.heads) else 0.0


@entry
def update_belief(
    model: Model, belief: Belief, seen: Measurement, fresh: bool, tube: Balls, terms: Terms
) -> None:
    """Take in a measurement, at the start of an episode if `fresh`.

    Where it does not settle the ball, that is the offered one at a start, and `tube[1]` later. Of a
    measured state outside the domain, or one that is not finite, nothing more is known.
    """
    facts, kind, ball = belief.facts[0], seen.kind[0], belief.ball
    point, largest = kind["sight"] <= BLURRED, 0.0
    if model.measured and point:
        store_point(ball, seen.state, seen.errors)
        facts["elapsed"] = 0
        facts["lost"] = 1.0 if may_be_outside(model, seen, 1.0) else 0.0
        if may_be_outside(model, seen, 0.0):
            give_up(ball, 0)
    else:
        offered = fresh or (model.measured and kind["sight"] == BELIEF)
        copy_ball(belief.offered if offered else tube, 0 if offered else 1, ball, 0)
        facts["elapsed"] = 0 if offered else facts["elapsed"]
        outside = failure_probability(ball, 0, model.domain, terms, False, True)
        facts["lost"] = min(ball.heads[0]["escaped"] + outside, 1.0)
    for i in range(len(belief.errors)):
        belief.errors[i], largest = seen.errors[i], max(largest, seen.errors[i])
    facts["relative"], facts["overall"], facts["point"] = kind["relative"], kind["overall"], point
    facts["jumps"] = model.jumps
    facts["blurred"], facts["sharp"] = largest > 0, largest <= model.bets.negligible
    facts["exact"] = (fresh or facts["exact"]) and kind["sight"] == POINT


@entry
def doubt_belief(belief: Belief, chance: float, lost: bool) -> None:
    """Add the chance that the ball's premise fails. If the state is `lost`, no ball is left."""
    facts, head = belief.facts[0], belief.ball.heads[0]
    facts["lost"], head["escaped"] = (
        min(facts["lost"] + chance, 1.0),
        min(head["escaped"] + chance, 1.0),
    )
    if lost:
        give_up(belief.ball, 0)
        give_up(belief.offered, 0)


@entry
def extend_history(belief: Belief, action: Array, fresh: bool) -> None:
    """Put the belief's mean and the last action first. At a start, they fill the whole history."""
    history, facts, dim = belief.history, belief.facts[0], len(belief.errors)
    stride = dim + len(action)
    for k in range(len(history) - 1, -1, -1):
        if k >= stride and not fresh:
            history[k] = history[k - stride]
        else:
            i = k % stride
            history[k] = belief.ball.means[0, 0, i] if i < dim else action[i - dim]
    recalled = len(history) if fresh else min(facts["recalled"] + stride, len(history))
    facts["recalled"] = recalled if facts["point"] else 0


@driver
def recalls_all(belief: Belief) -> bool:
    return bool(belief.facts[0]["recalled"] == len(belief.history))
