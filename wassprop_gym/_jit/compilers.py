"""Choose how kernels are compiled: by `linking.py` if a quick check of it passes, else by Numba.

`WASSPROP_PLAIN_NUMBA=1` forces plain Numba, which gives the same results after a longer compile.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from wassprop_gym._jit.fingerprint import fingerprint
from wassprop_gym._jit.folders import cache_root


def _linking_works() -> bool:
    """Compile a small tree with every kind of kernel, and see that it computes and raises."""
    from wassprop_gym._jit import linking

    def checked(value: float, limit: int) -> float:
        if value > limit:
            raise OverflowError
        return value

    leaf = linking.compile_inner(checked, False)
    row = linking.compile_inner(lambda a: leaf(a[0], 5), False, True, fastmath={"contract"})
    total = linking.compile_inner(lambda a: leaf(a[1], 7) + row(a), False, fastmath={"contract"})
    root = linking.compile_entry(lambda a: 2 * total(a) + leaf(a[0], 9), False)
    code = root.compile((numba.float64[::1],))
    try:
        code(np.array([6.0, 1.0]))
    except OverflowError:
        return len(leaf.signatures) == 1 and code(np.array([3.0, 4.0])) == 17
    return False


@functools.cache
def links_once() -> bool:
    """Tell whether `linking.py` is used. The cache remembers a pass, for these versions."""
    if os.environ.get("WASSPROP_PLAIN_NUMBA", "0") not in ("", "0"):
        return False
    root = cache_root()
    passed = root and root / f"{fingerprint(None)}.checked"
    if passed and passed.exists():
        return True
    try:
        works = _linking_works()
    except Exception:  # a private interface that has changed can raise anything
        return False
    if works and passed:
        with contextlib.suppress(OSError):
            passed.touch()
    return works


def compile_inner(
    function: Callable[..., Any], allocates: bool, short: bool = False, **options: Any
) -> Any:
    """Like `numba.njit`, for a function that Python never calls. Its loops may be `short`."""
    if not links_once():
        return numba.njit(function, **options)
    from wassprop_gym._jit import linking

    return linking.compile_inner(function, allocates, short, **options)


def compile_entry(function: Callable[..., Any], allocates: bool, **options: Any) -> Any:
    """Like `numba.njit`, for a function that Python calls."""
    if not links_once():
        return numba.njit(function, **options)
    from wassprop_gym._jit import linking

    return linking.compile_entry(function, allocates, **options)


def machine_code(dispatcher: Any, types: tuple[Any, ...]) -> Any:
    """Compile for these types, and return a function that need not look up its arguments' types."""
    code = dispatcher.compile(types)
    return code if links_once() else dispatcher
