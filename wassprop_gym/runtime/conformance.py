"""In closed-loop mode, hold each step to the policy's.

The ball allows every step to differ from `f(x, policy(x))` by the belief's `slack`, which is fixed
when the episode starts. A step that may differ by more, for some state within the measurement's
errors, ends the episode's claims. Only the effect on the state counts, so the action's units do
not, and neither does clipping that the dynamics would do anyway.
"""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import Roster, member
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.runtime.evidence import Evidence
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.readings import BLURRED, RESET, STEP, Measurement, Readings, measure
from wassprop_gym.runtime.scratch import Scratch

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
    plant, loop, sizes = model.plant.graph, model.acting.graph, model.acting.slip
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
    model: Model, evidence: Evidence, action: Array, slack: Array, spans: Array, other: Array
) -> bool:
    plant, loop = model.plant.graph, model.acting.graph
    _enclose(plant, evidence.last, evidence.errors, action, spans)
    _enclose(loop, evidence.last, evidence.errors, action, other)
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
    model: Model, tracks: Roster, readings: Readings, scratch: Scratch, other: Array
) -> int:
    """Mark the environments that have strayed, before they are observed. Return one, or -1."""
    found = -1
    for row in range(len(readings.events)):
        track = member(tracks, readings.envs[row])
        findings, slack = track.evidence.findings[0], track.belief.slack
        if readings.events[row] == RESET:
            measure(readings, row, scratch.seen)
            _set_slack(model, scratch.seen, slack, scratch.spans, other)
        elif readings.events[row] == STEP and not findings["strayed"]:
            action, conforms = readings.applied[row], True
            if findings["seen"]:
                conforms = _conforms(model, track.evidence, action, slack, scratch.spans, other)
            if conforms and readings.sights[row] == BLURRED:
                measure(readings, row, scratch.seen)
                conforms = not _is_too_coarse(model, scratch.seen, slack, scratch.spans, other)
            findings["strayed"], found = not conforms, found if conforms else row
    return found
