"""How kernels are compiled and cached.

Inner kernels (`kernel`) can be called from other kernels only. Entry kernels (`entry`) can also be
called from Python, release the GIL and are cached on disk. Neither allocates: the caller owns all
memory, which frees the hot path from reference counting. Off that path, an `allocating_entry` may
create arrays. `fastmath` is never used, because the bounds rely on infinities and NaN.
"""

import functools
import gc
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from wassprop_gym._linking import compile_for_linking

F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parent
_IMPORT = re.compile(r"^from wassprop_gym\.([\w.]+) import", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(source: Path) -> str:
    """Hash a module and the modules it imports from.

    Numba checks only the file of the cached function, although the machine code includes its
    callees. Without this, a corrected bound could be shadowed by a stale cache.
    """
    text = source.read_text(encoding="utf-8")
    imported = [_ROOT / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(text)]
    text += "".join(_fingerprint(path) for path in imported if path.exists())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """Return a writable folder for machine code, outside the (perhaps read-only) installation."""
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(os.path.expanduser(base)) / "wassprop-gym"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return None
    return root


class _Notice(event.Listener):
    """Explain the pause when one of our kernels is not in the cache, and shorten it.

    A compile makes millions of objects that live until its end, so collecting garbage waits.
    """

    said = False
    collects_after: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not dispatcher.__module__.startswith("wassprop_gym"):
            return
        if gc.isenabled():
            self.collects_after = dispatcher
            gc.disable()
        if not self.said:
            self.said = True
            root = _cache_root()
            where = f"They are cached in {root}" if root else "Set NUMBA_CACHE_DIR to cache them"
            print(f"wassprop-gym: compiling kernels (up to a minute). {where}.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.collects_after:
            self.collects_after = None
            gc.enable()


event.register("numba:compile", _Notice())


def kernel(function: F, *, inlined: bool = False) -> F:
    """Compile a function that only other kernels call."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": inlined, **_OPTIONS}
    return cast(F, compile_for_linking(function, **options))


def inline_kernel(function: F) -> F:
    """Like `kernel`, for a small and hot function whose call would cost as much as its work."""
    return kernel(function, inlined=True)


def entry(function: F, *, allocates: bool = False) -> F:
    """Compile and cache a function that Python calls."""
    root, previous = _cache_root(), numba.config.CACHE_DIR
    if root is not None:
        numba.config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
    try:
        options = {"cache": root is not None, "nogil": True, "_nrt": allocates, **_OPTIONS}
        return cast(F, numba.njit(function, **options))
    finally:
        numba.config.CACHE_DIR = previous


def allocating_entry(function: F) -> F:
    """Like `entry`, for a function off the hot path that creates arrays."""
    return entry(function, allocates=True)
