"""Turn the chosen layers into files, from which the command gets the same images as the window did."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..io.boxes import BoxArray, whole
from ..io.formats import format_of, write_image
from ..io.geometry import Geometry
from ..io.image import Box, Header, Image
from ..series.run import MEAN
from ..workflows import report
from ..workflows.aligned import AlignedImage
from ..workflows.arrays import geometry_of
from ..workflows.epi.sidecars import b_value_file, stem_of
from ..workflows.inputs import ALL, InputImage, ReadOptions
from ..workflows.large_outputs import MULTISCALE, is_past_memory, write_lazily
from ..workflows.outputs import ImageOutput
from ..workflows.tiles import is_large, middle_tile
from .invocation import Invocation
from .layers.choice import Channel, ChosenInputs
from .run_folder import INPUTS, LANDMARK_FILES, LayerLook, WindowState
from .tasks.epi_run import encodings_of
from .tasks.messages import RunRequest

_LARGEST_COPY = 2**31  # bytes; a larger file stays where it is, and the run refers to it
_TIFF_TYPES = "?bBhHiIfd"


class InputFiles:
    def __init__(self, request: RunRequest) -> None:
        self._request, self._inputs = request, ChosenInputs(request.choice)
        choice, inputs = request.choice, self._inputs
        self._layers = {role: choice.layers_of(role) for role in ("reference", "template")}
        if request.is_series and inputs.reference_is_a_frame:
            del self._layers["reference"]
        self._originals = self._whole_files()

    def as_they_are(self) -> Invocation | None:
        """The command for the layers' own files, if all that it needs are files already."""
        choice = self._request.choice
        if self._originals is None or choice.mask or choice.template_mask or self._inputs.landmarks():
            return None
        paths = {role: image.path.absolute() for role, image in self._originals.items()}
        return self._invocation(paths, self._reading_originals())

    def write(self, folder: Path) -> tuple[Invocation, WindowState]:
        """Write the images, masks and landmarks into the subfolder for inputs of a run's ``folder``."""
        target = folder / INPUTS
        target.mkdir()
        if self._originals is not None:
            paths = {role: _copied(image, target / role) for role, image in self._originals.items()}
            how, state = self._reading_originals(), self._state(placed=False)
        else:
            paths, how = self._write_layers(target)
            state = self._state(placed=True)
        guides: dict[str, Any] = {}
        for name, mask in self._inputs.masks.items():
            guides[name] = target / f"{name}.ome.tif"
            geometry = geometry_of(mask.shape)
            header = Header("zyx"[-mask.ndim :], np.dtype(np.uint8), geometry)
            write_image(guides[name], header, lambda t, c, z, m=mask, g=geometry: m.reshape(g.shape)[z])  # type: ignore[misc]
        if (landmarks := self._inputs.landmarks()) is not None:
            guides["landmarks"] = [target / name for name in LANDMARK_FILES]
            for path, points in zip(guides["landmarks"], landmarks, strict=True):
                heading = ",".join("xyz"[: points.shape[1]])
                np.savetxt(path, points[:, ::-1], "%.17g", ",", header=heading, comments="")
        return self._invocation(paths, how, guides), state

    def _invocation(
        self, paths: dict[str, Path], how: ReadOptions, guides: dict[str, Any] | None = None
    ) -> Invocation:
        request, given = self._request, report.given_entry(self._request.options, how)
        if request.is_epi:
            encodings = encodings_of(request)
            times = [each.readout_time for each in encodings]
            settings = {"direction": [each.direction for each in encodings]} | given["reading"]
            settings |= {"readout_time": [time for time in times if time]} if any(times) else {}
            return Invocation("epi", tuple(paths.values()), settings)
        settings = given["options"] | given["reading"] | (guides or {})
        if not request.is_series:
            return Invocation("register", tuple(paths.values()), settings)
        reference = paths.get("reference", MEAN if request.choice.to_mean else request.choice.reference_time)
        return Invocation("series", (paths["template"],), {"reference": reference} | settings)

    def _source(self, role: str) -> InputImage:
        source: InputImage = getattr(self._inputs, role)
        return source

    def _channel(self, role: str) -> Channel:
        """The registered channel of the layer's file, or of the layer."""
        layer, own = getattr(self._request.choice, role), self._source(role).how.channel
        is_one_of_a_file = own != ALL and layer.origin and layer.origin.channel is not None
        return layer.origin.channel if is_one_of_a_file else own

    def _whole_files(self) -> dict[str, Image] | None:
        """The layers' files, if each was registered whole and unchanged, and one --channel serves both."""
        images = {}
        for role in self._layers:
            source, origin = self._source(role), getattr(self._request.choice, role).origin
            if origin is None or source.image.path != origin.image.path:
                return None
            header = origin.image.header
            lacks_some = source.how.channel == ALL and source.header.channels != header.channels
            if lacks_some or not all(layer.origin for layer in self._layers[role]):
                return None
            is_one_of_many = role == "reference" and self._request.is_series and header.frames > 1
            if is_one_of_many or (source.frames, source.geometry.grid) != (
                header.frames,
                header.geometry.grid,
            ):
                return None
            images[role] = origin.image
        channels = {self._channel(role) for role, image in images.items() if image.header.channels > 1}
        return images if len(channels) <= 1 else None

    def _reading_originals(self) -> ReadOptions:
        assert self._originals is not None
        channels = [
            self._channel(role) for role, image in self._originals.items() if image.header.channels > 1
        ]
        return replace(self._source("template").how, channel=next(iter(channels), None))

    def _write_layers(self, folder: Path) -> tuple[dict[str, Path], ReadOptions]:
        request, inputs = self._request, self._inputs
        choice, reference, template = request.choice, inputs.reference, inputs.template
        alignment = AlignedImage.onto(template, reference.geometry, reference.name).alignment
        suffix = _suffix_for(alignment.is_identity, reference, template)
        channel = template.how.channel
        paths = {role: folder / (role + suffix) for role in self._layers}
        geometry = reference.geometry if alignment.is_identity else template.geometry
        _write(paths["template"], template, geometry, range(template.frames))
        if "reference" in paths:
            is_one = reference.frames > 1 and not request.is_epi
            frames = [choice.reference_time] if is_one else range(reference.frames)
            is_reduced = reference.header.channels > 1 and reference.how.channel != channel
            _write(paths["reference"], reference, reference.geometry, frames, reduced=is_reduced)
        contrast = request.options.contrast
        is_usual = format_of(suffix).medical or template.header.colour or contrast == "dark"
        is_wanted = template.has_concentrations(contrast)
        is_said = is_usual != is_wanted and not alignment.is_identity
        values = ("concentrations" if is_wanted else "amounts") if is_said else None
        return paths, ReadOptions(values=values, channel=channel)

    def _state(self, *, placed: bool) -> WindowState:
        """With ``placed``, it also says where the layers lay, which not every format holds."""
        choice, grid, looks = self._request.choice, self._inputs.grid, {}
        for role, layers in self._layers.items():
            placement = None
            if placed:
                lies = grid.placement if role == "reference" else layers[0].placement
                has_frames = role == "template" or self._request.is_epi
                time = (
                    [grid.time_axis]
                    if grid.time_axis and has_frames and self._source(role).frames > 1
                    else []
                )
                placement = lies.only([*time, *grid.space])
            looks[role] = [
                LayerLook.of(layer, index if placed else layer.channel, placement)
                for index, layer in enumerate(layers)
            ]
        has_axis = len(self._layers["template"]) == 1 and self._source("template").header.channels > 1
        return WindowState(looks, choice.pixel_on_pixel, has_axis, placed)


