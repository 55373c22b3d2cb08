"""`register` and `iterate`: from two images to a `Result`."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .deformation import Deformation
from .deformation.checks import checked_spacing
from .errors import InputError
from .options import SPECS, Options
from .prepare.checks import checked_pair
from .result import Result, Step
from .run.exact import Run

_LONGEST = 1e6  # in pixels


def iterate(
    reference: Any,
    template: Any,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    initial: Result | Deformation | None = None,
    **settings: Any,
) -> Iterator[Step]:
    """Like `register`, but yield a `Step` after each SQP iteration.

    The last step's ``result`` is the outcome. Bad input raises at the call, before the first step.
    """
    if unknown := sorted(set(settings) - set(SPECS)):
        raise InputError(f"There is no option {unknown[0]!r}. The options are {', '.join(SPECS)}.")
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options is a {type(options).__name__}; pass an Options object, or keywords.")
    options = Options(**settings) if options is None else replace(options, **settings)
    reference, template = checked_pair(reference, template)
    if initial is not None:
        earlier = initial.deformation if isinstance(initial, Result) else initial
        if not isinstance(earlier, Deformation):
            raise InputError(
                f"initial is a {type(initial).__name__}; pass an earlier Result or a Deformation."
            )
        if earlier.shape != reference.shape:
            raise InputError(
                f"initial has shape {earlier.shape} and the images have shape {reference.shape}. "
                "Start from a result of the same shape, or leave initial out."
            )
    spacing = checked_spacing(spacing, reference.ndim)
    if max(*spacing, options.curvature or 0.0) > _LONGEST * min(spacing):
        raise InputError(
            f"The spacing is {spacing} and the curvature is {options.curvature}; neither may exceed "
            f"{_LONGEST:g} times the smallest spacing. Give them in the same unit."
        )
    return iter(Run(reference, template, spacing, options, initial))


def register(
    reference: Any,
    template: Any,
    spacing: Sequence[float] | float | None = None,
    *,
    options: Options | None = None,
    initial: Result | Deformation | None = None,
    **settings: Any,
) -> Result:
    """Find the deformation of least elastic energy that carries the template's mass onto the reference.

    The images are 2D or 3D arrays of one shape, and ``spacing`` is a pixel's size along each axis.
    Every field of `Options` is a keyword too, and wins over ``options``. ``initial`` is an earlier result to
    start from.
    """
    steps = iterate(reference, template, spacing, options=options, initial=initial, **settings)
    return deque(steps, maxlen=1)[0].result


def warm_up(ndim: int) -> None:
    """Compile the kernels that a registration in ``ndim`` dimensions needs, or load them from the cache."""
    size = {2: 48, 3: 12}[ndim]  # the least that takes the matrix-free path
    radius = np.square(np.indices((size,) * ndim) / size - 0.5).sum(axis=0)
    blob = np.exp(-radius / 0.02)
    register(blob, np.roll(blob, 1, axis=0), levels=1, tolerance=1e-5)  # ends with feasibility steps
    register(blob, np.roll(blob, size // 3, axis=0), levels=1, max_iterations=3)  # crushes some cells
