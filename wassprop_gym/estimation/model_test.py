"""One environment's assumption test: the last measured state, and what the steps have shown."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.dynamics.enclosures.intervals import enclose_values, padded
from wassprop_gym.dynamics.graph.angles import wrap
from wassprop_gym.estimation.belief import may_be_outside
from wassprop_gym.estimation.betting import (
    Residual,
    contradicts,
    describe_alarm,
    empty_capital,
    empty_residual,
)
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.observer import REST, Estimate
from wassprop_gym.estimation.readings import BELIEF, BLURRED, MISSED, Measurement
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.hazards import is_violated, penetration

_ACTION_ROUNDING = 2.0**-22  # an environment may compute with its action in float32
_JUMP = 3.5  # usual sizes of an innovation, from one to the next
_FINDINGS = np.dtype(
    [
        ("played", "i8"),  # steps that the test has seen
        ("surprises", "f8"),  # a calibrated tube's count, and the coordinate of the last one
        ("surprising", "i8"),
        ("most_surprises", "f8"),  # ever
        ("seen", "?"),  # `ModelTest.last` is the present state, which is in the domain
        ("believed", "?"),  # it is the mean of a belief
        ("violated", "?"),  # the last measurement violates the specification
        ("alarm", "?"),
        ("strayed", "?"),  # an action of this episode was not the policy's
    ],
    align=True,
)


@by_reference
class ModelTest(NamedTuple):
    last: Array
    errors: Array  # of `last`
    forgiven: Array
    sizes: Array  # the root mean square of the state's distance from `last`, if that is a belief's
    residual: Residual
    capital: Array
    findings: NDArray[Any]  # one record


def empty_model_test(dim: int) -> ModelTest:
    last, errors, forgiven, sizes = np.zeros((4, dim))
    findings = np.zeros(1, _FINDINGS)
    return ModelTest(
        last, errors, forgiven, sizes, empty_residual(dim), empty_capital(dim), findings
    )


def forget(test: ModelTest, estimate: Estimate) -> None:
    test.capital[:] = estimate.capital[:] = test.findings["surprises"] = 0.0
    test.findings["played"], test.findings["alarm"] = 0, False


def explain(model: Model, test: ModelTest, estimate: Estimate) -> str | None:
    """Say what the test has seen, if it has raised its alarm."""
    findings, residual = test.findings[0], test.residual.unwrapped
    if not findings["alarm"]:
        return None
    if findings["surprises"] > 0:
        return (
            "the steps contradict the learned system: they have missed its forecast far more often "
            f"than any did while it was learned, last in x[{findings['surprising']}]. The plant or "
            "its sensor has changed, or the policy has reached new states; learn again, with it as "
            "policy="
        )
    if model.observer.active:
        bets = model.observer.bets  # The innovation goes on after the alarm, and its echo does not.
        evidence = estimate.capital, estimate.echo[0] + bets.mean, findings["played"]
        return describe_alarm(bets, *evidence, sensed=True)
    return describe_alarm(model.bets, test.capital, residual, findings["played"])


@driver
def assumptions_hold(test: ModelTest) -> bool:
    return not (test.findings[0]["alarm"] or test.findings[0]["strayed"])


@kernel
def _enclose_residual(
    model: Model, test: ModelTest, action: Array, seen: Measurement, spans: Array
) -> None:
    """Allow for the errors of both measurements, of the action and of the model."""
    graph, bets, residual = model.plant.graph, model.bets, test.residual
    dim = graph.state_dim
    for i in range(dim + graph.action_dim):
        value = test.last[i] if i < dim else action[i - dim]
        error = test.forgiven[i] if i < dim else _ACTION_ROUNDING * abs(value)
        if i >= dim and model.actions.counts[i - dim] > 0:
            error = 0.0
        spans[i, 0], spans[i, 1] = value - error, value + error
    enclose_values(graph, spans)
    for i in range(dim):
        low, high = padded(spans[graph.outputs[i], 0], spans[graph.outputs[i], 1])
        raw = seen.state[i] - (low + high) / 2
        turn = bets.angles[i] * wrap(test.last[i], seen.state[i], raw)
        turn = math.tau * np.rint(raw / math.tau) if bets.turning[i] else turn
        residual.raw[i], residual.unwrapped[i] = raw, raw - turn
        residual.slack[i] = (high - low) / 2 + seen.forgiven[i] + 1e-13 * abs(turn)
    if bets.errs:
        enclose_values(bets.error, spans)
        for i in range(dim):
            residual.slack[i] += spans[bets.error.outputs[i], 1] * (1 + 1e-13)


@kernel
def _allow_for_beliefs(
    model: Model, test: ModelTest, action: Array, seen: Measurement, offered: Balls, spans: Array
) -> bool:
    """Widen the noise ball by how far both states may be from their beliefs' means.

    If a belief holds the state's law given the past readings, the next one's mean is the mean of
    `f(x, u) + w` given one more. So by Jensen's inequality the residual is no wider than the noise
    plus the spread of `f` over the first belief. The second belief's spread is added as an
    independent error, which covers beliefs that only wrap a noisy reading. Tell if all is finite.
    """
    graph, spread, believed = (
        model.plant.graph,
        test.residual.spread,
        seen.kind[0]["sight"] == BELIEF,
    )
    spread[:] = 0.0
    if test.findings[0]["believed"]:
        for i in range(len(spread) + len(action)):
            value = test.last[i] if i < len(spread) else action[i - len(spread)]
            size = test.sizes[i] if i < len(spread) else 0.0
            spans[i, 0], spans[i, 1] = value - size, value + size
        enclose_values(graph, spans)
        for i in range(len(spread)):
            spread[i] = (spans[graph.outputs[i], 1] - spans[graph.outputs[i], 0]) / 2
    for i in range(len(spread) if believed else 0):
        variance = 0.0
        for c in range(offered.heads[0]["count"]):
            offset = offered.means[0, c, i] - seen.state[i]
            variance += offered.weights[0, c] * (offered.covariances[0, c, i, i] + offset * offset)
        test.sizes[i] = math.sqrt(variance) + offered.spreads[0, i]
        spread[i] = math.sqrt(spread[i] ** 2 + variance) + offered.spreads[0, i]
    return is_finite(spread)


@entry
def bet_on_innovation(
    model: Model, test: ModelTest, estimate: Estimate, source: Estimate, decay: float
) -> None:
    """Bet on a reading's distance from its prediction, with the sensor's ball widened by the
    root mean square of the prediction's error. `source` is the filter that made the prediction.

    That error does not depend on the past readings if the noise is Gaussian and the gain is
    Kalman's. After a kick it does, and one kick must not count as many. So the first jump of the
    innovations in a while leaves an echo, which widens the ball further until it has died out.
    """
    observer, findings, status = model.observer, test.findings[0], estimate.status[0]
    bets, found, echo, wild = observer.bets, estimate.innovation, estimate.echo, 0.0
    if findings["alarm"] or not bets.threshold < math.inf:
        return
    for i in range(len(estimate.spread)):
        wild = max(wild, 2 * math.sqrt(source.parts[REST, i, i]) / (source.spread[i] + 1e-300))
    for k in range(len(found.raw)):
        found.tame[k] = max(1 - wild, 0.0) * found.spread[k]
        found.spread[k] += echo[1, k]
    findings["played"] += 1
    findings["alarm"] = contradicts(bets, found, estimate.capital, findings["played"])
    jumped, calm = False, status["wary"] < 0.2
    for k in range(len(found.raw)):
        usual = found.spread[k] - echo[1, k]
        for axis in range(len(found.raw)):
            usual += abs(bets.axes[axis, k]) * bets.scales[axis]["offset"]
        jump = abs(found.raw[k] - bets.mean[k] - echo[0, k])
        jumped |= jump > _JUMP * usual
        echo[0, k] = found.raw[k] - bets.mean[k]
        echo[1, k] = max(decay * echo[1, k], jump if calm and jump > _JUMP * usual else 0.0)
    status["wary"] = 1.0 if jumped else decay * status["wary"]


@kernel
def _wrapped_into_violation(test: ModelTest, state: Array, scene: Scene) -> bool:
    """Tell whether the state would be safe without its wrap. This spends `test.last`."""
    residual = test.residual
    for i in range(len(state)):
        test.last[i] = state[i] - (residual.raw[i] - residual.unwrapped[i])
    return not is_violated(scene.stated, scene.clock, test.last, scene.work)


@kernel
def _surely_violates(seen: Measurement, scene: Scene, state: Array) -> bool:
    """Move a reading by its errors, each way that leads out of the hazards, and judge it."""
    copy_vector(seen.state, state)
    for i in range(len(state)):
        best, least = state[i], math.inf
        for side in (0.0, -1.0, 1.0):
            state[i] = seen.state[i] + side * seen.errors[i]
            depth = penetration(scene.stated, scene.clock, state, scene.work)
            best, least = (state[i], depth) if depth < least else (best, least)
        state[i] = best
    return is_violated(scene.stated, scene.clock, state, scene.work)


@entry
def update_test(
    model: Model,
    test: ModelTest,
    action: Array,
    seen: Measurement,
    offered: Balls,
    fresh: bool,
    certified: bool,
    scene: Scene,
    spans: Array,
) -> None:
    """Bet on the step from the last measured state to this one, and remember this one.

    A measurement that is not finite counts as a violation. A wrapped angle is forgiven, unless it
    led into a violation that the look-ahead could not see. After a `certified`
    action, so is a reading that violates by no more than its own error.
    """
    findings, kind, residual = test.findings[0], seen.kind[0], test.residual
    point = kind["sight"] <= BLURRED and not kind["broken"]
    violated = kind["broken"] or (
        kind["sight"] != MISSED and is_violated(scene.stated, scene.clock, seen.state, scene.work)
    )
    if violated and certified and point:
        violated = _surely_violates(seen, scene, residual.slack)
    testing = model.bets.threshold < math.inf and not findings["alarm"]
    believed = model.measured and kind["sight"] == BELIEF and offered.heads[0]["escaped"] == 0
    if believed or findings["believed"]:
        testing &= _allow_for_beliefs(model, test, action, seen, offered, spans)
    else:
        residual.spread[:] = 0.0
    if testing and (point or believed) and (findings["seen"] or findings["believed"]) and not fresh:
        _enclose_residual(model, test, action, seen, spans)
        crashed = violated and not findings["violated"]
        if crashed and _wrapped_into_violation(test, seen.state, scene):
            copy_vector(residual.raw, residual.unwrapped)
        if is_finite(residual.slack) and is_finite(residual.raw):
            findings["played"] += 1
            capital, played = test.capital, findings["played"]
            findings["alarm"] = contradicts(model.bets, residual, capital, played)
    findings["violated"], findings["strayed"] = violated, findings["strayed"] and not fresh
    share = 1.0 if kind["sight"] == BLURRED else 0.0
    findings["seen"] = point and not may_be_outside(model, seen, share)
    findings["believed"] = believed and not may_be_outside(model, seen, 0.0)
    copy_vector(seen.state, test.last)
    copy_vector(seen.errors, test.errors)
    copy_vector(seen.forgiven, test.forgiven)
