"""Seeded random maps, each written so that it can be traced and also run on a batch."""

import numpy as np

import wassprop_gym as wp

ACTIVATIONS = {
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
}


def gaussian_ball(mean, covariance=0.0, radius=0.0, order=2, **options):
    center = wp.GaussianMixture.normal(mean, covariance)
    return wp.AmbiguityBall(center, radius, order=order, **options)


def random_mixture(rng, dim, count, scale=1.0):
    """Unequal, correlated covariances, of which the last is singular if there are several."""
    roots = scale * rng.normal(size=(count, dim, dim)) / dim**0.5
    roots[1:][-1:, :, 0] = 0
    means = scale * rng.normal(size=(count, dim))
    return wp.GaussianMixture(rng.dirichlet([3] * count), means, roots @ roots.swapaxes(1, 2))


def random_matrix(rng, dim, norm):
    matrix = rng.normal(size=(dim, dim))
    return matrix * norm / np.linalg.norm(matrix, 2)


def random_piecewise(rng, dim):
    """Return a map that jumps at oblique planes, and those planes as `(normal, offset)`."""
    planes = [(rng.normal(size=dim), rng.normal(0, 0.2)) for _ in range(rng.integers(1, 4))]
    pieces = [
        (
            wp.HalfSpace(*plane),
            random_matrix(rng, dim, rng.uniform(0.3, 1)),
            rng.normal(0, 0.2, dim),
        )
        for plane in planes
    ]
    clip = wp.Box([-1.0] * dim, [1.5] * dim) if rng.random() < 0.4 else None
    return wp.piecewise_affine(pieces, random_matrix(rng, dim, 0.7), clip=clip), planes


def random_network(rng, dim, activation, width=8):
    sizes = [(dim, width), (width, width), (width, dim)]
    layers = [
        (rng.normal(size=size) / size[0] ** 0.5, rng.normal(0, 0.3, size[1])) for size in sizes
    ]

    def network(x):
        for weights, bias in layers[:-1]:
            x = ACTIVATIONS[activation](x @ weights + bias)
        return x @ layers[-1][0] + layers[-1][1]

    return network
