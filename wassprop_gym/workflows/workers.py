"""Run independent tasks on local cores or on a Dask cluster."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from typing import TypeVar

from joblib.externals import loky

from wassprop_gym._base.cluster import connect

Task = TypeVar("Task")
Result = TypeVar("Result")

_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM")
}
_TASKS_ON_CLUSTER = 2000  # The scheduler holds this many at a time, however many there are.
_RESUME = "run the sweep again, and it goes on from its journal"


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it is killed instead of holding a core."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_locally(
    work: Callable[[bytes, Task], Result], shared: bytes, tasks: Sequence[Task], workers: int | None
) -> Generator[Result, None, None]:
    """Yield `work(shared, task)` for each task as soon as it ends.

    Even a single worker is a fresh process with one BLAS thread, so that the order of every sum,
    and with it the rounding, is the same for any number of workers.
    """
    count = min(workers or loky.cpu_count(), len(tasks))
    pool = loky.ProcessPoolExecutor(
        count, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    waiting = (pool.submit(work, shared, task) for task in tasks)
    try:
        running = set(itertools.islice(waiting, 3 * count))
        while running:
            ended, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            for future in sorted(ended, key=lambda future: future.exception() is not None):
                yield future.result()
            running.update(itertools.islice(waiting, len(ended)))
        pool.shutdown()
    except futures.BrokenExecutor:
        raise OSError(f"a worker was killed, perhaps for lack of memory; {_RESUME}") from None
    finally:
        pool.shutdown(kill_workers=True)


def run_on_cluster(
    work: Callable[[bytes, Task], Result], shared: bytes, tasks: Sequence[Task], scheduler: str
) -> Generator[Result, None, None]:
    """Like `run_locally`, on the workers of the Dask scheduler at an address."""
    with connect(scheduler) as client:
        import distributed

        # A task and not scattered data, so that the scheduler can restore it if a worker is lost.
        common = client.submit(bytes, shared)
        waiting = (client.submit(work, common, task, pure=False) for task in tasks)
        running = distributed.as_completed(
            list(itertools.islice(waiting, _TASKS_ON_CLUSTER)), loop=client.loop
        )
        try:
            for future in running:
                yield future.result()
                running.update(list(itertools.islice(waiting, 1)))
        except (distributed.KilledWorker, futures.CancelledError) as error:
            raise OSError(f"the cluster lost a task ({error}); {_RESUME}") from None
