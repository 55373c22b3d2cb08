"""The header of a scene whose file states sizes in micrometres."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..axes import Scene
from ..geometry import affine_from
from ..image import DEPTH_GUESSED, Header


def calibrated_header(
    scene: Scene,
    shape: Sequence[int],
    dtype: Any,
    micrometres: Sequence[float | None],
    seconds: float | None = None,
    names: Sequence[str] = (),
    notes: Sequence[str] = (),
    **fields: Any,
) -> Header:
    """``micrometres`` is the pixel size along x, y and z. ``fields`` are further ones of the header."""
    x, y, z = (abs(size) if size and math.isfinite(size) else None for size in micrometres)
    spacing = [x, y or x, z or x] if x else [1.0] * 3
    header = scene.header(shape, dtype, affine_from(spacing), unit="µm" if x else None, scaled=bool(x))
    is_depth_guessed = bool(x) and not z and header.geometry.has_z
    return replace(
        header,
        seconds_per_frame=seconds if header.frames > 1 and seconds and 0 < seconds < math.inf else None,
        channel_names=tuple(names) if len(names) == header.channels and any(names) else (),
        notes=(*header.notes, *notes, *[DEPTH_GUESSED] * is_depth_guessed),
        **fields,
    )
