"""Compare the warped template with the reference, where both images see."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.filling import filled
from ..core.offset import MassScale
from ..core.pair import Pair
from ..core.structure import edges
from ..deformation import Deformation, affine_of

_EDGE_SMOOTHING = 1.5  # Gaussian σ, in pixels; with less, the edges of noise would hide those of tissue
_WHOLLY_SEEN = (
    0.99  # of a pixel; one that the template saw in part lacks mass, and would look like a mismatch
)


@dataclass(frozen=True)
class Comparison:
    """A pair under a deformation. All arrays have the reference's shape."""

    pair: Pair
    deformation: Deformation
    carried: np.ndarray  # the conservative warp of the template's mass
    covered: np.ndarray  # the reference's pixels that count, and that the template saw
    closed: bool = True  # the elastic part of the map keeps the border
    may_hide_offset: bool = False  # mass may change, and nobody has said what value means none
    match: str | None = None  # with "structure", the difference and the mismatch compare the images' edges

    def difference(self) -> np.ndarray:
        """The warped template, scaled to the reference's total, minus the reference; 0 where not covered."""
        return self._difference(self.carried, self.covered)

    def mismatch(self, difference: np.ndarray) -> float:
        """The relative mismatch ‖difference‖₂ / ‖reference − offset‖₂, over the covered pixels."""
        return self._relative(difference, self.covered)

    def mismatch_before(self) -> float:
        """The relative mismatch without any deformation, inside both masks."""
        seen = np.ones_like(self.covered)
        for mask in self.pair.masks:
            seen = seen if mask is None else seen & mask
        return self._relative(self._difference(self.pair.template, seen), seen)

    def _difference(self, mass: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return mass_difference(self.pair.scale, self.pair.reference, mass, seen, self.match)

    def _relative(self, difference: np.ndarray, seen: np.ndarray) -> float:
        reference = self.pair.scale.above_offset(self.pair.reference)[seen]
        peak = abs(reference).max(initial=0)  # squares of raw values may overflow
        return float(np.linalg.norm(difference / peak) / np.linalg.norm(reference / peak)) if peak else 1.0


def mass_difference(
    scale: MassScale, reference: np.ndarray, mass: np.ndarray, seen: np.ndarray, match: str | None
) -> np.ndarray:
    """``mass``, scaled to the reference's total, minus the reference, in the images' own values.

    It is 0 where not ``seen``. If ``match`` is "structure", it is the difference of their edges.
    """
    if match == "structure":
        return edge_difference(scale.above_offset(reference), scale.above_offset(mass), seen)
    scaled = mass * (reference.sum(where=seen) / (mass.sum(where=seen) or 1.0))
    return np.where(seen, scale.above_offset(scaled) - scale.above_offset(reference), 0.0)


def edge_difference(reference: np.ndarray, warped: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The edges of ``warped`` minus those of ``reference``; 0 where not ``seen``.

    Each image's edges are scaled to the norm of the reference, so that this is shown and measured as a
    difference of brightness is.
    """
    if not (peak := abs(reference[seen]).max(initial=0)):
        return np.zeros(seen.shape)
    found = []
    for image in (reference, warped):
        whole = filled(image / (abs(image[seen]).max() or 1.0), None if seen.all() else seen)
        lines = seen * edges(ndimage.gaussian_filter(whole, _EDGE_SMOOTHING), seen)
        found.append(lines / (np.linalg.norm(lines) or 1.0))
    return (found[1] - found[0]) * np.linalg.norm(reference[seen] / peak) * peak


def compare(
    pair: Pair,
    deformation: Deformation,
    closed: bool,
    may_hide_offset: bool = False,
    match: str | None = None,
) -> Comparison:
    """Warp the pair's template, and find the pixels of the reference that it covers."""
    mask, template_mask = pair.masks
    if closed and template_mask is None and affine_of(deformation) is None:
        carried, covered = deformation.warp(pair.template), np.ones(deformation.shape, bool)
    else:
        view = np.ones(deformation.shape) if template_mask is None else template_mask
        carried, seen = deformation.warp(np.stack([pair.template, view]))
        covered = (seen >= _WHOLLY_SEEN * deformation.jacobian) & (seen > 0)
    return Comparison(
        pair,
        deformation,
        carried,
        covered if mask is None else covered & mask,
        closed,
        may_hide_offset,
        match,
    )
