"""The norm in which a ball of any order measures lengths."""

import numpy as np

from wassprop_gym._base.checks import Array


def power_means(masses: Array, lengths: Array, order: int) -> Array:
    """Bound `(sum of mass * length^order)^(1 / order)` along the last axis; NaN counts as inf.

    Terms are scaled by the largest, so that no order can make them all underflow.
    """
    with np.errstate(invalid="ignore"):
        terms = lengths * masses ** (1 / order)
        largest = terms.max(axis=-1)
        total = largest * ((terms / largest[..., None]) ** order).sum(axis=-1) ** (1 / order)
    return np.where(largest == 0, 0.0, np.where(np.isnan(total), np.inf, total * (1 + 1e-13)))


def power_mean(masses: Array, lengths: Array, order: int) -> float:
    """Like `power_means`, for one vector of lengths."""
    return float(power_means(masses, lengths, order))
