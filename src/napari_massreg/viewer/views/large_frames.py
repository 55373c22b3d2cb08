"""A frame whose images are too large to hold. It is judged on an overview, and shown through pyramids."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.offset import MassScale
from ...deformation import Deformation, lazy_warp
from ...io.boxes import BoxArray, view_of
from ...large import limits
from ...workflows.tiles import binned, sampling_steps, thinned
from .pyramids import Pyramid, stored_pyramid


@dataclass(eq=False)
class LargeImages:
    """The lazy reference and template on the deformation's grid, in which NaN is unseen."""

    images: tuple[Any, Any]
    deformation: Deformation
    solved: Callable[[], Any] | None = None  # the run's own overview, as a `FrameResult`
    stored: Callable[[str], Pyramid | None] = lambda name: None  # a run's image, such as "mass_change"
    warped: Any = None  # the template, if a run has warped it
    _masses: dict[str, Pyramid] = field(default_factory=dict)

    @cached_property
    def binned(self) -> tuple[Deformation, tuple[np.ndarray, np.ndarray], dict[str, Any]]:
        """An overview for a deformation that brings none: its map, both images, and their masks."""
        shape = self.deformation.shape
        steps = sampling_steps(shape, limits.LIMITS.overview[len(shape)])
        fixed, moving = (binned(image, steps) for image in self.images)
        masks = {"mask": np.isfinite(fixed), "template_mask": np.isfinite(moving)}
        return thinned(self.deformation, steps), (fixed, moving), masks

    def masses(self, role: str, scale: MassScale) -> Pyramid:
        """The mass of the "reference", the "template" or the "warped" template. It is computed once."""

        def lazy(image: Any) -> BoxArray:
            view = view_of(image)
            return replace(
                view, dtype=np.dtype(np.float32), read=lambda box: np.nan_to_num(scale.to_mass(view[box]))
            )

        if role not in self._masses:
            array: Any = lazy(self.images[role != "reference"])
            if role == "warped":
                array = lazy_warp(self.deformation, array) if self.warped is None else lazy(self.warped)
            self._masses[role] = stored_pyramid(array, array.ndim, f"Preparing the {role} image")
        return self._masses[role]
