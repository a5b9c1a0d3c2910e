"""Linear plants that are seen through a sensor, with known noises and delays."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array


class Plant(NamedTuple):
    """`x' = A x + B u + w`. The first coordinates are read, one for each entry of `sensor`."""

    A: list[list[float]]
    B: list[list[float]]
    noise: list[float]  # deviations
    sensor: list[float]
    delay: int = 0

    def run(self, steps: int, seed: int, feedback: float = 0.0) -> tuple[Array, Array, Array]:
        """Return the states, the readings and the actions, which are random and often held."""
        rng, read, count = np.random.default_rng(seed), len(self.sensor), len(self.B[0])
        states, actions = np.zeros((steps + 1, len(self.A))), np.zeros((steps + 1, count))
        readings, free = rng.normal(0, self.sensor, (steps + 1, read)), np.zeros(count)
        kicks = rng.normal(0, self.noise, states.shape)
        for t in range(steps):
            free = np.where(rng.random(count) < 0.3, rng.uniform(-1, 1, count), free)
            actions[t] = free - feedback * readings[t, 0]
            applied = actions[t - self.delay] if t >= self.delay else 0 * free
            states[t + 1] = np.dot(self.A, states[t]) + np.dot(self.B, applied) + kicks[t]
            readings[t + 1] += states[t + 1, :read]
        return states, readings, actions


_SPRING = [[1, 0.1], [-0.1, 0.9]], [[0.0], [0.1]], [0.002, 0.002]
PLANTS = {
    "position alone": Plant(*_SPRING, [0.01]),
    "position alone, late": Plant(*_SPRING, [0.01], 3),
    "exact position": Plant(*_SPRING[:2], [0, 0], [0]),
    "noisy state": Plant(*_SPRING, [0.01, 0.02]),
    "noisy state, late": Plant(*_SPRING, [0.01, 0.02], 2),
    "exact state, late": Plant(*_SPRING, [0, 0], 4),
    "slow motor": Plant(
        [[1, 0.1, 0], [-0.1, 0.9, 0.1], [0, 0, 0.8]], [[0], [0], [0.2]], [0, 1e-3, 0.01], [1e-3], 1
    ),
    "two masses": Plant(
        [[1, 0, 0.1, 0], [0, 1, 0, 0.1], [-0.2, 0.1, 0.9, 0], [0.1, -0.1, 0, 0.85]],
        [[0, 0], [0, 0], [0.1, 0], [0, 0.1]],
        [0, 0, 0.003, 0.003],
        [0.003, 0.005],
    ),
    "heater": Plant([[0.98]], [[0.02]], [0.001], [0.02], 5),
}
