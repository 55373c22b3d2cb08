"""`register_series` and `iterate_series`: check the input, and see the frames through."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..binning import binned_shape
from ..core.channels import joined, split
from ..core.checks import checked_mask
from ..core.cluster import check_cluster
from ..core.lazy import reads_from
from ..core.run_folder import owned_steps, owning
from ..deformation.checks import checked_spacing
from ..errors import InputError
from ..options import Options, checked_options
from ..registration import iterate
from .frame import SeriesTarget, StartingFrame, Stopped, fingerprint, unmoved
from .inputs import FrameInputs
from .movie.frames import as_frame
from .movie.run import MovieRun, check_movie_options
from .movie.store import MovieStore
from .plan import CHAIN_LENGTH, Plan
from .result import SeriesResult, SeriesStep, store_of
from .state import MANIFEST, START_AGAIN, Manifest, resumed_options
from .store import FolderStore, MemoryStore, PairStore, resumes
from .survey import Survey
from .workers import Stop, workers_on

MEAN = "mean"


def register_series(
    series: Any,
    reference: Any = None,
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
    channel_axis: int | None = None,
    **settings: Any,
) -> SeriesResult:
    """Register every frame of a series to one reference.

    With ``preset="movie"`` all frames are solved together; otherwise each starts from its neighbour's result.
    One that cannot be registered, or that shares no structure with the reference, is reported in the result's
    ``frames``, and the others go on.

    Parameters
    ----------
    series : array_like
        Of shape (t, y, x) or (t, z, y, x). It may be lazy: dask, zarr or a memory map.
    reference : int, array_like or "mean", optional
        A frame's index, an image of a frame's shape, or an image that is built from the frames and lies at
        their mean position. By default ``"mean"`` with the preset "movie", and otherwise frame 0.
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
    channel_axis : int, optional
        The axis of ``series`` that holds channels. They share one map, and each is weighted by its own noise.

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
        channel_axis=channel_axis,
        stop=None,
        learning=None,
        keep_frames=True,
        **settings,
    )
    return deque(steps, maxlen=1)[0].result


def iterate_series(
    series: Any,
    reference: Any = None,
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
    channel_axis: int | None = None,
    stop: Callable[[], bool] | None = None,
    learning: Callable[[float], None] | None = None,
    keep_frames: bool = True,
    **settings: Any,
) -> Iterator[SeriesStep]:
    """Like `register_series`, but yield a `SeriesStep` for each finished frame.

    Bad input raises at the call. The steps end early, within one iteration, once ``stop()`` is true.
    A movie tells ``learning`` its progress from 0 to 1 before its first frame. Without ``keep_frames``, it
    makes each corrected frame from the input when that is asked for.
    """
    if "initial" in settings:
        raise InputError("A series takes no initial: each frame starts from its neighbour's result.")
    inputs, options = (
        FrameInputs(series, template_mask, landmarks, channel_axis),
        checked_options(options, settings),
    )
    count, shape, folder = inputs.shape[0], inputs.shape[1:], None if output is None else Path(output)
    if overwrite and folder and (reads_from(series, folder) or reads_from(template_mask, folder)):
        raise InputError(
            f"The input is read from {folder}, and overwriting would delete it. Choose another folder."
        )
    options = resumed_options(options, folder, overwrite)
    mask, spacing = checked_mask(mask, shape, "mask"), checked_spacing(spacing, len(shape))
    reference = checked_reference(reference, options, count)
    if not isinstance(reference, int | str) and np.shape(reference) != inputs.frame_shape:
        raise InputError(
            f"The reference has shape {np.shape(reference)} and the frames have shape {inputs.frame_shape}. "
            "Give a frame's index, or an image of that shape."
        )
    check_cluster(cluster)
    binned_shape(shape, options)  # raises here, and not in every frame
    if not isinstance(chain_length, Integral) or chain_length < 1:
        raise InputError(f"The chain length is {chain_length!r}; it must be a whole number of at least 1.")
    layout: dict[str, Any] = {"channel_axis": inputs.channel_axis, "channels": inputs.channels}
    if options.solve == "together":
        check_movie_options(options)
        if landmarks is not None:
            raise InputError("A movie takes no landmarks. Leave them out, or use the preset 'track'.")
        anchor = _anchor(reference, inputs)
        named = fingerprint(anchor) if isinstance(anchor, np.ndarray) else str(reference)
        manifest = Manifest(
            inputs.shape, spacing, named, options, None if mask is None else fingerprint(mask), **layout
        )
        movie = MovieRun(inputs, spacing, options, anchor, mask, stop, learning)
        return _owning(
            output,
            overwrite,
            lambda: movie.steps(movie.store(manifest, folder, overwrite, keep_frames), cluster),
        )
    axis = inputs.frame_axis
    if isinstance(reference, str):
        as_movie = Options(preset="movie", offset=options.offset, contrast=options.contrast)
        reference = joined(list(MovieRun(inputs, spacing, as_movie, None, mask).learned()[0].reference), axis)
    index = reference if isinstance(reference, int) else None
    image, own_mask, _ = (reference, None, None) if index is None else inputs[index]
    image = np.asanyarray(image)
    if (
        own_mask is not None
        and (unseen := (np.asarray(own_mask) == 0) & np.isnan(split(image, axis)).any(axis=0)).any()
    ):
        mask = ~unseen if mask is None else mask & ~unseen
    # This refuses what would fail on every frame.
    iterate(image, image, spacing, options=options, mask=mask, template_mask=mask, channel_axis=axis)
    inputs.check_options(options)
    target = SeriesTarget(np.array(image, np.float64), spacing, options, mask, axis)
    manifest = Manifest(
        inputs.shape,
        target.spacing,
        fingerprint(target.reference),
        options,
        None if mask is None else fingerprint(mask),
        min(int(chain_length), count),
        **layout,
    )

    def start() -> Iterator[SeriesStep]:
        store = (
            MemoryStore(manifest, target.reference)
            if folder is None
            else FolderStore.for_run(folder, manifest, target.reference, inputs, overwrite)
        )
        return _steps(inputs, target, Plan(count, index, chain_length, store.reports), store, cluster, stop)

    return _owning(output, overwrite, start)


