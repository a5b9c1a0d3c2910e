"""Find the steps at which it is worth asking whether a policy has changed since it was traced."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import bind, entry
from wassprop_gym._jit.driving import Roster, member
from wassprop_gym.dynamics.graph.evaluation import POINT, run
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.readings import RESET, STEP, Readings


@entry
def _find_suspect(
    policy: Graph,
    model: Model,
    envs: Roster,
    readings: Readings,
    state: Array,
    points: NDArray[Any],
) -> int:
    """Return an environment that was reset or got another action than the trace's, or else -1.

    A closed loop's ball rests on one policy for the whole episode, so it waits for all to be reset.
    """
    for event in readings.events:
        if model.closed_loop and event != RESET:
            return -1
    for row in range(len(readings.events)):
        index, other = readings.envs[row], readings.events[row] == RESET
        if readings.events[row] == STEP:
            last = member(envs, index).test.last
            for i in range(len(state)):
                state[i] = 0.0 if math.isnan(last[i]) else last[i]
            run(policy, state, state, points)
            for j in range(len(policy.outputs)):
                wanted = points[policy.outputs[j]]["value"]
                wanted = min(max(wanted, model.actions.low[j]), model.actions.high[j])
                other |= abs(readings.applied[row, j] - wanted) > 2.0**-22 * abs(wanted)
        if other:
            return int(index)
    return -1


def suspect_finder(
    policy: Graph, model: Model, envs: Roster, readings: Readings
) -> Callable[[], int]:
    """Bind the search to a batch's memory."""
    scratch = np.zeros(policy.state_dim), np.zeros(len(policy.nodes), POINT)
    given = policy, model, envs, readings, *scratch
    return functools.partial(bind(_find_suspect, *given), *given)
