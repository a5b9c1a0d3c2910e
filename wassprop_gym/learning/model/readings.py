"""A `System` with a sensor, from noisy or partial readings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.neighbors import KDTree

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.coverage import fences_of
from wassprop_gym.learning.model.envelope import conformal_scale
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.learning.model.history import ages_of, delayed, forecast_errors
from wassprop_gym.learning.model.identification import MOST_READINGS, Identified, identify
from wassprop_gym.learning.model.innovations import ASSUMED, SETTLING, noises_of
from wassprop_gym.learning.model.kalman import Linear, run_filter
from wassprop_gym.learning.model.transitions import Mask, Transitions
from wassprop_gym.learning.report import FitReport
from wassprop_gym.regions import Box

_ROOM = 0.1  # of a coordinate's range: how far the domain reaches beyond the estimates
_PROBES = 2000
_HOLE = 0.1  # of the readings' range

_CONDITIONS = (
    "The states are a Kalman filter's estimates, and a residual is its correction of one.",
    "The plant is linear throughout the box of the states covered, but for the stated error. A "
    "state outside that box, or an action that was not tried, is never certified.",
    ASSUMED,
)


def _has_hole(steps: Transitions) -> bool:
    """Tell whether many points between two readings are far from all, as inside a ring."""
    places = steps.sample(10 * _PROBES).states / np.ptp(steps.states, axis=0)
    ends = places[np.random.default_rng(0).integers(len(places), size=(2, _PROBES))]
    tree = KDTree(places)
    usual = np.quantile(tree.query(ends[0], k=2)[0][:, 1], 0.95)
    return bool(np.mean(tree.query(ends.mean(axis=0))[0] > max(_HOLE, 3 * usual)) > 0.02)


def _suits(steps: Transitions) -> bool:
    """A linear model cannot wrap, and an observer's error cannot depend on the state."""
    if steps.states.shape[1] > MOST_READINGS or not np.ptp(steps.states, axis=0).all():
        return False
    return np.allclose(steps.changes, steps.next_states - steps.states) and not _has_hole(steps)


def _names(read: Sequence[str], model: Linear) -> tuple[str, ...]:
    names = list(read)
    for parent in model.parents:
        names.append(f"{names[parent]}_change")
    return tuple(names)


def _error(bounds: Array, states: Transitions, wall: Array) -> Callable[..., Any] | Array:
    """Return `bounds` for the actions that were tried, and `wall` more for any other."""
    tried = replace(states, states=states.states[:, :0], angles=())
    if not (fences := fences_of(tried, all_actions=False)):
        return bounds
    return lambda _, action: bounds + wall * sum(fence(action) for fence in fences)


def _findings(found: Identified, names: Sequence[str], sensor: Sensor) -> tuple[str, ...]:
    read, hidden = ", ".join(names[: sensor.dim]), ", ".join(names[sensor.dim :])
    sizes = ", ".join(
        f"{each:.3g}" for each in np.sqrt(np.diagonal(sensor.noise.center.covariance))
    )
    return (
        f"Monitors and shields take readings of {read}, whose noise has the deviation {sizes}.",
        *[f"They estimate {hidden} too, in units per step."] * bool(hidden),
    )


def fit_readings(
    steps: Transitions,
    labels: Transitions,
    held_out: Mask,
    dead_time: int,
    names: Sequence[str],
    conditions: tuple[str, ...],
) -> tuple[Fit, Array] | None:
    """Return the fit and its held-out `forecast_errors`, or None if none suits.

    `labels` are the steps with the episodes that the claim counts.
    """
    if not _suits(steps) or not (found := identify(steps[~held_out], dead_time)):
        return None
    model, read, kept = found.model, steps.states.shape[1], ages_of(steps) >= found.delay
    shifted = delayed(steps, found.delay)
    filtered = run_filter(model, shifted, ages := ages_of(shifted))
    settled = ages >= SETTLING * max(len(model.parents), 1)
    states = Transitions(filtered.before, shifted.actions, filtered.after, labels.episodes[kept])
    states, aside, white = states[settled], held_out[kept][settled], filtered.white[settled]
    if not (aside.any() and np.isfinite(white).all()):
        return None
    predicted = model.step(states.states, states.actions)
    corrections = states.next_states - predicted
    noises = noises_of(model, white, corrections, states.inputs, aside)
    noise, bounds = noises.process, noises.error + found.doubt
    visited = filtered.after[ages >= len(model.parents)]
    room = _ROOM * np.ptp(visited, axis=0)
    low, high = visited.min(axis=0) - room, visited.max(axis=0) + room
    sensor = Sensor(lambda x: x[:read], noises.sensor, initial=(domain := Box(low, high)))
    system = System(
        model.step if steps.actions.size else lambda x: model.step(x, np.zeros(0)),
        noise,
        action_dim=steps.actions.shape[1],
        domain=domain,
        error=_error(bounds, states, high - low),
        angles=steps.angles,
        sensor=sensor,
        delay=found.delay,
    )
    sizes, deviations = np.abs(corrections[aside]), corrections.std(axis=0) + 1e-300
    reach, miss_rate = conformal_scale((sizes - bounds) / deviations, labels.episodes[held_out])
    names = _names(names, model)
    report = FitReport(
        model=f"a linear map of {len(names)} coordinate(s) behind a sensor",
        transitions=len(steps),
        held_out_steps=len(sizes),
        held_out_episodes=len(np.unique(labels.episodes[held_out])),
        miss_rate=miss_rate,
        names=names,
        low=low,
        high=high,
        rms=np.sqrt(np.mean(sizes**2, axis=0)),
        largest=sizes.max(axis=0),
        usual_error=bounds,
        largest_error=bounds,
        noise=np.sqrt(np.diagonal(noise.center.covariance)),
        noise_reach=reach * deviations,
        undetermined=(),
        conditions=conditions + _CONDITIONS,
        warnings=noises.warnings,
        findings=_findings(found, names, sensor),
    )
    errors = forecast_errors(model.step, filtered.before, shifted, held_out[kept])
    return Fit(system.as_estimate(report), states[aside]), errors
