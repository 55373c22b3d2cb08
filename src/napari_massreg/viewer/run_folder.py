"""A run's folder in the window: what the window adds to it, and the layers that come back from it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import AVAILABLE_COLORMAPS

from ..errors import InputError
from ..io.image import Image
from ..options import SPECS, Options
from ..series.run import MEAN
from ..workflows import report
from ..workflows.frame_files import RecordedFrames, open_frame, open_frames
from ..workflows.given import Given, given_in
from ..workflows.inputs import ALL, InputImage, ReadOptions, open_input
from ..workflows.masks import mask_on, open_mask
from .file_layers import LayerData, image_layers
from .invocation import Invocation
from .layers import origin
from .layers.choice import Channel
from .layers.placement import Placement
from .layers.snapshot import LayerSnapshot
from .views.landmarks import landmark_style

INPUTS = "inputs"  # the subfolder with a copy of all that the run was given
LANDMARK_FILES = ("reference_landmarks.csv", "template_landmarks.csv")
RUN_KEY = "massreg run"  # in a layer's metadata, until the panel has taken the run

_STATE = "napari.json"
_STATE_VERSION = 1
_BLENDINGS = ("opaque", "translucent", "translucent_no_depth", "additive", "minimum", "multiplicative")


@dataclass(frozen=True)
class LayerLook:
    """How an input looked. ``placement`` is None if it lay where the reader puts its file."""

    channel: int
    keywords: dict[str, Any]
    placement: dict[str, Any] | None

    @classmethod
    def of(cls, layer: LayerSnapshot, channel: int, placement: Placement | None) -> "LayerLook":
        look = layer.look
        keywords = {"name": layer.name, "colormap": look["colormap"].name, "blending": str(look["blending"])}
        keywords |= {name: np.asarray(look[name], float).tolist() for name in ("contrast_limits", "gamma")}
        return cls(channel, keywords, None if placement is None else placement.keywords())

    def checked_keywords(self) -> dict[str, Any]:
        """What this napari can show of it."""
        saved, (low, high) = self.keywords, map(float, self.keywords["contrast_limits"])
        keywords = {"name": str(saved["name"]), "gamma": float(saved["gamma"])}
        keywords |= {"contrast_limits": (low, high)} if low < high else {}
        known = {"colormap": AVAILABLE_COLORMAPS, "blending": _BLENDINGS}
        return keywords | {name: saved[name] for name, among in known.items() if saved[name] in among}


@dataclass(frozen=True)
class WindowState:
    """What the command's own files cannot say of a run that the window saved."""

    looks: dict[str, list[LayerLook]] = field(default_factory=dict)  # for "reference" and "template"
    pixel_on_pixel: bool = False
    has_channel_axis: bool | None = None  # one layer held the template's channels; None if it is not known
    from_layers: bool = False  # the inputs were written from layers, and are no copies of the user's files

    def write(self, folder: Path) -> None:
        content = {"version": _STATE_VERSION} | asdict(self)
        (folder / _STATE).write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, folder: Path) -> "WindowState":
        """Damage raises one of `report.DAMAGE`."""
        if not (folder / _STATE).is_file():
            return cls()
        content = json.loads((folder / _STATE).read_bytes())
        if content.pop("version") != _STATE_VERSION:
            raise InputError(f"{folder / _STATE} is from a later napari-massreg. Upgrade it.")
        looks = {role: [LayerLook(**each) for each in looks] for role, looks in content["looks"].items()}
        return cls(**content | {"looks": looks})


