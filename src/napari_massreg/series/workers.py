"""Run frames as dask tasks, on this machine or on a cluster."""

import logging
import queue
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..core.cluster import connected
from .frame import FinishedFrame, FrameInput, SeriesTarget, StartingFrame, Stopped, failure, register_frame
from .inputs import FrameInputs

Stop = Callable[[], bool] | None

_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 5


class LocalWorkers:
    """One frame at a time, since the solver spreads each over the cores."""

    capacity = 1

    def __init__(self, inputs: FrameInputs, target: SeriesTarget, stop: Stop) -> None:
        self._inputs, self._target, self._stop = inputs, target, stop
        self._waiting: list[tuple[int, StartingFrame | None]] = []

    def start(self, index: int, guess: StartingFrame | None) -> None:
        self._waiting.append((index, guess))

    def next_finished(self) -> FinishedFrame:
        index, guess = self._waiting.pop(0)
        try:
            frame, mask, landmarks = self._inputs[index]
            given = np.asanyarray(frame), None if mask is None else np.asarray(mask), landmarks
            task = _task(self._target, index, given, guess, self._stop)
            return task.compute(scheduler="synchronous")
        except Stopped:
            raise
        except Exception as error:
            return failure(index, error)


class ClusterQueue:
    """Tasks on a cluster, each under a number. Their input and results travel through the client."""

    def __init__(self, client: Any, stop: Stop) -> None:
        self._client, self._stop = client, stop
        self._running: dict[int, Any] = {}
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._running)

    @property
    def capacity(self) -> int:
        if self._client.status != "running":
            raise _lost_cluster()
        # At least two, because an adaptive cluster has no worker until it has work.
        return max(2, self._count_workers())

    def shared(self, value: Any) -> Any:
        """A future of a large value, which many tasks can take though it is sent only once."""
        from dask import delayed

        return self._computed(delayed(_itself, pure=False)(delayed(value, traverse=False)))

    def submit(self, number: int, task: Any) -> None:
        self._running[number] = self._computed(task)
        self._running[number].add_done_callback(lambda _: self._finished.put(number))

    def next_finished(self) -> tuple[int, Any]:
        """The number of the next task that ends, and its result or the exception that it raised."""
        last_look, has_workers = time.monotonic(), True
        while True:
            try:
                number = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if self._stop is not None and self._stop():
                    raise Stopped from None
                if self._client.status != "running":
                    raise _lost_cluster() from None
                if time.monotonic() - last_look > _PATIENCE_SECONDS:
                    last_look, has_workers = time.monotonic(), self._look_for_workers(has_workers)
            else:
                return number, self._collected(number)

    def cancel(self) -> None:
        if self._running and self._client.status == "running":
            with suppress(OSError):  # a scheduler that is gone runs nothing
                self._client.cancel(list(self._running.values()))

    def _computed(self, task: Any) -> Any:
        with warnings.catch_warnings():
            # Unlike scattered data, data in the graph outlives the worker that it was sent to.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.compute(task)

    def _look_for_workers(self, had_workers: bool) -> bool:
        """It goes on waiting, since a batch system may take long to send new ones."""
        has_workers = bool(self._count_workers())
        if had_workers and not has_workers:
            logging.getLogger(__name__).warning(
                "The cluster has no workers, and the series waits for one. Start a worker, or interrupt "
                "the series and run it again later."
            )
        return has_workers

    def _count_workers(self) -> int:
        try:
            return len(self._client.nthreads())
        except OSError as error:  # the client's status lags behind, and dask's message is a raw connection
            raise _lost_cluster() from error

    def _collected(self, number: int) -> Any:
        future = self._running.pop(number)
        try:
            return future.result()
        except Exception as error:
            if future.status != "error":  # the task is not to blame
                raise _lost_cluster() from error
            return error


class ClusterWorkers:
    """Frames and results travel through the client, so the workers need no access to its files."""

    def __init__(self, tasks: ClusterQueue, inputs: FrameInputs, target: SeriesTarget) -> None:
        self._tasks, self._inputs, self._target = tasks, inputs, target
        self._unreadable: list[FinishedFrame] = []

    @property
    def capacity(self) -> int:
        return self._tasks.capacity

    def start(self, index: int, guess: StartingFrame | None) -> None:
        from dask import is_dask_collection

        try:
            *images, landmarks = self._inputs[index]
            frame, mask = (i if i is None or is_dask_collection(i) else np.asanyarray(i) for i in images)
        except Exception as error:
            self._unreadable.append(failure(index, error))
            return
        self._tasks.submit(index, _task(self._target, index, (frame, mask, landmarks), guess, None))

    def next_finished(self) -> FinishedFrame:
        if self._unreadable:
            return self._unreadable.pop(0)
        index, outcome = self._tasks.next_finished()
        return failure(index, outcome) if isinstance(outcome, Exception) else outcome


Workers = LocalWorkers | ClusterWorkers


@contextmanager
def tasks_on(cluster: Any, stop: Stop) -> Iterator[ClusterQueue | None]:
    """A queue on the cluster, whose tasks end with the block; None if there is no cluster."""
    if cluster is None:
        yield None
        return
    with connected(cluster) as client:
        tasks = ClusterQueue(client, stop)
        try:
            yield tasks
        finally:
            tasks.cancel()


@contextmanager
def workers_on(cluster: Any, inputs: FrameInputs, target: SeriesTarget, stop: Stop) -> Iterator[Workers]:
    with tasks_on(cluster, stop) as tasks:
        yield LocalWorkers(inputs, target, stop) if tasks is None else ClusterWorkers(tasks, inputs, target)


def _itself(value: Any) -> Any:
    return value


def _task(
    target: SeriesTarget, index: int, given: FrameInput, guess: StartingFrame | None, stop: Stop
) -> Any:
    from dask import delayed

    # Untraversed, or dask would take the dataclasses apart and check them again.
    target, guess = (delayed(part, traverse=False) for part in (target, guess))
    return delayed(register_frame, pure=False)(target, index, given, guess, stop)


def _lost_cluster() -> ConnectionError:
    return ConnectionError("The connection to the cluster was lost. Run the series again to resume it.")
