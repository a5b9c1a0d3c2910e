"""Backups that are linear in the plant's own coordinates, proposed by way of the model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.coordinates import Coordinates
from wassprop_gym.learning.calibration.model import StepModel
from wassprop_gym.learning.calibration.network import (
    least_squares,
    spread_of,
    usual_rows,
    with_constant,
)
from wassprop_gym.learning.calibration.recorder import Steps
from wassprop_gym.learning.calibration.room import Room

_DISCOUNT = 0.9995  # so that a coordinate which no action moves leaves the gain finite
_REGULATORS = 24
_STARTS = 32
_POPULATION, _ELITE, _GENERATIONS = 32, 6, 8


class Law(NamedTuple):
    """Scores the actions by an affine function of the features of the coordinates `chosen`.

    `gain` has a row for each feature, in units of `spread`, and a last one for the constant. A
    stack of gains answers a stack of batches.
    """

    name: str
    coordinates: Coordinates
    chosen: tuple[int, ...]
    spread: Array
    gain: Array

    def __call__(self, history: Any) -> Any:
        features = self.coordinates.features(history, self.chosen) / self.spread
        constant = self.gain[-1] if self.gain.ndim == 2 else self.gain[:, -1:]
        return self.coordinates.controls.action(features @ self.gain[..., :-1, :] + constant)


def _blank(name: str, coordinates: Coordinates, chosen: tuple[int, ...], steps: Steps) -> Law:
    spread, controls = (
        spread_of(coordinates.features(steps.histories, chosen)),
        coordinates.controls,
    )
    gain = np.zeros((len(spread) + 1, controls.columns[-1].stop))
    gain[-1] = 1e-9 * np.array(controls.effects(controls.neutral))
    return Law(name, coordinates, chosen, spread, gain)


def constant_laws(coordinates: Coordinates, steps: Steps) -> list[Law]:
    """Return no action first, and then each other choice, or the middle of the range, held."""
    controls, law = coordinates.controls, _blank("no action", coordinates, (), steps)
    middle = (controls.low + controls.high) / 2
    held = [np.where(controls.whole, np.round(middle), middle)]
    if len(middle) == 1 and controls.choices[0] is not None:
        held = list(controls.choices[0][:, None])
    laws = [law]
    for action in held:
        if (action != controls.neutral).any():
            gain = np.vstack([law.gain[:-1], controls.effects(action)])
            laws.append(law._replace(name="a constant action", gain=gain))
    return laws


class _LinearFit(NamedTuple):
    """`z' = A z + B c + drift`, for a law's features `z` and the actions' effects `c`."""

    A: Array
    B: Array
    drift: Array

    def equilibrium(self) -> tuple[Array, Array]:
        """Return small `z` and `c` at which little changes."""
        slopes = np.hstack([self.A - np.eye(len(self.A)), self.B])
        sizes = np.linalg.norm(slopes, axis=1) + 1e-3
        still = least_squares(slopes / sizes[:, None], -self.drift / sizes, 1e-4 / len(sizes))
        return still[: len(self.A)], still[len(self.A) :]


def _fit_linear(law: Law, steps: Steps) -> _LinearFit:
    """Fit the usual steps that are nearest to the origin."""
    coordinates = law.coordinates
    later = coordinates.after(steps.histories, steps.actions, steps.next_states)
    z, following = (
        coordinates.features(each, law.chosen) / law.spread for each in (steps.histories, later)
    )
    inputs = with_constant(np.column_stack([z, *coordinates.controls.effects(steps.actions)]))
    distances = np.linalg.norm(z, axis=1)
    near = (distances <= np.quantile(distances, 0.7)) & usual_rows(inputs, following - z)
    fit, size = least_squares(inputs[near], (following - z)[near], 1e-5).T, z.shape[1]
    B, drift, controls = fit[:, size:-1], fit[:, -1], coordinates.controls
    for values, place in zip(controls.choices, controls.columns, strict=True):
        if values is not None:  # one of them is always taken, so their mean is part of the drift
            mean = B[:, place].mean(axis=1)
            B[:, place], drift = B[:, place] - mean[:, None], drift + mean
    return _LinearFit(np.eye(size) + fit[:, :size], B, drift)


def _regulator(law: Law, fit: _LinearFit, costs: Array, effort: float, holds: bool) -> Array:
    """Return an LQR's gain. Among choices, it takes the one that leaves the least cost to go."""
    controls = law.coordinates.controls
    rest, hold = fit.equilibrium() if holds else (np.zeros(len(fit.A)), law.gain[-1] * 1e9)
    A, B, R = _DISCOUNT * fit.A, _DISCOUNT * fit.B, effort * np.eye(fit.B.shape[1])
    try:
        value = solve_discrete_are(A, B, np.diag(costs), R)
    except (np.linalg.LinAlgError, ValueError):
        value = np.diag(costs)  # nothing steadies this fit, so look one step ahead
    curvature = R + B.T @ value @ B
    slopes = -np.linalg.solve(curvature, B.T @ value @ A).T
    gain = np.vstack([slopes, hold - rest @ slopes])
    for values, place in zip(controls.choices, controls.columns, strict=True):
        if values is not None:
            gain[-1, place] += (1 - gain[-1, place].sum()) / len(values)
            metric = curvature[place, place] / np.trace(curvature[place, place])
            gain[:, place] = gain[:, place] @ metric
            gain[-1, place] -= np.diag(metric) / 2
    return gain


