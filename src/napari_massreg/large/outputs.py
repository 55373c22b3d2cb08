"""Warp the template, compare it with the reference, and write both outcomes, tile by tile."""

import math
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..assess import mass_change as changes
from ..assess.comparison import Comparison, edge_difference
from ..core.offset import MassScale
from ..core.pair import Pair
from ..core.window import Window
from ..deformation import (
    Deformation,
    affine_of,
    cells_in,
    from_spline,
    source_window,
    warp_in,
    with_known_folds,
)
from ..options import warp_kind
from ..result import Result
from .folder import DEFORMATION, IMAGES, Outcome
from .inputs import Input, Inputs
from .multiscale import Multiscale, describe, tile_of
from .work import Work

DTYPES = {"warped": "f8", "difference": "f4", "jacobian": "f4", "mass_change": "f4", "covered": "u1"}

_OF_EACH_CHANNEL = ("warped", "difference", "mass_change")
_WHOLLY_SEEN = 0.99  # of a pixel, as in `compare`
_LOST_BY_ROUNDING = 1e-13
_CONTEXT = {2: 64, 3: 12}  # pixels around a tile, over which `mass_change` may average


@dataclass(frozen=True, eq=False)
class _Template:
    """The template's masses as a lazy array of the shape (channels, *grid). A last one may be its view."""

    source: Input
    with_view: bool
    keeps_defects: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.source.channels + self.with_view, *self.source.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        masses, seen = self.source.read(Window.of(index[1:]), self.keeps_defects)
        view = np.ones(masses.shape[1:]) if seen is None else seen
        return np.concatenate([masses, [view]]) if self.with_view else masses


@dataclass(frozen=True)
class Carried:
    """The template in a window of the reference. Masses have the shape (channels, *window.shape)."""

    mass: np.ndarray  # by the conservative warp
    shown: np.ndarray  # by the warp of the run's kind
    in_view: np.ndarray
    jacobian: np.ndarray
    folded: np.ndarray

    @classmethod
    def of(cls, template: Input, deformation: Deformation, window: Window, kind: str) -> "Carried":
        jacobian, folded = cells_in(deformation, window.slices)
        source = Window.of(source_window(deformation, window.slices))
        is_inside = min(source.start) > 0 and np.less(source.stop, template.shape).all()
        keeps_border = deformation._field.is_closed and affine_of(deformation) is None
        with_view = template.is_partial or not (is_inside or keeps_border)
        mass = warp_in(deformation, _Template(template, with_view), window.slices)
        in_view = np.ones(window.shape, bool)
        if with_view:
            mass, in_view = mass[:-1], (mass[-1] >= _WHOLLY_SEEN * jacobian) & (mass[-1] > 0)
        shown = (
            mass
            if kind == "density"
            else warp_in(deformation, _Template(template, False), window.slices, kind)
        )
        return cls(mass, shown, in_view, jacobian, folded)


@lru_cache(maxsize=1)
def _loaded(path: Path, version: tuple[int, ...], has_folds: bool) -> Deformation:
    return with_known_folds(Deformation.load(path), has_folds)


@dataclass(frozen=True)
class _Warp:
    """The job that writes a tile's warp, and gives its totals for each channel."""

    inputs: Inputs
    images: dict[str, Multiscale]
    path: Path  # of the deformation
    has_folds: bool
    kind: str

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        stat = os.stat(self.path)
        deformation = _loaded(self.path, (stat.st_ino, stat.st_mtime_ns), self.has_folds)
        carried = Carried.of(self.inputs[1], deformation, window, self.kind)
        reference, seen = self.inputs[0].read(window)
        template, its_seen = self.inputs[1].read(window, keeps_defects=True)
        covered = carried.in_view & _counts(window, seen)
        values = {
            "warped": self.inputs[1].from_mass(carried.shown),
            "jacobian": carried.jacobian,
            "covered": covered,
        }
        _write(self.images, window, values)
        both, axes = _counts(window, seen, its_seen), tuple(range(1, reference.ndim))
        return {
            "whole": np.array([template.sum(axes), carried.mass.sum(axes)]),
            "before": np.array([reference.sum(axes, where=both), template.sum(axes, where=both)]),
            "after": np.array([reference.sum(axes, where=covered), carried.shown.sum(axes, where=covered)]),
            "folded_cells": np.count_nonzero(carried.folded),
        }


