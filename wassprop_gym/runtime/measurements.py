"""Read measured states, and how much their number type has rounded them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array, as_vector

# Rounding to a type changes a number by at most this part of it.
ROUNDING = {np.dtype(np.float32): 2.0**-24, np.dtype(np.float16): 2.0**-11}
PLAIN = {np.dtype(np.float64): 0.0, **ROUNDING}  # the types that need no conversion
_TORCH_ROUNDING = {"torch.float32": 2.0**-24, "torch.float16": 2.0**-11, "torch.bfloat16": 2.0**-8}


def read_state(measurement: Any, dim: int) -> tuple[Array, float]:
    """Return a state, which may be NaN, and its relative rounding."""
    try:
        state = as_vector(measurement, "the state", dim, nan=True)
    except ValueError as error:
        raise ValueError(
            f"{error}; a measurement is a state of the system, an AmbiguityBall or None, and "
            "a wrapper makes it from the observation with state=function"
        ) from None
    if hasattr(measurement, "detach"):
        return state, _TORCH_ROUNDING.get(str(measurement.dtype), 0.0)
    return state, ROUNDING.get(np.asarray(measurement).dtype, 0.0)


def read_error(error: ArrayLike, dim: int) -> Array:
    errors = as_vector(error, "error", None if np.ndim(error) == 0 else dim)
    if (errors < 0).any():
        raise ValueError(f"error must be non-negative, got {errors}")
    return errors


def stack_states(measurements: Any, shape: tuple[int, ...]) -> NDArray[Any] | None:
    """Return a batch of measurements as one array of a PLAIN type, if that loses nothing."""
    if isinstance(measurements, list):
        if not set(map(type, measurements)) <= {np.ndarray, list, tuple}:
            return None
        try:
            rows = list(map(np.asarray, measurements))
            if len({row.dtype for row in rows}) > 1:
                return None
            measurements = np.array(rows)
        except ValueError:
            return None
    return measurements if measurements.shape == shape and measurements.dtype in PLAIN else None
