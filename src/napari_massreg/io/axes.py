"""What the axes of a stored array mean, and which of a file's scenes is read: one rule for all formats.

Wavelengths and lifetimes are channels. Positions, tiles, angles and any other named axis count scenes, as the
several images of a file do. Only an axis without a name may be taken for z, and the header then says so.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .failures import Refusal
from .image import AXES, Header, Index, header_of

UNNAMED = "?"
SPECTRAL = ("wavelength", "lifetime")
_LISTED_NAMES = 6
_MOST_SCENES = 100_000


@dataclass(frozen=True)
class Choice:
    """What the user says of a file."""

    axes: str | None = None
    scene: int | str | None = None
    files: tuple[Path, ...] = ()  # the only ones to read, of a DICOM folder
    level: int = 0  # of a pyramid


@dataclass(frozen=True)
class StoredArray:
    """One of a file's arrays. An axis is a letter of `AXES`, `UNNAMED`, a word, or "" to leave it out."""

    axes: Sequence[str]
    shape: Sequence[int]
    name: str = ""
    labels: Sequence[str] = ()  # the file's own names for the array's scenes

    @classmethod
    def squeezed(cls, axes: Sequence[str], shape: Sequence[int], *names: Any) -> "StoredArray":
        """Without the axes of length 1, other than y and x."""
        kept = [axis * (size > 1 or axis in ("y", "x")) for axis, size in zip(axes, shape, strict=True)]
        return cls(kept, shape, *names)

    def meanings(self, told: str | None) -> list[str]:
        """The axes, where a spectrum has become the channels. ``told`` axes leave no word if they fit."""
        if told is not None and len(told) == sum(map(bool, self.axes)):
            return [UNNAMED if _is_word(axis) else axis for axis in self.axes]
        sized = list(zip(self.axes, self.shape, strict=True))
        axes = ["" if _is_word(axis) and size == 1 else axis for axis, size in sized]
        spectra = [place for place, axis in enumerate(axes) if axis in SPECTRAL]
        if spectra and not any(axis == "c" and size > 1 for axis, size in sized):
            axes = ["" if axis == "c" else axis for axis in axes]
            axes[spectra[-1]] = "c"
        return axes

    def scenes(self, told: str | None) -> list[tuple[str, dict[int, int]]]:
        """Each scene's name, and its index along the axes that count scenes."""
        counting = [place for place, axis in enumerate(self.meanings(told)) if _is_word(axis)]
        sizes = [self.shape[place] for place in counting]
        if math.prod(sizes) > _MOST_SCENES:
            raise Refusal(f"it claims {math.prod(sizes):,} scenes; it may be damaged")
        found, has_labels = [], len(self.labels) == math.prod(sizes) > 1
        for number, position in enumerate(np.ndindex(*sizes)):
            at = dict(zip(counting, position, strict=True))
            words = " ".join(f"{self.axes[place]} {index}" for place, index in at.items())
            found.append((f"{self.name} {(has_labels and self.labels[number]) or words}".strip(), at))
        return found


@dataclass(frozen=True)
class Scene:
    """The part of a file that is read as one image."""

    array: int  # which of the file's arrays holds it
    meanings: Sequence[str]
    at: dict[int, int]
    number: int
    names: tuple[str, ...]  # of all scenes
    notes: tuple[str, ...]

    @property
    def kept(self) -> list[int]:
        """The stored axes that the image has."""
        return [place for place, axis in enumerate(self.meanings) if axis and not _is_word(axis)]

    def axes(self, shape: Sequence[int]) -> str:
        letters = "".join(self.meanings[place] for place in self.kept)
        return named_axes(letters, [shape[place] for place in self.kept])

    def header(self, shape: Sequence[int], dtype: Any, affine: Any = None, **placement: Any) -> Header:
        """``shape`` is that of the stored array."""
        header = header_of([shape[k] for k in self.kept], self.axes(shape), dtype, affine, **placement)
        return replace(
            header,
            notes=self.notes,
            is_z_guessed=header.geometry.shape[0] > 1 and "z" not in self.meanings,
            scenes=self.names if len(self.names) > 1 else (),
            scene=self.number,
        )

    def reader(self, load: Callable[[Index], Any]) -> Callable[[Index], Any]:
        """From one that reads the stored array."""

        def load_scene(index: Index) -> Any:
            chosen = self.at | dict(zip(self.kept, index, strict=True))
            return load(tuple(chosen.get(place, 0) for place in range(len(self.meanings))))

        return load_scene


