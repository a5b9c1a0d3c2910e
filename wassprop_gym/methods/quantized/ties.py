"""Break the ties of symmetric laws on purpose, so that the last digit does not.

A symmetric grid ties many choices: of axes, of cell counts, of clusters, and of the side of a
switching line. Left to rounding, they move a ball by percents from one machine to the next. Every
choice is sound, because errors are measured after it is made.
"""

import numpy as np

from wassprop_gym._base.checks import Array

TILT = 1e-6  # far above rounding, and far below what affects tightness


def uneven(*shape: int) -> Array:
    """Return fixed numbers between 1 and 2 that have no simple relation to one another."""
    return np.asarray(1.5 + 0.5 * np.sin(np.arange(1, np.prod(shape) + 1) ** 1.5).reshape(shape))


def warp(masses: Array, points: Array) -> Array:
    """Centre the points and move each a little, by a smooth map that has no symmetry."""
    offsets = points - masses @ points
    size = np.sqrt(masses @ (offsets**2).sum(axis=1)) or 1.0
    phases = (offsets / size) @ uneven(points.shape[1], points.shape[1]) + 1
    return np.asarray(offsets + TILT * size * np.sin(phases))
