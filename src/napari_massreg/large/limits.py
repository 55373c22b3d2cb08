"""The sizes at which a run goes by blocks or is refused, and the memory and disk that it needs."""

import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..binning import binned_shape
from ..core.checks import MOST_PIXELS
from ..deformation import spline
from ..errors import InputError
from ..options import Options

BySize = Mapping[int, int]  # one figure for 2D, and one for 3D

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_FULL_CHANNELS = 3  # of the largest size that is held in memory
# The least that runs were measured to take, so that none is refused that would fit.
TRACK_BYTES, _EXACT_BYTES = 250, 700  # for each pixel that is solved at once
DELIVERY_BYTES = 90  # for each pixel of a result in memory


@dataclass(frozen=True)
class Limits:
    """Sizes, in pixels."""

    in_memory: BySize = field(default_factory=lambda: MOST_PIXELS)  # of a result, and of an exact match
    whole: BySize = field(default_factory=lambda: {2: 2048**2, 3: 2**23})  # is solved in one piece
    overview: BySize = field(default_factory=lambda: {2: 1024**2, 3: 144**3})
    block: BySize = field(default_factory=lambda: {2: 860**2, 3: 128**3})  # with its overlap
    overlap: BySize = field(default_factory=lambda: {2: 6, 3: 3})  # in knots, on each side
    probe: BySize = field(default_factory=lambda: {2: 256**2, 3: 56**3})
    tile: BySize = field(default_factory=lambda: {2: 1024**2, 3: 128**3})  # that is read or written at once


LIMITS = Limits()


def small() -> Limits:
    """Limits under which small images take every path of large ones, for tests."""
    sizes = {2: 96**2, 3: 24**3}
    return Limits(sizes, sizes, sizes, {2: 150**2, 3: 60**3}, probe=sizes, tile={2: 128**2, 3: 32**3})


class TooLargeForExact(InputError):
    """An exact match is refused for its size. ``binning`` is the least factor with which it would fit."""

    def __init__(self, message: str, binning: int = 2) -> None:
        super().__init__(message)
        self.binning = binning


def is_exact(options: Options) -> bool:
    """Whether the options ask for the paper's solver, which holds the whole image."""
    is_closed = options.boundary != "open" and options.sources == "none"
    return options.alpha == 0 or options.linear_solver != "fast" or (is_closed and options.preset == "exact")


def is_lazy(shape: tuple[int, ...], channels: int = 1) -> bool:
    """Whether images of ``shape``, which leaves the channels out, are too large for a result in memory."""
    return math.prod(shape) * max(channels / _FULL_CHANNELS, 1) > LIMITS.in_memory[len(shape)]


def is_solved_by_blocks(shape: tuple[int, ...], channels: int = 1) -> bool:
    return math.prod(shape) > LIMITS.whole[len(shape)] or is_lazy(shape, channels)


def per_channel(sizes: BySize, ndim: int, channels: int) -> float:
    """A size for images with ``channels``, each further one of which takes half as much memory again."""
    return 2 * sizes[ndim] / (1 + channels)


def check_size(shape: tuple[int, ...], options: Options, channels: int = 1) -> None:
    """Refuse images that are too large for these options, without reading them."""
    if math.prod(shape) > spline.MOST_PIXELS or max(shape) > spline.LONGEST_AXIS:
        raise InputError(
            f"The reference is too large: its shape is {shape}, and the limits are {spline.MOST_PIXELS:,} "
            f"pixels, and {spline.LONGEST_AXIS:,} along one axis. Crop it, or bin it."
        )
    if is_exact(options) and is_lazy(binned_shape(shape, options), channels):
        factor = 2
        while is_lazy(tuple(-(-n // factor) for n in shape), channels):
            factor += 1
        raise TooLargeForExact(
            f"The reference is too large for an exact match: its shape is {shape}, and the limit is "
            f"{LIMITS.in_memory[len(shape)]:,} pixels. Use binning={factor}, which still delivers the full "
            "size, or the preset 'track'.",
            factor,
        )


def solver_bytes(shape: tuple[int, ...], options: Options, channels: int = 1) -> float:
    """The memory for solving images of ``shape`` in one piece."""
    return math.prod(shape) * (_EXACT_BYTES if is_exact(options) else TRACK_BYTES * (1 + channels) / 2)


def free_memory() -> float:
    """In bytes, with the swap space, and within the limit of the container that this process runs in."""
    import psutil

    free = psutil.virtual_memory().available + psutil.swap_memory().free
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is none, or it is "max"
            free = min(free, int(Path(path).read_bytes()) - psutil.Process().memory_info().rss)
    return max(free, 0)


def check_memory(needed: float, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise InputError(
            f"This run needs at least {_gigabytes(needed)} of memory, and {_gigabytes(free)} is free. "
            + remedy
        )


def check_room(folder: Path, needed: float) -> None:
    """Refuse to start writing ``needed`` bytes to a disk that lacks them. ``folder`` need not exist yet."""
    folder = Path(folder).absolute()
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if needed > free:
        raise InputError(
            f"This run needs up to {_gigabytes(needed)} on the disk of {folder}, and {_gigabytes(free)} is "
            "free. Make room, or choose an output folder on another disk."
        )


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.0f} GB" if count >= 1e11 else f"{count / 1e9:.3g} GB"
