"""An image file whose header is read, and whose pixels are read on demand."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .geometry import Geometry, affine_from

AXES = "tczyx"
EXTRA = 'Install it with: pip install "napari-massreg[formats]"'

Index = tuple[int | slice, ...]
Planes = Callable[[int, int, int], np.ndarray]  # the (y, x) plane at (t, c, z)

_LUMINANCE = np.array([0.2125, 0.7154, 0.0721])  # as in ITK and scikit-image
_ITK_PREAMBLE = re.compile(r".*ERROR: (\w+\(\w+\): )?")
_CHATTY_LIBRARIES = ("tifffile", "nibabel.global", "pydicom")


@dataclass(frozen=True)
class Header:
    """All that describes an image but its pixels."""

    axes: str  # letters of AXES, in the order of the stored array
    dtype: np.dtype
    geometry: Geometry
    frames: int = 1
    channels: int = 1
    colour: bool = False  # the first three channels are red, green and blue
    alpha: bool = False  # the last channel is opacity
    seconds_per_frame: float | None = None
    details: dict[str, Any] = field(default_factory=dict)  # what a format's reader keeps for its writer
    notes: tuple[str, ...] = ()  # what the reader had to assume

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(AXES, (self.frames, self.channels, *self.geometry.shape), strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in self.axes)

    def on(self, geometry: Geometry) -> "Header":
        """The same kind of image on another grid."""
        axes = self.axes if geometry.has_z else self.axes.replace("z", "")
        if geometry.has_z and "z" not in axes:
            axes = axes.replace("y", "zy")
        return replace(self, axes=axes, geometry=geometry)

    def single_channel(self) -> "Header":
        return replace(self, axes=self.axes.replace("c", ""), channels=1, colour=False, alpha=False)

    def single_frame(self) -> "Header":
        return replace(self, axes=self.axes.replace("t", ""), frames=1)

    def with_axes(self, axes: str) -> "Header":
        """The same stored array, with other meanings given to its axes."""
        if len(axes) != len(self.axes):
            raise Refusal(f"its array has shape {self.shape}, which does not fit the axes {axes}")
        shaped = header_of(self.shape, axes, self.dtype)
        geometry = replace(self.geometry, shape=shaped.geometry.shape, has_z=shaped.geometry.has_z)
        colours = {"colour": self.colour, "alpha": self.alpha} if shaped.channels == self.channels else {}
        return replace(shaped, geometry=geometry, details=self.details, **colours)  # type: ignore[arg-type]


def header_of(shape: Sequence[int], axes: str, dtype: Any, affine: Any = None, **placement: Any) -> Header:
    """The header of a stored array; ``placement`` are further fields of `Geometry`."""
    dtype, sizes = np.dtype(dtype), dict.fromkeys(AXES, 1) | dict(zip(axes, map(int, shape), strict=True))
    if dtype.kind not in "biuf":
        raise Refusal(f"its pixels have type {dtype}, and real numbers are needed. Save their magnitude")
    if "y" not in axes or "x" not in axes or min(sizes.values()) < 1:
        raise Refusal(f"it holds an array of shape {tuple(shape)}, which is no image")
    affine = affine_from((1, 1, 1)) if affine is None else affine
    if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
        raise Refusal("its header has a pixel size of zero, or a direction that is not valid")
    geometry = Geometry((sizes["z"], sizes["y"], sizes["x"]), affine, "z" in axes, **placement)
    return Header(axes, dtype.newbyteorder("="), geometry, sizes["t"], sizes["c"])


def named_axes(letters: str, shape: Sequence[int]) -> str:
    """Replace each "?" by a meaning that is still free: the fastest axes are space, then time."""
    free = [axis for axis in "xyztc" if axis not in letters]
    named = [free.pop(0) if axis == "?" and free else axis for axis in reversed(letters)]
    if "?" in named or len(set(named)) < len(named):
        raise Refusal(f"its array has shape {tuple(shape)}: more axes than time, channel, z, y and x")
    return "".join(reversed(named))


@dataclass(frozen=True)
class Image:
    path: Path
    suffix: str  # that of its format, which a DICOM file, say, need not have
    header: Header
    load: Callable[[Index], Any] = field(repr=False)

    def read(self, frame: int = 0, plane: int | None = None) -> np.ndarray:
        """One frame as (channels, *grid), or one plane of it as (channels, rows, columns)."""
        header, chosen = self.header, {"t": frame} | ({} if plane is None else {"z": plane})
        with reading(self.path):
            values = np.asarray(self.load(tuple(chosen.get(axis, slice(None)) for axis in header.axes)))
            left = [axis for axis in header.axes if axis not in chosen]
            if values.shape != tuple(header.sizes[axis] for axis in left):
                raise ValueError(f"its pixels have shape {values.shape}, unlike its header")
        values = values.transpose([left.index(axis) for axis in AXES if axis in left])
        grid = header.geometry.grid if plane is None else header.geometry.shape[1:]
        return values.reshape(header.channels, *grid)

    def mass(self, channels: np.ndarray, channel: int | None = None) -> np.ndarray:
        """What is registered: one channel, or else the luminance of colours or the mean of other channels."""
        if channel is not None and self.header.channels > 1:
            return channels[channel]
        if self.header.colour:
            return np.tensordot(_LUMINANCE, channels[:3], 1)
        return channels[: len(channels) - self.header.alpha].mean(axis=0, dtype=np.float64)


class Refusal(Exception):
    """Why a file cannot be used, as a clause that follows "Cannot read FILE:"."""


class _Errors(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(record)


@contextmanager
def reading(path: Path) -> Iterator[list[logging.LogRecord]]:
    """Turn whatever a library raises into a one-line `InputError`, and collect what it logs."""
    errors = _Errors()
    loggers = {logger: logger.handlers for logger in map(logging.getLogger, _CHATTY_LIBRARIES)}
    for logger in loggers:
        logger.handlers = [errors]
    try:
        with warnings.catch_warnings(action="ignore"):
            yield errors.records
    except (InputError, MemoryError):
        raise
    except Refusal as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    except ImportError as error:
        raise InputError(f"Cannot read {path}: it needs the package {error.name}. {EXTRA}") from error
    except (FileNotFoundError, PermissionError) as error:
        other = f" ({error.filename})" if error.filename and str(error.filename) != str(path) else ""
        raise InputError(f"Cannot read {path}: {error.strerror or error}{other}.") from error
    except Exception as error:  # each library reports damage through types of its own
        cause = _ITK_PREAMBLE.sub("", " ".join(str(error).split()))[-160:].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or not what its name says ({cause})."
        ) from error
    finally:
        for logger, handlers in loggers.items():
            logger.handlers = handlers
