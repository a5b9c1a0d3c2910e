"""A `System` with a sensor, from noisy or partial readings."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.neighbors import KDTree

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.coverage import (
    Fence,
    action_fences,
    action_reach,
    crossed,
    map_of,
    state_fences,
)
from wassprop_gym.learning.model.curvature import fit_curved
from wassprop_gym.learning.model.envelope import conformal_scale
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.learning.model.history import ages_of, delayed, forecast_errors
from wassprop_gym.learning.model.identification import MOST_READINGS, Identified, identify
from wassprop_gym.learning.model.innovations import ASSUMED, SETTLING, noises_of
from wassprop_gym.learning.model.kalman import Filtered, Linear, run_filter
from wassprop_gym.learning.model.transitions import Mask, Transitions
from wassprop_gym.learning.report import FitReport
from wassprop_gym.regions import Box

_ROOM = 0.1  # of a coordinate's range: how far the domain reaches beyond the estimates
_PROBES = 2000
_BLUR = 8.0  # of the sensor's deviations: room at a fence for the error of a monitor's estimate
_UNMODELLED = 4.0  # times the largest doubt among the data, for the terms that a polynomial lacks
_HOLE = 0.1  # of the readings' range

_ESTIMATES = "The states are a Kalman filter's estimates, and a residual is its correction of one."
_THROUGHOUT = (
    "The plant is linear throughout the box of the states covered, but for the stated error. A "
    "state outside that box, or an action that was not tried, is never certified."
)
_FENCED = (
    "The map holds throughout the box of the states covered, but for the stated error. Never "
    "certified are a state outside that box, an action that was not tried, and coordinates that "
    "moved together in the data and have come apart."
)


class _Plant(NamedTuple):
    """A fitted map, and its filter's run over the whole log. `gain` has the noises."""

    f: Callable[..., Any]
    step: Callable[[Array, Array], Array]  # `f` for rows
    gain: Linear
    filtered: Filtered
    doubt: Array  # among the data
    fences: list[Fence]  # around the states
    verge: Callable[[Any, Any], Any] | None  # the further doubt between the data and those fences
    kind: str
    condition: str


def _has_hole(steps: Transitions) -> bool:
    """Tell whether many points between two readings are far from all, as inside a ring."""
    places = steps.sample(10 * _PROBES).states / np.ptp(steps.states, axis=0)
    ends = places[np.random.default_rng(0).integers(len(places), size=(2, _PROBES))]
    tree = KDTree(places)
    usual = np.quantile(tree.query(ends[0], k=2)[0][:, 1], 0.95)
    return bool(np.mean(tree.query(ends.mean(axis=0))[0] > max(_HOLE, 3 * usual)) > 0.02)


def _suits(steps: Transitions) -> bool:
    """A model behind a sensor cannot wrap, and has no fence around a hole."""
    if steps.states.shape[1] > MOST_READINGS or not np.ptp(steps.states, axis=0).all():
        return False
    return np.allclose(steps.changes, steps.next_states - steps.states) and not _has_hole(steps)


def _names(read: Sequence[str], model: Linear) -> tuple[str, ...]:
    names = list(read)
    for parent in model.parents:
        names.append(f"{names[parent]}_change")
    return tuple(names)


def _error(bounds: Array, wall: Array, plant: _Plant, tried: list[Fence]) -> Any:
    """Return `bounds`, and `wall` more beyond a fence of the state or of the action."""

    def error(state: Any, action: Any = None) -> Any:
        beyond = sum(f(state) for f in plant.fences) + sum(f(action) for f in tried)
        return bounds + wall * beyond + (plant.verge(state, action) if plant.verge else 0.0)

    return error if plant.fences or plant.verge or tried else bounds


def _domain(filtered: Filtered, known: Mask) -> Array:
    """Return the corners of a box around the estimates."""
    visited = filtered.after[known]
    room = _ROOM * np.ptp(visited, axis=0)
    return np.array([visited.min(axis=0) - room, visited.max(axis=0) + room])


def _linear_plant(found: Identified, steps: Transitions) -> _Plant:
    model = found.model
    f = model.step if steps.actions.size else lambda x: model.step(x, np.zeros(0))
    kind = f"a linear map of {model.rates.shape[1]} coordinate(s)"
    filtered = run_filter(model, steps, ages_of(steps))
    return _Plant(f, model.step, model, filtered, found.doubt, [], None, kind, _THROUGHOUT)


