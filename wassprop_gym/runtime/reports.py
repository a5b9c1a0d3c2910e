"""Write `info["safety"]`, and read it out. Every array is the caller's to keep."""

import math
import struct
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.episodes.account import Account
from wassprop_gym.hazards import judge_means
from wassprop_gym.runtime.boxes import boxes_of_tube, take_narrower
from wassprop_gym.runtime.case import Track
from wassprop_gym.runtime.evidence import assumptions_hold
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.outlook import Outlook
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector

_IMMUTABLE = frozenset((float, bool, int))
_NUMBERS = ("radius", "mean_clearance", "risk", "reach_probability", "step_risk", "risk_spent")
_FLAGS = (
    *("mean_safe", "mean_reached", "certified", "reach_certified"),
    *("violated", "assumptions_hold", "estimated", "risk_by_path"),
)
_MONITORED = [(name, "f8") for name in _NUMBERS] + [(name, "?") for name in _FLAGS]
_MONITORED += [("lookahead", "i8")]
_SHIELDED = [("intervened", "?"), ("interventions", "i8"), ("action_certified", "?")]
_SHIELDED += [("episode_certified", "?"), ("risk_left", "f8")]
_FIGURES = np.dtype(_MONITORED + _SHIELDED, align=True)


@by_reference
class Reports(NamedTuple):
    """Each array has a row for each report. Fields have the names of their keys."""

    figures: NDArray[Any]
    mean: Array
    mean_low: Array
    mean_high: Array
    tube_radius: Array
    tube_mean: Array
    tube_mean_low: Array
    tube_mean_high: Array
    path_low: Array
    path_high: Array
    proposed_action: Array
    action: Array


def empty_reports(model: Model, count: int, estimated: bool) -> Reports:
    dim, figures = len(model.bets.mean), np.zeros(count, _FIGURES)
    figures["estimated"], figures["lookahead"] = estimated, model.horizon
    shapes = [(dim,)] * 3 + [(model.horizon,)] + [(model.horizon, dim)] * 5
    shapes += [model.actions.rest.shape] * 2
    return Reports(figures, *(np.zeros((count, *shape)) for shape in shapes))


@kernel
def _write_means(center: Array, spread: Array, mean: Array, low: Array, high: Array) -> None:
    for i in range(len(center)):
        mean[i], low[i], high[i] = center[i], center[i] - spread[i], center[i] + spread[i]


@kernel
def _write_tube(
    ball: Balls, scene: Scene, outlook: Outlook, reports: Reports, row: int
) -> tuple[float, bool]:
    """Return the least clearance of the means ahead, and whether they reach a target safely."""
    tube, work, least, reached = outlook.tube, scene.work, math.inf, False
    for step in range(len(outlook.risks)):
        clearance, inside = judge_means(tube, step, scene.hazards, scene.clock + step, work)
        radius, spread, ahead = tube.heads[step]["radius"], tube.spreads[step], step - 1
        if step == 0:
            reports.figures[row]["radius"], spread = ball.heads[0]["radius"], ball.spreads[0]
            low, high = reports.mean_low[row], reports.mean_high[row]
            _write_means(work.mean, spread, reports.mean[row], low, high)
            continue
        reports.tube_radius[row, ahead] = radius
        low, high = reports.tube_mean_low[row, ahead], reports.tube_mean_high[row, ahead]
        _write_means(work.mean, spread, reports.tube_mean[row, ahead], low, high)
        least = min(least, clearance)
        reached = reached or (inside and least > 0)
    return least, reached


@kernel
def _write_boxes(model: Model, scene: Scene, outlook: Outlook, low: Array, high: Array) -> None:
    progress, found, outline = outlook.progress[0], outlook.paths.found[0], scene.path.outline
    level = 0.0 if progress["funnelled"] else model.max_risk - outlook.risks[0]
    boxes_of_tube(model, outlook.tube, level, low, high)
    if progress["pathed"] and found["lost"] + outline.head[0]["level"] <= model.max_risk:
        take_narrower(outline, found["past"], low, high)


