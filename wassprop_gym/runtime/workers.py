"""Run a job over rows: compiled, on as many threads as pay, and in Python for what is left."""

import copy
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from wassprop_gym._jit.compile import bind, entry, interpreted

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


def _share(run: Loop, workers: Sequence[tuple[Any, ...]], count: int) -> int:
    size = max(count // (3 * len(workers)), _LEAST_SHARE // 2)
    starts = iter(range(0, count, size))  # shared, as rows and cores differ in speed

    def serve(own: tuple[Any, ...]) -> int:
        return sum(run(*own, first, min(first + size, count), None) for first in starts)

    futures = [_pool(os.getpid()).submit(serve, own) for own in workers[1:]]
    try:
        left = serve(workers[0])
    finally:
        others = [future.result() for future in futures]
    return left + sum(others)


class Runner:
    """A loop takes shared arguments, a thread's own, a range of rows, and `python` or None.

    It returns the rows that it has left. With `python` it is interpreted: `always`, or else only
    for those rows.
    """

    def __init__(
        self, loop: Loop, workers: Sequence[tuple[Any, ...]], python: Any, always: bool
    ) -> None:
        self._loop, self._workers, self._python = loop, workers, python
        self._always = always or numba.config.DISABLE_JIT
        self._code: Loop | None = None

    def on(self, worker: tuple[Any, ...]) -> "Runner":
        """Return the same runner for one other worker, whose arguments have the same types."""
        other = copy.copy(self)
        other._workers = [worker]
        return other

    def prepare(self, *shared: Any, count: int, threads: int) -> Callable[[], int]:
        """Return a function that runs the loop. Typing the arguments costs more than a step."""
        own = self._workers[0]

        def interpret() -> int:
            with np.errstate(all="ignore"):
                return self._loop(*shared, *own, 0, count, self._python)

        if self._always:
            return interpret
        self._code = code = self._code or bind(_compiled(self._loop), *shared, *own, 0, 0, None)
        run = functools.partial(code, *shared, *own, 0, count, None)
        if threads > 1:
            run = functools.partial(
                _share, functools.partial(code, *shared), self._workers[:threads], count
            )
        return run if self._python is None else lambda: run() and interpret()
