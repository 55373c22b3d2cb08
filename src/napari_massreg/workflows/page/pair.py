"""The page of one registered pair."""

from typing import Any

import numpy as np

from ...result import Result
from ..colours import LEAST_RANGE, UNCERTAINTY_MEANING, uncertainty_scale
from ..large_pair import LargePair
from ..lazy_images import overview_of
from ..outputs import Frames
from ..pair import ImagePair
from ..verdict import verdict_of
from ..wording import mismatch_words
from . import text
from .canvas import Picture
from .file import rendered
from .pictures import Painter, pair_pictures
from .slices import slices_of


def pair_page(
    content: text.Content,
    pair: ImagePair,
    result: Result,
    frames: Frames,
    uncertainty: np.ndarray | None = None,
) -> str:
    """The HTML. ``content`` is the report's, and ``frames`` gives the warped template with its channels.

    ``uncertainty`` is the rms length of the motion's error, in pixels.
    """
    if isinstance(pair, LargePair):
        shown, channels, images, seen = _overview(pair, result)
    else:
        shown, channels, images, seen = result, frames(0), pair.images, pair.keywords.get("template_mask")
    (reference, template), deformation, grid = images, shown.deformation, pair.aligned.alignment.reference
    slices = slices_of(grid, deformation)
    painter = Painter.of(slices, reference, result.options.contrast)
    template = template if seen is None else np.where(seen, template, np.nan)
    warped = np.where(shown.covered, shown.warped, np.nan)
    pictures = pair_pictures(painter, reference, template, warped, shown.difference, deformation)
    figures = text.map_figures(content, reference.ndim)
    if uncertainty is not None:
        picture = painter.map(reference, uncertainty, uncertainty_scale("px"), LEAST_RANGE)
        pictures.append(Picture("Uncertainty", UNCERTAINTY_MEANING, picture))
        usual, most = (f"{content['uncertainty'][name]:.2g} px" for name in ("median", "max"))
        figures.insert(
            1, ("Uncertainty", f"± {usual}", f"Of the displacement, in the median; at most {most}.")
        )
    header = pair.template.header
    if header.colour:
        picture = painter.colours(channels[:3], 255 if header.dtype == np.uint8 else None)
    else:
        picture = painter.image(shown.warped)
    pictures.append(Picture("Warped template", "The result, on the reference's grid.", picture))

    mismatch = mismatch_words(result.mismatch_before, result.mismatch_after)
    outcome = (
        f"The relative mismatch went from {mismatch.replace('→', 'to')}, and the deformation had "
        f"{content['folded_cells'] or 'no'} folded cells."
    )
    outcome += "" if result.converged else " The solver did not converge."
    inputs = {role.capitalize(): text.image_words(content[role]) for role in ("reference", "template")}
    return rendered(
        "run.html",
        title=f"{text.file_name(content['template'])} registered to {text.file_name(content['reference'])}",
        software=text.software(),
        verdict=verdict_of(result.status, result.doubts),
        message="" if result.converged else result.status.message,
        doubts=text.doubts_of(result.doubts),
        figures=[("Mismatch", mismatch, text.MISMATCH), *figures],
        galleries=[("Pictures", text.slice_note(slices, deformation), pictures, len(slices) > 1)],
        warnings=text.warnings_of(content),
        inputs=inputs | text.guides_of(content["given"]),
        options=text.options_of(content),
        methods=f"{text.methods('The template was registered to the reference', content)} {outcome}",
    )


def _overview(pair: LargePair, result: Result) -> tuple[Result, Any, Any, np.ndarray | None]:
    """A large run on its binned images: the result, any colours, both images, and the template's mask."""
    overview, colours = pair.overview(result), None
    if pair.template.header.colour:
        sampled = overview_of(pair.aligned, pair.template_frame, overview.deformation.shape)
        colours = sampled.carried(
            0, overview.deformation, result.offset, pair.options, None, result.keeps_mass
        )
    images, keywords = pair.overview_input(result)
    return overview, colours, images, keywords.get("template_mask")
