"""Calibrate the tube, and the assumption test, on what the models miss."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.model import StepModel
from wassprop_gym.learning.calibration.network import Network, fit_sizes
from wassprop_gym.learning.calibration.paths import Paths
from wassprop_gym.learning.calibration.plans import PlanModel, world_sizes
from wassprop_gym.learning.calibration.recorder import Steps
from wassprop_gym.learning.calibration.room import Room

_FLOORS = (0.1, 0.3, 1.0, 3.0)  # times the median size
_YOUNG = 2  # older plans of a stretch repeat what its first ones say
_FEWEST_KNOTS = 3
_PLENTY = 30_000  # steps
_SCALES = np.geomspace(0.5, 500, 142)
COVERAGE = 0.98


class Scores(NamedTuple):
    """For each plan: the scale of its sizes that would have held its real path, and the largest
    scale at which it clears the walls. `rms` is of the misses over their sizes, at the worst step.
    """

    needed: Array
    allowed: Array
    stretches: NDArray[np.intp]
    rms: float

    def missed(self, scale: float) -> float:
        """Return the share of stretches with a miss, among those with a plan that is accepted."""
        accepted = self.allowed >= min(scale, np.quantile(self.allowed, 0.8))
        missed = accepted & (self.needed > scale)
        return len(np.unique(self.stretches[missed])) / len(np.unique(self.stretches[accepted]))

    def scale(self, coverage: float = COVERAGE) -> float:
        """Return the least scale that holds this share of the stretches."""
        return float(next(s for s in _SCALES if s == _SCALES[-1] or self.missed(s) <= 1 - coverage))


def youngest(real: Paths) -> Paths:
    """Return the plans that are scored."""
    return real.rows(real.ages <= _YOUNG)


def _allowed(plan: PlanModel, room: Room, steps: Steps, paths: Array, sizes: Array) -> Array:
    """Return about the largest scale at which each plan clears the walls, until each knot."""
    knots, dim = plan.knots - 1, len(room.start)
    states = np.repeat(steps.histories[:, None, :dim], len(knots), axis=1)
    states[..., plan.reads] += paths[:, knots]
    crowding = room.crowding(states)
    widths = np.full_like(crowding, 1e-12)
    for k, i in enumerate(plan.reads):
        widths += np.abs(
            room.crowding(states + sizes[:, knots, k, None] * np.eye(dim)[i]) - crowding
        )
    return np.asarray(np.minimum.accumulate(((1 - crowding) / widths).min(axis=-1), axis=1))


def score(plan: PlanModel, real: Paths, room: Room, horizon: int) -> Scores:
    """Compare every step of the real paths, up to the knot `horizon`."""
    real = youngest(real)
    paths, sizes = plan.sections(real)
    allowed = _allowed(plan, room, real.steps, paths, sizes)[:, plan.knots.tolist().index(horizon)]
    ratios = np.abs(real.changes[:, :horizon] - paths[:, :horizon]) / sizes[:, :horizon]
    clear = ratios[allowed >= min(1.0, allowed.max())]
    squares = np.nansum(clear**2, axis=0) / np.maximum((~np.isnan(clear)).sum(axis=0), 1)
    return Scores(np.nanmax(ratios, axis=(1, 2)), allowed, real.stretches, np.sqrt(squares.max()))


def width(plan: PlanModel, real: Paths, room: Room) -> float:
    """Return the logarithm of the calibrated tube's usual width, by which models are compared."""
    sizes = plan.sections(youngest(real))[1].max(axis=1)
    scale = score(plan, real, room, plan.knots[-1]).scale()
    return float(np.log(np.quantile(sizes, [0.1, 0.5], axis=0)).mean() + np.log(scale))


def with_best_floor(plan: PlanModel, real: Paths, room: Room) -> PlanModel:
    """A low floor makes the scale large, and a high one wastes room where misses are small.

    Beside an obstacle a plant may rest for hundreds of steps, so there the floor is never low.
    """
    shares = [share for share in _FLOORS if share >= 1 or not room.has_obstacles]
    tried = [plan._replace(floor=share * plan.floor + 1e-12) for share in shares]
    return min(tried, key=lambda each: width(each, real, room))


def useful_horizon(plan: PlanModel, real: Paths, room: Room) -> int:
    """Return the last knot up to which the tube leaves room for many of the recorded plans.

    A hidden force, such as wind, makes late sections wide, though the backup's feedback holds.
    """
    ends = plan.knots[np.searchsorted(plan.knots, plan.joints)]
    for horizon in ends[:_FEWEST_KNOTS:-1].tolist():
        scores = score(plan, real, room, horizon)
        if np.quantile(scores.allowed, 0.7) >= 2 * scores.scale():
            return int(horizon)
    return int(ends[: _FEWEST_KNOTS + 1][-1])


class Forecast(NamedTuple):
    """The next state, and for each coordinate a miss that is seldom exceeded."""

    model: StepModel
    sizes: Network
    floor: Array
    scale: float = 1.0

    def __call__(self, history: Any, u: Any) -> Any:
        coordinates = self.model.coordinates
        sizes = np.exp(np.minimum(self.sizes(coordinates.inputs(history, u)), 20.0)) + self.floor
        columns = {i: self.scale * sizes[..., i] for i in range(coordinates.dim)}
        turned = np.stack(world_sizes(coordinates, history, columns), axis=-1)
        return np.concatenate([self.model(history, u), turned], axis=-1)

    def ratios(self, steps: Steps) -> Array:
        """Return each step's largest miss, over its size."""
        states, sizes = np.split(self(steps.histories, steps.actions), 2, axis=1)
        misses = self.model.coordinates.difference(steps.next_states, states)
        return np.asarray((np.abs(misses) / sizes).max(axis=1))


def fit_forecast(
    model: StepModel, steps: Steps, updates: int, rng: np.random.Generator
) -> Forecast:
    inputs = model.coordinates.inputs(steps.histories, steps.actions)
    misses = model.coordinates.changes(steps.histories, steps.next_states) - model.network(inputs)
    rounding = 1e-6 * np.abs(steps.next_states).max(axis=0) + 1e-12
    floor = np.abs(misses).mean(axis=0) + rounding
    forecast = Forecast(model, fit_sizes(inputs, misses, updates, rng), floor)
    margin = 1.5 * max(_PLENTY / len(steps), 1) ** 0.5  # few steps leave more states unseen
    return forecast._replace(scale=margin * float(np.quantile(forecast.ratios(steps), 0.99)) + 1)