@dataclass(frozen=True, eq=False)
class SavedRun:
    folder: Path
    content: dict[str, Any]  # of its report
    given: Given
    state: WindowState

    def __deepcopy__(self, memo: object) -> "SavedRun":
        return self  # napari copies a duplicate's metadata

    @property
    def command(self) -> str:
        return str(self.content["command"])

    @contextmanager
    def reading(self) -> Iterator[None]:
        with _reading(self.folder):
            yield

    def options_in_effect(self) -> Options:
        return Options(**{name: value for name, value in self.content["options"].items() if name in SPECS})

    def scans(self) -> list[dict[str, Any]]:
        """The report's entries of the reference and of the template."""
        names = ("up", "down") if self.command == "epi" else ("reference", "template")
        return [self.content[name] for name in names]

    def series_reference(self) -> int | str | None:
        """A frame's number, or "mean"; None if the reference is an image of its own."""
        return MEAN if self.content.get("reference_is_mean") else self.content["reference_frame"]

    def located(self, path: str) -> Path:
        """An input. The folder's own copy comes first, since the folder may have been moved or sent."""
        parts = Path(path.replace("\\", "/")).parts
        for start in (index for index, part in enumerate(parts) if part == INPUTS):
            if ".." not in parts[start:] and (copy := self.folder.joinpath(*parts[start:])).exists():
                return copy
        if not Path(path).exists():
            raise InputError(f"The input {path} of the run in {self.folder} is gone.")
        return Path(path)

    def paths(self, role: str) -> list[Path]:
        """The files of "reference" or "template". A series that is its own reference has none for that."""
        if self.command != "series":
            return [self.located(self.scans()[role == "template"]["path"])]
        if role == "reference":
            is_file = self.series_reference() is None
            return [self.located(self.content["reference"]["path"])] if is_file else []
        paths = dict.fromkeys(frame["path"] for frame in self.content["frames"])
        return list(map(self.located, paths))

    def invocation(self) -> Invocation | None:
        """The command that repeats the run; None if it had masks or landmarks that are in no file."""
        images, entry = [*self.paths("reference"), *self.paths("template")], self.content.get("given", {})
        if self.command == "epi":
            settings: dict[str, Any] = {"direction": [scan["direction"] for scan in self.scans()]}
            times = [scan["readout_time"] for scan in self.scans() if scan["readout_time"]]
            return Invocation("epi", tuple(images), settings | ({"readout_time": times} if times else {}))
        settings = self.given.settings | {
            name: entry.get(name) for name in ("reference_frame", "template_frame")
        }
        for name in {"mask", "template_mask"} & set(entry):
            if entry[name] is True:
                return None
            settings[name] = self.located(entry[name])
        if "landmarks" in entry:
            settings["landmarks"] = [self.folder / INPUTS / name for name in LANDMARK_FILES]
            if not all(map(Path.is_file, settings["landmarks"])):
                return None
        if self.command == "series":
            frame = self.series_reference()
            settings["reference"] = images.pop(0) if frame is None else frame
        return Invocation(self.command, tuple(images), settings)


@dataclass(frozen=True)
class RunPart:
    """Marks a layer as an input of a saved run. ``control`` names the menu that takes it, if any does."""

    run: SavedRun
    control: str
    channel: Channel = None  # what the layer's menu of channels is to have


def holds_run(path: Path) -> bool:
    """Whether it is the folder of a pair, a series or an EPI correction."""
    content = report.read_report(path / report.NAME) if path.is_dir() else None
    return content is not None and content.get("command") in ("register", "series", "epi")


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except report.DAMAGE as error:
        raise InputError(f"The run in {folder} is damaged: {error}.") from error


def layers_of_run(folder: Path) -> list[LayerData]:
    """The images, masks and landmarks of a run, each marked with a `RunPart`."""
    content = report.read_report(folder / report.NAME) or {}
    with _reading(folder):
        is_epi = content["command"] == "epi"
        given = Given(Options(), ReadOptions()) if is_epi else given_in(content, folder / report.NAME)
        run = SavedRun(folder.absolute(), content, given, WindowState.read(folder))
        images: list[LayerData] = []
        guides: list[LayerData] = []
        for role in ("reference", "template"):
            if paths := run.paths(role):
                files = _opened(run, paths, role)
                layers = _image_layers(run, role, files)
                images += layers
            elif role == "reference":
                continue
            for owner in ("reference", "template") if not run.paths("reference") else (role,):
                guides += _guides(run, owner, files[0], Placement.from_keywords(layers[0][1]))
    return images + guides


