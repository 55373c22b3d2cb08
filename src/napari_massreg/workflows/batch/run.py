"""See the rows of a batch through, here or on a cluster."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ...core.cluster import connected
from ...core.run_folder import REPORT, SUMMARY, check_no_run, is_ours, replacing_run, written
from ...options import SPECS
from ...registration import register
from ...result import Result
from ..export import check_accuracy
from ..inputs import split_settings
from ..pair import ImagePair
from ..points import PointFormat
from ..staging import check_free, owned
from .cells import PATHS
from .folders import folder_names
from .row import Batch, ClusterLostError
from .summary import Outcome, summarised_folders, worst_first, write_summary
from .table import read_table

_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 5
_MOST_AT_ONCE = 64  # pairs, whose images the client holds in memory


def register_batch(
    table: Path,
    output: Path,
    *,
    overwrite: bool = False,
    mask: Path | None = None,
    template_mask: Path | None = None,
    coordinates: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    field_accuracy: float | None = None,
    page: bool = True,
    cluster: Any = None,
    progress: Callable[[Iterator[Outcome], int], Iterable[Outcome]] = lambda outcomes, total: outcomes,
    warn: Callable[[Sequence[str]], object] = len,
    **settings: Any,
) -> list[Outcome]:
    """Write what ``massreg batch`` writes, and return each row's outcome, the worst first.

    ``settings`` and the masks serve the rows that have none of their own. ``progress`` wraps the outcomes as
    they come, and is told their number. ``warn`` gets the warnings about the table before any row is run.
    """
    check_accuracy(field_accuracy)
    split_settings(None, {name: value for name, value in settings.items() if name not in SPECS})
    for name in settings.keys() & SPECS.keys():  # whether they fit together depends on each row
        SPECS[name].checked(name, settings[name])
    rows, notes = read_table(table)
    inputs = [table, *filter(None, [mask, template_mask, *(row.path(c) for row in rows for c in PATHS)])]
    inputs += [path.with_suffix(".raw") for path in inputs if path.suffix in (".mhd", ".nhdr")]
    batch = Batch(
        output,
        settings,
        (mask, template_mask),
        overwrite,
        field_accuracy,
        page,
        PointFormat(coordinates, columns, decimal),
    )
    waiting = list(map(Outcome, rows, folder_names(rows)))
    outcomes = {each.name: each for each in waiting}
    with ExitStack() as stack:
        stack.enter_context(owned(output, inputs))
        check_free(output, [SUMMARY], overwrite or is_ours(output / SUMMARY), [table])
        if not overwrite:
            check_no_run(output)
        if cluster is None:
            finished = (batch.register(each.row, each.name, lambda pair: _task(pair)()) for each in waiting)
        else:
            finished = _ClusterRun(stack.enter_context(connected(cluster)), batch).outcomes(waiting)
        dropped = [folder for folder in summarised_folders(output) if folder.name not in outcomes]
        warn([*notes, *_cleared(dropped, overwrite, inputs)])
        if overwrite or not is_ours(output / SUMMARY):  # so that the folder is a batch's, even after a kill
            write_summary(output, table, waiting, page=False)
        # After an interruption too, so that the summary never speaks of an earlier batch.
        stack.callback(lambda: warn(write_summary(output, table, list(outcomes.values()), page)))
        for outcome in progress(stack.enter_context(closing(finished)), len(rows)):
            outcomes[outcome.name] = outcome
    return worst_first(list(outcomes.values()))


def _cleared(dropped: Sequence[Path], overwrite: bool, inputs: Sequence[Path]) -> list[str]:
    """Remove the results of rows that the table no longer has; or without leave, return a warning."""
    if dropped and not overwrite:
        names = ", ".join(folder.name for folder in dropped)
        return [f"The table no longer has the rows {names}. Their folders stay, outside the summary."]
    for folder in dropped:
        with owned(folder, inputs), replacing_run(folder, REPORT, written(folder)):
            pass
        with suppress(OSError):
            folder.rmdir()
    return []


def _task(pair: ImagePair) -> Callable[[], Result]:
    return partial(register, *pair.images, pair.spacing, options=pair.options, **pair.keywords)


class _ClusterRun:
    """Workers only solve. The client reads and writes all files, so they need no access to them.

    Each row in progress has a thread. The threads take turns, and give up their turn while they wait.
    """

    def __init__(self, client: Any, batch: Batch) -> None:
        self._client, self._batch = client, batch
        self._turn, self._has_ended = threading.Lock(), threading.Event()

    def outcomes(self, rows: Sequence[Outcome]) -> Generator[Outcome, None, None]:
        waiting, running = list(reversed(rows)), set[Future[Outcome]]()
        warn_at = time.monotonic() + _PATIENCE_SECONDS
        with ThreadPoolExecutor(_MOST_AT_ONCE) as pool:
            try:
                while waiting or running:
                    workers = self._workers()
                    # One more than the workers: an adaptive cluster has none until it has work.
                    while waiting and len(running) < min(workers + 1, _MOST_AT_ONCE):
                        running.add(pool.submit(self._registered, waiting.pop()))
                    if not workers and time.monotonic() > warn_at:
                        warn_at = float("inf")
                        logging.getLogger(__name__).warning(
                            "The cluster has no workers; the batch waits for one."
                        )
                    done, running = wait(running, 10 * _POLL_SECONDS, FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                self._has_ended.set()

    def _workers(self) -> int:
        with suppress(OSError):
            if self._client.status == "running":
                return len(self._client.nthreads())
        raise _lost()

    def _registered(self, waiting: Outcome) -> Outcome:
        with self._turn:
            if self._has_ended.is_set():
                return waiting
            return self._batch.register(waiting.row, waiting.name, self._solved)

    def _solved(self, pair: ImagePair) -> Result:
        if self._client.status != "running":
            raise _lost()
        with warnings.catch_warnings():
            # Unlike scattered data, data in the graph outlives the worker that it was sent to.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(_task(pair), pure=False)
        self._turn.release()
        try:
            while not future.done():
                if self._has_ended.wait(_POLL_SECONDS):
                    raise _lost()
            try:
                return future.result()
            except Exception as error:
                raise error if future.status == "error" else _lost() from None
        finally:
            future.release()
            self._turn.acquire()


def _lost() -> ClusterLostError:
    return ClusterLostError("The connection to the cluster was lost. Run the batch again to resume it.")
