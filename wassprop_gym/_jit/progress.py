"""Explain the pause while an entry kernel is compiled, and show that it goes on."""

import gc
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, ClassVar

from numba.core import event

from wassprop_gym._jit.compilers import links_once
from wassprop_gym._jit.folders import cache_root

_PERIOD = 10.0  # seconds of compiling between two lines of progress


class _Progress(event.Listener):
    """Counts the functions that one thread compiles. The totals are those of the process."""

    totals: ClassVar = {"functions": 0, "seconds": 0.0, "lines": 0}

    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self._last: float | None = None  # None while nothing is missing from the cache
        self.paused_collector = False

    def _say(self, text: str) -> None:
        self.totals["lines"] += 1
        if sys.stderr is not None:
            print(f"wassprop-gym: {text}", file=sys.stderr, flush=True)

    def on_start(self, compilation: Any) -> None:
        if threading.get_ident() != self._thread or self._last is not None:
            return
        self._last, self.paused_collector = time.monotonic(), gc.isenabled()
        gc.disable()  # a compile makes millions of objects that live until its end
        if not self.totals["lines"]:
            root = cache_root()
            where = f"They are cached in {root}" if root else "Set NUMBA_CACHE_DIR to cache them"
            wait = "about a minute" if links_once() else "many minutes, with plain Numba"
            self._say(f"compiling kernels ({wait}). {where}.")

    def on_end(self, compilation: Any) -> None:
        if threading.get_ident() != self._thread or self._last is None:
            return
        totals, now = self.totals, time.monotonic()
        totals["functions"] += 1
        totals["seconds"] += now - self._last
        self._last = now
        if totals["seconds"] >= _PERIOD * totals["lines"]:
            self._say(f"compiled {totals['functions']} functions in {totals['seconds']:.0f} s")
            totals["lines"] = 1 + totals["seconds"] // _PERIOD


def with_progress(compile_types: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a dispatcher's `compile`. Nothing listens to Numba before it or after it."""

    def run(types: Any) -> Any:
        progress = _Progress()
        try:
            with event.install_listener("numba:compile", progress):
                return compile_types(types)
        finally:
            if progress.paused_collector:
                gc.enable()

    return run
