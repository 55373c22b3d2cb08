"""`register_series` and `iterate_series`: which frame starts from which, and when."""

import gc
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation.checks import checked_spacing, real_array
from ..errors import InputError
from ..inputs import check_shape
from ..options import Options
from ..registration import iterate
from .frame import Guess, Problem, Stopped, unmoved
from .result import SeriesResult, SeriesStep
from .store import FolderStore, MemoryStore, Store
from .workers import Stop, check_cluster, workers_on

_WORTH_A_FULL_COLLECTION = 100_000  # pixels; a smaller frame is solved about as fast as the heap is searched


def register_series(
    series: Any,
    reference: Any = 0,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cluster: Any = None,
    **settings: Any,
) -> SeriesResult:
    """Register every frame of a (t, ...) array, lazy or not, to one reference.

    ``reference`` is a frame's index, or an image. ``spacing`` and the options are as in `register`.
    With ``output``, a folder, frames go to disk as they finish, and a second call resumes; ``overwrite``
    starts again instead. ``cluster`` is the address of a dask scheduler, or a ``distributed.Client``.
    A frame that cannot be registered is reported in the result's ``frames``, and the others go on.
    """
    steps = iterate_series(
        series,
        reference,
        spacing,
        options=options,
        output=output,
        overwrite=overwrite,
        cluster=cluster,
        stop=None,
        **settings,
    )
    return deque(steps, maxlen=1)[0].result


def iterate_series(
    series: Any,
    reference: Any = 0,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cluster: Any = None,
    stop: Callable[[], bool] | None = None,
    **settings: Any,
) -> Iterator[SeriesStep]:
    """Like `register_series`, but yield a `SeriesStep` for each finished frame.

    Bad input raises at the call. The steps end early, within one SQP iteration, once ``stop()`` is true.
    """
    if "initial" in settings:
        raise InputError("A series takes no initial: each frame starts from its neighbour's result.")
    series = _checked_series(series)
    reference_index = _frame_index(reference, series.shape[0]) if isinstance(reference, Integral) else None
    image = reference if reference_index is None else series[reference_index]
    if np.shape(image) != tuple(series.shape[1:]):
        raise InputError(
            f"The reference has shape {np.shape(image)} and the frames have shape {tuple(series.shape[1:])}. "
            "Give a frame's index, or an image of that shape."
        )
    image = np.asanyarray(image)
    iterate(image, image, spacing, options=options, **settings)  # refuses what would fail on every frame
    options = Options(**settings) if options is None else replace(options, **settings)
    problem = Problem(np.array(image, np.float64), checked_spacing(spacing, image.ndim), options)
    check_cluster(cluster)
    store = (
        MemoryStore(tuple(series.shape))
        if output is None
        else FolderStore(Path(output), series, problem, overwrite)
    )
    return _steps(series, problem, reference_index, store, cluster, stop)


def _checked_series(series: Any) -> Any:
    if not hasattr(series, "shape") or any(n != n for n in series.shape):  # dask may not know its shape
        series = real_array(series, "series")
    if len(series.shape) not in (3, 4) or series.shape[0] == 0:
        raise InputError(
            f"The series has shape {tuple(series.shape)}; it must be (frames, rows, columns) or "
            "(frames, planes, rows, columns), with at least one frame."
        )
    check_shape(series.shape[1:], "frame")
    return series


def _frame_index(reference: Any, count: int) -> int:
    if isinstance(reference, bool) or not -count <= reference < count:
        raise InputError(f"The reference is frame {reference}, but the frames are numbered 0 to {count - 1}.")
    return int(reference) % count


@dataclass
class _Chain:
    """Frames that are registered in order, each from the last one that converged."""

    waiting: deque[int]
    last_converged: int | None = None


def _chains(store: Store, reference_index: int | None, capacity: int) -> list[_Chain]:
    """Chains lead away from the reference. They are cut only to keep a cluster's workers busy."""
    count = store.shape[0]
    first = 0 if reference_index is None else reference_index + 1
    sides = [list(range(first, count)), list(range(first - 2, -1, -1))]
    pieces = [int(bool(side)) for side in sides]
    for _ in range(min(capacity, sum(map(len, sides))) - sum(pieces)):
        pieces[max((0, 1), key=lambda side: len(sides[side]) / max(pieces[side], 1))] += 1
    return [
        _Chain(deque(piece.tolist()))
        for side, number in zip(sides, pieces, strict=True)
        if side
        for piece in np.array_split(side, number)
    ]


def _steps(
    series: Any, problem: Problem, reference_index: int | None, store: Store, cluster: Any, stop: Stop
) -> Iterator[SeriesStep]:
    total = store.shape[0]
    with suppress(Stopped), workers_on(cluster, series, problem, stop) as workers:
        store.open()
        for finished, report in enumerate(list(store.reports.values()), 1):
            yield SeriesStep(report, finished, total, True, store)
        if reference_index is not None and reference_index not in store.reports:
            store.add(unmoved(problem, reference_index))
            yield SeriesStep(store.reports[reference_index], len(store.reports), total, False, store)
        running: dict[int, _Chain] = {}

        def advance(chain: _Chain) -> None:
            while chain.waiting and chain.waiting[0] in store.reports:
                if store.reports[index := chain.waiting.popleft()].converged:
                    chain.last_converged = index
            if chain.waiting:
                running[chain.waiting[0]] = chain
                workers.start(chain.waiting[0], _guess(store, chain.last_converged))

        for chain in _chains(store, reference_index, workers.capacity):
            advance(chain)
        while running and not (stop is not None and stop()):
            outcome = workers.next_outcome()
            store.add(outcome)
            # A frame's arrays sit in reference cycles, which would pile up.
            gc.collect(2 if problem.reference.size >= _WORTH_A_FULL_COLLECTION else 1)
            advance(running.pop(outcome.report.index))
            yield SeriesStep(outcome.report, len(store.reports), total, False, store)


def _guess(store: Store, index: int | None) -> Guess | None:
    if index is None or (deformation := store.deformation(index)) is None:
        return None
    return Guess(index, deformation)
