"""Trajectories under the centres' laws. They place grids and fill plots, and prove nothing."""

from collections.abc import Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.dynamics.system import System, in_domain
from wassprop_gym.methods.grid.blur import independent_directions


def draws(mixture: GaussianMixture, size: int, seed: int) -> Iterator[Array]:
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
    """Yield the states of `size` trajectories at each step from 0.

    A trajectory that has left the domain before, or has overflowed, is a row of NaN.
    """
    states = next(draws(start, size, seed=0))
    yield states
    for action, noise in zip(actions, draws(system.noise.center, size, seed=1), strict=False):
        alive, after = in_domain(system, states), np.full_like(states, np.nan)
        if alive.any():
            after[alive] = system(states[alive], action) + noise[alive]
        states = np.where(np.isfinite(after).all(axis=1, keepdims=True), after, np.nan)
        yield states
