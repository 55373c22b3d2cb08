"""What sets the slices at one place apart: time, as a rule."""

from collections.abc import Sequence

import numpy as np

from ..units import even_interval
from .slices import Slice

_STAMPS = (  # with their functional groups, and their units in seconds
    ("TemporalPositionTimeOffset", "TemporalPositionSequence", 1.0),
    ("NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence", 1e-3),
    ("TriggerTime", "", 1e-3),
    ("FrameReferenceTime", "", 1e-3),
)
_NOT_TIME = {
    "echo time": (("EchoTime", ""), ("EffectiveEchoTime", "MREchoSequence")),
    "diffusion weighting": (("DiffusionBValue", "MRDiffusionSequence"),),
    "kind of image": (("ImageType", ""), ("ComplexImageComponent", "MRImageFrameTypeSequence")),
}
_NOT_TIME_VECTORS = {
    "energy window": "EnergyWindowVector",
    "detector": "DetectorVector",
    "angle of view": "AngularViewVector",
}


def frame_interval(frames: Sequence[Slice], notes: list[str]) -> float | None:
    """The seconds between the slices at one place. What is not even, or not time, adds to ``notes``."""
    if len(frames) < 2:
        return None
    if aspects := _other_differences(frames):
        notes.append(f"Its frames differ in {' and '.join(aspects)}; they were read as time.")
        return None
    first = frames[0]
    if milliseconds := first.get("FrameTime"):
        return float(milliseconds) / 1000
    if first.get("FrameTimeVector"):
        return even_interval(
            np.cumsum([part.entry("FrameTimeVector") / 1000 for part in frames]).tolist(), notes
        )
    if phases := first.get("PhaseInformationSequence"):
        durations = [
            phases[int(part.entry("PhaseVector", 1)) - 1].get("ActualFrameDuration") or 0 for part in frames
        ]
        return even_interval((np.cumsum(durations) / 1000).tolist(), notes)
    for name, group, unit in _STAMPS:
        times = [float(part.get(name, group, 0)) * unit for part in frames]
        if times[-1] > times[0]:
            return even_interval(times, notes)
    if milliseconds := first.get("TemporalResolution"):
        return float(milliseconds) / 1000
    if (times := _clock_times(frames)) and times[-1] > times[0]:
        return even_interval(times, notes)
    return float(first.get("RepetitionTime", "MRTimingAndRelatedParametersSequence", 0)) / 1000 or None


def _other_differences(frames: Sequence[Slice]) -> list[str]:
    found = [
        aspect
        for aspect, attributes in _NOT_TIME.items()
        if any(len({str(part.get(*attribute)) for part in frames}) > 1 for attribute in attributes)
    ]
    return found + [
        aspect
        for aspect, vector in _NOT_TIME_VECTORS.items()
        if len({part.entry(vector) for part in frames}) > 1
    ]


def _clock_times(frames: Sequence[Slice]) -> list[float]:
    """In seconds since midnight, or none if a frame has none."""
    stamps = [
        str(part.get("FrameAcquisitionDateTime", "FrameContentSequence", ""))[8:]
        or str(part.get("AcquisitionTime", default="")).replace(":", "")
        for part in frames
    ]
    try:
        return [
            3600 * int(at[:2]) + 60 * int(at[2:4]) + float(at[4:].split("+")[0].split("-")[0])
            for at in stamps
        ]
    except ValueError:
        return []
