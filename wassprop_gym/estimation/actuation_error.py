"""Pay for the difference between the controller that is bounded and the one that runs.

A closed loop `F(x) = f(x, c(x))` is bounded, but the controller sees a rounded reading `y = x + e`,
and its action is cast, which moves it by `d`. Entry by entry, the real step is off by at most

    B (K |e| + |d|)       if `K` bounds the slopes of `c`, and `B` those of `f` in the action;
    |A| |e| + B |d|       from `F(y)` otherwise, if `A` bounds the slopes of `f` in the state.

The second serves a controller that jumps. Its ball must hold the next reading as well as the next
state, which costs one more `|e|`. Both are linear in `|e|`, which is linear in the state's size,
so by Minkowski's inequality they hold for root mean squares too.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.dynamics.actions import Actions, cast_errors
from wassprop_gym.dynamics.enclosures.intervals import enclose_slopes
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.methods.linearized.step import give_up


@by_reference
class ActuationError(NamedTuple):
    """A step is off by at most `floor + leverage @ (|e| + relative |x|)`."""

    floor: Array
    leverage: Array
    relative: float  # for the cast of an action without limits
    casts: bool
    checked: bool  # instead, the belief's `slack` is assumed, and `policy_test` holds steps to it


def exact_actuation(dim: int) -> ActuationError:
    return ActuationError(np.zeros(dim), np.zeros((dim, dim)), 0.0, False, False)


def _swap_inputs(plant: Graph) -> Graph:
    """Return `(u, x) -> f(x, u)`, whose slopes are those in the action."""
    count = plant.action_dim
    tape = Tape(count, plant.state_dim)
    return tape.finish(replay(plant, [*tape.inputs[count:], *tape.inputs[:count]]))


def checked_actuation(plant: Graph, scales: Array) -> ActuationError:
    """Its `floor` is the noise's size, in the coordinates that an action can move."""
    swapped = _swap_inputs(plant)
    sizes = np.where(scales > 0, scales, max(scales.max(), 1e-150))
    floor = sizes * swapped.nodes["moves"][swapped.outputs]
    return exact_actuation(plant.state_dim)._replace(floor=floor, checked=True)


def _steepest(graph: Graph, low: Array, high: Array) -> Array:
    """Bound the size of each slope over a box of inputs."""
    if has_jumps(graph):
        return np.full((len(graph.outputs), graph.state_dim), np.inf)
    least, most = enclose_slopes(graph, low[None], high[None])[:2]
    return np.asarray(np.fmin(np.maximum(-least[0], most[0]), np.inf))


def _times(matrix: Array, other: Array) -> Array:
    """Multiply bounds, for which zero times infinity is zero."""
    left, right = matrix[:, :, None], other[None]
    terms = np.zeros(np.broadcast_shapes(left.shape, right.shape))
    return np.asarray(np.multiply(left, right, terms, where=(left != 0) & (right != 0)).sum(axis=1))


def bound_actuation_error(
    plant: Graph, law: Graph, low: Array, high: Array, actions: Actions
) -> ActuationError:
    """Bound the actuation of a controller that is clipped to the actions, on a domain."""
    dim, swapped = plant.state_dim, _swap_inputs(plant)
    by_action = _steepest(swapped, np.r_[actions.low, low], np.r_[actions.high, high])
    gains = _steepest(law, np.full(dim, -np.inf), np.full(dim, np.inf))
    leverage, lipschitz = _times(by_action, gains), np.isfinite(gains).all()
    (casts, sizes), relative = cast_errors(actions), 0.0
    if not (lipschitz and np.isfinite(leverage).all()):
        by_state = _steepest(plant, np.r_[low, actions.low], np.r_[high, actions.high])
        leverage = np.eye(dim) + by_state
    elif np.isinf(sizes[casts > 0]).any():  # |c(y)| <= |c(0)| + K |y|, and limits may add to that
        at_zero = np.abs(evaluate(law, np.zeros((1, dim)))[0]) + np.abs(actions.rest)
        sizes, relative = np.where(np.isinf(sizes), at_zero, sizes), 2 * casts.max()
    moved = np.where(casts > 0, sizes + 2.0**-14, 0.0) * casts
    return ActuationError(
        _times(by_action, moved[:, None])[:, 0], leverage, relative, bool(casts.any()), False
    )


@kernel
def bound_sizes(balls: Balls, slot: int, sizes: Array) -> None:
    """Raise `sizes` to bounds on each coordinate's root mean square."""
    for i in range(len(sizes)):
        square = 0.0
        for c in range(balls.heads[slot]["count"]):
            moment = balls.means[slot, c, i] ** 2 + balls.covariances[slot, c, i, i]
            square += balls.weights[slot, c] * moment
        sizes[i] = max(sizes[i], math.sqrt(square) + balls.spreads[slot, i])


@kernel
def widen_ball(balls: Balls, slot: int, pads: Array) -> None:
    """Let the error grow by a term whose coordinate `i` has a root mean square of `pads[i]`.

    The radius and the spread add by Minkowski's inequality. A sum of errors with shapes `Q_k` has
    the shape `sum of Q_k / p_k` for any weights that sum to 1, and coordinate `i` of the new term
    has the shape `pads[i]^2` on its axis.
    """
    shape, spread = balls.shapes[slot], balls.spreads[slot]
    square = carried = total = 0.0
    for i in range(len(pads)):
        spread[i] += pads[i]
        square += pads[i] ** 2
        if spread[i] > 0:
            carried += shape[i, i] / spread[i] / spread[i]
            total += pads[i] / spread[i]
    balls.heads[slot]["radius"] += math.sqrt(square)
    if not balls.heads[slot]["radius"] < math.inf:
        give_up(balls, slot)
    elif balls.order == 2 and total > 0:
        carried = math.sqrt(carried) + 1e-30
        total += carried
        for i in range(len(pads)):
            for j in range(len(pads)):
                shape[i, j] *= total / carried
            shape[i, i] = (shape[i, i] + total * pads[i] * spread[i]) * (1 + 1e-13)