@entry
def write_report(
    model: Model,
    track: Track,
    scene: Scene,
    outlook: Outlook,
    risk: float,
    reach: float,
    reports: Reports,
    row: int,
) -> None:
    figures, verdict = reports.figures[row], track.choice.verdict[0]
    least, reached = _write_tube(track.belief.ball, scene, outlook, reports, row)
    _write_boxes(model, scene, outlook, reports.path_low[row], reports.path_high[row])
    violated = track.evidence.findings[0]["violated"]
    if violated and model.measured and track.belief.facts[0]["point"]:
        reached, reach = False, 0.0
    trusted = figures["assumptions_hold"] = assumptions_hold(track.evidence)
    figures["violated"] = violated
    figures["step_risk"], figures["risk_spent"] = track.risks[0]["step"], track.risks[0]["spent"]
    figures["risk"], figures["certified"] = risk, trusted and risk <= model.max_risk
    by_path = outlook.progress[0]["pathed"] and outlook.paths.found[0]["risk"] == risk
    figures["risk_by_path"] = by_path and (risk < 1 or not model.by_balls)
    figures["reach_probability"] = reach
    figures["reach_certified"] = trusted and reach >= 1 - model.max_risk
    figures["mean_clearance"], figures["mean_safe"] = least, trusted and least > 0
    figures["mean_reached"] = trusted and reached
    figures["intervened"] = verdict["intervened"]
    figures["interventions"] = verdict["interventions"]
    figures["action_certified"] = trusted and verdict["certified"]
    copy_vector(track.choice.proposed, reports.proposed_action[row])
    copy_vector(track.choice.applied, reports.action[row])


@entry
def write_rest(account: Account, risk: float, steps: int, reports: Reports, row: int) -> None:
    """Put the risk of a plan to rest, and the promise, in a report that has been written."""
    figures, budget = reports.figures[row], account.budget[0]
    figures["risk"], figures["risk_by_path"], figures["lookahead"] = risk, risk < 1, max(steps, 1)
    figures["certified"] = figures["assumptions_hold"] and risk <= account.max_risk
    figures["episode_certified"], figures["risk_left"] = budget["promised"], budget["left"]


class Report(dict[str, Any]):
    """A dict of numbers and arrays that is quick to copy, as Stable-Baselines3 does every step."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Report":
        twin = Report(self)
        for key, value in self.items():
            if type(value) not in _IMMUTABLE:
                twin[key] = value.copy() if type(value) is np.ndarray else deepcopy(value, memo)
        return twin


def _keys(shielded: bool) -> tuple[list[str], list[str]]:
    """Return the keys of the figures, and those of the arrays."""
    figures = [name for name, _ in _MONITORED + _SHIELDED * shielded]
    return figures, [name for name in Reports._fields[1:] if shielded or "action" not in name]


def first_report(reports: Reports, shielded: bool) -> Callable[[], dict[str, Any]]:
    """Return a function that reads the first row, with Python's own floats and booleans."""
    figures, arrays = _keys(shielded)
    rows = [(name, getattr(reports, name)[0].copy) for name in arrays]
    layout = struct.Struct("".join(_FIGURES[name].char for name in figures))  # aligned, as they are
    unpack, first = layout.unpack_from, reports.figures.view(np.uint8).data
    blank = dict.fromkeys(figures + arrays)

    def read() -> dict[str, Any]:
        report = Report(blank)
        report.update(zip(figures, unpack(first), strict=False))
        for name, copy in rows:
            report[name] = copy()
        return report

    return read


def all_reports(reports: Reports, shielded: bool) -> dict[str, Any]:
    """Return every row, along the first axis of each array."""
    figures, arrays = _keys(shielded)
    report = {name: reports.figures[name].copy() for name in figures}
    return report | {name: getattr(reports, name).copy() for name in arrays}
