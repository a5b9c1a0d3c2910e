"""Run a loop over rows: compiled, on as many threads as pay, and in Python for what is left."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from wassprop_gym._jit.compile import bind, entry, interpreted
from wassprop_gym.runtime.host import Host
from wassprop_gym.runtime.scratch import Scratch

_LEAST_SHARE = 8  # rows that are worth waking a thread for

Loop = Callable[..., int]


def threads_for(count: int) -> int:
    """`NUMBA_NUM_THREADS` limits the threads; by default there is one for each available core."""
    return max(min(int(numba.config.NUMBA_NUM_THREADS), count // _LEAST_SHARE), 1)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "wassprop")


@functools.cache
def _compiled(loop: Loop) -> Loop:
    return entry(interpreted(loop))


def _share(run: Loop, scratches: list[Scratch], count: int) -> int:
    size = max(count // (6 * len(scratches)), _LEAST_SHARE // 2)
    starts = iter(range(0, count, size))  # shared, as rows and cores differ in speed

    def serve(scratch: Scratch) -> int:
        return sum(run(scratch, first, min(first + size, count), None) for first in starts)

    futures = [_pool(os.getpid()).submit(serve, scratch) for scratch in scratches[1:]]
    try:
        left = serve(scratches[0])
    finally:
        others = [future.result() for future in futures]
    return left + sum(others)


class Workers:
    """A loop takes its own arguments, then a scratch, a range of rows, and a host or None."""

    def __init__(self, scratches: list[Scratch], host: Host) -> None:
        self.scratches, self._host = scratches, host
        self._code: dict[Loop, Loop] = {}

    def prepare(self, loop: Loop, *arguments: Any, count: int, threads: int) -> Callable[[], Any]:
        """Return a function that runs a loop over all rows."""
        scratch, host = self.scratches[0], self._host

        def drive() -> int:
            with np.errstate(all="ignore"):
                return loop(*arguments, scratch, 0, count, host)

        if host.always or numba.config.DISABLE_JIT:
            return drive
        if loop not in self._code:
            self._code[loop] = bind(_compiled(loop), *arguments, scratch, 0, 0, None)
        run = functools.partial(self._code[loop], *arguments, scratch, 0, count, None)
        if threads > 1:
            part = functools.partial(self._code[loop], *arguments)
            run = functools.partial(_share, part, self.scratches[:threads], count)
        return (lambda: run() and drive()) if host.may_be_needed else run
