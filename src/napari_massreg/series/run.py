"""`register_series` and `iterate_series`: check the input, and see the frames through."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..core.checks import checked_mask
from ..deformation.checks import checked_spacing
from ..errors import InputError
from ..options import Options, given_values
from ..registration import iterate
from .frame import SeriesTarget, StartingFrame, Stopped, fingerprint, unmoved
from .inputs import FrameInputs
from .plan import CHAIN_LENGTH, Plan
from .result import SeriesResult, SeriesStep
from .state import Manifest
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
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    **settings: Any,
) -> SeriesResult:
    """Register every frame of a series to one reference.

    Each frame starts from its neighbour's result. One that cannot be registered, or that shares no structure
    with the reference, is reported in the result's ``frames``, and the others go on.

    Parameters
    ----------
    series : array_like
        Of shape (t, y, x) or (t, z, y, x). It may be lazy: dask, zarr or a memory map.
    reference : int or array_like
        A frame's index, or an image of a frame's shape.
    spacing, options, mask, **settings
        As in `register`.
    output : path, optional
        A folder. Frames go to disk as they finish, and a second call resumes.
    overwrite : bool
        Start again in a folder that holds another run.
    cluster : str or distributed.Client, optional
        A dask scheduler.
    chain_length : int
        How many frames in a row start from their neighbour. Such chains can run side by side.
    template_mask : array_like, optional
        The frames' pixels that count: one mask for all, or one of the series' shape.
    landmarks : (array_like, array_like), optional
        The reference's points, (n, d), and the same points in every frame, (t, n, d), NaN where not marked.

    Returns
    -------
    SeriesResult

    Raises
    ------
    InputError
        If no frame could be registered with this input, or ``output`` holds another run.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_massreg import register_series
    >>> t, y, x = np.indices((3, 24, 24))
    >>> series = np.exp(-((y - 12) ** 2 + (x - 11 - t) ** 2) / 20)
    >>> result = register_series(series, reference=1)
    >>> result.converged, bool(np.isclose(result.sum.sum(), series.sum()))
    (True, True)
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
        mask=mask,
        template_mask=template_mask,
        landmarks=landmarks,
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
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    stop: Callable[[], bool] | None = None,
    **settings: Any,
) -> Iterator[SeriesStep]:
    """Like `register_series`, but yield a `SeriesStep` for each finished frame.

    Bad input raises at the call. The steps end early, within one iteration, once ``stop()`` is true.
    """
    if "initial" in settings:
        raise InputError("A series takes no initial: each frame starts from its neighbour's result.")
    inputs = FrameInputs(series, template_mask, landmarks)
    count, shape = inputs.shape[0], inputs.shape[1:]
    index = _frame_index(reference, count) if isinstance(reference, Integral) else None
    image, own_mask, _ = (reference, None, None) if index is None else inputs[index]
    if np.shape(image) != shape:
        raise InputError(
            f"The reference has shape {np.shape(image)} and the frames have shape {shape}. "
            "Give a frame's index, or an image of that shape."
        )
    image, mask = np.asanyarray(image), checked_mask(mask, shape, "mask")
    if own_mask is not None and (unseen := (np.asarray(own_mask) == 0) & np.isnan(image)).any():
        mask = ~unseen if mask is None else mask & ~unseen
    # This refuses what would fail on every frame.
    iterate(image, image, spacing, options=options, mask=mask, template_mask=mask, **settings)
    options = Options(**(given_values(options) if options else {}) | settings)
    inputs.check_options(options)
    target = SeriesTarget(np.array(image, np.float64), checked_spacing(spacing, image.ndim), options, mask)
    check_cluster(cluster)
    if not isinstance(chain_length, Integral) or chain_length < 1:
        raise InputError(f"The chain length is {chain_length!r}; it must be a whole number of at least 1.")
    manifest = Manifest(
        inputs.shape,
        target.spacing,
        fingerprint(target.reference),
        options,
        None if mask is None else fingerprint(mask),
        min(int(chain_length), count),
    )
    store = (
        MemoryStore(manifest)
        if output is None
        else FolderStore.for_run(Path(output), manifest, inputs, overwrite)
    )
    return _steps(inputs, target, Plan(count, index, chain_length, store.reports), store, cluster, stop)


def open_series(folder: str | os.PathLike[str]) -> SeriesResult:
    """The frames that a run has left in its ``output``. Those that it did not finish are "unfinished"."""
    return SeriesResult(FolderStore.saved_in(Path(folder)))


def _frame_index(reference: Any, count: int) -> int:
    if isinstance(reference, bool) or not -count <= reference < count:
        raise InputError(f"The reference is frame {reference}, but the frames are numbered 0 to {count - 1}.")
    return int(reference) % count


def _steps(
    inputs: FrameInputs, target: SeriesTarget, plan: Plan, store: Store, cluster: Any, stop: Stop
) -> Iterator[SeriesStep]:
    total = store.shape[0]
    with suppress(Stopped), workers_on(cluster, inputs, target, stop) as workers:
        store.open()
        for finished, report in enumerate(list(store.reports.values()), 1):
            yield SeriesStep(report, finished, total, True, store)
        if plan.reference is not None and plan.reference not in store.reports:
            store.add(unmoved(target, plan.reference, inputs[plan.reference]))
            yield SeriesStep(store.reports[plan.reference], len(store.reports), total, False, store)
        while len(store.reports) < total and not (stop is not None and stop()):
            for index, start in plan.next_frames(workers.capacity):
                workers.start(index, _guess(store, start))
            done = workers.next_finished()
            if plan.accepts(done.report):
                store.add(done)
                yield SeriesStep(done.report, len(store.reports), total, False, store)


def _guess(store: Store, index: int | None) -> StartingFrame | None:
    if index is None or (deformation := store.deformation(index)) is None:
        return None
    return StartingFrame(index, deformation)
