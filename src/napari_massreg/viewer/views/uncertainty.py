"""The uncertainty of a frame's motion, which is computed when it is first asked for."""

import weakref
from dataclasses import replace

from ...assess.motion_errors import MotionErrors
from ...errors import InputError
from ...options import Options
from ...result import errors_of
from ...uncertainty import motion_errors
from ...workflows.error_bars import NO_ERROR_BARS, has_error_bars
from .registered import FrameResult

_MOST_KEPT = 8

_kept: "weakref.WeakKeyDictionary[FrameResult, MotionErrors]" = weakref.WeakKeyDictionary()


def has_uncertainty(frame: FrameResult, options: Options) -> bool:
    return frame.fit is not None and frame.load_input is not None and has_error_bars(options)


def errors_in(frame: FrameResult, options: Options) -> MotionErrors:
    """The first call takes nearly as long as the run did."""
    if not has_uncertainty(frame, options):
        raise InputError(NO_ERROR_BARS)
    found = _kept.get(frame) if frame.result is None else errors_of(frame.result)
    if found is None:
        assert frame.fit is not None
        assert frame.load_input is not None
        images, keywords = frame.load_input()
        if (channels := frame.channels) is not None:
            images, keywords = channels, keywords | {"channel_axis": 0}
        options = replace(options, match=frame.fit.match) if frame.fit.match else options
        found = motion_errors(
            *images, frame.deformation, options, keeps_mass=frame.fit.keeps_mass, **keywords
        )
        assert found is not None
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[frame] = found
    return found
