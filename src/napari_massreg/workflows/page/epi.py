"""The page of an EPI correction."""

import numpy as np

from ...epi import EpiResult
from ...io.geometry import Geometry
from ..colours import MapScale
from ..verdict import verdict_of
from ..wording import mismatch_words
from . import text
from .canvas import Picture
from .file import rendered
from .pictures import Painter
from .slices import slices_of

_SCANS = ("up", "down")
_FIELD = MapScale("Field")
_LEAST_SHIFT = 0.1  # voxels; less should not fill the colour scale


def epi_page(
    content: text.Content, result: EpiResult, scans: tuple[np.ndarray, np.ndarray], grid: Geometry
) -> str:
    """The HTML. ``content`` is the report's, and ``scans`` are up and down as fitted, on ``grid``."""
    slices, deformation, seconds = slices_of(grid), result.deformation("up"), content["readout_time"]
    painter, (up, down) = Painter(slices), map(result.apply, scans, _SCANS)
    shift = result.shift * (-1 if content["up"]["direction"].endswith("-") else 1)
    unit, per_voxel = ("Hz", 1 / seconds) if seconds else ("voxels", 1.0)
    pictures = [
        Picture("Before", "The two scans are distorted in opposite ways.", painter.overlay(*scans, _SCANS)),
        Picture(
            "After",
            "Grey is where they agree. The head's movement between the scans is not undone in this picture.",
            painter.overlay(up, down, _SCANS),
        ),
        Picture(
            "Difference",
            "The corrected scan down minus the corrected scan up, at equal brightness.",
            painter.difference(up, down / result.brightness - up),
        ),
        Picture("Corrected", "Both scans in one, without distortion.", painter.image(result.corrected)),
        Picture(
            f"Field, in {unit}",
            "It shifts signal along the phase-encoding axis. Where there is no signal, it is only continued.",
            painter.map(result.corrected, shift * per_voxel, _FIELD, _LEAST_SHIFT * per_voxel),
        ),
        Picture(
            "Grid",
            "A square grid on the corrected image, drawn where its signal lies in the scan up.",
            painter.grid(scans[0], deformation),
        ),
        Picture(
            "Volume ratio and folds",
            "A voxel's volume in the scan up over its true volume. Compression piles signal up.",
            painter.volume_ratio(result.corrected, deformation),
        ),
    ]
    mismatch = mismatch_words(result.mismatch_before, result.mismatch_after)
    movement = f"{result.translation:.1f} {grid.unit or 'units'} and {result.rotation:.1f}°"
    inputs = {f"Scan {role}": _scan_words(content[role]) for role in _SCANS}
    inputs |= {f"Series {n}": _scan_words(entry) for n, entry in enumerate(content["series"], 1)}
    return rendered(
        "run.html",
        title=f"EPI correction from {' and '.join(text.file_name(content[role]) for role in _SCANS)}",
        software=text.software(),
        verdict=verdict_of("converged" if result.converged else "not converged", result.doubts),
        message="" if result.converged else "Check that the scans are a pair.",
        doubts=text.doubts_of(result.doubts),
        figures=[
            ("Mismatch", mismatch, "The norm of the scans' difference over that of their mean."),
            ("Head movement", movement, "Between the scans, across the phase encoding."),
            ("Largest shift", f"{abs(shift).max():.1f} voxels", "In the scan up."),
            ("Folded cells", f"{sum(content[role]['folded_cells'] for role in _SCANS):,}", "In both maps."),
        ],
        galleries=[("Pictures", text.slice_note(slices), pictures, len(slices) > 1)],
        warnings=text.warnings_of(content),
        inputs=inputs,
        options=None,
        methods=(
            f"Susceptibility distortion was corrected with {text.software()}, from two scans with opposite "
            "phase encoding. A smooth shift along the phase-encoding axis was fitted so that the two scans "
            "agree once each is unwarped with its signal preserved, together with a rigid movement of the "
            f"head ({movement}) and a factor of brightness ({result.brightness:.3g}). The relative mismatch "
            f"went from {mismatch.replace('→', 'to')}."
            + " The solver did not converge."
            * (not result.converged)
        ),
    )


def _scan_words(entry: text.Content) -> str:
    time = f", readout time {entry['readout_time']:g} s" if entry["readout_time"] else ""
    return f"{text.image_words(entry)}; phase encoding {entry['direction']}{time}"
