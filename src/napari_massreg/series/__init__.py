"""Register every frame of a series to one reference."""

from .result import FrameReport, SeriesResult, SeriesStep
from .run import iterate_series, open_series, register_series, save_series

__all__ = [
    "FrameReport",
    "SeriesResult",
    "SeriesStep",
    "iterate_series",
    "open_series",
    "register_series",
    "save_series",
]
