"""Ways of choosing actions that together reach the states which a policy may."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym.learning.exploration.simulator import Simulator

Controller = Callable[[Array], Any]


def random_actions(simulator: Simulator, rng: np.random.Generator) -> Iterator[Array]:
    """Draw each action anew."""
    half = simulator.whole / 2
    while True:
        yield simulator.admit(rng.uniform(simulator.low - half, simulator.high + half))


def held_actions(simulator: Simulator, rng: np.random.Generator) -> Iterator[Array]:
    """Keep each action for a while, often at a limit, which drives the state far."""
    patience, span = 2 ** rng.uniform(1, 5), (simulator.high - simulator.low) / 4
    while True:
        action = simulator.admit(rng.uniform(simulator.low - span, simulator.high + span))
        for _ in range(rng.geometric(1 / patience)):
            yield action


def dithered(
    controller: Controller, simulator: Simulator, rng: np.random.Generator
) -> Iterator[Array]:
    """Follow a controller, with noise of one size for the whole episode."""
    size = 10 ** rng.uniform(-2, -0.5) * (simulator.high - simulator.low) + 0.2 * simulator.whole
    while simulator.state is not None:
        action = as_vector(controller(simulator.state.copy()), "policy(state)", len(size))
        yield simulator.admit(action + size * rng.standard_normal(len(size)))