def _copied(image: Image, folder: Path) -> Path:
    if image.path.is_dir():
        files = [path for path in image.path.rglob("*") if path.is_file()]
    else:
        files = list(image.files)
    if sum(path.stat().st_size for path in files) > _LARGEST_COPY or not all(
        path.absolute().is_relative_to(image.path.absolute().parent) for path in files
    ):
        return image.path.absolute()
    for path in files:
        copy = folder / path.absolute().relative_to(image.path.absolute().parent)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    if (b_values := b_value_file(image.path)) is not None:  # it says which frames of an EPI scan count
        shutil.copyfile(b_values, folder / f"{stem_of(image.path)}.bval")
    return folder / image.path.name


def _suffix_for(lie_alike: bool, *sources: InputImage) -> str:
    """The most usual format that holds how the two images lie to each other, and to a scanner."""
    if any(format_of(source.image.suffix).medical for source in sources):
        return ".nrrd"
    if lie_alike:
        return MULTISCALE if any(is_past_memory(source.header) for source in sources) else ".ome.tif"
    are_upright = all(np.array_equal(source.geometry.direction, np.eye(3)) for source in sources)
    return ".ome.zarr" if are_upright and find_spec("zarr") else ".nrrd"


def _write(
    path: Path, source: InputImage, geometry: Geometry, frames: Sequence[int], *, reduced: bool = False
) -> None:
    """With ``reduced``, the file holds only what is registered of the channels."""

    def read(index: int, box: Box) -> np.ndarray:
        values = source.read(frames[index], box)
        return source.registered(values)[None] if reduced else values

    is_lazy = is_large(grid := geometry.grid)
    frame = lru_cache(maxsize=1)(lambda index: read(index, whole(grid)).reshape(-1, *geometry.shape))
    first, header = read(0, middle_tile(grid)) if is_lazy else frame(0), source.header
    is_exact = first.dtype.char in _TIFF_TYPES and header.padding is None  # padding is written as NaN
    axes = "t" * (len(frames) > 1) + "c" * (len(first) > 1) + "z" * geometry.has_z + "yx"
    is_colour = header.colour and not reduced
    header = Header(
        axes,
        first.dtype if is_exact else np.dtype(np.float64),
        geometry,
        len(frames),
        len(first),
        is_colour,
        is_colour and header.alpha,
        header.seconds_per_frame,
        channel_names=() if reduced else header.channel_names,
    )
    if not is_lazy:
        write_image(path, header, lambda t, c, z: frame(t)[c, z])
        return

    def lazy(index: int) -> BoxArray:
        return BoxArray((len(first), *grid), header.dtype, lambda box: read(index, box[1:])[box[0]])

    write_lazily([ImageOutput(path.name, header)], path.parent, lazy)