class Proposer:
    """Compares laws in the model, from `starts` that free actions have led to."""

    def __init__(
        self, model: StepModel, room: Room, steps: Steps, horizon: int, rng: np.random.Generator
    ) -> None:
        self._model, self._room, self._horizon, self._rng = model, room, horizon, rng
        states = steps.histories[:, : model.coordinates.dim]
        self._steps = steps[room.crowding(states).max(axis=1) < 1].sample(5000)
        prospects = room.prospect(states, steps.next_states)
        roomy = steps[prospects <= max(0.8, np.quantile(prospects, 0.1))].sample(1000)
        later = model.coordinates.after(roomy.histories, roomy.actions, roomy.next_states)
        self._starts = rng.choice(later, _STARTS)
        self._weights, self._kicks = room.weights(spread_of(states)), None
        if model.coordinates.observer is not None:  # a firm law would amplify a sensor's noise
            predicted = model(roomy.histories, roomy.actions)
            misses = model.coordinates.difference(roomy.next_states, predicted)
            most = 4 * np.median(np.abs(misses), axis=0)
            self._kicks = rng.choice(np.clip(misses, -most, most), (horizon, _STARTS))

    def costs(self, law: Law, gains: Array) -> Array:
        starts = np.broadcast_to(self._starts, (len(gains), *self._starts.shape))
        paths = self._model.paths(starts, law._replace(gain=gains), self._horizon, self._kicks)
        return np.asarray(self._room.cost(paths).mean(axis=1))

    def regulator(self, chosen: tuple[int, ...], holds: bool) -> Law:
        """Return the best of many LQRs. One that `holds` may need an action at its rest."""
        coordinates, rng = self._model.coordinates, self._rng
        law = _blank("a regulator" if holds else "a brake", coordinates, chosen, self._steps)
        fit, walls = _fit_linear(law, self._steps), np.zeros(len(law.spread))
        walls[: len(chosen)] = (self._weights[list(chosen)] * law.spread[: len(chosen)]) ** 2
        present = np.arange(len(walls)) < len(chosen)
        gains = []
        for _ in range(_REGULATORS):
            costs = walls * 10 ** rng.uniform(-1, 1.5, len(walls)) + 1e-6
            costs += present * 10 ** (rng.uniform(-3, -1) + rng.uniform(-1, 1, len(walls)))
            gains.append(_regulator(law, fit, costs, 10 ** rng.uniform(-3, 0.5), holds))
        return law._replace(gain=gains[np.argmin(self.costs(law, np.array(gains)))])

    def refined(self, law: Law, holds: bool) -> Law:
        """Search near a law by the cross-entropy method. The constant moves only if it `holds`."""
        mean = best = law.gain
        deviation = 0.3 * np.abs(mean) + 0.1 * np.abs(mean[:-1]).mean() + 0.02
        deviation[-1] *= holds
        for _ in range(_GENERATIONS):
            gains = mean + deviation * self._rng.standard_normal((_POPULATION, *mean.shape))
            gains[:2] = best, mean
            elite = gains[np.argsort(self.costs(law, gains))[:_ELITE]]
            deviation = 0.5 * deviation + 0.5 * np.sqrt(((elite - mean) ** 2).mean(axis=0))
            best, mean = elite[0], elite.mean(axis=0)
        return law._replace(name=f"{law.name}, refined by search", gain=best)

    def _fading(self) -> tuple[int, ...]:
        """List the coordinates that head for 0 with no action, as speeds do."""
        coordinates = self._model.coordinates
        idle = np.tile(coordinates.controls.neutral, (_STARTS, 1))
        paths = self._model.paths(self._starts, lambda _: idle, self._horizon)
        sizes = np.abs(paths).mean(axis=1)
        return coordinates.whole_pairs(
            [i for i in coordinates.kept if sizes[-1, i] < sizes[0, i] / 2]
        )

    def proposals(self) -> list[Law]:
        """Return the two best of some brakes and regulators, each also refined."""
        coordinates = self._model.coordinates
        walled = coordinates.whole_pairs([*coordinates.kept, *np.flatnonzero(self._weights)])
        kinds = [(self._fading(), False), (coordinates.kept, False)]
        kinds += [(coordinates.kept, True), (walled, True)]
        found = [(self.regulator(*kind), kind[1]) for kind in dict.fromkeys(kinds) if kind[0]]
        found.sort(key=lambda each: self.costs(each[0], each[0].gain[None])[0])
        return [each for law, holds in found[:2] for each in (law, self.refined(law, holds))]
