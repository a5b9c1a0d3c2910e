"""Careless ways to act, which together reach the states that a policy may."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym.learning.calibration.coordinates import Controls
from wassprop_gym.learning.calibration.model import StepModel
from wassprop_gym.learning.calibration.room import Room
from wassprop_gym.regions import ReachAvoid

Driver = Callable[[Array], Array]  # from a history to an action, which may need clipping

_CANDIDATES = 24
_FARTHEST = 20  # steps that a pusher looks ahead


def _draw(controls: Controls, rng: np.random.Generator, excess: float, count: int = 1) -> Array:
    """Draw actions, of which a share of about `excess` lie at a limit."""
    beyond = np.where(controls.whole, 0.5, excess * (controls.high - controls.low) / 2)
    found = rng.uniform(controls.low - beyond, controls.high + beyond, (count, len(beyond)))
    return np.clip(np.where(controls.whole, np.round(found), found), controls.low, controls.high)


def wanderer(controls: Controls, rng: np.random.Generator, around: Driver | None = None) -> Driver:
    """Draw each action anew, or hold each for a while. Some are gentle, `around` a controller."""
    patience, excess = (1.0, 0.0) if rng.random() < 0.4 else (2 ** rng.uniform(1, 6), 1.0)
    is_gentle, held = (
        rng.random() < (0.35 if around is None else 0.6),
        _draw(controls, rng, excess)[0],
    )
    strength = 10 ** rng.uniform(-1.7, 0, len(held))
    middle = (controls.low + controls.high) / 2

    def drive(history: Array) -> Array:
        nonlocal held
        if rng.random() * patience < 1:
            held = _draw(controls, rng, excess)[0]
        if not is_gentle:
            return held
        base = controls.neutral if around is None else around(history)
        choice = np.where(rng.random(len(held)) < np.sqrt(strength), held, base)
        return np.where(controls.whole, choice, base + strength * (held - middle))

    return drive


def follower(
    policy: Callable[[Array], Any], dim: int, controls: Controls, rng: np.random.Generator
) -> Driver:
    """Follow the user's policy, with noise of one size."""
    size = 10 ** rng.uniform(-2.5, -0.5) * (controls.high - controls.low) + 0.2 * controls.whole

    def drive(history: Array) -> Array:
        action = as_vector(policy(history[:dim].copy()), "policy(state)", len(size))
        return np.asarray(action + size * rng.standard_normal(len(size)))

    return drive


def pusher(
    model: StepModel, room: Room, spec: ReachAvoid, horizon: int, rng: np.random.Generator
) -> Driver:
    """Pick a hazard, and again and again hold the action that the model says comes nearest it."""
    ahead = int(np.ceil(min(horizon, _FARTHEST) ** rng.uniform(0.4, 1)))
    controls, aim, left, held = model.coordinates.controls, None, 0, np.zeros(0)

    def drive(history: Array) -> Array:
        nonlocal aim, left, held
        if left == 0:
            aim = aim or room.aim(spec, history[: model.coordinates.dim], rng)
            actions = _draw(controls, rng, 2.0, _CANDIDATES)
            paths = model.paths(np.tile(history, (_CANDIDATES, 1)), lambda _: actions, ahead)
            left, held = max(ahead, 4), actions[np.argmax(aim(paths[1:]).max(axis=0))]
        left -= 1
        return held

    return drive
