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
    from_spline,
    with_known_folds,
)
from ..options import warp_kind
from ..result import Result
from .carrying import Carried
from .folder import DEFORMATION, IMAGES, Outcome
from .inputs import Input, Inputs
from .multiscale import Multiscale, Store, describe, tile_of
from .work import Work

DTYPES = {"warped": "f8", "difference": "f4", "jacobian": "f4", "mass_change": "f4", "covered": "u1"}

_OF_EACH_CHANNEL = ("warped", "difference", "mass_change")
_SINGLE_RANGE = 1e25  # beyond it, a difference needs double precision
_LOST_BY_ROUNDING = 1e-13
_CONTEXT = {2: 64, 3: 12}  # pixels around a tile, over which `mass_change` may average


@lru_cache(maxsize=1)
def _loaded(path: Path, version: tuple[int, ...], has_folds: bool) -> Deformation:
    return with_known_folds(Deformation.load(path), has_folds)


@dataclass(frozen=True)
class _Warp:
    """The job that writes a tile's warp, and gives its totals for each channel."""

    inputs: Inputs
    images: dict[str, Multiscale]
    compared: Store  # the warp without defects; the same as "warped" if there are none
    path: Path  # of the deformation
    has_folds: bool
    kind: str

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        stat = os.stat(self.path)
        deformation = _loaded(self.path, (stat.st_ino, stat.st_mtime_ns), self.has_folds)
        carried = Carried.of(self.inputs[1], deformation, window, self.kind)
        reference, seen = self.inputs[0].read(window)
        template, its_seen = self.inputs[1].read(window)
        given = self.inputs[1].read(window, keeps_defects=True)[0] if self.inputs[1].has_defects else template
        covered = carried.in_view & _counts(window, seen)
        values = {
            "warped": self.inputs[1].from_mass(carried.shown),
            "jacobian": carried.jacobian,
            "covered": covered,
        }
        _write(self.images, window, values)
        if self.inputs[1].has_defects:
            self.compared.write(window, self.inputs[1].from_mass(carried.compared))
        both, axes = _counts(window, seen, its_seen), tuple(range(1, reference.ndim))
        return {
            "whole": np.array([given.sum(axes), carried.mass.sum(axes)]),
            "before": np.array([reference.sum(axes, where=both), template.sum(axes, where=both)]),
            "after": np.array(
                [reference.sum(axes, where=covered), carried.compared.sum(axes, where=covered)]
            ),
            "folded_cells": np.count_nonzero(carried.folded),
        }


@dataclass(frozen=True)
class _Compare:
    """The job that writes a tile's difference and change of mass, and gives its sums of squares."""

    inputs: Inputs
    images: dict[str, Multiscale]
    compared: Store
    spacing: tuple[float, ...]
    kind: str
    match: str | None
    gains: list[np.ndarray]  # that give the template each channel's total, before and after
    offsets: list[float]  # a camera's, in each channel of the reference's masses

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        source = self.inputs[0]
        around = window.grown(_CONTEXT[len(source.shape)], source.shape)
        inner, (reference, seen) = window.within(around), source.read(around)
        warped = self.inputs[1].to_mass(self.compared.read(around.slices).reshape(reference.shape))
        covered = self.images["covered"].level(0).read(around.slices) > 0
        jacobian = self.images["jacobian"].level(0).read(around.slices)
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
            ratios.append(self._ratio(channel, reference[channel], warped[channel], covered, jacobian)[inner])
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
    shape, channels, costs = inputs[0].shape, inputs[0].channels, work.costs
    tile, leading, images = tile_of(shape, channels), () if inputs[0].axis is None else (channels,), {}
    fits_single = all(1 / _SINGLE_RANGE < unit < _SINGLE_RANGE for unit in inputs[0].units)
    for name, dtype in (DTYPES if fits_single else DTYPES | {"difference": "f8"}).items():
        axes = leading if name in _OF_EACH_CHANNEL else ()
        images[name] = Multiscale.made(work.folder.image(name), axes, shape, dtype, tile)
    warped, kind = images["warped"], warp_kind(overview.options, overview.keeps_mass)
    windows, pixels, compared = warped.tiles(0), math.prod(shape), warped.level(0)
    if inputs[1].has_defects:
        compared = Store.made(work.folder.scratch / "compared", (channels, *shape), tile, np.float64)

    warp = _Warp(inputs, images, compared, work.folder.path / DEFORMATION, has_folds, kind)
    totals = _summed((yield from work.stage("warp", warp, windows, costs.warp * pixels)))
    _loaded.cache_clear()
    gains = [each[0] / np.where(each[1], each[1], 1) for each in (totals["before"], totals["after"])]
    offsets = _hidden_offsets(overview, inputs[0])
    compare = _Compare(inputs, images, compared, spacing, kind, overview.options.match, gains, offsets)
    totals |= _summed((yield from work.stage("compare", compare, windows, costs.compare * pixels)))
    for number in range(1, len(warped.shapes)):
        cost = costs.read * math.prod(warped.shapes[number - 1])
        yield from work.stage(f"halve-{number}", _Halve(images, number), warped.tiles(number), cost)
    for image in images.values():
        describe(image.path, spacing)
    return _figures(inputs, totals)


def _figures(inputs: Inputs, totals: Outcome) -> Outcome:
    """Those of a `Result`, from each channel's totals in its own unit."""
    sizes = [np.divide(each.units, max(each.units)) for each in inputs]
    is_dark = inputs[0].scales[0].contrast == "dark"
    squares = (np.ones_like(sizes[0]) if is_dark else sizes[0] ** 2) @ totals["squares"]
    total, carried = totals["whole"] @ sizes[1]
    lost = float(1 - carried / total)
    return {
        "mismatch_before": np.sqrt(squares[0] / squares[1]) if squares[1] else 1.0,
        "mismatch_after": np.sqrt(squares[2] / squares[3]) if squares[3] else 1.0,
        "mass_outside": lost if abs(lost) > _LOST_BY_ROUNDING else 0.0,
        "folded_cells": totals["folded_cells"],
    }


def _summed(outcomes: Callable[[], Iterator[Outcome]]) -> dict[str, Any]:
    """Sums in extended precision, where there is such, so that thousands of tiles add no rounding."""
    sums: dict[str, Any] = {}
    for outcome in outcomes():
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
