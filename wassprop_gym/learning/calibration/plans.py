"""Predict the whole path of a plan, "this action, then the backup", and the size of its miss."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.backup import Backup
from wassprop_gym.learning.calibration.coordinates import Coordinates, settled
from wassprop_gym.learning.calibration.model import StepModel
from wassprop_gym.learning.calibration.network import Network, fit_sizes, fit_values
from wassprop_gym.learning.calibration.paths import Paths

_JOINTS = 10
_MOST_KNOTS = 32
_MOST_OUTPUTS = 128  # of the path, and as many of its sizes
_IMAGINED_SHARE = 0.3
_SLACK = 0.1  # of a feature's range, by which it may leave the data
_STEEPNESS = 5.0


class Fence(NamedTuple):
    """The box around some features' values."""

    middle: Array
    reach: Array

    @classmethod
    def around(cls, features: Array) -> "Fence":
        low, high = features.min(axis=0), features.max(axis=0)
        return cls((low + high) / 2, (0.5 + _SLACK) * (high - low) + 1e-9)

    def __call__(self, features: Any) -> Any:
        """Return 0 inside, and 1 or more a fifth of the box's half-width beyond it."""
        beyond = np.maximum(np.abs((features - self.middle) / self.reach) - 1, 0.0)
        return beyond @ np.full(len(self.reach), _STEEPNESS)


def world_sizes(coordinates: Coordinates, history: Any, sizes: dict[int, Any]) -> list[Any]:
    """Turn the sizes of independent misses from the plant's frame to the state's."""
    found = dict(sizes)
    if coordinates.heading is not None:
        share = np.cos(history[..., coordinates.heading]) ** 2
        for i, j in (pair for pair in coordinates.pairs if pair[0] in sizes):
            first, second = sizes[i] ** 2, sizes[j] ** 2
            found[i] = np.sqrt(share * first + (1 - share) * second)
            found[j] = np.sqrt(share * second + (1 - share) * first)
    return list(found.values())


def _spaced(horizon: int, most: int) -> NDArray[np.int64]:
    """Return steps from 1 to the horizon, which lie closest at first."""
    shares = np.linspace(0, 1, max(most, 2)) ** 1.7
    steps = np.arange(horizon) if horizon <= most else np.round((horizon - 1) * shares)
    return np.unique(1 + steps).astype(np.int64)


def _blend(knots: NDArray[np.int64], steps: NDArray[np.int64]) -> Array:
    """Return the weights `(steps, knots)` that join the knots by straight lines."""
    return np.transpose([np.interp(steps, knots, row) for row in np.eye(len(knots))])