def _curved_plant(steps: Transitions, held_out: Mask) -> _Plant | None:
    """Its doubt is one number among the data, and grows away from them, up to the fences.

    Under feedback most pairs of a state and an action are far from the data.
    """
    with np.errstate(all="ignore"):
        if not ((found := fit_curved(steps[~held_out])) and (filtered := found.run_filter(steps))):
            return None
    model, rng, near = found.model, np.random.default_rng(0), state_fences(steps)
    blur = _BLUR * np.linalg.norm(found.gain.sensor_root, axis=1)
    fences = [fence.widened(blur) for fence in near]
    low, high = _domain(filtered, np.ones(len(steps), dtype=bool))
    seen = rng.choice(steps.states, _PROBES)
    shaken = (seen + blur * rng.choice([-1, 1], seen.shape)).clip(low, high)
    probes = np.r_[seen, shaken, rng.uniform(low, high, seen.shape)]
    inputs = np.c_[probes, rng.choice(steps.actions, len(probes))]
    outer = found.wider.largest(inputs[crossed(fences, probes) == 0])
    fenced = found.doubt.largest(inputs[crossed(near, probes) == 0])
    doubt = np.minimum(_UNMODELLED * found.doubt.largest(steps.inputs), fenced)
    least, most = action_reach(steps)

    def verge(state: Any, action: Any) -> Any:
        point = state if action is None else np.concatenate([state, np.clip(action, least, most)])
        return np.clip(found.wider.at(point) - doubt, 0.0, np.maximum(outer - doubt, 0.0))

    def step(states: Array, actions: Array) -> Array:
        return states + model.changes(np.c_[states, actions])

    kind = model.describe()
    return _Plant(
        map_of(model, steps),
        step,
        found.gain,
        filtered,
        doubt,
        fences,
        verge,
        kind,
        _FENCED,
    )


def _findings(names: Sequence[str], sensor: Sensor) -> tuple[str, ...]:
    read, hidden = ", ".join(names[: sensor.dim]), ", ".join(names[sensor.dim :])
    sizes = ", ".join(
        f"{each:.3g}" for each in np.sqrt(np.diagonal(sensor.noise.center.covariance))
    )
    return (
        f"Monitors and shields take readings of {read}, whose noise has the deviation {sizes}.",
        "A lasting fault raises the alarm only if it adds several times the error to each step.",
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
    read, kept = steps.states.shape[1], ages_of(steps) >= found.delay
    ages = ages_of(shifted := delayed(steps, found.delay))
    plants = filter(None, (_linear_plant(found, shifted), _curved_plant(shifted, held_out[kept])))
    errors, plant = min(
        ((forecast_errors(p.step, p.filtered.before, shifted, held_out[kept]), p) for p in plants),
        key=lambda pair: pair[0].sum(),
    )
    model, filtered = plant.gain, plant.filtered
    settled = ages >= SETTLING * max(len(model.parents), 1)
    states = Transitions(filtered.before, shifted.actions, filtered.after, labels.episodes[kept])
    states, aside, white = states[settled], held_out[kept][settled], filtered.white[settled]
    if not (aside.any() and np.isfinite(white).all()):
        return None
    predicted = plant.step(states.states, states.actions)
    corrections = states.next_states - predicted
    noises = noises_of(model, white, corrections, states.inputs, aside)
    noise, bounds = noises.process, noises.error + plant.doubt
    low, high = _domain(filtered, ages >= len(model.parents))
    sensor = Sensor(lambda x: x[:read], noises.sensor, initial=(domain := Box(low, high)))
    system = System(
        plant.f,
        noise,
        action_dim=steps.actions.shape[1],
        domain=domain,
        error=_error(bounds, high - low, plant, action_fences(states)),
        angles=steps.angles,
        sensor=sensor,
        delay=found.delay,
    )
    sizes, deviations = np.abs(corrections[aside]), corrections.std(axis=0) + 1e-300
    reach, miss_rate = conformal_scale((sizes - bounds) / deviations, labels.episodes[held_out])
    names = _names(names, model)
    report = FitReport(
        model=f"{plant.kind} behind a sensor",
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
        conditions=(*conditions, _ESTIMATES, plant.condition, ASSUMED),
        warnings=noises.warnings,
        findings=_findings(names, sensor),
    )
    return Fit(system.as_estimate(report), states[aside]), errors
