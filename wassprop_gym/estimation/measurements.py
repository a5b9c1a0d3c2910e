"""Read measured states, and how much their number type has rounded them."""

import functools
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_vector

# Rounding to a type changes a number by at most this part of it. These types need no conversion.
PLAIN = {np.dtype(np.float64): 0.0, np.dtype(np.float32): 2.0**-24, np.dtype(np.float16): 2.0**-11}
_BY_NAME = {"float64": 0.0, "float32": 2.0**-24, "float16": 2.0**-11, "bfloat16": 2.0**-8}
_NARROWED = 2.0**-52  # a wider type, once we have made a float64 of it
_EXACT_INTEGERS = 2.0**53


@functools.cache
def rounding_of(dtype: Any) -> float:
    """Return the relative rounding of a type of NumPy, PyTorch or JAX, in any byte order."""
    name = str(getattr(dtype, "name", dtype)).removeprefix("torch.")
    if name in _BY_NAME:
        return _BY_NAME[name]
    if small := re.match(r"float\d_e\dm(\d)", name):
        return 2.0 ** -(int(small[1]) + 1)
    return _NARROWED if name.startswith("float") else 0.0


def _coarsest(values: Any) -> float:
    """Look at each entry of a list, as one Python float among them would hide the others' type."""
    if isinstance(values, list | tuple):
        return max(map(_coarsest, values), default=0.0)
    if isinstance(values, int | float):
        return 0.0
    if hasattr(values, "detach"):
        return rounding_of(values.dtype)
    array = np.asarray(values)
    if array.dtype == object:
        return _coarsest(array.tolist()) if array.ndim else _NARROWED
    return rounding_of(array.dtype)


def read_state(measurement: Any, dim: int, sensed: bool = False) -> tuple[Array, float]:
    """Return a state, which may be NaN, and its relative rounding."""
    numbers = measurement
    if getattr(getattr(measurement, "dtype", None), "kind", "") == "V":  # such as bfloat16
        numbers = np.asarray(measurement, np.float64) if _coarsest(measurement) else numbers
    try:
        state = as_vector(numbers, "the sensor's reading" if sensed else "the state", dim, nan=True)
    except ValueError as error:
        raise ValueError(
            f"{error}; a measurement is "
            + ("a reading h(x) + v" if sensed else "a state of the system, an AmbiguityBall")
            + " or None, and a wrapper makes it from the observation with state=function"
        ) from None
    huge = max(map(abs, state.tolist())) >= _EXACT_INTEGERS
    return state, max(_coarsest(measurement), _NARROWED if huge else 0.0)


def read_error(error: ArrayLike, dim: int) -> Array:
    errors = as_vector(error, "error", None if np.ndim(error) == 0 else dim)
    if (errors < 0).any():
        raise ValueError(f"error must be non-negative, got {errors}")
    return errors


def stack_states(measurements: Any, shape: tuple[int, ...]) -> NDArray[Any] | None:
    """Return a batch of measurements as one array of a PLAIN type, if that loses nothing."""
    if isinstance(measurements, list):
        kinds = set(map(type, measurements))
        if kinds <= {list, tuple}:
            if len({type(value) for row in measurements for value in row}) > 1:
                return None
        elif kinds != {np.ndarray} or len({row.dtype for row in measurements}) > 1:
            return None
        try:
            measurements = np.array(measurements)
        except (ValueError, TypeError, RuntimeError):
            return None
    plain = type(measurements) is np.ndarray and measurements.dtype in PLAIN
    return measurements if plain and measurements.shape == shape else None
