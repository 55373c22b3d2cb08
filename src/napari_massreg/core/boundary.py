"""The conditions at the image's border. Under each of them, nothing crosses a wall."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Boundary:
    name: str
    mirror: float  # a tangential component's ghost value beyond a wall, as a multiple of its value inside

    @property
    def slides(self) -> bool:
        """Whether tissue may move along a wall."""
        return self.mirror != -1


FIXED = Boundary("fixed", -1.0)  # the paper's φ(x) = x
SLIDING = Boundary("sliding", 1.0)  # no shear stress

BOUNDARIES = {boundary.name: boundary for boundary in (FIXED, SLIDING)}
