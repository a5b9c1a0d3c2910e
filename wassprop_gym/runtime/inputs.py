"""Take in actions and measurements as users give them, and write them down as `Readings`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.estimation.measurements import PLAIN, read_error, read_state, stack_states
from wassprop_gym.estimation.readings import (
    BELIEF,
    BLURRED,
    IDLE,
    MISSED,
    POINT,
    RESET,
    empty_readings,
)
from wassprop_gym.methods.path.offline import require_order
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.environments import Environments


class Inputs:
    """The half of a `Batch` that is fed."""

    def __init__(self, configuration: Configuration, count: int) -> None:
        self.model, self.count = configuration.model, count
        self.system = system = configuration.system
        self.starting = False  # some environment has been fed a RESET
        self.plant = configuration.plant
        self._shape = (self.plant.reading_dim,)
        self._initial = configuration.initial or around_zero(system.state_dim, np.inf)
        self.envs = Environments(configuration, count, self._initial)
        self._readings = empty_readings(count, self.plant.reading_dim, system.action_dim)

    def apply(self, actions: Array) -> None:
        """Note the actions that the environments receive, as rows."""
        self._readings.applied[...] = actions

    def allow_rounding(self, env: int | slice, part: float, scale: ArrayLike) -> None:
        """Let each coordinate be off by a `part` of `scale`, or of the state's largest entry."""
        self._readings.overall[env], self._readings.scale[env] = part, scale

    def feed(self, env: int, event: int, measurement: Any, error: ArrayLike | None = None) -> None:
        """Hand over a state, a belief or None, after a RESET or a STEP."""
        if event == RESET:
            self.starting = True
            if self.count == 1:
                self.envs.restore_order()
        plain = type(measurement) is np.ndarray and measurement.shape == self._shape
        sight, rounding = POINT, PLAIN.get(measurement.dtype) if plain else None
        if rounding is None:
            sight, measurement, rounding = self._read(env, measurement)
        readings = self._readings
        if error is not None:
            sight = self._blur(env, sight, error)
        if event == RESET and not (self.model.measured and sight != MISSED):
            self.envs.offer(env, self._initial)
        readings.states[env], readings.relative[env] = measurement, rounding
        readings.sights[env], readings.events[env] = sight, event

    def feed_all(self, events: NDArray[Any], measurements: Any, error: Array | None = None) -> None:
        """Do `feed` for every environment that is not IDLE, at once if all are plain states."""
        readings = self._readings
        states = stack_states(measurements, readings.states.shape) if self.model.measured else None
        if states is not None:
            readings.states[:], readings.relative[:] = states, PLAIN[states.dtype]
            blurred = error is not None and error.any()
            readings.sights[:], readings.events[:] = BLURRED if blurred else POINT, events
            readings.errors[:], self.starting = error if blurred else 0.0, RESET in events
            return
        readings.events[:] = IDLE
        for env in np.flatnonzero(events != IDLE).tolist():
            self.feed(env, events[env], measurements[env], error)

    def _blur(self, env: int, sight: int, error: ArrayLike) -> int:
        if sight == BELIEF:
            raise ValueError("error is for a measured state; add it to the belief's radius instead")
        if sight == MISSED:
            return sight
        self._readings.errors[env] = errors = read_error(error, self.plant.reading_dim)
        return BLURRED if errors.any() else sight

    def _read(self, env: int, measurement: Any) -> tuple[int, Array, float]:
        """Return what was seen, the state or the belief's mean, and its relative rounding."""
        if measurement is None or np.ma.is_masked(measurement):
            return MISSED, np.zeros(self._shape), 0.0
        if isinstance(measurement, AmbiguityBall):
            if self.plant.sensor or self.plant.delay:
                raise ValueError(
                    "a system with a sensor or a delay takes readings, and no belief: the monitor "
                    "runs an observer of its own on a Sensor's readings"
                )
            self.system.require_state(measurement, "the belief")
            if not self.model.by_balls:
                require_order(measurement)
            if self.model.measured:
                self.envs.offer(env, measurement)
            return BELIEF, measurement.center.mean, 0.0
        if isinstance(measurement, GaussianMixture):
            return self._read(env, AmbiguityBall(measurement, 0))
        return POINT, *read_state(measurement, self.plant.reading_dim, bool(self.plant.sensor))
