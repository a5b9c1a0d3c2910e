"""Ask the library for its bounds on a case, through the public interface."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import MODES, Case
from wassprop_gym._base.checks import Array


class Chance(NamedTuple):
    """An upper bound on the chance of an event within the steps from `first` to `last`.

    The event "risk" is a violation in those steps, or having left the domain by their end. "step
    risk" counts only trajectories that were alive. "miss" is not reaching a target safely, and
    "stray" is leaving the path's boxes.
    """

    event: str
    first: int
    last: int
    bound: float


class Claims(NamedTuple):
    """`averaged` means are over the surviving trajectories, and not in the sense of a ball."""

    balls: list[wp.AmbiguityBall]
    mean_low: Array
    mean_high: Array
    averaged: bool
    chances: list[Chance]
    risk: Chance  # the one of `chances` that is the headline
    boxes: Array | None = None  # the rows `[low, high]` of the path's boxes, by step
    expectation: tuple[Callable[[Any], Any], float] | None = None  # `g`, and a bound at the end
    faults: tuple[str, ...] = ()  # those that show without any adversary


def only_chances(*chances: Chance) -> Claims:
    return Claims([], np.zeros(0), np.zeros(0), False, list(chances), chances[-1])


def _unverified(certificate: wp.Certificate) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        wp.save_certificate(certificate, Path(folder, "certificate.json"))
        found = wp.verify_certificate(Path(folder, "certificate.json"))
    return tuple(f"verify rejects what certify wrote: {claim}" for claim in found.unsupported)


def _certify(case: Case) -> Claims:
    process = case.process
    actions = case.plan if case.plan.size and case.policy is None else None
    start: Any = process.initial
    if process.halves is not None:
        start = wp.Box(start.center.mean - process.halves, start.center.mean + process.halves)
    # At 1, "auto" never turns to the grid, which has a route of its own.
    options: dict[str, Any] = {"max_risk": 1.0, "actions": actions, "policy": case.policy}
    options |= {"time_limit": 0} | case.options
    found = wp.certify(case.system(), start, case.spec, process.steps, **options)
    chances = [Chance("stray", 0, process.steps, found.max_risk)]
    for step in range(process.steps + 1):
        chances.append(Chance("step risk", step, step, found.step_risks[step]))
        chances.append(Chance("miss", 0, step, 1 - found.reach_probabilities[step]))
        chances.append(Chance("risk", 0, step, found.risks[step]))
    return Claims(
        *(list(found.tube), found.mean_low, found.mean_high, found.method == "grid"),
        *(chances, chances[-1], np.stack([found.path_low, found.path_high])),
        faults=_unverified(found) if case.stored else (),
    )


def _start(case: Case, monitor: wp.Monitor) -> dict[str, Any]:
    """Make the first measurement, in the middle of an episode where that changes no claim."""
    initial, spec = case.process.initial, case.spec
    error: Any = case.process.halves
    if case.route != "measured":
        return monitor.reset()
    seen: Any = initial if case.sight == "belief" else initial.center.mean
    if case.sight == "rounded state" and error is None:
        error = 0.02 * case.process.scale
        seen = seen + error * np.where(seen > 0, -1, 1)
    moving = any(isinstance(each, wp.Moving) for each in (*spec.avoid, *spec.reach, spec.stay_in))
    if case.policy is not None or case.options["components"] == 1 or moving:
        return monitor.reset(seen, error=error)
    monitor.reset(0.75 * initial.center.mean)
    monitor.step(np.ones(case.plan.shape[1]), None)
    return monitor.step(np.zeros(case.plan.shape[1]), seen, error=error)


def _monitor(case: Case) -> Claims:
    steps, missed, limit = case.process.steps, case.missed, np.ones(case.plan.shape[1])
    monitor = wp.Monitor(
        case.system(),
        case.spec,
        actions=wp.Box(-limit, limit) if limit.size else None,
        mode=case.route,
        initial=None if case.route == "measured" else case.process.initial,
        policy=case.policy,
        horizon=steps - missed,
        **case.options,
    )
    reports, balls, chances = [_start(case, monitor)], [], []
    for step in range(1, missed + 1):
        balls.append(monitor.ball)
        reports.append(monitor.step(case.plan[step - 1], None))
        chances.append(Chance("risk", step, step, float(reports[-1]["step_risk"])))
    last = reports[-1]
    balls.extend(monitor.tube)
    boxes = np.full((2, steps + 1, len(case.process.low)), np.inf) * [[[-1]], [[1]]]
    boxes[:, missed + 1 :] = last["path_low"], last["path_high"]
    chances.append(Chance("stray", missed + 1, steps, case.options.get("max_risk", 0.01)))
    if case.policy is None:
        chances.append(Chance("risk", missed + 1, steps, monitor.assess(case.plan[-1]).risk))
    chances.append(Chance("miss", missed + 1, steps, 1 - float(last["reach_probability"])))
    chances.append(Chance("risk", missed + 1, steps, float(last["risk"])))
    low, high = (
        np.vstack([*(report[key] for report in reports), last[f"tube_{key}"]])
        for key in ("mean_low", "mean_high")
    )
    return Claims(balls, low, high, False, chances, chances[-1], boxes)


def collect_claims(case: Case) -> Claims:
    return _monitor(case) if case.route in MODES else _certify(case)
