"""Warp the template into one window of the reference."""

from dataclasses import dataclass

import numpy as np

from ..core.window import Window
from ..deformation import Deformation, cells_in, keeps_border, source_window, warp_in
from .inputs import Input

_WHOLLY_SEEN = 0.99  # of a pixel, as in `compare`


@dataclass(frozen=True)
class Carried:
    """The template in a window of the reference. Masses have the shape (channels, *window.shape)."""

    mass: np.ndarray  # by the conservative warp
    shown: np.ndarray  # by the warp of the run's kind
    compared: np.ndarray  # the same, without a camera's defects
    in_view: np.ndarray
    jacobian: np.ndarray
    folded: np.ndarray

    @classmethod
    def of(cls, template: Input, deformation: Deformation, window: Window, kind: str) -> "Carried":
        jacobian, folded = cells_in(deformation, window.slices)
        with_view = template.is_partial or not (
            keeps_border(deformation) or _stays_inside(deformation, window)
        )
        channels, in_view = template.channels, np.ones(window.shape, bool)
        masses = warp_in(deformation, _Layers(template, with_view), window.slices)
        if with_view:
            masses, in_view = masses[:-1], (masses[-1] >= _WHOLLY_SEEN * jacobian) & (masses[-1] > 0)
        shown = masses
        if kind != "density":
            shown = warp_in(deformation, _Layers(template, False), window.slices, kind)
        return cls(masses[:channels], shown[:channels], shown[-channels:], in_view, jacobian, folded)


def _stays_inside(deformation: Deformation, window: Window) -> bool:
    source = Window.of(source_window(deformation, window.slices))
    return bool(min(source.start) > 0 and np.less(source.stop, deformation.shape).all())


@dataclass(frozen=True, eq=False)
class _Layers:
    """A lazy array of all that one warp carries: the masses, any without defects, and the template's view."""

    source: Input
    with_view: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.source.channels * (1 + self.source.has_defects) + self.with_view, *self.source.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        masses, seen = self.source.read(window := Window.of(index[1:]), keeps_defects=True)
        layers = [masses, self.source.read(window)[0]] if self.source.has_defects else [masses]
        if self.with_view:
            layers.append((np.ones(window.shape) if seen is None else seen)[None])
        return np.concatenate(layers)
