"""Write `info["safety"]`, and read it out. Every array is the caller's to keep."""

import functools
import math
import struct
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.model_test import assumptions_hold
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.hazards import judge_means
from wassprop_gym.lookahead.forecast import Forecast
from wassprop_gym.runtime.environments import Environment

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
    figures["estimated"] = estimated
    shapes = [(dim,)] * 3 + [(model.horizon,)] + [(model.horizon, dim)] * 5
    shapes += [model.actions.rest.shape] * 2
    return Reports(figures, *(np.zeros((count, *shape)) for shape in shapes))


def without_queue(reports: Reports, dim: int) -> Reports:
    """Return views of the state's first coordinates, for Python to read."""
    of_states = [name for name in Reports._fields if "mean" in name or "path" in name]
    return reports._replace(**{name: getattr(reports, name)[..., :dim] for name in of_states})


@kernel
def _write_means(center: Array, spread: Array, mean: Array, low: Array, high: Array) -> None:
    for i in range(len(center)):
        mean[i], low[i], high[i] = center[i], center[i] - spread[i], center[i] + spread[i]


@kernel
def _write_tube(
    ball: Balls, scene: Scene, forecast: Forecast, reports: Reports, row: int
) -> tuple[float, bool]:
    """Return the least clearance of the means ahead, and whether they reach a target safely."""
    tube, work, least, reached = forecast.tube, scene.work, math.inf, False
    for step in range(len(forecast.risks)):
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


@entry
def write_report(
    model: Model,
    env: Environment,
    scene: Scene,
    forecast: Forecast,
    risk: float,
    reach: float,
    steps: int,
    reports: Reports,
    row: int,
) -> None:
    figures, outcome = reports.figures[row], env.choice.outcome[0]
    ball = env.belief.offered if model.observer.active else env.belief.ball
    least, reached = _write_tube(ball, scene, forecast, reports, row)
    violated = env.test.findings[0]["violated"]
    if violated and model.measured and env.belief.facts[0]["point"]:
        reached, reach = False, 0.0
    trusted = figures["assumptions_hold"] = assumptions_hold(env.test)
    figures["violated"] = violated
    figures["step_risk"], figures["risk_spent"] = (
        env.totals[0]["step_risk"],
        env.totals[0]["risk_spent"],
    )
    figures["risk"], figures["certified"] = risk, trusted and risk <= model.max_risk
    by_path = forecast.progress[0]["pathed"] and forecast.paths.found[0]["risk"] == risk
    figures["risk_by_path"] = (
        risk < 1 if model.rests else by_path and (risk < 1 or not model.by_balls)
    )
    figures["reach_probability"] = reach
    figures["reach_certified"] = trusted and reach >= 1 - model.max_risk
    figures["mean_clearance"], figures["mean_safe"] = least, trusted and least > 0
    figures["mean_reached"] = trusted and reached
    figures["intervened"] = outcome["intervened"]
    figures["interventions"] = outcome["interventions"]
    figures["action_certified"] = trusted and outcome["certified"]
    figures["lookahead"], status = steps, env.budget.status[0]
    figures["episode_certified"], figures["risk_left"] = status["promised"], status["left"]
    copy_vector(env.choice.proposed, reports.proposed_action[row])
    copy_vector(env.choice.applied, reports.action[row])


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


def _as_number(action: Array) -> int | float:
    value: float = action.item()
    return int(value) if value.is_integer() else value


def action_reader(actions: Actions, row: Array) -> Callable[[], Any]:
    """Return a function that copies a row with the type of the actions."""
    if actions.whole and len(actions.rest) == 1:
        return functools.partial(_as_number, row)
    return functools.partial(row.astype, np.dtype(f"f{actions.bits.max() // 8}"))


def first_report(reports: Reports, model: Model) -> Callable[[], dict[str, Any]]:
    """Return a function that reads the first row, with Python's own floats and booleans."""
    figures, arrays = _keys(model.shielded)
    rows = [
        (name, action_reader(model.actions, row) if "action" in name else row.copy)
        for name, row in ((name, getattr(reports, name)[0]) for name in arrays)
    ]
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