@dataclass(frozen=True)
class _Compare:
    """The job that writes a tile's difference and change of mass, and gives its sums of squares."""

    inputs: Inputs
    images: dict[str, Multiscale]
    spacing: tuple[float, ...]
    kind: str
    match: str | None
    gains: tuple[np.ndarray, np.ndarray]  # that give the template each channel's total, before and after
    offsets: list[float]  # a camera's, in each channel of the reference's masses

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        source = self.inputs[0]
        around = window.grown(_CONTEXT[len(source.shape)], source.shape)
        inner, (reference, seen) = window.within(around), source.read(around)
        stored = {
            name: self.images[name].level(0).read(around.slices) for name in ("warped", "covered", "jacobian")
        }
        warped, covered = (
            self.inputs[1].to_mass(stored["warped"].reshape(reference.shape)),
            stored["covered"] > 0,
        )
        template, its_seen = self.inputs[1].read(around)
        both, differences, squares, ratios = _counts(around, seen, its_seen), [], [], []
        for channel, (scale, unit) in enumerate(zip(source.scales, source.units, strict=True)):
            unit, size = (unit, 1.0) if scale.contrast == "dark" else (1.0, unit)  # squares must not overflow
            own, sums = scale.above_offset(unit * reference[channel]), []
            for masses, gain, where in zip((template, warped), self.gains, (both, covered), strict=True):
                other = scale.above_offset(unit * gain[channel] * masses[channel])
                is_edges = self.match == "structure"
                difference = (edge_difference(own, other, where) if is_edges else (other - own) * where)[
                    inner
                ]
                sums += [np.square(difference).sum(), np.square(own[inner]).sum(where=where[inner])]
            differences.append(size * difference)
            squares.append(sums)
            ratios.append(
                self._ratio(channel, reference[channel], warped[channel], covered, stored["jacobian"])[inner]
            )
        _write(self.images, window, {"difference": np.array(differences), "mass_change": np.array(ratios)})
        return {"squares": np.array(squares)}

    def _ratio(
        self,
        channel: int,
        reference: np.ndarray,
        warped: np.ndarray,
        covered: np.ndarray,
        jacobian: np.ndarray,
    ) -> np.ndarray:
        if not reference.any():
            return np.ones(reference.shape)
        carried = warped * (self.inputs[1].units[channel] / self.inputs[0].units[channel])
        carried = carried if self.kind == "density" else carried * jacobian
        if offset := self.offsets[channel]:
            reference, carried = reference - offset, carried - offset * jacobian
        still = from_spline(np.zeros((covered.ndim, *[4] * covered.ndim)), covered.shape, self.spacing)
        pair = Pair(reference, carried, MassScale(), (None, None), None, ())
        return changes.mass_change(Comparison(pair, still, carried, covered))


@dataclass(frozen=True)
class _Halve:
    """The job that fills a tile of one level of each image."""

    images: dict[str, Multiscale]
    number: int

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        for name, image in self.images.items():
            image.halve(self.number, window, "nearest" if name == "covered" else "mean")
        return {}


def _counts(window: Window, *masks: np.ndarray | None) -> np.ndarray:
    """The pixels that are inside all masks."""
    return np.logical_and.reduce(
        [np.ones(window.shape, bool), *(each > 0 for each in masks if each is not None)]
    )


def _write(images: dict[str, Multiscale], window: Window, values: dict[str, np.ndarray]) -> None:
    for name, each in values.items():
        images[name].level(0).write(window, each.reshape(*images[name].leading, *window.shape))