class PlanModel(NamedTuple):
    """The `model` takes the first step, and an `affine` model, if there is one, the others.

    From the state after the first step, a network gives the `offsets` from that path at the steps
    `joints`, and another their `sizes`. They see the coordinates `chosen`, and cover those in
    `reads`. A size has a `floor`, and grows to the `extent` of the data beyond the `fence`.
    """

    model: StepModel
    affine: StepModel | None
    backup: Backup
    chosen: tuple[int, ...]
    reads: tuple[int, ...]
    knots: NDArray[np.int64]  # the steps at which the result is given
    joints: NDArray[np.int64]
    extent: Array
    fence: Any = None
    offsets: Any = None
    sizes: Any = None
    floor: Any = None

    def look(self, history: Any, u: Any) -> tuple[Any, Any, Any]:
        """Return the next history, and the inputs of the two networks."""
        coordinates, following = self.model.coordinates, settled(self.model.advance(history, u))
        features = coordinates.features(following, self.chosen)
        actions = np.stack(coordinates.controls.effects(u), axis=-1)
        return following, features, np.concatenate([features, actions], axis=-1)

    def base(self, following: Any, steps: NDArray[np.int64]) -> Any:
        """Return the path without its offsets, `(..., steps, reads)`."""
        states = [following[..., list(self.reads)]]
        for _ in range(steps[-1] - 1):
            if self.affine is not None:
                following = settled(self.affine.advance(following, self.backup.law(following)))
            states.append(following[..., list(self.reads)])
        return np.stack([states[step - 1] for step in steps], axis=-2)

    def _columns(self, rows: Any) -> dict[int, Any]:
        return {i: rows[..., k :: len(self.reads)] for k, i in enumerate(self.reads)}

    def __call__(self, history: Any, u: Any) -> Any:
        """Return the states at the knots, and then the sizes there, all in one row."""
        coordinates, (following, features, inputs) = self.model.coordinates, self.look(history, u)
        frame, blend = following[..., None, :], _blend(self.joints, self.knots)
        offsets = coordinates.turned(
            self._columns(settled(self.offsets(features))), frame, -1
        ).values()
        path = self.base(following, self.knots) + blend @ np.stack(list(offsets), axis=-1)
        sizes = self._columns(np.exp(np.minimum(self.sizes(inputs), 20.0)) + self.floor)
        beyond = self.fence(np.concatenate([features, u], axis=-1))
        doubt = np.stack([settled(beyond)], axis=-1)[..., None] * self.extent
        sizes = blend @ settled(np.stack(world_sizes(coordinates, frame, sizes), axis=-1) + doubt)
        return np.concatenate([path, sizes], axis=-2).reshape(*history.shape[:-1], -1)

    def sections(self, paths: Paths) -> tuple[Array, Array]:
        """Return what is predicted of some paths' changes, and the sizes, at every step."""
        histories = paths.steps.histories[:, : self.model.coordinates.length]
        found = self(histories, paths.steps.actions).reshape(len(histories), 2, len(self.knots), -1)
        blend = _blend(self.knots, 1 + np.arange(self.knots[-1]))
        states, sizes = np.moveaxis(blend @ found, 1, 0)
        return states - histories[:, None, self.reads], sizes

    def examples(self, paths: Paths) -> tuple[Array, Array, Array, Array]:
        """Return the networks' inputs, and the offsets at the joints and at every step."""
        coordinates, steps = self.model.coordinates, 1 + np.arange(self.knots[-1])
        histories = paths.steps.histories[:, : coordinates.length]
        following, features, inputs = self.look(histories, paths.steps.actions)
        base = self.base(following, steps) - histories[:, None, self.reads]
        base[(np.abs(base) > 2 * self.extent + 1e-9).any(axis=-1)] = np.nan  # it has diverged
        gaps = paths.changes[:, : len(steps)] - base
        columns = self._columns(gaps.reshape(len(gaps), -1))
        gaps = np.stack(list(coordinates.turned(columns, following[:, None]).values()), axis=-1)
        joints = paths._replace(changes=gaps).at(self.joints).reshape(len(gaps), -1)
        return features, inputs, joints, gaps


def outline(
    model: StepModel,
    affine: StepModel | None,
    backup: Backup,
    real: Paths,
    reads: Any,
    horizon: int,
) -> PlanModel:
    """Return a plan model that is still without its networks."""
    most = _MOST_OUTPUTS // len(reads) - 1
    joints = _spaced(horizon, min(_JOINTS, most))
    knots = joints if affine is None else _spaced(horizon, min(_MOST_KNOTS, most))
    chosen = model.coordinates.whole_pairs([*model.coordinates.kept, *backup.reads])
    extent = np.ptp(real.steps.next_states[:, reads], axis=0)
    return PlanModel(model, affine, backup, chosen, reads, knots, joints, extent)


def fit_plans(
    plan: PlanModel,
    real: Paths,
    held_out: NDArray[np.bool_],
    imagined: Paths,
    updates: int,
    rng: np.random.Generator,
    start: Network | None = None,
) -> PlanModel:
    """Fit the offsets to the real paths that are not `held_out`, and the sizes to all of them."""
    features, inputs, offsets, gaps = plan.examples(real)
    more_features, _, more_offsets, _ = plan.examples(imagined)
    chances = (1.0 + real.ages) ** -0.4 * ~held_out
    more_chances = np.full(len(more_offsets), _IMAGINED_SHARE * chances.sum() / len(more_offsets))
    network = fit_values(
        np.vstack([features, more_features]),
        np.vstack([offsets, more_offsets]),
        updates,
        rng,
        np.append(chances, more_chances),
        start,
        width=48 if plan.affine is None else 24,
    )
    # A joint's size covers the steps that are nearest to it.
    blend = _blend(plan.joints, 1 + np.arange(plan.knots[-1]))
    misses = np.abs(gaps - blend @ network(features).reshape(len(gaps), len(plan.joints), -1))
    firsts = np.searchsorted(blend.argmax(axis=1), np.arange(len(plan.joints)))
    misses = np.fmax.reduceat(misses, firsts, axis=1).reshape(len(gaps), -1)
    chances = (1.0 + real.ages) ** -0.8 * np.where(held_out, 3, 1)
    sizes = fit_sizes(inputs, misses, updates // 2, rng, chances)
    floor = np.median(np.exp(sizes(inputs[real.ages == 0])), axis=0)
    fence = Fence.around(np.hstack([features, real.steps.actions]))
    return plan._replace(fence=fence, offsets=network, sizes=sizes, floor=floor)
