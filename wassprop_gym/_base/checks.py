"""Turn users' arguments into validated float64 values, or say what is wrong with them."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def as_array(value: Any, name: str, *, infinite: bool = False, nan: bool = False) -> Array:
    """Copy a list, array or tensor into a float64 array. `nan` allows infinities too."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be real numbers in a list, array or tensor of regular shape, "
            f"got {value!r:.80}"
        ) from None
    if nan:
        return array
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; pass finite numbers")
    if not infinite and np.isinf(array).any():
        raise ValueError(f"{name} contains an infinite value; pass finite numbers")
    return array


def as_vector(
    value: Any, name: str, size: int | None = None, *, infinite: bool = False, nan: bool = False
) -> Array:
    """Read a vector; a scalar counts as a vector with one entry."""
    array = np.atleast_1d(as_array(value, name, infinite=infinite, nan=nan))
    if array.ndim != 1 or (array.size == 0 if size is None else array.size != size):
        wanted = "(n,) with n >= 1" if size is None else f"({size},)"
        raise ValueError(f"{name} must have shape {wanted}, got shape {array.shape}")
    return array


def as_number(value: Any, name: str, *, high: float = np.inf, infinite: bool = False) -> float:
    """Read one number between 0 and `high`."""
    array = as_array(value, name, infinite=infinite)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    number = float(array.item())
    if not 0 <= number <= high:
        wanted = "non-negative (0 or more)" if high == np.inf else f"between 0 and {high:g}"
        raise ValueError(f"{name} must be {wanted}, got {number:g}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Read an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def as_semidefinite(matrix: Array, name: str) -> Array:
    """Symmetrise a stack of matrices, and refuse one that is not positive semidefinite.

    The test is on correlations, so that it does not depend on each coordinate's unit. It forgives
    the rounding of float32 input, and moves such a matrix back into the cone.
    """
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    floor = 1e-14 * np.abs(matrix).max(axis=(-2, -1))[..., None] + 1e-300
    scale = np.sqrt(np.maximum(variances, floor))
    correlation = matrix / scale[..., :, None] / scale[..., None, :]
    if np.abs(correlation - correlation.swapaxes(-1, -2)).max() > 1e-5:
        raise ValueError(f"{name} must be symmetric; pass (C + C.T) / 2")
    matrix = 0.5 * matrix + 0.5 * matrix.swapaxes(-1, -2)
    least = np.linalg.eigvalsh(correlation)[..., 0]
    if (variances < -floor).any() or least.min() < -1e-5:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix).min():.3g}; pass variances, or a matrix such as L @ L.T"
        )
    lift = np.where(least < -1e-14, -least, 0.0)[..., None] * scale**2 + np.maximum(-variances, 0)
    return np.asarray(matrix + lift[..., None] * np.eye(matrix.shape[-1]))


def require_type(value: Any, kind: type, name: str, example: str) -> None:
    """Refuse a value of the wrong class, and show a right one."""
    if not isinstance(value, kind):
        found = type(value)
        home = f"{found.__module__}." if found.__name__ == kind.__name__ else ""
        raise TypeError(
            f"{name} must be a wassprop_gym.{kind.__name__}, got {home}{found.__name__}; "
            f"write {name}={example}"
        )


def frozen(array: Array) -> Array:
    """Make an array that we own read-only."""
    array.setflags(write=False)
    return array
