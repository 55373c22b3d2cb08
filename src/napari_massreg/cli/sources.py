"""Input images, read as the flags say."""

from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation import Deformation, fraction_outside
from ..deformation.warping import lost_fraction
from ..errors import InputError
from ..io.alignment import Alignment, align
from ..io.formats import format_of, open_image
from ..io.geometry import Geometry
from ..io.image import Header, Image
from ..io.itk_images import geometry_in_itk, without_shear
from ..prepare.checks import check_shape
from ..prepare.noise import no_mass


@dataclass(frozen=True)
class Source:
    image: Image
    flags: Namespace
    planes_are_frames: bool = False  # a series that its file stores as a volume

    @property
    def name(self) -> str:
        return str(self.image.path)

    @property
    def header(self) -> Header:
        return self.image.header

    @property
    def frames(self) -> int:
        return self.header.geometry.shape[0] if self.planes_are_frames else self.header.frames

    @property
    def geometry(self) -> Geometry:
        """That of one frame."""
        geometry, spacing = self._of_one_frame(self.header.geometry), self.flags.spacing
        if spacing and len(spacing) not in (1, len(geometry.grid)):
            raise InputError(
                f"--spacing has {len(spacing)} numbers, and {self.name} has shape {geometry.grid}."
            )
        return geometry.with_spacing(spacing) if spacing else geometry

    @property
    def field_geometry(self) -> Geometry:
        """The grid that a displacement field must have, for ITK to apply it to this file."""
        if self.flags.spacing:
            return without_shear(self.geometry.in_unit("mm"))
        return self._of_one_frame(geometry_in_itk(self.image))

    @property
    def has_concentrations(self) -> bool:
        values = self.flags.values
        return values == "concentrations" if values else format_of(self.image.suffix).medical

    @property
    def notes(self) -> list[str]:
        return [f"{self.name}: {note}" for note in self.header.notes]

    def checked(self) -> "Source":
        """Refuse by the header alone what cannot be registered."""
        check_shape(self.geometry.grid, f"image {self.name}")
        channel, channels = getattr(self.flags, "channel", None), self.header.channels
        if channel is not None and channels > 1 and not 0 <= channel < channels:
            raise InputError(f"--channel is {channel}, and {self.name} has channels 0 to {channels - 1}.")
        return self

    def read(self, frame: int) -> np.ndarray:
        """A frame as (channels, *grid)."""
        if not 0 <= frame < self.frames:
            raise InputError(f"{self.name} has no frame {frame}: its frames are 0 to {self.frames - 1}.")
        values = self.image.read(plane=frame) if self.planes_are_frames else self.image.read(frame)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            if self.flags.nan is None or np.isinf(values).any():
                where = f"Frame {frame} of {self.name}" if self.frames > 1 else self.name
                raise InputError(f"{where} contains NaN or infinity. --nan 0 reads NaN as 0.")
            values = np.where(np.isnan(values), self.flags.nan, values)
        return values

    def mass(self, frame: int) -> np.ndarray:
        return self.image.mass(self.read(frame), self.flags.channel)

    def aligned_to(self, reference: Geometry, name: str) -> Alignment:
        geometry = self.geometry
        if self.flags.ignore_geometry:
            if geometry.grid != reference.grid:
                raise InputError(
                    f"--ignore-geometry needs one shape, and {name} has {reference.grid}, "
                    f"{self.name} has {geometry.grid}."
                )
            geometry = reference
        return align(reference, geometry, (name, self.name))

    def mass_outside(self, mass: np.ndarray, alignment: Alignment) -> float:
        """The fraction that lies beyond the reference's grid."""
        if alignment.is_identity:
            return 0.0
        return fraction_outside(mass - no_mass(mass), alignment.matrix, alignment.reference.grid)

    def warped(
        self,
        frame: int,
        alignment: Alignment,
        deformation: Deformation,
        kind: str = "density",
        offset: float | None = None,
    ) -> tuple[np.ndarray, float]:
        """All channels of a frame on the reference's grid, and the fraction of mass that left the view."""
        values = self.read(frame)
        if kind != "density":
            return alignment.warp(deformation, values, kind), 0.0
        offset = min(map(no_mass, values)) if offset is None else offset
        mass = np.subtract(values, offset, dtype=np.float64)
        moved = alignment.warp(deformation, mass, kind)
        lost = lost_fraction(mass, moved)
        moved = moved / (alignment.pixel_ratio if self.has_concentrations else 1) + offset
        if self.header.alpha:
            moved[-1] = alignment.warp(deformation, values[-1], "intensity")
        return moved, lost

    def described(self) -> dict[str, Any]:
        header, geometry = self.header, self.geometry
        ndim = 3 if geometry.has_z else 2
        return {
            "path": str(self.image.path.absolute()),
            "file_format": format_of(self.image.suffix).name,
            "shape": list(geometry.grid),
            "frames": self.frames,
            "channels": header.channels,
            "spacing": list(geometry.spacing),
            "unit": geometry.unit,
            "origin": geometry.origin[:ndim].tolist(),
            "direction": geometry.direction[:ndim, :ndim].tolist(),
        }

    def _of_one_frame(self, geometry: Geometry) -> Geometry:
        if not self.planes_are_frames:
            return geometry
        return replace(geometry, shape=(1, *geometry.shape[1:]), has_z=False)


def open_source(path: Path, flags: Namespace) -> Source:
    return Source(open_image(path, flags.axes), flags)