def _owning(
    output: str | os.PathLike[str] | None, overwrite: bool, start: Callable[[], Iterator[SeriesStep]]
) -> Iterator[SeriesStep]:
    return start() if output is None else owned_steps(output, overwrite, start)


def open_series(folder: str | os.PathLike[str]) -> SeriesResult:
    """The frames that a run has left in its ``output``. Those that it did not finish are "unfinished"."""
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} holds no {MANIFEST}. Choose the output folder of a series.")
    manifest = Manifest.read(folder)
    return SeriesResult((MovieStore if manifest.is_movie else FolderStore).saved_in(folder, manifest))


def save_series(result: SeriesResult, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Put a result into a folder, where a run on the same frames then finds them finished."""
    store, folder = store_of(result), Path(folder)
    if store.folder is None or store.folder.resolve() != folder.resolve():
        with owning(folder):
            if resumes(folder, store.manifest, overwrite):
                raise InputError(f"{folder} holds a run already. {START_AGAIN}")
            store.save_to(folder)


def checked_reference(reference: Any, options: Options, count: int) -> Any:
    """A frame's index from 0, an image, or "mean". None is the preset's own."""
    if reference is None:
        return MEAN if options.solve == "together" else 0
    if isinstance(reference, str) and reference != MEAN:
        raise InputError(f"The reference is {reference!r}. Give a frame's index, an image, or {MEAN!r}.")
    return _frame_index(reference, count) if isinstance(reference, Integral) else reference


def _anchor(reference: Any, inputs: FrameInputs) -> int | np.ndarray | None:
    if isinstance(reference, int | str):
        return None if isinstance(reference, str) else reference
    try:
        return as_frame(reference, inputs)
    except InputError as error:
        raise InputError(f"The reference cannot be used. {error}") from error


def _frame_index(reference: Any, count: int) -> int:
    if isinstance(reference, bool) or not -count <= reference < count:
        raise InputError(f"The reference is frame {reference}, but the frames are numbered 0 to {count - 1}.")
    return int(reference) % count


def _steps(
    inputs: FrameInputs, target: SeriesTarget, plan: Plan, store: PairStore, cluster: Any, stop: Stop
) -> Iterator[SeriesStep]:
    total, survey = store.shape[0], Survey(inputs, target, plan.reference, stop)
    with suppress(Stopped), workers_on(cluster, inputs, target, stop) as workers:
        store.open()
        for finished, report in enumerate(list(store.reports.values()), 1):
            yield SeriesStep(report, finished, total, True, store)
        if plan.reference is not None and plan.reference not in store.reports:
            store.add(unmoved(target, plan.reference, inputs[plan.reference]))
            yield SeriesStep(store.reports[plan.reference], len(store.reports), total, False, store)
        while len(store.reports) < total and not (stop is not None and stop()):
            for index, start in plan.next_frames(workers.capacity):
                workers.start(index, survey.start(index) if start is None else _guess(store, start))
            done = workers.next_finished()
            if plan.accepts(done.report):
                store.add(done)
                yield SeriesStep(done.report, len(store.reports), total, False, store)


def _guess(store: PairStore, index: int) -> StartingFrame | None:
    if (deformation := store.deformation(index)) is None:
        return None
    return StartingFrame(index, deformation)
