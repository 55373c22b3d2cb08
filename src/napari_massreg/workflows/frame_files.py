"""Open a series: one file, a recording in parts, or a file for each frame, or for each channel and plane."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.formats import files_of_series, format_of, natural_order
from ..io.image import Box
from ..io.stacks import one_frame
from .frame_names import FrameFiles, grouped
from .inputs import InputImage, ReadOptions, flat_if_thin, open_input
from .recordings import Recording, is_one_set, open_dicom_frames, open_recording


@dataclass(frozen=True, eq=False)
class JoinedInput(InputImage):
    """A frame whose channels, or planes, are files of their own."""

    parts: Sequence[Sequence[InputImage]] = ()

    @property
    def files(self) -> list[Path]:
        return [path for planes in self.parts for part in planes for path in part.files]

    def _pixels(self, frame: int, box: Box) -> np.ndarray:
        channels = np.concatenate([np.stack([part.read(0) for part in planes], 1) for planes in self.parts])
        return channels.reshape(len(channels), *self.stored_geometry.grid)[:, *box]


class SeparateFrames(Sequence[InputImage]):
    """A frame's files are opened when it is asked for, so that a bad one costs no other frame."""

    def __init__(self, names: FrameFiles, how: ReadOptions) -> None:
        self.names, self._how = names, how

    def __len__(self) -> int:
        return len(self.names.files)

    def __getitem__(self, index: Any) -> Any:
        channels = self.names.files[index]
        if any(None in planes for planes in channels):
            raise InputError(f"A channel or a plane is missing beside {self.paths(index)[0]}.")
        if len(paths := self.paths(index)) == 1:
            return open_frame(paths[0], self._how)
        how = ReadOptions(nan=self._how.nan, scene=self._how.scene)
        return _joined([[open_frame(path, how) for path in planes] for planes in channels], self._how)

    def paths(self, index: int) -> list[Path]:
        return [path for planes in self.names.files[index] for path in planes if path is not None]

    @property
    def files(self) -> list[Path]:
        files = []
        for index in range(len(self)):
            files += self.paths(index)
            with suppress(InputError):
                files += self[index].files
        return files


class RecordedFrames(SeparateFrames):
    """The frames of a recording that lies in several files."""

    def __init__(self, recording: Recording, how: ReadOptions) -> None:
        super().__init__(FrameFiles.one_each(recording.holders, *recording.notes), how)
        self.image = recording.image

    def __getitem__(self, index: Any) -> Any:
        frame = one_frame(self.image, range(len(self))[index])
        return flat_if_thin(InputImage(replace(frame, path=self.paths(index)[0]), self._how)).checked()

    @property
    def files(self) -> list[Path]:
        return list(self.image.files)


def open_frames(given: Sequence[Path], how: ReadOptions) -> InputImage | SeparateFrames:
    paths, how = _in_order(list(given)), how.of_template()
    if len(paths) == 1 or is_one_set(paths, how):
        return _open_stack(paths[0], how)
    is_told = how.axes is not None and "t" in how.axes
    is_by_name = paths == sorted(paths, key=lambda path: natural_order(str(path)))
    recording = open_dicom_frames(paths) if is_by_name and how.axes is None else None
    if recording and len(set(recording.holders)) == len(recording.holders) == len(paths):
        return SeparateFrames(FrameFiles.one_each(recording.holders), how)  # each on its own grid
    if recording := recording or open_recording(paths, how):
        return RecordedFrames(recording, how)
    return SeparateFrames(FrameFiles.one_each(paths) if is_told else grouped(paths), how)


def open_frame(path: Path, how: ReadOptions) -> InputImage:
    source = open_input(path, replace(how, axes=None) if "t" in (how.axes or "") else how)
    if (
        len(axes := (how.axes or "").replace("t", "")) == len(source.header.axes)
        and source.header.is_z_guessed
    ):
        source = open_input(path, replace(how, axes=axes))
    if source.frames > 1:
        raise InputError(f"{path} holds {source.frames} frames, where one is needed. Give it alone.")
    return flat_if_thin(source).checked()


def _in_order(given: list[Path]) -> list[Path]:
    if not given:
        raise InputError("The series has no frames. Name a file, several files or a folder.")
    if len(given) == 1:
        return files_of_series(given[0])
    if missing := [path for path in given if not path.exists()]:
        raise InputError(f"Cannot read {missing[0]}: No such file or directory.")
    is_from_pattern = given == sorted(given, key=str)  # a shell puts frame10 before frame2
    return sorted(given, key=lambda path: natural_order(str(path))) if is_from_pattern else given


def _open_stack(path: Path, how: ReadOptions) -> InputImage:
    source = open_input(path, how)
    header, is_medical = source.header, format_of(source.image.suffix).medical
    has_only_channels = header.channels > 1 and not header.colour and "t" not in header.axes
    if (
        has_only_channels
        and how.axes is None
        and not isinstance(how.channel, str)
        and how.channel_axis is None
        and how.interleaving == (1, 1)
        and format_of(source.image.suffix).is_written  # a microscope's own file knows its channels
        and (is_medical or not header.geometry.has_z)
    ):
        image = open_input(path, replace(how, axes=header.axes.replace("c", "t"), channel=None)).image
        note = "It has no time axis; its channels were taken for frames."
        source = InputImage(
            replace(image, header=replace(image.header, notes=(*image.header.notes, note))), how
        )
    source = replace(source, planes_are_frames=source.header.frames == 1)
    if source.frames == 1:
        raise InputError(
            f"{path} holds one frame. Give a series or several files, or name its time axis with --axes."
        )
    return flat_if_thin(source).checked()


def _joined(parts: list[list[InputImage]], how: ReadOptions) -> InputImage:
    first, depth = parts[0][0], len(parts[0])
    header, geometry = first.header, first.header.geometry
    for part in (part for planes in parts for part in planes):
        if part.header.shape != header.shape or (depth > 1 and geometry.shape[0] > 1):
            raise InputError(f"{part.name} and {first.name} do not fit together as one frame.")
    if depth > 1:
        header = header.on(replace(geometry, shape=(depth, *geometry.shape[1:]), has_z=True))
        note = "The distance between its planes is not known; --spacing gives it."
        header = replace(header, notes=header.notes + (note,) * (how.spacing is None))
    if len(parts) > 1:
        axes = "czyx" if header.geometry.has_z else "cyx"
        dtype = np.result_type(*(planes[0].header.dtype for planes in parts))
        channels = header.channels * len(parts)
        header = replace(header.single_channel(), axes=axes, dtype=dtype, channels=channels)
    return JoinedInput(replace(first.image, header=header), how, parts=parts).checked()
