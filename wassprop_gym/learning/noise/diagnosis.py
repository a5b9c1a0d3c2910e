"""Notice residuals that should not be pooled into one ball."""

import numpy as np

from wassprop_gym._base.checks import Array

_LEAST_SHARE = 0.05
_FALSE_ALARM = 1e-4


def explained_share(inputs: Array, residuals: Array) -> float:
    """Return the largest share of a coordinate's variance that is linear in the `inputs`.

    It is 0 unless it is both large enough to matter and unlikely by chance: for independent
    Gaussian residuals the share has a beta law. A result of 0 does not show independence.
    """
    from scipy.stats import beta

    regressors, targets = _standardized(inputs), _standardized(residuals)
    rows, count = regressors.shape
    if not count or not targets.size or rows <= count + 1:
        return 0.0
    slopes = np.linalg.lstsq(regressors, targets)[0]
    share = float(((regressors @ slopes) ** 2).mean(axis=0).max())
    by_chance = beta.isf(_FALSE_ALARM / targets.shape[1], count / 2, (rows - count - 1) / 2)
    return share if share > max(_LEAST_SHARE, by_chance) else 0.0


def _standardized(table: Array) -> Array:
    """Keep the columns that vary, with mean 0 and variance 1."""
    varying = table[:, (np.ptp(table, axis=0) > 0) & (table.std(axis=0) > 0)]
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0))
