"""The model of one step."""

from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.coordinates import Coordinates
from wassprop_gym.learning.calibration.network import (
    fit_values,
    least_squares,
    spread_of,
    with_constant,
)
from wassprop_gym.learning.calibration.recorder import FREE, Steps


class StepModel(NamedTuple):
    """Predicts the change of the state in the plant's frame, and keeps it within `most`."""

    coordinates: Coordinates
    network: Any  # a `Network`, or only an affine map
    most: Array

    def __call__(self, history: Any, u: Any) -> Any:
        """Return the next state."""
        changes = self.network(self.coordinates.inputs(history, u))
        columns = {i: changes[..., i] for i in range(self.coordinates.dim)}
        return np.stack(self.coordinates.moved(history, columns), axis=-1)

    def advance(self, history: Any, u: Any) -> Any:
        """Return the next history."""
        return self.coordinates.after(history, u, self(history, u))

    def paths(self, history: Array, controller: Any, steps: int, kicks: Any = None) -> Array:
        """Return the states `(steps + 1, ..., n)` under a controller, from a batch of histories.

        `kicks` has what is added to the prediction at each step.
        """
        dim, history = self.coordinates.dim, history[..., : self.coordinates.length]
        states = [history[..., :dim]]
        for step in range(steps):
            u = controller(history)
            change = np.clip(self(history, u) - states[-1], -self.most, self.most)
            states.append(states[-1] + change + (0.0 if kicks is None else kicks[step]))
            history = self.coordinates.after(history, u, states[-1])
        return np.array(states)


def fit_model(
    coordinates: Coordinates,
    steps: Steps,
    updates: int,
    rng: np.random.Generator,
    start: StepModel | None = None,
) -> StepModel:
    """Fit a model, going on from `start` if that reads the same inputs."""
    inputs = coordinates.inputs(steps.histories, steps.actions)
    changes = coordinates.changes(steps.histories, steps.next_states)
    earlier = start.network if start and start.coordinates is coordinates else None
    chances = np.where(steps.backups == FREE, 2.0, 1.0)
    most = 3 * np.abs(coordinates.difference(steps.next_states, steps.histories)).max(axis=0)
    return StepModel(coordinates, fit_values(inputs, changes, updates, rng, chances, earlier), most)


def fit_affine(model: StepModel, steps: Steps) -> StepModel:
    """Return a model in the same coordinates that is cheap enough to be rolled out in a shield."""
    inputs = model.coordinates.inputs(steps.histories, steps.actions)
    changes = model.coordinates.changes(steps.histories, steps.next_states)
    middle, spread = inputs.mean(axis=0), spread_of(inputs)
    fit = least_squares(with_constant((inputs - middle) / spread), changes)
    return model._replace(network=lambda rows: (rows - middle) / spread @ fit[:-1] + fit[-1])
