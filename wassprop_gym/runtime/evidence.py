"""One environment's assumption test: the last measured state, and what the steps have shown."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.enclosures.intervals import enclose_values, padded
from wassprop_gym.dynamics.graph.angles import wrap
from wassprop_gym.hazards import is_violated
from wassprop_gym.runtime.assumptions import Residual, contradicts, describe_alarm, empty_capital
from wassprop_gym.runtime.belief import may_be_outside
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.readings import BLURRED, MISSED, Measurement
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector, is_finite

_ACTION_ROUNDING = 2.0**-22  # an environment may compute with its action in float32
_FINDINGS = np.dtype(
    [
        ("played", "i8"),  # steps that the test has seen
        ("seen", "?"),  # `Evidence.last` is the present state, which is in the domain
        ("violated", "?"),  # the last measurement violates the specification
        ("alarm", "?"),
        ("strayed", "?"),  # an action of this episode was not the policy's
    ],
    align=True,
)


@by_reference
class Evidence(NamedTuple):
    last: Array
    errors: Array  # of `last`
    forgiven: Array
    residual: Residual
    capital: Array
    findings: NDArray[Any]  # one record


def empty_evidence(dim: int) -> Evidence:
    last, errors, forgiven, *residual = (np.zeros(dim) for _ in range(6))
    findings = np.zeros(1, _FINDINGS)
    return Evidence(last, errors, forgiven, Residual(*residual), empty_capital(dim), findings)


def forget(evidence: Evidence) -> None:
    evidence.capital[:] = 0.0
    evidence.findings["played"], evidence.findings["alarm"] = 0, False


def explain(model: Model, evidence: Evidence) -> str | None:
    """Say what the test has seen, if it has raised its alarm."""
    findings, residual = evidence.findings[0], evidence.residual.unwrapped
    if not findings["alarm"]:
        return None
    return describe_alarm(model.bets, evidence.capital, residual, findings["played"])


@driver
def assumptions_hold(evidence: Evidence) -> bool:
    return not (evidence.findings[0]["alarm"] or evidence.findings[0]["strayed"])


@kernel
def _enclose_residual(
    model: Model, evidence: Evidence, action: Array, seen: Measurement, spans: Array
) -> None:
    """Allow for the errors of both measurements, of the action and of the model."""
    graph, bets, residual = model.plant.graph, model.bets, evidence.residual
    dim = graph.state_dim
    for i in range(dim + graph.action_dim):
        value = evidence.last[i] if i < dim else action[i - dim]
        error = evidence.forgiven[i] if i < dim else _ACTION_ROUNDING * abs(value)
        if i >= dim and model.actions.counts[i - dim] > 0:
            error = 0.0
        spans[i, 0], spans[i, 1] = value - error, value + error
    enclose_values(graph, spans)
    for i in range(dim):
        low, high = padded(spans[graph.outputs[i], 0], spans[graph.outputs[i], 1])
        raw = seen.state[i] - (low + high) / 2
        turn = bets.angles[i] * wrap(evidence.last[i], seen.state[i], raw)
        turn = math.tau * np.rint(raw / math.tau) if bets.turning[i] else turn
        residual.raw[i], residual.unwrapped[i] = raw, raw - turn
        residual.slack[i] = (high - low) / 2 + seen.forgiven[i] + 1e-13 * abs(turn)
    if bets.errs:
        enclose_values(bets.error, spans)
        for i in range(dim):
            residual.slack[i] += spans[bets.error.outputs[i], 1] * (1 + 1e-13)


@kernel
def _wrapped_into_violation(evidence: Evidence, state: Array, scene: Scene) -> bool:
    """Tell whether the state would be safe without its wrap. This spends `evidence.last`."""
    residual = evidence.residual
    for i in range(len(state)):
        evidence.last[i] = state[i] - (residual.raw[i] - residual.unwrapped[i])
    return not is_violated(scene.hazards, scene.clock, evidence.last, scene.work)


@entry
def weigh_evidence(
    model: Model,
    evidence: Evidence,
    action: Array,
    seen: Measurement,
    fresh: bool,
    scene: Scene,
    spans: Array,
) -> None:
    """Bet on the step from the last measured state to this one, and remember this one.

    A measurement that is not finite counts as a violation. A wrapped angle is forgiven, unless it
    led into a violation that the look-ahead could not see.
    """
    findings, kind, residual = evidence.findings[0], seen.kind[0], evidence.residual
    point = kind["sight"] <= BLURRED and not kind["broken"]
    violated = kind["broken"] or (
        kind["sight"] != MISSED and is_violated(scene.hazards, scene.clock, seen.state, scene.work)
    )
    testing = model.bets.threshold < math.inf and not findings["alarm"]
    if testing and point and findings["seen"] and not fresh:
        _enclose_residual(model, evidence, action, seen, spans)
        crashed = violated and not findings["violated"]
        if crashed and _wrapped_into_violation(evidence, seen.state, scene):
            copy_vector(residual.raw, residual.unwrapped)
        if is_finite(residual.slack) and is_finite(residual.raw):
            findings["played"] += 1
            capital, played = evidence.capital, findings["played"]
            findings["alarm"] = contradicts(model.bets, residual, capital, played)
    findings["violated"], findings["strayed"] = violated, findings["strayed"] and not fresh
    share = 1.0 if kind["sight"] == BLURRED else 0.0
    findings["seen"] = point and not may_be_outside(model, seen, share)
    copy_vector(seen.state, evidence.last)
    copy_vector(seen.errors, evidence.errors)
    copy_vector(seen.forgiven, evidence.forgiven)
