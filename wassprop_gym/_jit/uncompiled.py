"""Run kernels as plain Python, under `NUMBA_DISABLE_JIT`.

Compiled arithmetic gives infinities and NaN, on which the bounds rely, where Python's raises.
"""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

_PARTIAL = ("log", "log2", "log10", "log1p", "sqrt", "exp", "expm1", "sin", "cos", "tan", "cosh")
_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _PARTIAL})


def as_kernel(function: Any) -> Any:
    """Give a kernel's module the `math` that compiled code has."""
    if function.__globals__.get("math") is math:
        function.__globals__["math"] = _MATH
    return function


def as_entry(function: Callable[..., Any]) -> Any:
    """Do `as_kernel`, and name the cause where Python's own numbers raise all the same."""

    @functools.wraps(as_kernel(function))
    def run(*arguments: Any, **options: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*arguments, **options)
        except (ZeroDivisionError, OverflowError) as error:
            raise RuntimeError(
                f"this bound cannot be computed under NUMBA_DISABLE_JIT: Python raises {error!r} "
                "where compiled code goes on with an infinity; unset that variable"
            ) from error

    return run
