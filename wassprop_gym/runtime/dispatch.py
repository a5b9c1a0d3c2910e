"""Run the one compiled entry point of monitors and shields, on as many threads as pay."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym._compile import bind, entry
from wassprop_gym.runtime.callback import Callback
from wassprop_gym.runtime.delegate import Delegate
from wassprop_gym.runtime.judgement import fall_back, frame, judge
from wassprop_gym.runtime.lookahead import ADDRESS, look_ahead
from wassprop_gym.runtime.memory import (
    APPLIED,
    EVENT,
    IDLE,
    NEVER,
    UNTRACED,
    Episodes,
    Scratch,
    Setting,
    empty_scratch,
)
from wassprop_gym.runtime.observation import observe
from wassprop_gym.runtime.search import filter_action

# The first two work on environments. The others work on queries `[environment, risk, action]`.
OBSERVE, FILTER, ASSESS, SAFEST, TUBE = range(5)
NO_QUERIES = np.zeros((0, 2))
_LEAST_SHARE = 8  # items that are worth waking a thread for


@entry
def _serve(
    command: int,
    first: int,
    stop: int,
    queries: Array,
    setting: Setting,
    episodes: Episodes,
    work: Scratch,
) -> None:
    for item in range(first, stop):
        if command <= FILTER and episodes.signals[item, EVENT] == IDLE:
            continue
        work.tally[0]["reusable"], work.tally[0]["screened"] = -1, False
        if command == OBSERVE:
            observe(setting, episodes, item, work)
        elif command == FILTER:
            filter_action(setting, episodes, item, work)
        elif command == TUBE:
            env = int(queries[item, 0])
            look_ahead(setting, episodes, env, work, episodes.actions[env, APPLIED])
        else:
            env, action = int(queries[item, 0]), queries[item, 2:]
            frame(setting, episodes, env, work)
            if command == SAFEST:
                fall_back(setting, episodes, env, work, action)
            queries[item, 1] = min(judge(setting, episodes, env, work, action, False), 1.0)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "wassprop")


class Dispatcher:
    """Binds the kernel to its memory. Finding the arguments' types would cost more than a step.

    `NUMBA_NUM_THREADS` limits the threads; by default there is one for each available core.
    """

    def __init__(self, setting: Setting, episodes: Episodes, delegate: Delegate) -> None:
        self._setting, self._episodes = setting, episodes
        self.scratch = work = self._new_scratch()
        self._scratches = [work]
        self._callback: Callback | None = None
        self._threads = numba.config.NUMBA_NUM_THREADS
        if setting.options.control == UNTRACED or setting.options.refine != NEVER:
            self._callback, self._threads = Callback(lambda: delegate.answer(work)), 1
            work.request[ADDRESS] = self._callback.address
        self._serve = bind(_serve, 0, 0, 0, NO_QUERIES, setting, episodes, work)

    def _new_scratch(self) -> Scratch:
        balls = self._episodes.balls
        return empty_scratch(self._setting, balls.weights.shape[1], balls.order)

    def run(self, command: int, count: int, queries: Array = NO_QUERIES) -> None:
        if count >= 2 * _LEAST_SHARE and self._threads > 1:
            self._share(command, count, queries, min(self._threads, count // _LEAST_SHARE))
        else:
            self._serve(command, 0, count, queries, self._setting, self._episodes, self.scratch)
            if self._callback is not None:
                self._callback.raise_pending()

    def _share(self, command: int, count: int, queries: Array, threads: int) -> None:
        while len(self._scratches) < threads:
            self._scratches.append(self._new_scratch())
        size = max(count // (6 * threads), _LEAST_SHARE // 2)
        starts = iter(range(0, count, size))  # shared, as items and cores differ in speed

        def serve(work: Scratch) -> None:
            for first in starts:
                stop = min(first + size, count)
                self._serve(command, first, stop, queries, self._setting, self._episodes, work)

        futures = [_pool(os.getpid()).submit(serve, work) for work in self._scratches[1:threads]]
        try:
            serve(self.scratch)
        finally:
            for future in futures:
                future.result()
