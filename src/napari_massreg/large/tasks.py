"""Run a function on many windows, in threads of this process or as tasks on a dask cluster."""

import logging
import pickle
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any

from ..core.cluster import connected
from ..core.compiled import serial_blas
from ..errors import InputError
from .folder import Outcome

# It takes one item, and a function to call now and then, which raises once the run is cancelled.
Job = Callable[[Any, Callable[[], None]], Outcome]

_HEARTBEAT_SECONDS = 1.0
_PATIENCE_SECONDS = 5.0


class Tasks:
    """Runs jobs in ``threads`` of this process."""

    def __init__(self, threads: int) -> None:
        self._threads, self._pool = threads, ThreadPoolExecutor(threads, thread_name_prefix="massreg-block")
        self._cancelled = threading.Event()
        self._running: dict[int, Any] = {}

    def map(self, job: Job, items: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Outcome] | None]:
        """Yield each item's number and outcome as it ends, and None after each second in which none did."""
        items, shared, finished = iter(items), self._shared(job), queue.SimpleQueue[int]()
        while True:
            for number, item in islice(items, max(self._capacity() - len(self._running), 0)):
                self._running[number] = self._submit(shared, item)
                self._running[number].add_done_callback(lambda _, number=number: finished.put(number))
            if not self._running:
                return
            try:
                number = finished.get(timeout=_HEARTBEAT_SECONDS)
            except queue.Empty:
                yield None
            else:
                yield number, self._outcome(self._running.pop(number))

    def close(self) -> None:
        """Cancel what is left. A running fit ends after its present iteration."""
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)

    def _capacity(self) -> int:
        return 2 * self._threads

    def _shared(self, job: Job) -> Any:
        return job

    def _submit(self, job: Any, item: Any) -> Any:
        return self._pool.submit(_run, job, item, self._check)

    def _outcome(self, future: Any) -> Outcome:
        return future.result()  # type: ignore[no-any-return]

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError


class ClusterTasks(Tasks):
    """Runs jobs on a dask cluster, whose scheduler hands a lost worker's tasks to another."""

    def __init__(self, client: Any) -> None:
        super().__init__(1)
        self._client, self._threads, self._last_look = client, 1, -_PATIENCE_SECONDS

    def close(self) -> None:
        if self._running and self._client.status == "running":
            with suppress(OSError):  # a scheduler that is gone runs nothing
                self._client.cancel(list(self._running.values()))

    def _capacity(self) -> int:
        """At least two, because an adaptive cluster has no worker until it has work."""
        if self._client.status != "running":
            raise _lost_cluster()
        if time.monotonic() - self._last_look > _PATIENCE_SECONDS:
            try:
                threads = sum(self._client.nthreads().values())
            except OSError as error:
                raise _lost_cluster() from error
            if self._threads and not threads:
                logging.getLogger(__name__).warning("The cluster has no workers, and the run waits for one.")
            self._threads, self._last_look = threads, time.monotonic()
        return max(2 * self._threads, 2)

    def _shared(self, job: Job) -> Any:
        """The job is sent once. Unlike scattered data, a task's outcome outlives the worker that held it."""
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(job)
        except Exception as error:
            raise InputError(
                f"The images cannot be sent to the cluster's workers ({error}). "
                "Pass Zarr, dask or NumPy arrays."
            ) from error
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(pickle.loads, pickled, pure=False)

    def _submit(self, job: Any, item: Any) -> Any:
        return self._client.submit(_run, job, item, pure=False)

    def _outcome(self, future: Any) -> Outcome:
        try:
            return future.result()  # type: ignore[no-any-return]
        except Exception as error:
            if future.status != "error":  # the task is not to blame
                raise _lost_cluster() from error
            raise


@contextmanager
def tasks_on(cluster: Any, threads: int) -> Iterator[Tasks]:
    """Tasks on the cluster, or in ``threads`` if it is None. They end with the block."""
    with connected(cluster) if cluster is not None else nullcontext() as client:
        tasks = Tasks(threads) if client is None else ClusterTasks(client)
        try:
            yield tasks
        finally:
            tasks.close()


def _run(job: Job, item: Any, check: Callable[[], None] = lambda: None) -> Outcome:
    with serial_blas():
        return job(item, check)


def _lost_cluster() -> ConnectionError:
    return ConnectionError(
        "The connection to the cluster was lost. Run again with the same output to resume."
    )
