"""Spectral norms of interval matrices."""

import itertools

import numpy as np

from wassprop_gym._base.checks import Array

_MOST_CORNERS = 512


def _corner_norms(middle: Array, half: Array) -> Array:
    """Return the exact maximum: `y' S x <= y' middle x + |y|' half |x|` is attained at a corner."""
    rows, columns = middle.shape[-2:]
    signs = np.array([(1, *s) for s in itertools.product((1, -1), repeat=rows + columns - 1)])
    patterns = signs[:, :rows, None] * signs[:, None, rows:]
    corners = middle[..., None, :, :] + half[..., None, :, :] * patterns
    return np.asarray(np.linalg.svd(corners, compute_uv=False)[..., 0].max(axis=-1))


def max_norms(low: Array, high: Array) -> Array:
    """Bound the spectral norm of all matrices between `low` and `high`, for stacks of them.

    The bound is exact for a few small matrices. Else it is the lesser of `|middle| + |half width|`
    and the norm of the entries' largest sizes.
    """
    finite = np.asarray((np.isfinite(low) & np.isfinite(high)).all(axis=(-2, -1)))
    low, high = (np.where(finite[..., None, None], side, 0.0) for side in (low, high))
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    if max(int(finite.size), 1) * 2 ** (sum(low.shape[-2:]) - 1) <= _MOST_CORNERS:
        bounds = _corner_norms(middle, half)
    else:
        norms = np.linalg.svd([middle, half, np.abs(middle) + half], compute_uv=False)[..., 0]
        bounds = np.minimum(norms[0] + norms[1], norms[2])
    return np.where(finite, bounds * (1 + 1e-13), np.inf)
