"""A random region of each kind around the origin, and points on both sides of its boundary."""

import numpy as np

from wassprop_gym import Box, Circle, Ellipsoid, HalfSpace, Polytope


def _dims(rng, dim):
    return rng.permutation(dim)[: rng.integers(max(dim - 1, 1), dim + 1)]


def _circle(rng, dim, bounded=False):
    dims = _dims(rng, dim)
    return Circle(rng.normal(0, 0.1, len(dims)), rng.uniform(0.8, 1.5), dims)


def _ellipsoid(rng, dim, bounded=False):
    dims = _dims(rng, dim)
    axes = np.linalg.qr(rng.normal(size=(len(dims), len(dims))))[0]
    shape = axes * rng.uniform(0.7, 2, len(dims)) ** 2 @ axes.T
    return Ellipsoid(rng.normal(0, 0.1, len(dims)), shape, dims)


def _box(rng, dim, bounded=False):
    dims = _dims(rng, dim)
    low, high = rng.uniform(0.6, 1.5, (2, len(dims)))
    low[0] = low[0] if bounded else np.inf
    return Box(-low, high, dims)


def _half_space(rng, dim, bounded=False):
    return HalfSpace(2 * np.eye(dim)[0] if bounded else rng.uniform(1, 2, dim), 1.5)


def _polytope(rng, dim, bounded=False):
    normals = np.vstack([np.eye(dim), -np.eye(dim)]) + rng.normal(0, 0.15, (2 * dim, dim))
    return Polytope(normals, rng.uniform(0.8, 1.5, 2 * dim))


MAKERS = {
    Circle: _circle,
    Ellipsoid: _ellipsoid,
    Box: _box,
    HalfSpace: _half_space,
    Polytope: _polytope,
}


def near_boundary(region, rng, dim, count=500):
    """Return points just inside a region and just outside it, by bisection between samples."""
    points = rng.normal(size=(8 * count, dim)) * rng.uniform(0, 3, (8 * count, 1))
    held = region.contains(points)
    inside, outside = rng.choice(points[held], count), rng.choice(points[~held], count)
    for _ in range(25):
        middle = (inside + outside) / 2
        held = region.contains(middle)[:, None]
        inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
    return inside, outside
