"""What the goal "correct EPI distortion" asks for."""

from magicgui.widgets import LineEdit

from ...errors import InputError
from ...workflows.epi.encoding import DIRECTIONS, PhaseEncoding
from .controls import Menu

_AXES = dict(zip("ijk", "xyz", strict=True))


class EpiForm:
    def __init__(self) -> None:
        directions = [
            (f"{one} and {PhaseEncoding(one).reversed().direction} (along {_AXES[one[0]]})", one)
            for one in DIRECTIONS
        ]
        self.direction = Menu(
            [("as the BIDS sidecars say", None), *directions],
            label="Encoding",
            tooltip="The phase-encoding directions of the reference and of the template.",
        )
        self.readout = LineEdit(
            label="Readout", tooltip="The total readout time in seconds, for the field in Hz."
        )
        self.readout.native.setPlaceholderText("as the sidecars say")
        self.controls = [self.direction, self.readout]

    @property
    def readout_time(self) -> float | None:
        text = self.readout.value.strip()
        try:
            return float(text) if text else None
        except ValueError:
            raise InputError(f"Readout is “{text}”; type seconds, such as 0.05, or leave it empty.") from None