def _opened(run: SavedRun, paths: list[Path], role: str) -> list[Image]:
    """As the run read them. A series that its file stores as a volume gets a time axis."""
    how = run.given.how.of_template() if role == "template" else run.given.how
    if run.command != "series":
        return [open_input(path, how).image for path in paths]
    if role == "reference":
        return [open_frame(path, how).image for path in paths]
    frames = open_frames(paths, how)
    if isinstance(frames, RecordedFrames):
        return [frames.image]
    if not isinstance(frames, InputImage):
        return [open_frame(path, how).image for path in paths]
    if frames.planes_are_frames:
        return [open_input(paths[0], replace(how, axes=frames.header.axes.replace("z", "t"))).image]
    return [frames.image]


def _image_layers(run: SavedRun, role: str, files: list[Image]) -> list[LayerData]:
    how = InputImage(files[0], run.given.how.of_template() if role == "template" else run.given.how).how
    state, header = run.state, files[0].header
    is_split = how.channel is not None if state.has_channel_axis is None else not state.has_channel_axis
    looks = {look.channel: look for look in state.looks.get(role, ())}
    layers = image_layers(files, split=is_split)
    in_menu = ALL if how.all_channels else how.channel if len(layers) == 1 and header.channels > 1 else None
    for channel, (data, keywords, kind) in enumerate(layers):
        placement = Placement.from_keywords(keywords)
        if how.spacing:
            geometry = InputImage(files[0], how).geometry
            lies = origin.placement_of(
                geometry, header.frames > 1 or len(files) > 1, header.seconds_per_frame
            )
            placement = _with_last_axes(placement, lies)
        if (saved := next(iter(looks.values()), None)) and saved.placement is not None:
            placement = _with_last_axes(placement, Placement.from_keywords(saved.placement))
        if run.command == "register" and header.frames > 1:
            axis = placement.axis_labels.index("t")
            index = (slice(None),) * axis + (run.content.get("given", {}).get(f"{role}_frame", 0),)
            data = [level[index] for level in data] if isinstance(data, list) else data[index]
            placement = placement.only([other for other in range(placement.ndim) if other != axis])
        keywords |= placement.keywords() | (looks[channel].checked_keywords() if channel in looks else {})
        if state.from_layers and (how.values == "amounts" or not InputImage(files[0]).has_concentrations()):
            # It is registered as it lies in napari again, and not by a header that may lack its place.
            keywords["metadata"][origin.KEY] = replace(keywords["metadata"][origin.KEY], data_name="")
        is_registered = len(layers) == 1 or channel == (how.one_channel or 0)
        keywords["metadata"][RUN_KEY] = RunPart(run, role * is_registered, in_menu)
        layers[channel] = data, keywords, kind
    return layers


def _with_last_axes(placement: Placement, last: Placement) -> Placement:
    """``last``, behind any axis of channels that ``placement`` has before it."""
    labels = (*placement.axis_labels[: placement.ndim - last.ndim], *last.axis_labels)
    labels = tuple(
        "t" if own == "t" else other for own, other in zip(placement.axis_labels, labels, strict=True)
    )
    return replace(last.last(placement.ndim), axis_labels=labels)


def _guides(run: SavedRun, role: str, image: Image, placement: Placement) -> Iterator[LayerData]:
    """The mask and the landmarks of an image, where it lies."""
    entry, source = run.content.get("given", {}), InputImage(image, replace(run.given.how, channel=None))
    keywords = placement.last(len(source.geometry.grid)).keywords()
    name = "mask" if role == "reference" else "template_mask"
    if isinstance(path := entry.get(name), str):
        mask = mask_on(open_mask(run.located(path), run.given.how), source, 0)
        marks = {"name": f"{role} mask", "metadata": {RUN_KEY: RunPart(run, name)}, "opacity": 0.25}
        yield np.asarray(mask, np.uint8), keywords | marks, "labels"
    if "landmarks" in entry and run.command == "register":
        points = np.array(entry["landmarks"][role == "template"], float)
        marks = {"name": f"{role} landmarks", "metadata": {RUN_KEY: RunPart(run, f"{role}_points")}}
        yield points, keywords | landmark_style(source.geometry.grid, len(points)) | marks, "points"
