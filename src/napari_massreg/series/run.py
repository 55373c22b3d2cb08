"""`register_series` and `iterate_series`: check the input, and see the frames through."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation.checks import checked_spacing, real_array
from ..errors import InputError
from ..options import Options
from ..prepare.checks import check_shape
from ..registration import iterate
from .frame import Guess, Problem, Stopped, unmoved
from .plan import CHAIN_LENGTH, Plan
from .result import SeriesResult, SeriesStep
from .store import FolderStore, MemoryStore, Store
from .workers import Stop, check_cluster, workers_on


def register_series(
    series: Any,
    reference: Any = 0,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cluster: Any = None,
    chain_length: int = CHAIN_LENGTH,
    **settings: Any,
) -> SeriesResult:
    """Register every frame of a (t, ...) array, lazy or not, to one reference.

    ``reference`` is a frame's index, or an image. ``spacing`` and the options are as in `register`.
    With ``output``, a folder, frames go to disk as they finish, and a second call resumes; ``overwrite``
    starts again instead. ``cluster`` is the address of a dask scheduler, or a ``distributed.Client``.
    Each frame starts from its neighbour's result, in chains of ``chain_length`` that can run side by side.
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
        chain_length=chain_length,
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
    chain_length: int = CHAIN_LENGTH,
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
    if not isinstance(chain_length, Integral) or chain_length < 1:
        raise InputError(f"The chain length is {chain_length!r}; it must be a whole number of at least 1.")
    store = (
        MemoryStore(tuple(series.shape))
        if output is None
        else FolderStore(Path(output), series, problem, overwrite)
    )
    plan = Plan(store.shape[0], reference_index, chain_length, store.reports)
    return _steps(series, problem, plan, store, cluster, stop)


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


def _steps(
    series: Any, problem: Problem, plan: Plan, store: Store, cluster: Any, stop: Stop
) -> Iterator[SeriesStep]:
    total = store.shape[0]
    with suppress(Stopped), workers_on(cluster, series, problem, stop) as workers:
        store.open()
        for finished, report in enumerate(list(store.reports.values()), 1):
            yield SeriesStep(report, finished, total, True, store)
        if plan.reference is not None and plan.reference not in store.reports:
            store.add(unmoved(problem, plan.reference))
            yield SeriesStep(store.reports[plan.reference], len(store.reports), total, False, store)
        while len(store.reports) < total and not (stop is not None and stop()):
            for index, start in plan.next_frames(workers.capacity):
                workers.start(index, _guess(store, start))
            outcome = workers.next_outcome()
            if plan.accepts(outcome.report):
                store.add(outcome)
                yield SeriesStep(outcome.report, len(store.reports), total, False, store)


def _guess(store: Store, index: int | None) -> Guess | None:
    if index is None or (deformation := store.deformation(index)) is None:
        return None
    return Guess(index, deformation)
