"""Bound pieces of a box of starts on all cores, or on a Dask cluster."""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

from wassprop_gym._base.checks import Array
from wassprop_gym._base.cluster import connect
from wassprop_gym.methods.path.covers import Cover, cover
from wassprop_gym.methods.path.offline import PathBound
from wassprop_gym.methods.task import Task


class Pool(NamedTuple):
    """`submit` takes the rows `[low, high]` of a piece. `size` pieces are bounded at a time."""

    submit: Callable[[Array], "futures.Future[Cover]"]
    size: int


def piece_bound(task: Task) -> PathBound:
    return PathBound(task.system, task.spec, task.plan, task.max_risk, task.path_map, deciding=True)


@functools.lru_cache(maxsize=32)
def _unpacked(shared: bytes, thread: int) -> PathBound:
    system, spec, plan, max_risk = pickle.loads(shared)
    return PathBound(system, spec, plan, max_risk, deciding=True)


def _cover_remotely(shared: bytes, piece: Array) -> Cover:
    return cover(_unpacked(shared, threading.get_ident()), piece)


@contextlib.contextmanager
def _on_threads(task: Task, workers: int | None) -> Iterator[Pool]:
    """Kernels release the interpreter's lock. Each thread needs memory of its own."""
    from joblib import cpu_count

    own, size = threading.local(), workers or cpu_count()

    def work(piece: Array) -> Cover:
        if not hasattr(own, "bound"):
            own.bound = piece_bound(task)
        return cover(own.bound, piece)

    executor = futures.ThreadPoolExecutor(size)
    try:
        yield Pool(lambda piece: executor.submit(work, piece), size)
    finally:
        executor.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _on_cluster(task: Task, scheduler: str) -> Iterator[Pool]:
    import cloudpickle

    with connect(scheduler) as client:
        if not (size := sum(client.nthreads().values())):
            raise OSError(f"the Dask scheduler at {scheduler} has no workers; start some")
        problem = cloudpickle.dumps((task.system, task.spec, task.plan, task.max_risk))
        shared, executor = client.submit(bytes, problem), client.get_executor(pure=False)
        yield Pool(functools.partial(executor.submit, _cover_remotely, shared), 2 * size)


def open_pool(task: Task, workers: int | None, scheduler: str | None) -> Any:
    """Return a context that gives a `Pool`."""
    return _on_threads(task, workers) if scheduler is None else _on_cluster(task, scheduler)