def _is_word(axis: str) -> bool:
    return axis not in ("", UNNAMED, *AXES)


def chosen_scene(arrays: Sequence[StoredArray], choice: Choice, usual: int = 0, within: int = 0) -> Scene:
    """The scene that the user chose, or else scene ``within`` of the array ``usual``."""
    # A scene's number counts the same scenes whatever axes are told.
    told = choice.axes if choice.scene is None else None
    found = [(number, *scene) for number, array in enumerate(arrays) for scene in array.scenes(told)]
    names = tuple(name or f"image {array}" for array, name, _ in found)
    notes = []
    if choice.scene is None or len(found) == 1:
        own = [place for place, (array, *_) in enumerate(found) if array == usual]
        number = own[within if within < len(own) else 0]
        if len(found) > 1:
            notes.append(
                f"It holds {len(found)} scenes, and scene {number} ({names[number]}) was read. "
                "--scene picks another, and massreg inspect lists them."
            )
    elif (picked := number_of(choice.scene, names)) is not None:
        number = picked
    else:
        raise Refusal(f"it has no single scene {choice.scene!r}. Its scenes are {listed(names)}")
    array, _, at = found[number]
    meanings = arrays[array].meanings(told)
    for axis, meaning in zip(arrays[array].axes, meanings, strict=True):
        if axis in SPECTRAL and meaning == "c" and choice.axes is None:
            notes.append(f"Its {axis} axis was read as channels; --axes gives it another meaning.")
    return Scene(array, meanings, at, number, names, tuple(notes))


def number_of(wanted: int | str, names: Sequence[str]) -> int | None:
    """Which name is meant by a number or a name. Capitals count only where they tell two names apart."""
    if isinstance(wanted, Integral):
        return int(wanted) if 0 <= int(wanted) < len(names) else None
    for form in (str, lambda name: str(name).strip().casefold()):
        if len(matches := [number for number, name in enumerate(names) if form(name) == form(wanted)]) == 1:
            return matches[0]
    return None


def listed(names: Sequence[str]) -> str:
    """Such as ``0 (DAPI), 1 (GFP)``."""
    entries = [f"{number} ({' '.join(name.split())})" for number, name in enumerate(names)]
    if len(entries) > _LISTED_NAMES:
        entries[_LISTED_NAMES - 1 : -1] = ["…"]
    return ", ".join(entries)


def meaning_of(name: str) -> str:
    """An axis as `StoredArray` takes it, from the name that a file gives it."""
    name = " ".join(name.lower().split())
    for meaning, beginnings in (
        ("wavelength", ("wave", "lambda", "λ", "spectr", "emission", "excitation")),
        ("lifetime", ("lifetime",)),
        ("t", ("time", "frame")),
        ("c", ("chan", "colo")),
        ("z", ("depth", "plane", "slice")),
        ("y", ("height", "row")),
        ("x", ("width", "col")),
        (UNNAMED, ("dim", "axis", "phony")),
    ):
        if name.startswith(beginnings):
            return meaning
    return name if name in tuple(AXES) or (len(name) > 1 and not name.isdecimal()) else UNNAMED


def named_axes(letters: str, shape: Sequence[int]) -> str:
    """Replace each `UNNAMED` by a meaning that is still free: the fastest axes are space, then time."""
    free = [axis for axis in "xyztc" if axis not in letters]
    named = [free.pop(0) if axis == UNNAMED and free else axis for axis in reversed(letters)]
    if UNNAMED in named or len(set(named)) < len(named):
        raise Refusal(f"its array has shape {tuple(shape)}: more axes than time, channel, z, y and x")
    return "".join(reversed(named))


def by_pages(leading: Sequence[int], page: Callable[..., np.ndarray]) -> Callable[[Index], np.ndarray]:
    """Reads part of an array, from ``page``, which gives all of it at one index of its ``leading`` axes."""

    def load(index: Index) -> np.ndarray:
        picked = [range(size)[part] for size, part in zip(leading, index, strict=False)]
        ranges = [part if isinstance(part, range) else [part] for part in picked]
        positions = (
            [own[k] for own, k in zip(ranges, place, strict=True)] for place in np.ndindex(*map(len, ranges))
        )
        values = np.stack([page(*position)[index[len(leading) :]] for position in positions])
        return values.reshape((*(len(part) for part in picked if isinstance(part, range)), *values.shape[1:]))

    return load
