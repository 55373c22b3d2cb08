"""Run frames as dask tasks, on this machine or on a cluster."""

import queue
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from .frame import Guess, Outcome, Problem, Stopped, failure, register_frame

Stop = Callable[[], bool] | None

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1


class LocalWorkers:
    """One frame at a time, since the solver spreads each over the cores."""

    capacity = 1

    def __init__(self, series: Any, problem: Problem, stop: Stop) -> None:
        self._series, self._problem, self._stop = series, problem, stop
        self._waiting: list[tuple[int, Guess | None]] = []

    def start(self, index: int, guess: Guess | None) -> None:
        self._waiting.append((index, guess))

    def next_outcome(self) -> Outcome:
        index, guess = self._waiting.pop(0)
        try:
            frame = np.asanyarray(self._series[index])
            task = _task(self._problem, index, frame, guess, self._stop)
            return task.compute(scheduler="synchronous")
        except Stopped:
            raise
        except Exception as error:
            return failure(index, error)


class ClusterWorkers:
    """Frames and results travel through the client, so the workers need no access to its files."""

    def __init__(self, client: Any, series: Any, problem: Problem, stop: Stop) -> None:
        self._client, self._series, self._problem, self._stop = client, series, problem, stop
        self._running: dict[int, Any] = {}
        self._finished: queue.SimpleQueue[int | Outcome] = queue.SimpleQueue()

    @property
    def capacity(self) -> int:
        if self._client.status != "running":
            raise _lost_cluster()
        # At least two, because an adaptive cluster has no worker until it has work.
        return max(2, len(self._client.nthreads()))

    def start(self, index: int, guess: Guess | None) -> None:
        from dask import is_dask_collection

        try:
            frame = self._series[index]
            frame = frame if is_dask_collection(frame) else np.asanyarray(frame)
        except Exception as error:
            self._finished.put(failure(index, error))
            return
        with warnings.catch_warnings():
            # Unlike scattered data, data in the graph outlives the worker that it was sent to.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._running[index] = self._client.compute(_task(self._problem, index, frame, guess, None))
        self._running[index].add_done_callback(lambda _: self._finished.put(index))

    def next_outcome(self) -> Outcome:
        while True:
            try:
                finished = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if self._stop is not None and self._stop():
                    raise Stopped from None
                if self._client.status != "running":
                    raise _lost_cluster() from None
            else:
                return finished if isinstance(finished, Outcome) else self._collected(finished)

    def cancel(self) -> None:
        if self._running and self._client.status == "running":
            self._client.cancel(list(self._running.values()))

    def _collected(self, index: int) -> Outcome:
        future = self._running.pop(index)
        try:
            return future.result()
        except Exception as error:
            if future.status != "error":  # the frame is not to blame
                raise _lost_cluster() from error
            return failure(index, error)


Workers = LocalWorkers | ClusterWorkers


def check_cluster(cluster: Any) -> None:
    if cluster is None:
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A cluster needs the package distributed. Install it with: pip install "napari-massreg[cluster]"'
        ) from error
    if not isinstance(cluster, str | Client) and not hasattr(cluster, "scheduler_address"):
        raise InputError(f"cluster is {cluster!r}; give a scheduler's address, or a distributed.Client.")


@contextmanager
def workers_on(cluster: Any, series: Any, problem: Problem, stop: Stop) -> Iterator[Workers]:
    if cluster is None:
        yield LocalWorkers(series, problem, stop)
        return
    from distributed import Client

    with ExitStack() as stack:
        if not isinstance(cluster, Client):
            try:
                cluster = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a dask scheduler at {cluster} ({error}). Check its address, "
                    "which looks like tcp://host:8786."
                ) from error
            stack.callback(cluster.close)
        workers = ClusterWorkers(cluster, series, problem, stop)
        stack.callback(workers.cancel)
        yield workers


def _task(problem: Problem, index: int, frame: Any, guess: Guess | None, stop: Stop) -> Any:
    from dask import delayed

    # Untraversed, or dask would take the dataclasses apart and check them again.
    problem, guess = (delayed(part, traverse=False) for part in (problem, guess))
    return delayed(register_frame, pure=False)(problem, index, frame, guess, stop)


def _lost_cluster() -> ConnectionError:
    return ConnectionError("The connection to the cluster was lost. Run the series again to resume it.")
