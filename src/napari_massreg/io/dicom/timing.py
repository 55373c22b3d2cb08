"""What sets the slices at one place apart: time, as a rule."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np

from ..failures import Refusal
from ..units import even_interval
from .slices import NM_VECTORS, Slice

# Attributes, with their functional groups, in the order in which they sort the slices at one place.
_PHASES = (
    ("TemporalPositionIndex", "FrameContentSequence"),
    ("TemporalPositionIdentifier", ""),
    ("NominalPercentageOfRespiratoryPhase", "RespiratorySynchronizationSequence"),
    ("NominalRespiratoryTriggerDelayTime", "RespiratorySynchronizationSequence"),
    ("NominalPercentageOfCardiacPhase", "CardiacSynchronizationSequence"),
)
_TRIGGERS = (("TriggerTime", ""), ("NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence"))
_INDICES = (("FrameReferenceTime", ""), ("ImageIndex", ""), ("DimensionIndexValues", "FrameContentSequence"))
_ACQUISITIONS = (("AcquisitionNumber", ""), ("FrameAcquisitionNumber", "FrameContentSequence"))
_LAST_RESORTS = (("InstanceNumber", ""), ("EchoNumbers", ""), ("EchoTime", ""))
_SHORTEST_CYCLE = 40  # milliseconds; trigger times that span less only jitter, even in a mouse
_DAY = 86_400
OWN_TIMES: dict[
    str, tuple[str, str] | None
] = {  # what a written slice keeps, and where enhanced files have it
    "AcquisitionDateTime": ("FrameAcquisitionDateTime", "FrameContentSequence"),
    "AcquisitionNumber": _ACQUISITIONS[1],
    "TriggerTime": _TRIGGERS[1],
    **{name: (name, group) for name, group in _PHASES[2:]},
    "DecayFactor": ("DecayFactor", "PETFrameCorrectionFactorsSequence"),
    "EchoTime": ("EffectiveEchoTime", "MREchoSequence"),
    "DiffusionBValue": ("DiffusionBValue", "MRDiffusionSequence"),
    **dict.fromkeys(["AcquisitionDate", "AcquisitionTime", "ContentDate", "ContentTime", "EchoNumbers"]),
    **dict.fromkeys(["FrameReferenceTime", "ActualFrameDuration", "ImageIndex", "LowRRValue", "HighRRValue"]),
    "InversionTime": None,
}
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


def in_time_order(frames: list[Slice]) -> list[Slice]:
    """The slices at one place: by phase or gate, then by acquisition, and never by their files' names."""
    if len(frames) == 1:
        return frames

    def numbers(*attributes: tuple[str, str]) -> list[list[Any]]:
        return [
            [np.array(part.get(*each, 0), float, ndmin=1).tolist() for part in frames] for each in attributes
        ]

    gates = [each for each in _TRIGGERS if _is_gate(frames, each)]
    keys: list[list[Any]] = [
        *([part.entry(vector) for part in frames] for vector in NM_VECTORS),
        *numbers(*_PHASES, *gates, *_INDICES, *_ACQUISITIONS),
        _clock_times(frames) or [0] * len(frames),
        *numbers(*_TRIGGERS, *_LAST_RESORTS),
        [f"{part.get('ContentDate')}{part.get('ContentTime')}" for part in frames],
        [part.frame for part in frames],
    ]
    ranked = sorted(zip(zip(*keys, strict=True), frames, strict=True), key=lambda pair: pair[0])
    for (key, part), (next_key, next_part) in pairwise(ranked):
        if key == next_key:
            raise Refusal(
                f"{part.path.name} and {next_part.path.name} lie at one place, and nothing in them tells "
                "which comes first. Check for a repeated file"
            )
    return [part for _, part in ranked]


def _is_gate(frames: Sequence[Slice], trigger: tuple[str, str]) -> bool:
    """Whether trigger times run through a heartbeat. In perfusion they stay at one phase, and jitter."""
    times = [float(part.get(*trigger, 0)) for part in frames]
    return max(times) - min(times) > max(_SHORTEST_CYCLE, max(times) / 2)


def own_times(part: Slice) -> dict[str, Any]:
    """When and how this slice was acquired, under the keywords of a classic file."""
    found, is_enhanced = {}, "PerFrameFunctionalGroupsSequence" in part.dataset
    for keyword, place in OWN_TIMES.items():
        value = part.get(*place) if place and is_enhanced else None
        if (value := part.dataset.get(keyword) if value is None else value) not in (None, ""):
            found[keyword] = value
    return found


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
    clock = _clock_times(frames)
    is_over_beats = bool(clock) and clock[-1] - clock[0] > _SHORTEST_CYCLE / 1000 * len(frames)
    for name, group, unit in _STAMPS:
        times = [float(part.get(name, group, 0)) * unit for part in frames]
        is_jitter = is_over_beats and (name, group) in _TRIGGERS and not _is_gate(frames, (name, group))
        if times[-1] > times[0] and not is_jitter:
            return even_interval(times, notes)
    if milliseconds := first.get("TemporalResolution"):
        return float(milliseconds) / 1000
    if clock and clock[-1] > clock[0]:
        return even_interval(clock, notes)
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
    """In seconds, or none if a frame has none. Under one date, or none, a series may still pass midnight."""
    days, seconds = [], []
    try:
        for part in frames:
            day, at = (str(part.get(f"Acquisition{name}", default="")) for name in ("Date", "Time"))
            stamp = part.get("FrameAcquisitionDateTime", "FrameContentSequence")
            if stamp := str(stamp or ("" if at else part.get("AcquisitionDateTime", default=""))):
                day, at = stamp[:8], stamp[8:].split("+")[0].split("-")[0]
            at = at.replace(":", "")
            seconds.append(3600 * int(at[:2]) + 60 * int(at[2:4]) + float(at[4:]))
            days.append(day)
        if len(set(days)) > 1:
            since = [date.fromisoformat(day) - date.fromisoformat(days[0]) for day in days]
            return [_DAY * passed.days + second for passed, second in zip(since, seconds, strict=True)]
    except ValueError:
        return []
    is_split = bool(np.diff(sorted(seconds)).max(initial=0) > 0.9 * _DAY)
    return [second + _DAY * (is_split and second < _DAY / 2) for second in seconds]
