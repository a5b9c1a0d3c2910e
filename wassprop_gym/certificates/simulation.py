"""Trajectories under the centres' laws. They place grids and fill pictures, and prove nothing."""

from collections.abc import Iterator

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.certificates.blur import independent_directions
from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.dynamics.system import System


def _draws(mixture: GaussianMixture, size: int, seed: int) -> Iterator[Array]:
    """Yield batches that stay the same in every version of NumPy, as stored certificates need.

    `GaussianMixture.sample` does not promise that: its generator and its eigenvectors may change.
    """
    stream = np.random.RandomState(seed)
    roots = np.array([independent_directions(matrix) for matrix in mixture.covariances])
    while True:
        chosen = stream.choice(len(roots), size, p=mixture.weights)
        normals = stream.standard_normal((size, mixture.dim))
        yield mixture.means[chosen] + np.einsum("sd,sdn->sn", normals, roots[chosen])


def nominal_states(
    system: System, start: GaussianMixture, actions: Array, size: int
) -> Iterator[Array]:
    """Yield, for each step from 0, the samples that have not left the domain before it."""
    states = next(_draws(start, size, seed=0))
    yield states
    for action, noise in zip(actions, _draws(system.noise.center, size, seed=1), strict=False):
        states = states[((system.low <= states) & (states <= system.high)).all(axis=1)]
        if len(states):
            inputs = np.tile(action, (len(states), 1)) if system.action_dim else None
            states = system(states, inputs) + noise[: len(states)]
            states = states[np.isfinite(states).all(axis=1)]
        yield states
