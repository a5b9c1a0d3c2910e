"""How kernels are compiled and cached.

Inner kernels (`kernel`) can be called from other kernels only. Entry kernels (`entry`) can also be
called from Python, release the GIL and are cached on disk. Neither allocates: the caller owns all
memory, which frees the hot path from reference counting. Off that path, an `allocating_entry` may
create arrays. No kernel assumes finite numbers: the bounds rely on infinities and NaN.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from wassprop_gym._jit.cache import Entry, Kernel
from wassprop_gym._jit.uncompiled import as_entry, as_kernel

F = TypeVar("F", bound=Callable[..., Any])

# Without these, a kernel inherits the options of its first caller.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def kernel(function: F, **options: Any) -> F:
    """Compile a function that only other kernels call."""
    if numba.config.DISABLE_JIT:
        return cast(F, as_kernel(function))
    return cast(F, Kernel(function, {"allocates": False, **_OPTIONS, **options}))


def inline_kernel(function: F) -> F:
    """Like `kernel`, for a small and hot function whose call would cost as much as its work."""
    return kernel(function, forceinline=True)


def summing_kernel(function: F) -> F:
    """Like `kernel`, for long loops, which get vector instructions; sums may take any order."""
    return kernel(function, fastmath={"reassoc", "contract"})


def row_kernel(function: F) -> F:
    """Like `summing_kernel`, for loops along a state, which are too short to be unrolled too."""
    return kernel(function, short=True, fastmath={"reassoc", "contract"})


def entry(function: F, *, allocates: bool = False) -> F:
    """Compile and cache a function that Python calls."""
    if numba.config.DISABLE_JIT:
        return cast(F, as_entry(function))
    return cast(F, Entry(function, {"allocates": allocates, "nogil": True, **_OPTIONS}))


def allocating_entry(function: F) -> F:
    """Like `entry`, for a function off the hot path that creates arrays."""
    return entry(function, allocates=True)


def bind(function: F, *arguments: Any) -> F:
    """Return an entry's machine code for arguments like these. It does not look up their types."""
    return cast(F, function.bind(*arguments)) if isinstance(function, Entry) else function


def interpreted(function: F) -> F:
    """Return the Python function behind a kernel that calls no other."""
    return cast(F, getattr(function, "py_func", function))
