"""`register` and `iterate`: from two images to a `Result`."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .core.checks import checked_axis, checked_images, checked_landmarks, without_axis
from .deformation import Deformation
from .deformation.checks import checked_spacing
from .errors import InputError
from .large.choice import steps_of
from .large.inputs import checked_input
from .large.overview import Request
from .options import Options, checked_options
from .result import Result, Step
from .track.movie.stabiliser import Stabiliser

_LONGEST = 1e6  # in pixels


def iterate(
    reference: Any,
    template: Any,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    initial: Result | Deformation | None = None,
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    channel_axis: int | None = None,
    output: str | os.PathLike[str] | None = None,
    cluster: Any = None,
    **settings: Any,
) -> Iterator[Step]:
    """Like `register`, but yield a `Step` after each iteration. Leave the loop to cancel.

    Parameters
    ----------
    reference, template, spacing, options, initial, mask, template_mask, landmarks, channel_axis
        As in `register`.
    output, cluster, **settings
        As in `register`.

    Yields
    ------
    Step
        The last one's ``result`` is the outcome.

    Raises
    ------
    InputError
        At the call, before the first step. Only images that are read block by block show bad values later.

    Examples
    --------
    >>> from napari_massreg import iterate, samples
    >>> for step in iterate(*samples.grey_matter()):
    ...     if step.level == 0:
    ...         break
    >>> step.result.status.name
    'UNFINISHED'
    """
    options = checked_options(options, settings)
    if options.solve == "together":
        raise InputError(
            "The preset 'movie' is for a series, whose frames it solves together. "
            "For two images, use the preset 'track'."
        )
    reference, template = checked_images(reference, template, channel_axis)
    axis = checked_axis(channel_axis, len(reference.shape))
    shape = without_axis(reference.shape, axis)
    if initial is not None:
        earlier = initial.deformation if isinstance(initial, Result) else initial
        if not isinstance(earlier, Deformation):
            raise InputError(
                f"initial is a {type(initial).__name__}; pass an earlier Result or a Deformation."
            )
        if earlier.shape != shape:
            raise InputError(
                f"initial has shape {earlier.shape} and the images have shape {shape}. "
                "Start from a result of the same shape, or leave initial out."
            )
    spacing = checked_spacing(spacing, len(shape))
    if max(*spacing, options.curvature or 0.0) > _LONGEST * min(spacing):
        raise InputError(
            f"The spacing is {spacing} and the curvature is {options.curvature}; neither may exceed "
            f"{_LONGEST:g} times the smallest spacing. Give them in the same unit."
        )
    first, second = (
        checked_input("reference", reference, mask, axis),
        checked_input("template", template, template_mask, axis),
    )
    request = Request((first, second), spacing, options, initial, checked_landmarks(landmarks, shape))
    return steps_of(request, output, cluster)


def register(
    reference: Any,
    template: Any,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    initial: Result | Deformation | None = None,
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    channel_axis: int | None = None,
    output: str | os.PathLike[str] | None = None,
    cluster: Any = None,
    **settings: Any,
) -> Result:
    """Find the deformation of least elastic energy that carries the template's mass onto the reference.

    Parameters
    ----------
    reference, template : array_like
        Two 2D or 3D images of one shape. Large ones may be dask or Zarr arrays, or memory maps.
    spacing : float or sequence of float, optional
        A pixel's size along each axis.
    options : Options, optional
        The settings.
    initial : Result or Deformation, optional
        An earlier outcome to start from.
    mask, template_mask : array_like, optional
        Not zero where the reference's, or the template's, pixels count. The others may hold NaN.
    landmarks : (array_like, array_like), optional
        Points of the reference and of the template, row for row, in array indices. They guide the map.
    channel_axis : int, optional
        The axis of the images that holds their channels, as in scikit-image. All channels then drive one map,
        each weighted by its own noise, with the presets "track" and "motion". The spacing, the masks and the
        landmarks leave this axis out.
    output : path, optional
        A folder for the result's images, as multiscale OME-Zarr. They then come back as dask arrays, and the
        same call resumes a run that was stopped. Without it, images past 4096² or 256³ pixels use a temporary
        folder.
    cluster : str or distributed.Client, optional
        A dask cluster, or its scheduler's address, whose workers take the blocks of large images. They must
        see the folder ``output``.
    **settings
        Any field of `Options`; it wins over ``options``.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the input cannot be used. The message names the cause and the remedy.

    References
    ----------
    Wlazło, Feßler, Pinnau, Siedow and Tse, "Elastic Image Registration with Exact Mass Preservation",
    arXiv:1609.04043.

    Examples
    --------
    >>> from napari_massreg import register, samples
    >>> reference, template = samples.grey_matter()
    >>> result = register(reference, template, mu=1.0, lam=0.0)
    >>> result.converged, bool(abs(result.warped.sum() / template.sum(dtype=float) - 1) < 1e-12)
    (True, True)
    """
    given = {"initial": initial, "mask": mask, "template_mask": template_mask, "landmarks": landmarks}
    given |= {"output": output, "cluster": cluster}
    steps = iterate(
        reference, template, spacing, options=options, channel_axis=channel_axis, **given, **settings
    )
    return deque(steps, maxlen=1)[0].result


def warm_up(ndim: int, preset: str = "exact") -> None:
    """Compile the kernels that a registration in ``ndim`` dimensions needs, or load them from the cache."""
    size = {2: 48, 3: 12}[ndim]  # the least that takes the matrix-free path
    radius = np.square(np.indices((size,) * ndim) / size - 0.5).sum(axis=0)
    blob = np.exp(-radius / 0.02)
    if preset == "movie":
        frames = {shift: np.array([np.roll(blob, shift, axis=0)], np.float32) for shift in range(3)}
        for kind in ("intensity", "density"):
            deque(Stabiliser((1.0,) * ndim, Options(preset=preset, kind=kind), None).learn(frames, None), 0)
        return
    if preset in ("track", "motion"):
        register(blob, np.roll(blob, 1, axis=0), preset=preset)
        disc = np.roll(radius < 0.04, size // 8, axis=0)
        register(disc, np.flip(disc), preset="motion", max_iterations=30)  # crushes some cells
        return
    register(blob, np.roll(blob, 1, axis=0), levels=1, tolerance=1e-5)  # ends with feasibility steps
    register(blob, np.roll(blob, size // 3, axis=0), levels=1, max_iterations=3)  # crushes some cells
