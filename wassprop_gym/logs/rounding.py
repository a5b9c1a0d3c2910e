"""Infer from a log's values how they were rounded when it was written."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array

FULL_DIGITS = 13  # a number with this many significant digits counts as exact
_FLOAT32_ERROR = 2.0**-24  # relative
_WITNESSES = 5
_HALVES = ((11, 2.0**-25), (8, 0.0))  # float16 and bfloat16: significant bits, and the least error
_HALF_DIGITS = 8  # numbers with so many digits do not fit in a half by chance


class Digits:
    """The most significant digits, and the finest decimal place, that each column uses.

    A column was printed with a fixed number of decimals or of significant digits. The finest place
    reveals the first format, and the most digits the second. Each format errs by at most half a
    unit of its last digit, so the larger of the two errors covers both. The second is ruled out if
    five different small numbers all stop short of the place that it would give them.

    Only values are looked at, so trailing zeros do not matter, and an NPZ file is treated like the
    same numbers in text. Numbers that were 16-bit floats show that by their few bits, unless they
    are round as well, so the `halves` that were stored as such are named.
    """

    def __init__(self, halves: NDArray[np.bool_]) -> None:
        columns, self._halves = len(halves), halves
        self._fits = np.ones((len(_HALVES), columns), dtype=bool)
        self.digits = np.zeros(columns)
        self.place = np.full(columns, np.inf)
        self.low, self.high = np.full(columns, np.inf), np.full(columns, -np.inf)
        self.smallest = np.full((columns, _WITNESSES), np.inf)
        self.float32 = np.ones(columns, dtype=bool)

    def add(self, values: Array) -> None:
        """Take a block of rows into account; NaN is an empty cell."""
        self.low = np.fmin(self.low, np.fmin.reduce(values))
        self.high = np.fmax(self.high, np.fmax.reduce(values))
        for column in np.flatnonzero(self.float32):
            cells = values[:, column]
            with np.errstate(over="ignore"):
                singles = cells.astype(np.float32)
            self.float32[column] = not (np.abs(cells - singles) > 1e-12 * np.abs(cells)).any()
        for column in np.flatnonzero(self._fits[0]):
            mantissas = np.frexp(values[:, column])[0]
            for fits, (bits, _) in zip(self._fits, _HALVES, strict=True):
                shifted = mantissas * 2.0**bits  # and printed with a float32's digits, at worst
                fits[column] &= not (np.abs(shifted - np.rint(shifted)) > 2.0 ** (bits - 23)).any()
        for column in np.flatnonzero(self.digits < FULL_DIGITS):
            sizes = np.abs(values[:, column])
            sizes = sizes[sizes > 1e-290]
            digits = _significant_digits(sizes)
            self.digits[column] = digits.max(initial=self.digits[column])
            self.place[column] = (_leading(sizes) + 1 - digits).min(initial=self.place[column])
            distinct = np.union1d(sizes, self.smallest[column])[:_WITNESSES]
            self.smallest[column, : len(distinct)] = distinct

    def rounded(self, least_digits: int) -> NDArray[np.bool_]:
        """Tell which columns vary, and have `least_digits` or more but not all their digits."""
        few = (self.digits >= least_digits) & (self.digits < FULL_DIGITS)
        return (self.low < self.high) & (few | self._in_halves().any(axis=0))

    def _in_halves(self) -> NDArray[np.bool_]:
        found = self._fits & (self.digits >= _HALF_DIGITS)
        return np.array([found[0] | self._halves, found[1] & ~self._halves])

    def errors(self, values: Array, rounded: NDArray[np.bool_]) -> Array:
        """Bound the error of each cell.

        A rounded number may have been a float32 before, and then been printed with just the digits
        that tell it from the next float32. Each of these steps errs by up to half their spacing.
        """
        sizes = np.abs(values)
        if not rounded.any():
            return np.asarray(self.float32 * _FLOAT32_ERROR * sizes)
        last = np.fmax(_leading(np.maximum(sizes, 1e-290)) + 1 - self.digits, self.place)
        fixed = _leading(self.smallest[:, -1]) + 1 - self.digits < self.place
        last = np.where(fixed, self.place, last)
        printed = np.where(rounded, 0.5 * 10.0 ** np.where(rounded, last, 0), 0.0)
        for kind, (bits, least) in zip(self._in_halves() & rounded, _HALVES, strict=True):
            printed = np.where(kind, np.fmax(printed, 2.0**-bits * sizes + least), printed)
        steps = np.where(rounded, 2, self.float32)
        return np.asarray(printed + steps * _FLOAT32_ERROR * (sizes + printed))


def _leading(sizes: Array) -> Array:
    """Return the power of ten of each number's first digit."""
    return np.floor(np.log10(sizes) + 1e-14)


def _significant_digits(sizes: Array) -> Array:
    mantissas = sizes / 10.0 ** _leading(sizes)
    digits = np.full(len(sizes), float(FULL_DIGITS))
    for count in range(FULL_DIGITS - 1, 0, -1):
        shifted = mantissas * 10.0 ** (count - 1)
        digits[np.abs(shifted - np.rint(shifted)) <= 1e-15 * shifted] = count
    return digits
