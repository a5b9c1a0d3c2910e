"""A map, its error, its noise and its domain, from transitions between whole states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.coverage import (
    Limits,
    expected_ends,
    guards_of,
    limits_of,
    map_of,
    trim,
)
from wassprop_gym.learning.model.diagnosis import Diagnosis, diagnose, warnings_of
from wassprop_gym.learning.model.envelope import Envelope, conformal_scale, fit_growth
from wassprop_gym.learning.model.network import with_network
from wassprop_gym.learning.model.pruning import leverage, prune, sharpen
from wassprop_gym.learning.model.search import robust_fit, row_weights, search, usual_changes
from wassprop_gym.learning.model.terms import Model
from wassprop_gym.learning.model.transitions import (
    Transitions,
)
from wassprop_gym.learning.noise.projected import projected_ball
from wassprop_gym.learning.report import FitReport
from wassprop_gym.regions import Box, ReachAvoid

_MARGIN = 2.0  # on the conformal error, since use is longer than the held-out episodes and differs
_DOUBT = 2.0  # standard errors of a prediction that was fitted through noise
_FLOOR = 0.02  # of the noise's deviation, in every direction
_FEWEST_COVERED = 10
_SHARPENINGS = 2


class Setting(NamedTuple):
    """What is known beside the steps. `conditions` say how they were collected."""

    conditions: tuple[str, ...]
    spec: ReachAvoid | None = None
    all_actions: bool = False
    names: Sequence[str] | None = None
    delay: int = 0  # by which the actions have been shifted


class Fit(NamedTuple):
    """A fitted system, and the held-out steps that its report measures."""

    system: System
    held_out: Transitions
    diagnosis: Diagnosis | None = None


class _Maps(NamedTuple):
    """`simple` becomes `f`. `accurate` tells its misfit from the noise."""

    simple: Model
    accurate: Model
    limits: Limits
    fitted: Transitions
    found: Diagnosis

    def misfit(self, steps: Transitions) -> Array:
        """Return the size of the part of each residual that is not noise, with its margin."""
        missed, noise = self.simple.residuals(steps), self.accurate.residuals(steps)
        deviation = self.accurate.residuals(self.fitted).std(axis=0)
        doubt = _DOUBT * deviation * leverage(self.simple, self.fitted, steps)
        return _MARGIN * np.abs(missed - noise * self.found.random) + doubt * self.found.random


def _covered(
    steps: Transitions, model: Model, limits: Limits, spec: ReachAvoid | None
) -> Transitions:
    """Keep the steps that could be certified. What really followed plays no part in the choice."""
    kept = limits.hold(ends := expected_ends(model, steps))
    if spec is not None:
        kept &= ~spec.violated(ends, angles=steps.angles).any(axis=0)
    if kept.sum() < _FEWEST_COVERED:
        raise ValueError(
            f"only {kept.sum()} of {len(steps)} transitions stay among the states of the other "
            "episodes; record more episodes, and leave a clock or a counter out of the state"
        )
    return steps[kept]


def _fit_maps(steps: Transitions, spec: ReachAvoid | None) -> _Maps:
    model, limits = search(steps), limits_of(steps)
    trimmed = trim(limits, model, _covered(steps, model, limits, spec))
    fitted = _covered(steps, model, trimmed, spec)
    if not np.array_equal(trimmed, limits):
        model = search(fitted)
    found = diagnose(fitted, model.residuals(fitted))
    if (wanted := found.misfit & ~found.hidden).any():
        model = with_network(model, fitted, wanted)
    weights = row_weights(model.residuals(fitted), usual_changes(fitted))
    model = robust_fit(model.factors, model.terms, fitted, weights)
    found, simple = diagnose(fitted, model.residuals(fitted)), prune(model, fitted)
    accurate = prune(model, fitted, None) if found.random.any() else model
    for _ in range(0 if found.random.all() else _SHARPENINGS):
        sizes = np.abs(simple.residuals(fitted)) * ~found.random
        simple = sharpen(
            simple, fitted, fit_growth(fitted, sizes, simple)(fitted.inputs), ~found.random
        )
    return _Maps(simple, accurate, trimmed, fitted, found)


def _noise_ball(residuals: Array, found: Diagnosis) -> AmbiguityBall:
    """Fit the random coordinates, and leave room for a deviation that moves with the state."""
    if not found.random.any():
        return around_zero(len(found.random))
    ball, place = (
        projected_ball(residuals[:, found.random]),
        np.eye(len(found.random))[found.random],
    )
    floor = np.diag((_FLOOR * residuals.std(axis=0) * found.random) ** 2)
    center = ball.center
    assert ball.shape is not None
    spreads = place.T @ center.covariances @ place + floor
    center = GaussianMixture(center.weights, center.means @ place, spreads)
    wider = widen(
        AmbiguityBall(center, ball.radius, shape=place.T @ ball.shape @ place), found.swing
    )
    return AmbiguityBall(center, wider.radius, shape=wider.shape)


def _ratios(sizes: Array, bounds: Array) -> Array:
    return np.asarray(sizes / np.maximum(bounds, 1e-300))


def fit_transitions(training: Transitions, held_out: Transitions, setting: Setting) -> Fit:
    """Fit everything to `training`, and let `held_out` set only the scale of the error."""
    with threadpool_limits(1):  # the same result on any machine, and no threads to hang a fork
        maps = _fit_maps(training, setting.spec)
        found, limits = maps.found, maps.limits
        checked = _covered(held_out, maps.simple, limits, setting.spec)
        noise = _noise_ball(maps.accurate.residuals(maps.fitted), found)
        growth = fit_growth(maps.fitted, maps.misfit(maps.fitted), maps.simple)
        guards = guards_of(maps.fitted, checked, limits, all_actions=setting.all_actions)
    ratios = _ratios(maps.misfit(checked), growth(checked.inputs))
    scale, miss_rate = conformal_scale(ratios, held_out.episodes)
    growth = growth.times(max(scale, 1.0))
    residuals, errors = np.abs(maps.simple.residuals(checked)), growth(checked.inputs)
    deviations, reach = np.sqrt(np.diagonal(noise.center.covariance)), 0.0
    if found.random.any():
        excess = _ratios((residuals - errors)[:, found.random], deviations[found.random])
        reach, miss_rate = conformal_scale(excess, held_out.episodes)[0], 2 * miss_rate

    dim = len(deviations)
    names = tuple(setting.names or (f"x[{i}]" for i in range(dim)))
    report = FitReport(
        model=maps.simple.describe(),
        transitions=len(training) + len(held_out),
        held_out_steps=len(checked),
        held_out_episodes=len(np.unique(held_out.episodes)),
        miss_rate=miss_rate,
        names=names,
        low=limits.low,
        high=limits.high,
        rms=np.sqrt(np.mean(residuals**2, axis=0)),
        largest=residuals.max(axis=0),
        usual_error=np.median(errors, axis=0),
        largest_error=errors.max(axis=0),
        noise=deviations,
        noise_reach=reach * deviations,
        undetermined=tuple(np.flatnonzero(found.hidden | found.abrupt).tolist()),
        conditions=setting.conditions + _conditions(setting, found),
        warnings=tuple(warnings_of(found, maps.fitted, names)),
    )
    wall = np.minimum(limits.high - limits.low, 2 * np.ptp(training.states, axis=0))
    system = System(
        maps.simple.next_state if setting.all_actions else map_of(maps.simple, maps.fitted),
        noise,
        action_dim=training.actions.shape[1],
        domain=Box(limits.low, limits.high),
        error=Envelope(growth, guards, wall),  # type: ignore[arg-type]
        angles=training.angles,
        delay=setting.delay,
    )
    return Fit(system.as_estimate(report), checked, found)


def _conditions(setting: Setting, found: Diagnosis) -> tuple[str, ...]:
    within = " and the specification" * (setting.spec is not None)
    steps = (
        f"Only steps count that start within the states covered{within}, and that the model "
        "expects to end there. A state outside those covered is never certified."
    )
    noise = (
        "The noise has one law, whatever the past. Its ball is estimated along lines, and has no "
        "guarantee."
    )
    return (steps, noise) if found.random.any() else (steps,)
