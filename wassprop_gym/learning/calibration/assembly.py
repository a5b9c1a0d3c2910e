"""Turn what a learner has found into a `System`, with its calibration and its report."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import around_zero
from wassprop_gym.dynamics.calibration import FORGETTING, Calibration, kinds_of
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import trace_lines
from wassprop_gym.learning.calibration.learner import HELD_OUT, Learner
from wassprop_gym.learning.calibration.misses import fit_forecast
from wassprop_gym.learning.calibration.model import StepModel, fit_model
from wassprop_gym.learning.calibration.plans import Fence, PlanModel
from wassprop_gym.learning.calibration.recorder import Steps
from wassprop_gym.learning.report import FitReport
from wassprop_gym.regions import ReachAvoid

_ERROR_MARGIN = 2.0
_HIDDEN = 1.3  # how much better the past must predict a coordinate that counts as not determined


def _coasting(plan: PlanModel) -> tuple[Callable[..., Any], tuple[int, ...]]:
    """Add a knot for a plant that has not quite stopped: it keeps its last pace for half a horizon.

    Obstacles need that, since a backup that only brakes does not lead back from them.
    """
    knots, size = plan.knots.tolist(), len(plan.reads)
    base = int(np.searchsorted(plan.knots, 0.85 * knots[-1], side="right")) - 1
    more = knots[-1] // 2 + 1
    reach = more / (knots[-1] - knots[base])

    def extended(history: Any, u: Any) -> Any:
        path, sizes = plan(history, u).reshape(2, len(knots), size)
        end = path[-1] + reach * (path[-1] - path[base])
        return np.concatenate([path.ravel(), end, sizes.ravel(), sizes[-1]])

    return extended, (*knots, knots[-1] + more)


def _only_spec(learner: Learner) -> ReachAvoid | None:
    """Return the specification, unless the environment gave several, or one that may change."""
    given, (first, *others) = learner.recorder.simulator.given_spec, learner.recorder.specs
    if isinstance(given, ReachAvoid):
        return given
    hazards = ReachAvoid(first.avoid, stay_in=first.stay_in)
    is_plain = all(each.base.of is None for each in (*first.avoid, first.stay_in) if each)
    is_same = all((each.avoid, each.stay_in) == (first.avoid, first.stay_in) for each in others)
    return hazards if is_plain and is_same else None


def calibration_of(learner: Learner) -> Calibration:
    """Trace the models. The alarm is off until the shield's own runs show where it belongs."""
    simulator, plan = learner.recorder.simulator, learner.plan
    steps, coordinates = learner.recorder.steps(), plan.model.coordinates
    forecast = fit_forecast(plan.model, steps.sample(30_000), learner.updates(600), learner.rng)
    changes = np.where(forecast.ratios(steps) > 1, 1.0, -FORGETTING).tolist()
    counts = itertools.accumulate(changes, lambda count, change: max(count + change, 0.0))
    learner.surprises = max(counts)
    sizes = coordinates.length, len(simulator.low)
    path, knots = (
        _coasting(plan)
        if learner.room.has_obstacles
        else (plan.__call__, tuple(plan.knots.tolist()))
    )
    kinds = functools.reduce(operator.or_, map(kinds_of, learner.recorder.specs))
    drift = np.abs(coordinates.difference(steps.next_states, steps.histories)).max(axis=0)
    # Far from the data, and in an output that has died out, a trace differs by mere rounding.
    low, high = steps.histories.min(axis=0) - 1, steps.histories.max(axis=0) + 1
    trace = functools.partial(trace_lines, low=low, high=high, scale=1e-4 * drift.max())
    return Calibration(
        backup=learner.backup.graph,
        plan=trace(path, *sizes).graph,
        forecast=trace(forecast.__call__, *sizes).graph,
        reads=plan.reads,
        knots=knots,
        horizon=learner.reach,
        scale=learner.scores.scale(),
        rms=learner.scores.rms,
        alarm=np.inf,
        drift=_ERROR_MARGIN * drift,
        idle=coordinates.controls.neutral,
        low=simulator.layout.low,
        high=simulator.layout.high,
        counts=simulator.actions.counts,
        episode_steps=learner.recorder.episode_steps,
        spec=_only_spec(learner),
        kinds=tuple(sorted(kinds.elements())),
    )


