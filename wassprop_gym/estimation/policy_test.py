"""In closed-loop mode, hold each step to the policy's.

The ball allows every step to differ from `f(x, policy(x))` by the belief's `slack`, which is fixed
when the episode starts. A step that may differ by more, for some state within the measurement's
errors, ends the episode's claims. Only the effect on the state counts, so the action's units do
not, and neither does clipping that the dynamics would do anyway. An action at a state that
was not measured cannot be shown to be the policy's, and so ends the claims too.
"""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import Roster, member
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.model_test import ModelTest
from wassprop_gym.estimation.readings import BLURRED, RESET, STEP, Measurement, Readings, measure

# Parts of the noise's size, for a policy that computes in float32; and one that reads in it too.
_EXACT, _ROUNDED = 1e-4, 1e-3


@kernel
def _enclose(graph: Graph, state: Array, errors: Array, action: Array, spans: Array) -> None:
    for i in range(graph.state_dim):
        spans[i, 0], spans[i, 1] = state[i] - errors[i], state[i] + errors[i]
    for i in range(graph.action_dim):
        spans[graph.state_dim + i, 0] = spans[graph.state_dim + i, 1] = action[i]
    enclose_values(graph, spans)


@kernel
def _set_slack(model: Model, seen: Measurement, slack: Array, spans: Array, other: Array) -> None:
    """Leave room for twice what the first measurement's errors could do to a step."""
    plant, loop, sizes = model.plant.graph, model.acting.graph, model.acting.actuation
    _enclose(plant, seen.state, seen.errors, model.actions.rest, spans)
    _enclose(loop, seen.state, seen.errors, model.actions.rest, other)
    rounded = False
    for i in range(len(slack)):
        rounded |= seen.errors[i] > 0 and seen.kind[0]["sight"] <= BLURRED
    for i in range(len(slack)):
        slack[i] = sizes.floor[i] * (_ROUNDED if rounded else _EXACT)
        width = spans[plant.outputs[i], 1] - spans[plant.outputs[i], 0]
        width += other[loop.outputs[i], 1] - other[loop.outputs[i], 0]
        if rounded and 0 < slack[i] < width < math.inf:
            slack[i] *= 2.0 ** np.ceil(math.log2(width / slack[i]))


@kernel
def _conforms(
    model: Model, test: ModelTest, action: Array, slack: Array, spans: Array, other: Array
) -> bool:
    plant, loop = model.plant.graph, model.acting.graph
    _enclose(plant, test.last, test.errors, action, spans)
    _enclose(loop, test.last, test.errors, action, other)
    for i in range(len(slack)):
        real, bounded = spans[plant.outputs[i]], other[loop.outputs[i]]
        gap = max(real[1] - bounded[0], bounded[1] - real[0])
        if slack[i] > 0 and not gap <= slack[i] + 1e-13 * abs(bounded[0]):
            return False
    return True


@kernel
def _is_too_coarse(
    model: Model, seen: Measurement, slack: Array, spans: Array, other: Array
) -> bool:
    """Tell whether the step from this measurement is bound to fail `_conforms`.

    The gap between two intervals is at least their mean width. The look-ahead begins with that
    step, so its claims end now.
    """
    plant, loop = model.plant.graph, model.acting.graph
    _enclose(plant, seen.state, seen.errors, model.actions.rest, spans)
    _enclose(loop, seen.state, seen.errors, model.actions.rest, other)
    for i in range(len(slack)):
        real, bounded = spans[plant.outputs[i]], other[loop.outputs[i]]
        gap = (real[1] - real[0] + bounded[1] - bounded[0]) / 2
        if slack[i] > 0 and not gap <= slack[i] + 1e-13 * abs(bounded[0]):
            return True
    return False


@entry
def find_departure(
    model: Model, envs: Roster, readings: Readings, seen: Measurement, spans: Array, other: Array
) -> int:
    """Mark the environments that have strayed, before they are observed. Return one, or -1."""
    found = -1
    for row in range(len(readings.events)):
        env = member(envs, readings.envs[row])
        findings, slack = env.test.findings[0], env.belief.slack
        if readings.events[row] == RESET:
            measure(readings, row, seen)
            _set_slack(model, seen, slack, spans, other)
        elif readings.events[row] == STEP and not findings["strayed"]:
            action = readings.applied[row]
            conforms = findings["seen"] and _conforms(model, env.test, action, slack, spans, other)
            if conforms and readings.sights[row] == BLURRED:
                measure(readings, row, seen)
                conforms = not _is_too_coarse(model, seen, slack, spans, other)
            findings["strayed"], found = not conforms, found if conforms else row
    return found
