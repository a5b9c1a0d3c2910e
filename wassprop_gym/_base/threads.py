"""Keep clear of OpenMP's team of threads. It does not survive a fork, and is awaited for ever."""

import contextlib
import functools
import multiprocessing
import os
import sys
from collections.abc import Iterator
from typing import Any

_FIRST_PROCESS = os.getpid()


@contextlib.contextmanager
def fork_safe_torch() -> Iterator[None]:
    """Run PyTorch on one thread, if this process has a parent that may have used more."""
    is_child = os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process() is not None
    torch = sys.modules.get("torch") if is_child else None
    if torch is None or (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@functools.cache
def _libraries() -> Any:
    """Finding the loaded libraries takes milliseconds."""
    import sklearn.cluster  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_sklearn() -> contextlib.AbstractContextManager[Any]:
    """Run scikit-learn on one thread, so that it neither needs a team nor leaves one behind."""
    return _libraries().limit(limits=1, user_api="openmp")