def _misses(model: StepModel, steps: Steps) -> Array:
    predicted = model(steps.histories, steps.actions)
    return np.abs(model.coordinates.difference(steps.next_states, predicted))


def _listed(coordinates: Any) -> str:
    return ", ".join(f"x[{i}]" for i in coordinates)


def _findings(learner: Learner) -> tuple[str, ...]:
    coordinates = learner.model.coordinates
    free = sorted(set(range(learner.dim)) - set(coordinates.kept))
    found = [f"The backup is {learner.backup.name}."]
    if free:
        found.append(f"The dynamics were not seen to depend on {_listed(free)}.")
    if coordinates.heading is not None:
        vectors = " and ".join(f"({_listed(pair)})" for pair in coordinates.pairs)
        found.append(f"They are the same at any heading x[{coordinates.heading}], for {vectors}.")
    if coordinates.delay:
        found.append(f"An action shows in the readings {coordinates.delay} step(s) late.")
    if coordinates.observer is not None:
        found.append(
            f"An observer filters the last {coordinates.remembered} readings and actions, for what "
            "one reading does not show."
        )
    elif coordinates.remembered:
        found.append("They depend on earlier steps too, which the shield remembers.")
    return tuple(found)


def system_of(learner: Learner) -> System:
    """Return the model of one step, for uses other than the shield. All it misses is `error`."""
    steps, model, dim = learner.recorder.steps(), learner.model, learner.dim
    fitted, checked = steps[~steps.aside(HELD_OUT)], steps[steps.aside(HELD_OUT)]
    if model.coordinates.length > dim:
        memoryless = model.coordinates.memoryless()
        model = fit_model(memoryless, fitted, learner.updates(1500), learner.rng)
    misses, blocks = _misses(model, checked), len(np.unique(checked.blocks))
    is_hidden = misses.mean(axis=0) > _HIDDEN * _misses(learner.model, checked).mean(axis=0)
    error, extent = _ERROR_MARGIN * misses.max(axis=0), np.ptp(steps.next_states, axis=0)
    fence = Fence.around(model.coordinates.inputs(steps.histories, steps.actions))
    is_kept = np.isin(range(dim), model.coordinates.kept)
    report = FitReport(
        model="an affine map and a network with two hidden layers",
        transitions=len(steps),
        held_out_steps=len(checked),
        held_out_episodes=blocks,
        miss_rate=1 / (blocks + 1),
        names=tuple(f"x[{i}]" for i in range(dim)),
        low=np.where(is_kept, steps.next_states.min(axis=0), -np.inf),
        high=np.where(is_kept, steps.next_states.max(axis=0), np.inf),
        rms=np.sqrt(np.mean(misses**2, axis=0)),
        largest=misses.max(axis=0),
        usual_error=error,
        largest_error=error,
        noise=np.zeros(dim),
        noise_reach=np.zeros(dim),
        undetermined=tuple(np.flatnonzero(is_hidden).tolist()),
        conditions=(
            "The episode is drawn as the validation's were: the same simulator, starts and "
            f"hazards, and at most {learner.recorder.episode_steps:,} steps. Within each, policies "
            "took turns that acted at random, held their actions, or pushed at the hazards. Any "
            "single policy may do worse, so measure yours with wp.evaluate.",
        ),
        warnings=(),
        findings=_findings(learner),
        covers=learner.recorder.simulator.covers,
    )
    return System(
        lambda x, u: model(x, u),
        around_zero(dim),
        action_dim=len(learner.recorder.controls.low),
        error=lambda x, u: error + extent * fence(model.coordinates.inputs(x, u)),
        angles=learner.angles,
    ).as_estimate(report)