def output_bytes(shape: tuple[int, ...], channels: int) -> float:
    """The most that the five images take on the disk, with their halvings."""
    sizes = [
        np.dtype(DTYPES[name]).itemsize * (channels if name in _OF_EACH_CHANNEL else 1) for name in IMAGES
    ]
    return math.prod(shape) * sum(sizes) / (1 - 0.5 ** len(shape))


def written_outputs(
    work: Work, inputs: Inputs, spacing: tuple[float, ...], overview: Result, has_folds: bool
) -> Generator[None, None, Outcome]:
    """Write the images for the folder's deformation, and return the figures that count all pixels."""
    shape, channels = inputs[0].shape, inputs[0].channels
    tile, pixels, kind = (
        tile_of(shape, channels),
        math.prod(shape),
        warp_kind(overview.options, overview.keeps_mass),
    )
    leading = () if inputs[0].axis is None else (channels,)
    images = {
        name: Multiscale.made(
            work.folder.image(name), leading * (name in _OF_EACH_CHANNEL), shape, dtype, tile
        )
        for name, dtype in DTYPES.items()
    }
    windows, job = (
        images["warped"].tiles(0),
        _Warp(inputs, images, work.folder.path / DEFORMATION, has_folds, kind),
    )
    totals = _summed((yield from work.stage("warp", job, windows, work.costs.warp * pixels))())
    before, after = (each[0] / np.where(each[1], each[1], 1) for each in (totals["before"], totals["after"]))
    compare = _Compare(
        inputs,
        images,
        spacing,
        kind,
        overview.options.match,
        (before, after),
        _hidden_offsets(overview, inputs[0]),
    )
    squares = _summed((yield from work.stage("compare", compare, windows, 4 * work.costs.read * pixels))())[
        "squares"
    ]
    for number in range(1, len(images["warped"].shapes)):
        tiles, cost = (
            images["warped"].tiles(number),
            work.costs.read * math.prod(images["warped"].shapes[number - 1]),
        )
        yield from work.stage(f"halve-{number}", _Halve(images, number), tiles, cost)
    for image in images.values():
        describe(image.path, spacing)
    sizes = [np.divide(each.units, max(each.units)) for each in inputs]
    squares = (1.0 if inputs[0].scales[0].contrast == "dark" else sizes[0] ** 2) * squares.T
    squares, (total, carried) = squares.sum(axis=1), totals["whole"] @ sizes[1]
    lost = float(1 - carried / total)
    return {
        "mismatch_before": np.sqrt(squares[0] / squares[1]) if squares[1] else 1.0,
        "mismatch_after": np.sqrt(squares[2] / squares[3]) if squares[3] else 1.0,
        "mass_outside": lost if abs(lost) > _LOST_BY_ROUNDING else 0.0,
        "folded_cells": totals["folded_cells"],
    }


def _summed(outcomes: Iterator[Outcome]) -> Outcome:
    """Sums in extended precision, where there is such, so that thousands of tiles add no rounding."""
    sums: dict[str, Any] = {}
    for outcome in outcomes:
        sums = {name: sums.get(name, np.longdouble(0)) + value for name, value in outcome.items()}
    return {name: np.asarray(value, np.float64) for name, value in sums.items()}


def _hidden_offsets(overview: Result, reference: Input) -> list[float]:
    """For `mass_change`: a camera's offset that nobody gave, which binning leaves as it is."""
    found = []
    for each, unit in zip(overview._channels, reference.units, strict=True):
        seen, peak = each.covered, abs(each.pair.reference).max()
        is_open = each.may_hide_offset and peak and seen.any()
        scaled = (seen * image / peak for image in (each.pair.reference, each.carried))
        found.append(changes.estimated_offset(each, *scaled) * peak / unit if is_open else 0.0)
    return found
