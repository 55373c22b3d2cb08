"""The images of a large pair's run as pyramids: from the solver's folder, or from a saved run's."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...deformation import Deformation
from ...io.formats import format_of, open_image, suffix_of
from ...io.image import Image
from ...large.result import LargeResult
from ...workflows.aligned import AlignedImage
from ...workflows.large_pair import LargePair
from ...workflows.lazy_images import ground_of, lazy_unwarped
from ..run_folder import SavedRun
from ..views.figures import fit_of
from ..views.large_frames import LargeImages
from ..views.pyramids import Pyramid, file_pyramid, stored_pyramid
from ..views.registered import FitSummary, FrameResult

_WARPING = "Warping all channels"


@dataclass(frozen=True)
class LargeOutputs:
    images: LargeImages
    warped: Pyramid  # of (channels, *grid)
    difference: Pyramid | None


def of_result(pair: LargePair, result: LargeResult) -> LargeOutputs:
    overview = pair.overview(result)
    solved = partial(
        FrameResult,
        lambda: overview.deformation,
        partial(pair.overview_input, result),
        fit_of(overview),
        overview,
    )
    images = LargeImages(pair.images, result.deformation, solved, result.pyramid, result.warped)
    if pair.is_as_solved(pair.template_frame):
        warped = [level[None] for level in result.pyramid("warped")]
    else:
        warped = stored_pyramid(pair.warped(result), len(pair.spacing), _WARPING)
    return LargeOutputs(images, warped, result.pyramid("difference"))


def of_saved(pair: LargePair, saved: SavedRun, deformation: Deformation, fit: FitSummary) -> LargeOutputs:
    """The folder's own images are shown, since to compute them again would take much of the run's time."""

    def stored(name: str) -> Pyramid | None:
        image = _saved_image(saved, name, deformation.shape)
        return None if image is None else [level[0] for level in file_pyramid(image)]

    image = _saved_image(saved, "warped", deformation.shape)
    if image is not None and image.header.channels == pair.template.header.channels:
        warped = file_pyramid(image)
    else:
        array = pair.carried(deformation, fit.offset, keeps_mass=fit.keeps_mass)
        warped = stored_pyramid(array, len(pair.spacing), _WARPING)
    alone = warped[0][0] if len(warped[0]) == 1 else None
    return LargeOutputs(
        LargeImages(pair.images, deformation, None, stored, alone), warped, stored("difference")
    )


def _saved_image(saved: SavedRun, name: str, shape: tuple[int, ...]) -> Image | None:
    """One of the folder's images, in a format that has not rounded it. None if it is gone."""
    for path in (saved.folder / Path(each).name for each in saved.content["files"]):
        is_exact = (
            (suffix := suffix_of(path)) and path.name == name + suffix and not format_of(suffix).exact_suffix
        )
        if is_exact and path.exists() and (image := open_image(path)).geometry.grid == shape:
            return image
    return None


def unwarped_pyramid(aligned: AlignedImage) -> Pyramid:
    """All channels on the reference's grid, as they were."""
    array = lazy_unwarped(aligned, 0, ground_of(aligned, 0, None, "bright"))
    return stored_pyramid(array, len(aligned.shape), "Aligning the template")
